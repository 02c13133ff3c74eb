use serde_json::Value;
use winunwind_reports::{ReadError, Report, Status, merge};

use crate::samples::{check, proof, sweep};

fn sum(parts: impl IntoIterator<Item = Report>) -> Report {
    let mut whole = Report::default();
    parts.into_iter().for_each(|part| whole.add(part));
    whole
}

fn shard(name: &str, index: u64) -> (String, Report) {
    let mut report = sweep(index);
    report.shard = Some(name.parse().unwrap());
    (format!("part{index}"), report)
}

#[test]
fn the_order_of_adding_does_not_matter() {
    let whole = sum([5, 2, 11].map(sweep));
    assert_eq!(whole, sum([11, 5, 2].map(sweep)));
    assert_eq!(whole, sum([sweep(2), sum([11, 5].map(sweep))]));
    assert_eq!((whole.totals.functions, whole.totals.wrong), (6000, 9));
    let [finding] = &whole.findings[..] else {
        panic!("one cause is one finding");
    };
    assert_eq!((finding.functions, finding.boundaries), (3, 9));
    assert_eq!(finding.replay, "harness replay corpus/case002");
    assert_eq!(whole.coverage[0].example, "harness replay x64::pushes@7:2");
}

#[test]
fn findings_in_real_code_never_fold() {
    assert_eq!(sum([check(), check()]).findings.len(), 6);
}

#[test]
fn the_exit_status_ranks_problems_over_errors() {
    let mut report = check();
    assert_eq!(report.exit_status(), 2);
    report.problems.clear();
    report.min_coverage = None;
    assert_eq!(report.exit_status(), 1);
    report.findings[0].status = Status::Allowed;
    assert_eq!(report.exit_status(), 0);
    report.min_coverage = Some(90.0);
    assert_eq!(report.exit_status(), 0);
    report.min_coverage = Some(90.01);
    assert_eq!(report.exit_status(), 1);
    report.interrupted = true;
    assert_eq!(report.exit_status(), 2);
}

#[test]
fn shards_add_up_in_any_order() {
    let parts = vec![shard("2/2", 2), shard("1/2", 1)];
    assert_eq!(merge(parts), Ok(sum([1, 2].map(sweep))));
}

#[test]
fn shards_share_out_what_is_proved_and_what_is_not() {
    let whole = proof();
    let (mut first, mut second) = (whole.clone(), whole.clone());
    second.not_proved = first.not_proved.split_off(1);
    (first.rows[0].totals.proved, second.rows[0].totals.proved) = (50, 40);
    first.shard = "1/2".parse().ok();
    second.shard = "2/2".parse().ok();
    let merged = merge(vec![("b".into(), second), ("a".into(), first)]).unwrap();
    assert_eq!(merged.totals.proved, 90);
    assert_eq!(merged.not_proved, whole.not_proved);
    assert_eq!(merged.assumptions, whole.assumptions);
    assert_eq!(merged.not_judged, whole.not_judged);
}

#[test]
fn shards_that_do_not_fit_are_refused_by_name() {
    let refusal = |parts| merge(parts).unwrap_err().to_string();
    let mut reseeded = shard("2/2", 2);
    reseeded.1.seed = Some(8);
    let mut other_job = shard("2/2", 2);
    other_job.1.job = "other".into();
    let refusals = [
        vec![shard("1/3", 1), shard("3/3", 3)],
        vec![shard("2/3", 2)],
        vec![shard("1/2", 1), shard("1/2", 2)],
        vec![shard("1/2", 1), shard("2/3", 2)],
        vec![shard("1/2", 1), reseeded],
        vec![shard("1/2", 1), other_job],
        vec![("whole".into(), sweep(1))],
    ];
    insta::assert_snapshot!(refusals.map(refusal).join("\n"));
    assert!(refusal(vec![shard("1/4000000000", 1)]).ends_with("more are missing"));
}

#[test]
fn json_reads_back_and_a_newer_schema_is_refused() {
    for report in [sweep(1), check(), proof()] {
        assert_eq!(Report::from_json(&report.to_json()).unwrap(), report);
    }
    let newer = Report::from_json(r#"{"schema": 2, "rows": "of another shape"}"#).unwrap_err();
    assert!(newer.to_string().starts_with("it has schema 2"));
    for other in ["{}", "", r#"{"schema": 1, "rows": 1}"#] {
        assert!(matches!(
            Report::from_json(other),
            Err(ReadError::Malformed(_))
        ));
    }
}

#[track_caller]
fn assert_holds(whole: &Value, part: &Value) {
    match (whole, part) {
        (Value::Object(whole), Value::Object(part)) => {
            part.iter().for_each(|(key, value)| {
                assert!(whole.contains_key(key), "{key} is lost");
                assert_holds(&whole[key], value);
            });
        }
        (Value::Array(whole), Value::Array(part)) => {
            assert_eq!(whole.len(), part.len());
            whole.iter().zip(part).for_each(|(a, b)| assert_holds(a, b));
        }
        _ => assert_eq!(whole, part),
    }
}

#[test]
fn a_file_of_schema_1_still_reads_whole() {
    let stored = include_str!("schema-1.json");
    let written = Report::from_json(stored).unwrap().to_json();
    let [written, stored] = [&written, stored].map(|json| serde_json::from_str(json).unwrap());
    assert_holds(&written, &stored);
}
