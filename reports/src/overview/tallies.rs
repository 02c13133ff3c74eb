//! The counts by reason that follow a verdict.

use std::{cmp::Reverse, collections::BTreeMap};

use super::reservations::functions;
use crate::{
    Bytes, Caveat, Command, Counts, Report,
    words::{clip, number},
};

/// Counts under one heading, the largest first.
pub(crate) struct Tally {
    pub title: String,
    /// It is about something that was not checked.
    pub gap: bool,
    /// A terminal may leave its items out, if they are many.
    pub routine: bool,
    pub items: Vec<TallyItem>,
}

pub(crate) struct TallyItem {
    pub reason: String,
    pub amount: u64,
    /// The first place that has this reason, where the report lists them.
    pub example: String,
}

impl Tally {
    fn new(title: String, gap: bool, counts: &Counts) -> Self {
        let item = |(reason, amount): (&str, u64)| TallyItem {
            reason: reason.to_owned(),
            amount,
            example: String::new(),
        };
        let mut items: Vec<_> = counts.iter().map(item).collect();
        items.sort_by_key(|item| Reverse(item.amount));
        Self {
            title,
            gap,
            routine: false,
            items,
        }
    }

    /// With its sum in its title; `None` if that is nothing.
    fn summed(title: &str, gap: bool, counts: &Counts) -> Option<Self> {
        let title = format!("{title}: {}", number(counts.total()));
        (!counts.is_empty()).then(|| Self::new(title, gap, counts))
    }

    fn of_functions(title: &str, gap: bool, caveats: &[Caveat]) -> Option<Self> {
        let mut by_reason = BTreeMap::<&str, Vec<&Caveat>>::new();
        for caveat in caveats {
            by_reason.entry(&caveat.reason).or_default().push(caveat);
        }
        let mut counts = Counts::default();
        for (reason, alike) in &by_reason {
            counts.add(reason, functions(alike.iter().copied()));
        }
        let title = format!("{title}: {}", number(functions(caveats)));
        let mut tally = Self::new(title, gap, &counts);
        for item in &mut tally.items {
            item.example = clip(&by_reason[&*item.reason][0].place(), 60).into_owned();
        }
        (!caveats.is_empty()).then_some(tally)
    }
}

pub(super) fn of(report: &Report, bytes: &Bytes) -> Vec<Tally> {
    let mut skipped = Counts::default();
    for note in &report.skipped {
        skipped.add(&note.message, 1);
    }
    let mut not_code = bytes.data.clone();
    not_code += &bytes.padding;
    let spaces = report.exhaustive.iter().map(|space| {
        let (ran, left_out) = (number(space.ran), number(space.left_out.total()));
        let title = format!("{}: {ran} run, {left_out} left out", space.name);
        Tally::new(title, false, &space.left_out)
    });
    let tallies = [
        Tally::of_functions("Functions not proved", true, &report.not_proved),
        Tally::summed("Instructions not checked", true, &report.unchecked),
        Tally::summed("Bytes of code not judged", true, &bytes.not_reached),
        Tally::summed("Files skipped", true, &skipped),
        Tally::summed("Unsupported", true, &report.unsupported),
        left_out(report),
        missed_cells(report),
        Tally::of_functions("Functions with assumptions", false, &report.assumptions),
        Tally::summed("Bytes that are not code", false, &not_code),
        Tally::summed("Contracts relied on", false, &report.contracts),
    ];
    tallies.into_iter().flatten().chain(spaces).collect()
}

fn left_out(report: &Report) -> Option<Tally> {
    let mut tally = Tally::summed("Left out by the generators", true, &report.left_out)?;
    // Such a list says the same in every run.
    tally.routine = tally.items.iter().all(|item| item.amount == 1);
    Some(tally)
}

fn missed_cells(report: &Report) -> Option<Tally> {
    let mut missed = Counts::default();
    for cell in &report.coverage {
        if cell.possible && cell.count == 0 && report.command != Command::Replay {
            let name = format!("{} {} in the {}", cell.arch, cell.feature, cell.region);
            missed.add(&name, 1);
        }
    }
    let mut tally = Tally::summed("Cells of the coverage matrix not reached", true, &missed)?;
    tally.routine = true;
    Some(tally)
}
