//! What every format says first: the verdict, the totals, and what was not checked.

use std::{cmp::Reverse, collections::BTreeMap};

use serde::Serialize;
use winunwind_model::Severity;

use crate::{
    Bytes, Command, Counts, Finding, Report, Row, Status, Totals,
    words::{count, duration, number, percent},
};

#[derive(Clone, Copy, PartialEq, Serialize)]
pub(crate) enum Outcome {
    Passed,
    Failed,
    Incomplete,
    Interrupted,
}

impl Outcome {
    pub fn name(self) -> &'static str {
        match self {
            Outcome::Passed => "Passed",
            Outcome::Failed => "Failed",
            Outcome::Incomplete => "Incomplete",
            Outcome::Interrupted => "Interrupted",
        }
    }
}

#[derive(Serialize)]
pub(crate) struct Overview {
    pub outcome: Outcome,
    /// Why, in one line.
    pub headline: String,
    /// The command, the shard, the seed and the time.
    pub facts: Vec<String>,
    pub repeat: String,
    pub totals: Totals,
    /// The share of all files' code that was judged.
    pub judged: Option<String>,
    /// One for each unwinder and architecture.
    pub sums: Vec<Row>,
    /// More than one unwinder ran, or one that is not ours.
    pub names_unwinders: bool,
    pub tallies: Vec<Tally>,
    /// How full the coverage matrix is.
    pub matrix: Option<String>,
}

/// Counts under one heading, the largest first.
#[derive(Serialize)]
pub(crate) struct Tally {
    pub title: String,
    /// It is about something that was not checked.
    pub gap: bool,
    /// It says the same in every run.
    pub routine: bool,
    pub items: Vec<(String, u64)>,
}

impl Overview {
    pub fn of(report: &Report) -> Self {
        let mut bytes = Bytes::default();
        let files = report.rows.iter().filter_map(|row| row.bytes.as_ref());
        files.for_each(|file| bytes += file);
        Self {
            outcome: match report.exit_status() {
                0 => Outcome::Passed,
                1 => Outcome::Failed,
                _ if report.interrupted => Outcome::Interrupted,
                _ => Outcome::Incomplete,
            },
            headline: headline(report),
            facts: facts(report),
            repeat: match report.shard {
                Some(shard) if !report.repeat.is_empty() => {
                    format!("{} --shard {shard}", report.repeat)
                }
                _ => report.repeat.clone(),
            },
            totals: report.totals,
            judged: bytes.percent().map(percent),
            sums: sums(&report.rows),
            names_unwinders: report.rows.iter().any(|row| row.unwinder != OURS),
            tallies: tallies(report, &bytes),
            matrix: matrix(report),
        }
    }
}

/// The unwinder that goes without saying.
pub(crate) const OURS: &str = "winunwind";

fn headline(report: &Report) -> String {
    let findings =
        |test: &dyn Fn(&Finding) -> bool| report.findings.iter().filter(|f| test(f)).count() as u64;
    let errors = findings(&Finding::fails);
    let warnings = findings(&|f| f.status == Status::New && f.severity == Severity::Warning);
    let mut parts = Vec::new();
    let mut say = |amount: u64, noun: &str, rest: &str| {
        if amount > 0 {
            parts.push(count(amount, noun) + rest);
        }
    };
    say(errors, "error", "");
    say(warnings, "warning", "");
    let least = report.min_coverage.unwrap_or_default();
    let under = report.under_coverage().count() as u64;
    say(under, "file", &format!(" under {least}% coverage"));
    say(report.problems.len() as u64, "part", " of the job not done");
    for status in [Status::Allowed, Status::Baselined, Status::Expected] {
        let known = findings(&|f| f.status == status);
        say(known, &format!("{status} finding"), "");
    }
    match report.totals {
        Totals { boundaries: 0, .. } => parts.push("no boundary was checked".into()),
        Totals { wrong: 0, .. } if errors == 0 => {
            let checked = count(report.totals.boundaries, "boundary");
            parts.insert(0, format!("nothing wrong at {checked}"));
        }
        _ if errors == 0 => parts.insert(0, "no new error".into()),
        _ => {}
    }
    parts.join(", ")
}

fn facts(report: &Report) -> Vec<String> {
    let shard = report.shard.map(|shard| format!("shard {shard}"));
    let seed = report.seed.map(|seed| format!("seed {seed}"));
    let time = (report.seconds >= 0.05).then(|| duration(report.seconds));
    let facts = [Some(report.command.to_string()), shard, seed, time];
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

fn tallies(report: &Report, bytes: &Bytes) -> Vec<Tally> {
    let mut skipped = Counts::default();
    for note in &report.skipped {
        skipped.add(&note.message, 1);
    }
    let mut not_code = bytes.data.clone();
    not_code += &bytes.padding;
    let mut tallies = Vec::new();
    let mut tally = |title: String, gap: bool, counts: &Counts| {
        let mut items: Vec<_> = counts.iter().map(|(name, n)| (name.into(), n)).collect();
        items.sort_by_key(|&(_, amount)| Reverse(amount));
        let routine =
            std::ptr::eq(counts, &report.left_out) && counts.total() == items.len() as u64;
        tallies.push(Tally {
            title,
            gap,
            routine,
            items,
        });
    };
    for (title, gap, counts) in [
        ("Instructions not checked", true, &report.unchecked),
        ("Bytes of code not reached", true, &bytes.not_reached),
        ("Files skipped", true, &skipped),
        ("Unsupported", true, &report.unsupported),
        ("Left out by the generators", true, &report.left_out),
        ("Bytes that are not code", false, &not_code),
        ("Contracts relied on", false, &report.contracts),
    ] {
        if !counts.is_empty() {
            tally(format!("{title}: {}", number(counts.total())), gap, counts);
        }
    }
    for space in &report.exhaustive {
        let (ran, left_out) = (number(space.ran), number(space.left_out.total()));
        let name = &space.name;
        let title = format!("{name}: {ran} run, {left_out} left out");
        tally(title, false, &space.left_out);
    }
    tallies
}

fn matrix(report: &Report) -> Option<String> {
    let cells = || report.coverage.iter().filter(|cell| cell.possible);
    let hit = cells().filter(|cell| cell.count > 0).count() as u64;
    let all = cells().count() as u64;
    // One case claims no more cells than it has, so its matrix would always look full.
    (all > 0 && report.command != Command::Replay)
        .then(|| format!("{} of {} reached", number(hit), count(all, "cell")))
}

/// Findings that share a cause.
pub(crate) struct Group<'a> {
    /// Never empty.
    pub findings: Vec<&'a Finding>,
}

/// The findings by cause: new errors first, and among them those that spoil the most functions.
pub(crate) fn groups(report: &Report) -> Vec<Group<'_>> {
    let mut by_cause = BTreeMap::<_, Vec<_>>::new();
    for f in &report.findings {
        let key = (f.status, f.severity, &f.unwinder, f.kind, &f.cause);
        by_cause.entry(key).or_default().push(f);
    }
    let groups = by_cause.into_values().map(|findings| Group { findings });
    let mut groups: Vec<Group> = groups.collect();
    groups.sort_by_cached_key(|group| {
        let first = group.findings[0];
        let functions: u64 = group.findings.iter().map(|f| f.functions).sum();
        let unwinder = first.unwinder.clone();
        (first.status, first.severity, unwinder, Reverse(functions))
    });
    groups
}
