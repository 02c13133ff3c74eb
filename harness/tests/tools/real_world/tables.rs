//! The figures of docs/real-world.md.

use std::collections::{BTreeMap, BTreeSet};

use winunwind_model::Severity;
use winunwind_reports::{Report, Row};

use super::{
    file_name,
    labels::{Count, Counts, Label, Verdict},
};

const VERDICTS: [Verdict; 3] = [Verdict::Real, Verdict::Deliberate, Verdict::False];

/// The errors with `verdict` in the part of a file that `row` is about.
pub fn errors_in(row: &Row, counts: &Counts, verdict: Verdict) -> usize {
    let wanted = (file_name(&row.file), row.arch.to_string(), verdict);
    let own = counts
        .iter()
        .filter(|((file, arch, label), _)| (&**file, arch.clone(), label.verdict) == wanted);
    own.map(|(_, count)| count.estimated).sum()
}

fn table(header: &str, lines: impl IntoIterator<Item = String>) -> String {
    let rule = "|---".repeat(header.matches('|').count() + 1);
    let lines = lines.into_iter().map(|line| format!("| {line} |\n"));
    format!("| {header} |\n{rule}|\n{}", lines.collect::<String>())
}

fn joined(numbers: impl IntoIterator<Item = usize>) -> String {
    let numbers = numbers.into_iter().map(|number| number.to_string());
    numbers.collect::<Vec<_>>().join(" | ")
}

pub fn by_file(report: &Report, counts: &Counts) -> String {
    let line = |row: &Row| {
        let bytes = row.bytes.as_ref().unwrap();
        let own = (report.findings.iter()).filter(|it| it.file == row.file && it.arch == row.arch);
        format!(
            "`{}` | {} | {} | {} | {:.2}% | {} | {} | {} | {}",
            file_name(&row.file),
            row.arch,
            row.totals.functions,
            row.totals.proved,
            (bytes.percent().unwrap_or(100.0) * 100.0).floor() / 100.0,
            bytes.not_reached.total(),
            bytes.data.total() + bytes.padding.total(),
            joined(VERDICTS.map(|verdict| errors_in(row, counts, verdict))),
            own.filter(|it| it.severity == Severity::Warning).count(),
        )
    };
    table(
        "File | Part | Functions | Proved | Judged | Bytes not judged | Data and padding | Real \
         | Deliberate | False | Warnings",
        report.rows.iter().map(line),
    )
}

/// One line for each set of rows.
pub fn rates(sets: &[(&str, Vec<&Row>)], counts: &Counts) -> String {
    let line = |(name, rows): &(&str, Vec<&Row>)| {
        let functions: u64 = rows.iter().map(|row| row.totals.functions).sum();
        let errors = VERDICTS.map(|it| rows.iter().map(|row| errors_in(row, counts, it)).sum());
        let files: BTreeSet<&str> = rows.iter().map(|row| file_name(&row.file)).collect();
        let own = counts
            .iter()
            .filter(|((file, ..), _)| files.contains(&**file));
        let read: usize = own.clone().map(|(_, count)| count.read).sum();
        let real = own.filter(|((.., label), _)| label.verdict == Verdict::Real);
        let causes: BTreeSet<&str> = real.map(|((.., label), _)| label.cause).collect();
        format!(
            "{name} | {} | {functions} | {} | {} | {read} | {:.2}",
            files.len(),
            causes.len(),
            joined(errors),
            errors[2] as f64 * 10_000.0 / functions as f64,
        )
    };
    table(
        "Code | Files | Functions | Real causes | Real errors | Deliberate | False | Errors read \
         | False in 10,000 functions",
        sets.iter().map(line),
    )
}

pub fn by_cause(counts: &Counts) -> String {
    let mut causes: BTreeMap<Label, (Count, BTreeMap<&str, usize>)> = BTreeMap::new();
    for ((file, _, label), count) in counts {
        let (total, files) = causes.entry(*label).or_default();
        total.read += count.read;
        total.estimated += count.estimated;
        *files.entry(file).or_default() += count.estimated;
    }
    let line = |(label, (total, files)): (Label, (Count, BTreeMap<&str, usize>))| {
        let in_anchor = |c: &char| c.is_alphanumeric() || " -_".contains(*c);
        let anchor: String = label.cause.chars().filter(in_anchor).collect();
        let files = files
            .iter()
            .map(|(file, count)| format!("`{file}` {count}"));
        format!(
            "[{}](#{}) | {:?} | {} | {} | {}",
            label.cause,
            anchor.to_lowercase().replace(' ', "-"),
            label.verdict,
            total.estimated,
            total.read,
            files.collect::<Vec<_>>().join(", "),
        )
    };
    table(
        "Cause | Label | Errors | Read | Files",
        causes.into_iter().map(line),
    )
}
