//! The findings of a run, by group: however many they are, the terminal shows each cause once.

use super::{
    diagnostic::{self, Evidence},
    pen::{BOLD, DIM, PLAIN, Pen, grid, span},
};
use crate::{
    groups::{FEW_FINDINGS, Group},
    words::{clip, count, number},
};

/// Up to this many findings are each shown in full.
const ALL_IN_FULL: usize = 4;
/// Of more than a few findings, a group names this many besides its example.
const OTHERS_NAMED: usize = 3;
const MOST_INDEX_ROWS: usize = 30;
/// The lines that say which groups were left out.
const CLOSING_LINES: usize = 3;

/// How much is said of each group.
#[derive(Clone, Copy)]
struct Depth {
    in_full: usize,
    named: usize,
    evidence: Evidence,
}

/// A few findings are all named, and all their groups shown. Many keep to `room` lines: first by
/// leaving out the examples' values, and then the last groups.
pub(super) fn write(pen: &mut Pen, groups: &[Group<'_>], room: usize) {
    let total: usize = groups.iter().map(|group| group.findings.len()).sum();
    let (in_full, named, room) = match total {
        ..=ALL_IN_FULL => (total, total, usize::MAX),
        all if all <= FEW_FINDINGS => (1, total, usize::MAX),
        _ => (1, 1 + OTHERS_NAMED, room),
    };
    if groups.len() > 1 {
        index(pen, groups, total);
    }
    let room = room.saturating_sub(pen.lines() + CLOSING_LINES);
    let attempt = |evidence| {
        let depth = Depth {
            in_full,
            named,
            evidence,
        };
        examples(pen.blank(), groups, depth, room)
    };
    let (examples, left_out) = match attempt(Evidence::CodeAndValues) {
        whole @ (_, 0) => whole,
        _ => attempt(Evidence::Code),
    };
    if !groups.is_empty() {
        pen.paragraph().append(examples);
    }
    if left_out > 0 {
        let rest = count(left_out as u64, "more group");
        let hint = format!("For {rest}, see --report DIR or --format json.");
        pen.paragraph().put(BOLD, hint).end();
    }
}

/// The first group and as many others as fit in `room` lines, and how many do not.
fn examples(mut pen: Pen, groups: &[Group<'_>], depth: Depth, room: usize) -> (Pen, usize) {
    for (number, group) in groups.iter().enumerate() {
        let mut block = pen.blank();
        // A lone finding's headline is heading enough.
        if groups.len() > 1 || group.findings.len() > 1 || !group.example().group.is_empty() {
            heading(&mut block, (groups.len() > 1).then_some(number + 1), group);
        }
        members(&mut block, group, depth);
        if number > 0 && pen.lines() + block.lines() >= room {
            return (pen, groups.len() - number);
        }
        pen.paragraph().append(block);
    }
    (pen, 0)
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

fn members(pen: &mut Pen, group: &Group<'_>, depth: Depth) {
    for (index, finding) in group.findings.iter().take(depth.named).enumerate() {
        match index {
            0 => diagnostic::write(pen, finding, depth.evidence),
            _ if index < depth.in_full => {
                diagnostic::write(pen.paragraph(), finding, depth.evidence)
            }
            _ => diagnostic::also(pen, finding, group.example()),
        }
    }
    if let Some(more @ 1..) = group.findings.len().checked_sub(depth.named) {
        let more = format!(
            "{} more, in --report DIR and --format json",
            number(more as u64)
        );
        diagnostic::note(pen, "also").put(DIM, more).end();
    }
}
