//! The files of `stored/`, which the released binary wrote. `stored/write.sh` says how.

use std::{fs, path::PathBuf};

use winunwind_model::vector::{self, Reader};
use winunwind_reports::{Report, Status};

use crate::support::{harness, workspace};

pub fn folder() -> PathBuf {
    workspace().join("harness/tests/suite/release/stored")
}

fn read(name: &str) -> String {
    fs::read_to_string(folder().join(name)).unwrap()
}

fn run(line: &str) -> Report {
    let output = harness(&folder(), line.split(' ').chain(["--format", "json"]));
    let report = output.report();
    assert_eq!(report.problems, [], "{line}");
    assert_eq!(output.status, i32::from(report.exit_status()), "{line}");
    report
}

#[test]
fn each_case_gives_the_findings_that_it_gave() {
    let table = read("cases.tsv");
    let files = fs::read_dir(folder().join("cases")).unwrap();
    assert_eq!(table.lines().count(), files.count());
    for line in table.lines() {
        let case = line.split('\t').next().unwrap();
        let report = run(&format!("replay {case}"));
        let mut found = format!("{case}\t{}", report.totals.boundaries);
        for it in &report.findings {
            found += &format!("\t{}+{} {} {}", it.function, it.offset, it.kind, it.status);
        }
        assert_eq!(found, line);
    }
}

#[test]
fn baselines_of_objects_and_of_a_stripped_dll_match_entry_for_entry() {
    for (path, baseline) in [
        ("objects", "objects.toml"),
        ("stripped.dll", "stripped.toml"),
    ] {
        let report = run(&format!("check {path} --baseline {baseline}"));
        assert_eq!(report.stale_baseline, [""; 0]);
        let entries = read(baseline).matches("[[finding]]").count();
        let statuses = Vec::from_iter(report.findings.iter().map(|it| it.status));
        assert_eq!(statuses, vec![Status::Baselined; entries], "{path}");
    }
}

#[test]
fn a_sweeps_baseline_still_excuses_its_causes() {
    let report = run(
        "sweep --arch x64 --family x64::saves --family x64::version-2 --cases 100 \
         --unwinder pe-unwind-info --baseline sweep.toml",
    );
    // The generators may grow, and so find causes that the file does not hold.
    let baseline = read("sweep.toml");
    let mut known = report.findings;
    known.retain(|it| baseline.contains(&format!("cause = {:?}", it.cause)));
    assert!(known.iter().any(|it| it.cause == "version-2"), "{known:?}");
    assert!(known.iter().all(|it| it.status == Status::Baselined));
}

#[test]
fn shards_merge_with_nothing_lost() {
    for (job, functions, findings) in [("check", 2, 2), ("sweep", 4, 0)] {
        let names = [1, 2].map(|shard| format!("{job}-{shard}.json"));
        let parts = names
            .each_ref()
            .map(|it| Report::from_json(&read(it)).unwrap());
        let whole = run(&format!("merge {}", names.join(" ")));
        assert_eq!(whole.exit_status(), 0);
        assert_eq!(whole.totals.functions, functions);
        let boundaries = parts.iter().map(|part| part.totals.boundaries);
        assert_eq!(whole.totals.boundaries, boundaries.sum::<u64>());
        assert_eq!(whole.findings.len(), findings);
        for finding in parts.iter().flat_map(|part| &part.findings) {
            assert!(whole.findings.contains(finding), "{finding:?}");
        }
    }
}

/// Whether all of `old` is in `new`, which may have more keys.
fn is_kept(old: &serde_json::Value, new: &serde_json::Value) -> bool {
    use serde_json::Value::{Array, Object};
    match (old, new) {
        (Object(old), _) => old.iter().all(|(key, value)| is_kept(value, &new[key])),
        (Array(old), Array(new)) => {
            old.len() == new.len() && old.iter().zip(new).all(|(old, new)| is_kept(old, new))
        }
        _ => old == new,
    }
}

#[test]
fn reports_and_vectors_are_read_whole() {
    let json = |text: &str| serde_json::from_str::<serde_json::Value>(text).unwrap();
    for name in ["check-1.json", "check-2.json", "sweep-1.json"] {
        let again = Report::from_json(&read(name)).unwrap().to_json();
        assert!(is_kept(&json(&read(name)), &json(&again)), "{name}");
    }
    let text = read("vectors.jsonl");
    assert!(text.starts_with(&vector::header()));
    let cases = Vec::from_iter(Reader::new(text.as_bytes()).map(Result::unwrap));
    assert_eq!(
        cases.iter().map(|it| it.boundaries.len()).sum::<usize>(),
        70
    );
    for (case, line) in cases.iter().zip(text.lines().skip(1)) {
        assert!(
            is_kept(&json(line), &json(&case.to_line())),
            "{}",
            case.name
        );
    }
}
