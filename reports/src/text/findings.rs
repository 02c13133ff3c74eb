//! The findings of a run, by group: however many they are, the terminal shows each cause once.

use super::{
    diagnostic,
    pen::{BOLD, DIM, PLAIN, Pen, grid, span},
};
use crate::{
    groups::Group,
    words::{clip, count, number},
};

/// Up to this many findings are each shown in full.
const ALL_IN_FULL: usize = 4;
/// Up to this many findings are each named, and each of their groups gets its example.
const ALL_NAMED: usize = 50;
/// Of more findings than that, a group names this many besides its example.
const OTHERS_NAMED: usize = 3;
const MOST_INDEX_ROWS: usize = 30;

/// Where findings are many, it stops after the last example that fits in `room` lines.
pub(super) fn write(pen: &mut Pen, groups: &[Group<'_>], room: usize) {
    let total: usize = groups.iter().map(|group| group.findings.len()).sum();
    let (in_full, named, room) = match total {
        ..=ALL_IN_FULL => (total, total, usize::MAX),
        all if all <= ALL_NAMED => (1, total, usize::MAX),
        _ => (1, 1 + OTHERS_NAMED, room),
    };
    if groups.len() > 1 {
        index(pen, groups, total);
    }
    for (number, group) in groups.iter().enumerate() {
        let mut block = pen.blank();
        // A lone finding's headline is heading enough.
        if total > 1 || !group.example().group.is_empty() {
            heading(&mut block, (groups.len() > 1).then_some(number + 1), group);
        }
        members(&mut block, group, in_full, named);
        const CLOSING_LINES: usize = 3;
        if number > 0 && pen.lines() + block.lines() + CLOSING_LINES > room {
            let rest = count((groups.len() - number) as u64, "more group");
            let hint = format!("For {rest}, see --report DIR or --format json.");
            pen.paragraph().put(BOLD, hint).end();
            return;
        }
        pen.paragraph().append(block);
    }
}

fn index(pen: &mut Pen, groups: &[Group<'_>], total: usize) {
    let (findings, causes) = (count(total as u64, "finding"), groups.len());
    let title = format!(
        "{findings} in {} groups, worst first",
        number(causes as u64)
    );
    pen.paragraph().put(BOLD, title).end();
    let rows = groups.iter().zip(1..).map(|(group, place)| {
        vec![
            span(DIM, format!("{place}.")),
            span(PLAIN, number(group.findings.len() as u64)),
            diagnostic::severity(group.example()),
            span(PLAIN, group.harm()),
            span(PLAIN, clip(&group.heading(), 100)),
            span(DIM, diagnostic::other_unwinder(group.example())),
        ]
    });
    grid(pen, "  ", &Vec::from_iter(rows.take(MOST_INDEX_ROWS)), 0..2);
    if let Some(more @ 1..) = causes.checked_sub(MOST_INDEX_ROWS) {
        let more = count(more as u64, "more group");
        pen.put(DIM, format!("  and {more}")).end();
    }
}

fn heading(pen: &mut Pen, place: Option<usize>, group: &Group<'_>) {
    let place = place.map(|place| format!("{place}. ")).unwrap_or_default();
    let mut facts = vec![count(group.findings.len() as u64, "finding"), group.harm()];
    facts.retain(|fact| !fact.is_empty());
    pen.put(BOLD, format!("== {place}{}", group.heading()));
    pen.plain(format!(" ({})", facts.join(", "))).end();
}

fn members(pen: &mut Pen, group: &Group<'_>, in_full: usize, named: usize) {
    for (index, finding) in group.findings.iter().take(named).enumerate() {
        match index {
            0 => diagnostic::write(pen, finding, true),
            _ if index < in_full => diagnostic::write(pen.paragraph(), finding, true),
            _ => diagnostic::also(pen, finding, group.example()),
        }
    }
    if let Some(more @ 1..) = group.findings.len().checked_sub(named) {
        let more = format!(
            "{} more, in --report DIR and --format json",
            number(more as u64)
        );
        diagnostic::note(pen, "also").put(DIM, more).end();
    }
}
