//! The page and the summary stay small whatever the run.

use winunwind_model::Arch;
use winunwind_reports::{Caveat, Report};

use crate::samples::check;

#[test]
fn findings_that_do_not_fit_are_cut_and_the_cut_is_stated() {
    let mut report = check();
    let mut finding = report.findings[0].clone();
    finding.replay = "x".repeat(20_000);
    report.findings = vec![finding; 600];
    let html = report.to_html();
    assert!(html.len() < 10_000_000, "{}", html.len());
    assert!(html.contains("of the 600 findings."));
    assert!(report.to_markdown().len() < 1 << 20);
}

#[test]
fn a_viewer_that_is_too_long_keeps_its_listing() {
    let mut report = Report::from_json(include_str!("schema-1.json")).unwrap();
    let lines = &mut report.viewers[0].listings[0].lines;
    let mut line = lines[0].clone();
    line.step.as_mut().unwrap().notes = vec!["long ".repeat(1000)];
    lines.extend(vec![line; 2000]);
    let html = report.to_html();
    assert!(html.len() < 10_000_000, "{}", html.len());
    assert!(html.contains("too long for this page"));
    assert!(html.matches(r#""verdict":"#).count() > 2000);
}

#[test]
fn a_long_list_of_assumptions_is_cut_and_hides_no_rare_reason() {
    let mut report = check();
    let caveat = |name: String, reason| Caveat::new("a.dll", Arch::X64, name, reason);
    let common = (0..30_000).map(|n| caveat(format!("{n}{}", "<".repeat(150)), "common"));
    report.assumptions.extend(common);
    report.assumptions.push(caveat("zebra".into(), "rare"));
    let html = report.to_html();
    assert!(html.len() < 2_000_000, "{}", html.len());
    assert!(html.contains("zebra") && html.contains("30,000 places") && html.contains(" more, in"));
}
