//! What every format says first: the verdict, the totals, and what was not checked.

mod reservations;
mod tallies;

use std::collections::{BTreeMap, BTreeSet};

pub(crate) use self::{
    reservations::Reservations,
    tallies::{Tally, TallyItem},
};
use crate::{
    Bytes, Command, Report, Row, Totals,
    words::{count, duration, number, percent},
};

/// The unwinder that goes without saying.
pub(crate) const OURS: &str = "winunwind";

/// The first words of a summary.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum RunVerdict {
    Passed,
    /// Nothing fails the run, but something is wrong or is not proved.
    PassedWithReservations,
    Failed,
    Incomplete,
    Interrupted,
}

impl RunVerdict {
    pub fn name(self) -> &'static str {
        match self {
            RunVerdict::Passed => "Passed",
            RunVerdict::PassedWithReservations => "Passed with reservations",
            RunVerdict::Failed => "Failed",
            RunVerdict::Incomplete => "Incomplete",
            RunVerdict::Interrupted => "Interrupted",
        }
    }
}

pub(crate) struct Overview {
    pub verdict: RunVerdict,
    /// Why, in one line.
    pub headline: String,
    /// The command, the shard, the seed and the time.
    pub facts: Vec<String>,
    pub repeat: String,
    /// The report's, but with each function counted once, however many unwinders ran on it.
    pub totals: Totals,
    /// The run set out to prove functions, so a count of those proved means something.
    pub proves: bool,
    /// The user's flags leave part of the job out.
    pub is_narrowed: bool,
    /// The share of all files' code that was judged; `None` where that would pass for more than it is.
    pub judged: Option<String>,
    /// One for each unwinder and architecture.
    pub sums: Vec<Row>,
    /// More than one unwinder ran, or one that is not ours.
    pub names_unwinders: bool,
    /// What the flags and the unwinders' own limits leave out, a sentence each.
    pub narrowings: Vec<String>,
    pub tallies: Vec<Tally>,
    /// How full the coverage matrix is.
    pub matrix: Option<String>,
}

impl Overview {
    pub fn of(report: &Report) -> Self {
        let mut bytes = Bytes::default();
        let files = report.rows.iter().filter_map(|row| row.bytes.as_ref());
        files.for_each(|file| bytes += file);
        let reservations = Reservations::of(&report.findings, &report.not_proved, &report.rows);
        let totals = distinct_totals(report);
        let is_narrowed = !report.narrowings.is_empty();
        Self {
            verdict: match report.exit_status() {
                0 if reservations.is_empty() => RunVerdict::Passed,
                0 => RunVerdict::PassedWithReservations,
                1 => RunVerdict::Failed,
                _ if report.interrupted => RunVerdict::Interrupted,
                _ => RunVerdict::Incomplete,
            },
            headline: headline(report, &reservations),
            facts: facts(report),
            repeat: match report.shard {
                Some(shard) if !report.repeat.is_empty() => {
                    format!("{} --shard {shard}", report.repeat)
                }
                _ => report.repeat.clone(),
            },
            totals,
            proves: report.totals.proved > 0 || !report.not_proved.is_empty(),
            is_narrowed,
            judged: bytes.percent().filter(|_| !is_narrowed).map(percent),
            sums: sums(&report.rows),
            names_unwinders: report.rows.iter().any(|row| row.unwinder != OURS),
            narrowings: narrowings(report),
            tallies: tallies::of(report, &bytes),
            matrix: matrix(report),
        }
    }
}

/// A function counts as proved only if it is with every unwinder.
fn distinct_totals(report: &Report) -> Totals {
    let mut by_input = BTreeMap::new();
    for row in &report.rows {
        let Totals {
            functions, proved, ..
        } = row.totals;
        let input = (row.arch, &row.family, &row.file);
        let kept = by_input.entry(input).or_insert((functions, proved));
        *kept = (kept.0.max(functions), kept.1.min(proved));
    }
    let mut totals = report.totals;
    totals.functions = by_input.values().map(|(functions, _)| functions).sum();
    totals.proved = by_input.values().map(|(_, proved)| proved).sum();
    totals
}

fn narrowings(report: &Report) -> Vec<String> {
    // Ours restores every register, so only a flag narrows it, and that has its own sentence.
    let others = report.rows.iter().filter(|row| row.unwinder != OURS);
    let partly_judged = others.filter(|row| !row.registers.is_empty());
    let partly_judged: BTreeSet<_> = partly_judged
        .map(|row| (&row.unwinder, row.arch, &row.registers))
        .collect();
    let sentences = partly_judged.iter().map(|(unwinder, arch, registers)| {
        let registers = registers.join(", ");
        format!("{unwinder} is judged on {arch} by these registers alone: {registers}")
    });
    report.narrowings.iter().cloned().chain(sentences).collect()
}

fn headline(report: &Report, reservations: &Reservations) -> String {
    let errors = report.findings.iter().filter(|f| f.fails()).count() as u64;
    let Totals {
        boundaries, wrong, ..
    } = report.totals;
    let mut parts = Vec::new();
    if errors > 0 {
        parts.push(count(errors, "error"));
    } else if wrong > 0 || !report.findings.is_empty() {
        parts.push("no new error".to_owned());
    } else if boundaries > 0 {
        parts.push(format!(
            "nothing wrong at {}",
            count(boundaries, "boundary")
        ));
    }
    if errors == 0 && wrong > 0 {
        parts.push(count(wrong, "wrong boundary"));
    }
    let under = report.under_coverage().count() as u64;
    if let Some(least) = report.min_coverage.filter(|_| under > 0) {
        parts.push(format!("{} under {least}% coverage", count(under, "file")));
    }
    if !report.problems.is_empty() {
        let not_done = count(report.problems.len() as u64, "part");
        parts.push(format!("{not_done} of the job not done"));
    }
    parts.extend(reservations.phrases());
    if boundaries == 0 {
        parts.push("no boundary was checked".to_owned());
    }
    parts.join(", ")
}

fn facts(report: &Report) -> Vec<String> {
    let shard = report.shard.map(|shard| format!("shard {shard}"));
    let seed = report.seed.map(|seed| format!("seed {seed}"));
    let unwinders = BTreeSet::from_iter(report.rows.iter().map(|row| &row.unwinder)).len();
    let unwinders = (unwinders > 1).then(|| count(unwinders as u64, "unwinder"));
    let settings = Some(&report.settings_file).filter(|file| !file.is_empty());
    let settings = settings.map(|file| format!("settings from {file}"));
    let time = (report.seconds >= 0.05).then(|| duration(report.seconds));
    let command = Some(report.command.to_string());
    let facts = [command, shard, seed, unwinders, settings, time];
    facts.into_iter().flatten().collect()
}

fn sums(rows: &[Row]) -> Vec<Row> {
    let mut sums = BTreeMap::new();
    for row in rows {
        let empty = || Row::for_family(&row.unwinder, row.arch, "");
        let sum = sums.entry((row.arch, &row.unwinder)).or_insert_with(empty);
        sum.include(row);
    }
    sums.into_values().collect()
}

fn matrix(report: &Report) -> Option<String> {
    let cells = || report.coverage.iter().filter(|cell| cell.possible);
    let hit = cells().filter(|cell| cell.count > 0).count() as u64;
    let all = cells().count() as u64;
    // One case claims no more cells than it has, so its matrix would always look full.
    (all > 0 && report.command != Command::Replay)
        .then(|| format!("{} of {} reached", number(hit), count(all, "cell")))
}
