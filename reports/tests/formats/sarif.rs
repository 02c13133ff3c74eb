//! What a code scanning service relies on. `./run formats` holds the whole against its schema.

use serde_json::{Value, json};
use winunwind_reports::{Report, Status};

use crate::samples::{check, proof};

fn run(report: &Report) -> Value {
    serde_json::from_str::<Value>(&report.to_sarif()).unwrap()["runs"][0].take()
}

fn fingerprints(report: &Report) -> Vec<String> {
    let run = run(report);
    let results = run["results"].as_array().unwrap().iter();
    let mut all: Vec<_> = (results.map(|it| it["partialFingerprints"].to_string())).collect();
    all.sort();
    all
}

#[test]
fn a_result_leads_to_its_line_or_else_into_its_binary() {
    let results = &run(&proof())["results"];
    let place = |index: usize| &results[index]["locations"][0]["physicalLocation"];
    let region = json!({ "startLine": 9, "snippet": { "text": "\tsub sp, sp, #48" } });
    assert_eq!(place(0)["artifactLocation"]["uri"], "src/grave.s");
    assert_eq!(place(0)["region"], region);
    assert_eq!(place(1)["artifactLocation"]["uri"], "build/a.dll");
    assert_eq!(place(1)["address"]["relativeAddress"], 0x100c);
    let text = results[0]["message"]["text"].as_str().unwrap();
    assert!(text.contains("grave+0xc") && text.contains(".seh_stackalloc 48"));
}

#[test]
fn fingerprints_outlive_a_rebuild_a_move_and_a_baseline() {
    let (before, mut after) = (proof(), proof());
    for finding in &mut after.findings {
        finding.file = r"C:\elsewhere\a.dll".into();
        (finding.rva, finding.offset, finding.source) = (Some(0x7000), 0x40, None);
    }
    after.findings[3].status = Status::Baselined;
    after.tidy();
    assert_eq!(fingerprints(&before), fingerprints(&after));
    // Services store them, so they must not change from release to release either.
    assert!(fingerprints(&before)[0].contains("a3b2f289b7ee5bd0"));
}

#[test]
fn twins_have_fingerprints_of_their_own() {
    let mut report = proof();
    report.findings.extend(proof().findings);
    let mut all = fingerprints(&report);
    all.dedup();
    assert_eq!(all.len(), report.findings.len());
}

#[test]
fn known_findings_are_suppressed_and_undone_work_is_told() {
    let run = run(&check());
    let results = run["results"].as_array().unwrap().iter();
    let told = results.map(|it| (it["level"].as_str().unwrap(), it["suppressions"].is_array()));
    let expected = [("error", false), ("warning", false), ("note", true)];
    assert_eq!(Vec::from_iter(told), expected);
    let invocation = &run["invocations"][0];
    assert_eq!(invocation["executionSuccessful"], false);
    let notifications = invocation["toolExecutionNotifications"].to_string();
    assert!(notifications.contains("it is cut off") && notifications.contains("not judged"));
}
