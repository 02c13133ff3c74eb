//! No summary says only "Passed" while something is wrong or not proved.

use winunwind_model::{Arch, Kind};
use winunwind_reports::{
    Caveat, Finding, Report, Status,
    text::{self, Colour},
};

use crate::samples::clean;

fn summaries(report: &Report) -> [String; 3] {
    let printed = text::report(report, Colour::Off);
    [printed, report.to_markdown(), report.to_html()]
}

#[track_caller]
fn assert_reserved(change: impl FnOnce(&mut Report), phrase: &str) {
    let mut report = clean();
    change(&mut report);
    report.tidy();
    assert_eq!(report.exit_status(), 0);
    for summary in summaries(&report) {
        assert!(summary.contains("Passed with reservations:") && summary.contains(phrase));
        assert!(!summary.contains("Passed:"));
    }
    let junit = report.to_junit();
    assert!(
        junit.contains(&format!("<skipped message=\"{phrase}\"")),
        "{junit}"
    );
    assert!(!junit.contains("<failure"));
}

fn finding(kind: Kind, status: Status) -> Finding {
    let mut finding = Finding::new(Arch::Arm64, kind, "f", 0);
    (finding.file, finding.status) = ("build/a.dll".into(), status);
    finding
}

#[test]
fn a_run_with_all_proved_has_passed() {
    for summary in summaries(&clean()) {
        assert!(summary.contains("Passed:") && !summary.contains("reservations"));
    }
    assert!(!clean().to_junit().contains("<skipped"));
}

#[test]
fn a_warning_or_a_known_finding_is_a_reservation() {
    for (kind, status, phrase) in [
        (Kind::StackSwitch, Status::New, "1 warning"),
        (Kind::StaleRead, Status::Allowed, "1 allowed finding"),
        (Kind::StaleRead, Status::Baselined, "1 baselined finding"),
        (Kind::StaleRead, Status::Expected, "1 expected finding"),
    ] {
        assert_reserved(|it| it.findings.push(finding(kind, status)), phrase);
    }
}

#[test]
fn code_that_is_not_proved_is_a_reservation() {
    let caveat = |reason| Caveat::new("build/a.dll", Arch::Arm64, "f", reason);
    let twice = [caveat("one reason"), caveat("another")];
    assert_reserved(|it| it.not_proved.extend(twice), "1 function not proved");
    let leave_out = |report: &mut Report| {
        let bytes = report.rows[0].bytes.as_mut().unwrap();
        bytes.not_reached.add("nothing leads there", 12);
    };
    assert_reserved(leave_out, "12 bytes of code not judged");
}

#[test]
fn several_unwinders_count_each_function_once() {
    let mut report = clean();
    let mut other = report.rows[0].clone();
    (other.unwinder, other.totals.proved) = ("framehop".into(), 98);
    report.rows.push(other);
    report.tidy();
    let printed = text::report(&report, Colour::Off);
    assert!(printed.contains("100 functions, 98 proved"), "{printed}");
}
