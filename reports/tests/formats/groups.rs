//! Findings come by cause, the most harmful first.

use winunwind_reports::{
    Report,
    text::{self, Colour},
};

use crate::samples::{clean, listed, proof};

/// `count` findings of each of `causes` causes, of which the first alone has a listing.
fn crowded(causes: usize, count: usize, is_grouped: bool) -> Report {
    let mut report = proof();
    report.findings.clear();
    for cause in 0..causes {
        let group = format!("root {cause}");
        let mut finding = listed("f", if is_grouped { &group } else { "" }, Some(cause == 1));
        finding.cause = format!("cause {cause}");
        for number in 0..count {
            report.findings.push(finding.clone());
            (finding.viewer, finding.function) = (None, format!("f{number}"));
        }
    }
    report.tidy();
    report
}

#[test]
fn any_number_of_findings_fits_in_300_lines() {
    for (causes, count) in [(1, 715), (6, 2500), (12, 20), (400, 2)] {
        for is_grouped in [true, false] {
            let printed = text::report(&crowded(causes, count, is_grouped), Colour::Off);
            assert!(printed.lines().count() < 300, "{printed}");
            let examples = printed.matches("error[wrong-registers]").count();
            assert_eq!(printed.matches("next to run").count(), examples);
            match causes {
                ..=12 => assert_eq!(examples, causes),
                _ => assert!(printed.contains(&format!("For {} more groups", causes - examples))),
            }
        }
    }
}

#[test]
fn a_fault_at_a_call_comes_before_a_commoner_one_between_calls() {
    let mut report = crowded(3, 2, true);
    let common = listed("g", "common", Some(false));
    report.findings.extend(vec![common; 60]);
    report.findings.push(listed("h", "untold", None));
    for output in [
        text::report(&report, Colour::Off),
        report.to_markdown(),
        report.to_html(),
        report.to_sarif(),
    ] {
        let output = &output[output.find("id=\"payload\"").unwrap_or(0)..];
        let places = ["root 1", "untold", "common", "root 0"].map(|it| output.find(it).unwrap());
        assert!(places.is_sorted(), "{places:?}");
    }
}

#[test]
fn many_findings_are_not_split_by_the_registers_that_they_spoil() {
    let mut report = crowded(40, 2, false);
    for finding in &mut report.findings {
        finding.registers = vec![finding.cause.clone()];
    }
    let printed = text::report(&report, Colour::Off);
    assert!(printed.starts_with("== wrong-registers (80 findings, 2 at a call)"));
}

#[test]
fn a_few_findings_are_all_named() {
    let mut report = clean();
    let names: Vec<String> = (0..50).map(|number| format!("f{number}_")).collect();
    let findings = names.iter().map(|name| listed(name, "one cause", None));
    report.findings.extend(findings);
    let printed = text::report(&report, Colour::Off);
    assert!(names.iter().all(|name| printed.contains(name)));
    assert_eq!(printed.matches("error[").count(), 1);
}

#[test]
fn a_long_case_replays_its_own_finding_first_and_briefly() {
    let mut report = Report::from_json(include_str!("schema-1.json")).unwrap();
    let own = listed("zebra", "", None);
    report.viewers[0].title = own.case_title();
    let lines = &mut report.viewers[0].listings[0].lines;
    lines.extend(vec![lines[0].clone(); 2000]);
    report.findings.push(own);
    let printed = text::report(&report, Colour::Off);
    assert!(printed.lines().nth(1).unwrap().contains("zebra+0xc"));
    assert!(printed.lines().count() < 100 && printed.contains("subject+0xc"));
    assert!(printed.contains("The case has 2,008 instructions."));
}
