//! JUnit XML: a test for each family or file, in a suite for each unwinder and architecture.

use std::collections::BTreeMap;

use maud::{Markup, PreEscaped, html};
use winunwind_model::Arch;

use crate::{
    Caveat, Finding, Report, Row,
    overview::{Overview, Reservations},
    text,
    words::{number, visible},
};

/// CI servers choke on very long messages.
const FINDINGS_PER_TEST: usize = 20;

#[derive(Default)]
struct Case {
    name: String,
    result: TestResult,
    kind: String,
    message: String,
    lines: Vec<String>,
    output: Vec<String>,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum TestResult {
    #[default]
    Passed,
    Failure,
    Error,
    Skipped,
}

impl Report {
    /// The report as JUnit XML. It holds a failure or an error just when the run fails.
    /// What is wrong or not proved without failing it is a skipped test, beside its file's own.
    pub fn to_junit(&self) -> String {
        let mut suites = BTreeMap::<String, Vec<Case>>::new();
        let proves = Overview::of(self).proves;
        let mut not_proved = BTreeMap::<(&str, Arch), Vec<&Caveat>>::new();
        for caveat in &self.not_proved {
            let file = (caveat.file.as_str(), caveat.arch);
            not_proved.entry(file).or_default().push(caveat);
        }
        for ((suite, name), (row, findings)) in tests(self) {
            let mut case = Case::of_results(self, name, row, &findings);
            let totals = row.map(|row| text::totals(&row.totals, proves));
            case.output.splice(0..0, totals);
            let not_proved = row.and_then(|row| not_proved.get(&(name, row.arch)));
            let not_proved = not_proved.map_or(&[][..], Vec::as_slice);
            let reserved = Case::of_reservations(name, row, &findings, not_proved);
            let cases = suites.entry(suite).or_default();
            cases.extend([case].into_iter().chain(reserved));
        }
        let problems = self.problems.iter().map(|p| (p.file.as_str(), &*p.message));
        let stopped = self.interrupted.then_some(("", "the run was interrupted"));
        for (file, message) in problems.chain(stopped) {
            let case = Case::not_done(file, message);
            suites.entry("not done".into()).or_default().push(case);
        }
        let all = || suites.values().flatten();
        let document = html! {
            (PreEscaped(r#"<?xml version="1.0" encoding="UTF-8"?>"#)) "\n"
            testsuites name={ "winunwind " (self.command) } tests=(all().count())
                failures=(how_many(all(), TestResult::Failure))
                errors=(how_many(all(), TestResult::Error))
                time=(format!("{:.3}", self.seconds))
            {
                @for (name, cases) in &suites { "\n  " (suite(&visible(name), cases)) }
                "\n"
            }
            "\n"
        };
        document.into_string()
    }
}

fn how_many<'a>(cases: impl IntoIterator<Item = &'a Case>, result: TestResult) -> usize {
    cases.into_iter().filter(|it| it.result == result).count()
}

fn suite(name: &str, cases: &[Case]) -> Markup {
    html! {
        testsuite name=(name) tests=(cases.len())
            failures=(how_many(cases, TestResult::Failure))
            errors=(how_many(cases, TestResult::Error))
            skipped=(how_many(cases, TestResult::Skipped))
        {
            @for case in cases { "\n    " (case.to_xml(name)) }
            "\n  "
        }
    }
}

type Results<'a> = (Option<&'a Row>, Vec<&'a Finding>);

/// By suite and name. A finding that matches no row makes a test of its own.
fn tests(report: &Report) -> BTreeMap<(String, &str), Results<'_>> {
    let mut tests = BTreeMap::<_, Results>::new();
    for row in &report.rows {
        let suite = format!("{}.{}", row.unwinder, row.arch);
        tests.entry((suite, row.name())).or_default().0 = Some(row);
    }
    for finding in &report.findings {
        let suite = format!("{}.{}", finding.unwinder, finding.arch);
        let names = [&finding.family, &finding.file, &finding.function];
        let name = names.into_iter().find(|name| !name.is_empty());
        let name = name.map_or("", String::as_str);
        tests.entry((suite, name)).or_default().1.push(finding);
    }
    tests
}

impl Case {
    /// XML cannot hold most control characters, even escaped, so they are spelt out.
    fn to_xml(&self, suite: &str) -> Markup {
        let lines = |lines: &[String]| html! { @for line in lines { (visible(line)) "\n" } };
        let (kind, message) = (&self.kind, visible(&self.message));
        html! {
            testcase classname=(suite) name=(visible(&self.name)) {
                @if self.result != TestResult::Passed { "\n      " }
                @match self.result {
                    TestResult::Passed => {}
                    TestResult::Failure => {
                        failure type=(kind) message=(message) { (lines(&self.lines)) }
                    }
                    TestResult::Error => { error type=(kind) message=(message) {} }
                    TestResult::Skipped => { skipped message=(message) {} }
                }
                "\n      " system-out { (lines(&self.output)) } "\n    "
            }
        }
    }

    fn not_done(file: &str, message: &str) -> Self {
        Self {
            name: if file.is_empty() { "run" } else { file }.to_owned(),
            result: TestResult::Error,
            kind: "not-done".into(),
            message: message.to_owned(),
            ..Self::default()
        }
    }

    fn of_results(report: &Report, name: &str, row: Option<&Row>, findings: &[&Finding]) -> Self {
        let (failing, others): (Vec<&Finding>, Vec<_>) = findings.iter().partition(|f| f.fails());
        let mut case = Self {
            name: name.to_owned(),
            lines: diagnostics(&failing),
            output: diagnostics(&others),
            ..Self::default()
        };
        if let Some(first) = failing.first() {
            case.end(TestResult::Failure, first.kind.name(), &first.message);
        } else if let Some(shortfall) = row.and_then(|row| text::shortfall(report, row)) {
            case.end(TestResult::Failure, "min-coverage", &shortfall);
        } else if let Some(generated) = row.and_then(|row| folded_into(report, row)) {
            case.end(TestResult::Failure, generated.kind.name(), FOLDED);
        } else if row.is_some_and(|row| row.totals.boundaries == 0) {
            case.end(TestResult::Skipped, "", "no boundary was checked");
        }
        case
    }

    /// JUnit has no third verdict but "skipped", which is the only one that CI servers count apart.
    fn of_reservations(
        name: &str,
        row: Option<&Row>,
        findings: &[&Finding],
        not_proved: &[&Caveat],
    ) -> Option<Self> {
        let (findings, functions) = (findings.iter().copied(), not_proved.iter().copied());
        let phrases = Reservations::of(findings, functions, row).phrases();
        let named = |it: &&Caveat| format!("not proved: {}: {}", it.place(), it.reason);
        let shown = not_proved.iter().take(FINDINGS_PER_TEST);
        (!phrases.is_empty()).then(|| Self {
            name: format!("{name}: reservations"),
            result: TestResult::Skipped,
            message: phrases.join(", "),
            output: shown.map(named).chain(more(not_proved.len())).collect(),
            ..Self::default()
        })
    }

    fn end(&mut self, result: TestResult, kind: &str, message: &str) {
        (self.result, self.kind, self.message) = (result, kind.into(), message.into());
    }
}

const FOLDED: &str = "some boundaries are wrong; the finding stands under another family";

/// A family whose findings were folded into another's has not passed. Where some findings are
/// known, its wrong boundaries may be theirs, so nothing is said.
fn folded_into<'a>(report: &'a Report, row: &Row) -> Option<&'a Finding> {
    if row.totals.wrong == 0 || row.family.is_empty() {
        return None;
    }
    let same_run = |f: &&Finding| f.unwinder == row.unwinder && f.arch == row.arch;
    let mut findings = report.findings.iter().filter(same_run);
    let all_new = findings.clone().all(Finding::fails);
    findings.find(|f| all_new && f.case_index.is_some())
}

fn diagnostics(findings: &[&Finding]) -> Vec<String> {
    let shown = findings.iter().take(FINDINGS_PER_TEST);
    let text: String = shown.map(|f| text::finding(f) + "\n\n").collect();
    let mut lines: Vec<String> = text.trim_end().lines().map(Into::into).collect();
    lines.extend(more(findings.len()));
    lines
}

/// The last line of a list of `length` items, if that is cut.
fn more(length: usize) -> Option<String> {
    let more = length.checked_sub(FINDINGS_PER_TEST).filter(|&n| n > 0)?;
    Some(format!(
        "and {} more, all in report.json",
        number(more as u64)
    ))
}
