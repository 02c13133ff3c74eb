//! JUnit XML: a test for each family or file, in a suite for each unwinder and architecture.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::{Finding, Report, Row, template, text, words::number};

/// CI servers choke on very long messages.
const FINDINGS_PER_TEST: usize = 20;

#[derive(Serialize)]
struct Document {
    name: String,
    tests: usize,
    failures: usize,
    errors: usize,
    time: String,
    suites: Vec<Suite>,
}

#[derive(Serialize)]
struct Suite {
    name: String,
    failures: usize,
    errors: usize,
    skipped: usize,
    cases: Vec<Case>,
}

#[derive(Default, Serialize)]
struct Case {
    name: String,
    outcome: Outcome,
    kind: String,
    message: String,
    lines: Vec<String>,
    output: Vec<String>,
}

#[derive(Clone, Copy, Default, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Outcome {
    #[default]
    Passed,
    Failure,
    Error,
    Skipped,
}

impl Report {
    /// The report as JUnit XML. It holds a failure or an error just when the run fails.
    pub fn to_junit(&self) -> String {
        let mut suites = BTreeMap::<String, Vec<Case>>::new();
        for ((suite, name), (row, findings)) in tests(self) {
            let case = Case::of_results(self, name, row, &findings);
            suites.entry(suite).or_default().push(case);
        }
        let problems = self.problems.iter().map(|p| (p.file.as_str(), &*p.message));
        let stopped = self.interrupted.then_some(("", "the run was interrupted"));
        for (file, message) in problems.chain(stopped) {
            let case = Case::not_done(file, message);
            suites.entry("not done".into()).or_default().push(case);
        }
        let suites: Vec<Suite> = suites.into_iter().map(Suite::new).collect();
        let document = Document {
            name: format!("winunwind {}", self.command),
            tests: suites.iter().map(|suite| suite.cases.len()).sum(),
            failures: suites.iter().map(|suite| suite.failures).sum(),
            errors: suites.iter().map(|suite| suite.errors).sum(),
            time: format!("{:.3}", self.seconds),
            suites,
        };
        template::render("junit.xml", &document, ().into())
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

impl Suite {
    fn new((name, cases): (String, Vec<Case>)) -> Self {
        let count = |outcome| cases.iter().filter(|c| c.outcome == outcome).count();
        Self {
            name,
            failures: count(Outcome::Failure),
            errors: count(Outcome::Error),
            skipped: count(Outcome::Skipped),
            cases,
        }
    }
}

impl Case {
    fn not_done(file: &str, message: &str) -> Self {
        Self {
            name: if file.is_empty() { "run" } else { file }.to_owned(),
            outcome: Outcome::Error,
            kind: "not-done".into(),
            message: message.to_owned(),
            ..Self::default()
        }
    }

    fn of_results(report: &Report, name: &str, row: Option<&Row>, findings: &[&Finding]) -> Self {
        let (failing, others): (Vec<&Finding>, Vec<_>) = findings.iter().partition(|f| f.fails());
        let totals = row.map(|row| text::totals(&row.totals));
        let mut case = Self {
            name: name.to_owned(),
            lines: diagnostics(&failing),
            output: totals.into_iter().chain(diagnostics(&others)).collect(),
            ..Self::default()
        };
        if let Some(first) = failing.first() {
            case.end(Outcome::Failure, first.kind.name(), &first.message);
        } else if let Some(shortfall) = row.and_then(|row| text::shortfall(report, row)) {
            case.end(Outcome::Failure, "min-coverage", &shortfall);
        } else if let Some(generated) = row.and_then(|row| folded_into(report, row)) {
            case.end(Outcome::Failure, generated.kind.name(), FOLDED);
        } else if row.is_some_and(|row| row.totals.boundaries == 0) {
            case.end(Outcome::Skipped, "", "no boundary was checked");
        }
        case
    }

    fn end(&mut self, outcome: Outcome, kind: &str, message: &str) {
        (self.outcome, self.kind, self.message) = (outcome, kind.into(), message.into());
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
    if findings.len() > FINDINGS_PER_TEST {
        let more = number((findings.len() - FINDINGS_PER_TEST) as u64);
        lines.push(format!("and {more} more, all in report.json"));
    }
    lines
}
