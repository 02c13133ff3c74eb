//! Names the cause of a wrong boundary in a generated function. Failures are grouped, shrunk and
//! baselined by it, so it depends on the function alone, and never on the seed.
//!
//! A cause is the list of the [`suspects`] in play at the boundary: features that unwinders are
//! apt to lack. One cause *covers* another that has all of its suspects and more, since the
//! shorter list has shown that it can fail alone. A covered cause is counted with the one that
//! covers it, in a run and against a baseline. So a known gap excuses only the boundaries where
//! its own feature is in play. Where no suspect is, the cause is the code at which the function
//! starts to go wrong.

mod spot;
mod suspects;

use std::collections::BTreeMap;

pub(crate) use winunwind_judge::cause::Cause;
use winunwind_judge::{Candidate, cause::SEPARATOR};
use winunwind_model::{Kind, Region, Subject};

use self::spot::Spot;
use crate::{judge::Fault, run::Run};

const LONGEST_CRASH_NAME: usize = 16;

type Faults<'a> = Vec<&'a (usize, Fault)>;

/// Sorts a run's faults by cause.
pub(crate) fn group<'a>(
    (subject, run): (&Subject, &Run),
    faults: &'a [(usize, Fault)],
    candidate: &Candidate,
) -> Vec<(Cause, Faults<'a>)> {
    let spots = faults
        .iter()
        .map(|(index, fault)| Spot::new(subject, run, *index, fault));
    // Our own unwinder has no known faults that a new one could hide behind, and each cause
    // becomes a corpus file, so all of a function's faults go with its first.
    if candidate.is_own() {
        let first = spots.take(1).map(|spot| Cause {
            kind: spot.fault.kind,
            name: format!("{} in the {}", spot.fault.kind, spot.region),
        });
        return first
            .map(|cause| (cause, faults.iter().collect()))
            .collect();
    }
    let mut groups: BTreeMap<Cause, Faults<'a>> = BTreeMap::new();
    for (cause, fault) in causes(&Vec::from_iter(spots)).zip(faults) {
        groups.entry(cause).or_default().push(fault);
    }
    let mut folded: BTreeMap<Cause, Faults<'a>> = BTreeMap::new();
    for (cause, faults) in &groups {
        let simplest = cause.simplest(groups.keys()).clone();
        folded.entry(simplest).or_default().extend(faults);
    }
    folded.into_iter().collect()
}

/// The cause of each of `spots`.
fn causes<'a>(spots: &'a [Spot<'_>]) -> impl Iterator<Item = Cause> + 'a {
    let names: Vec<Vec<&str>> = spots.iter().map(suspects::in_play).collect();
    // A function that fails with no suspect in play clears its suspects at other boundaries too.
    let mut unexplained: BTreeMap<usize, Vec<&Spot<'_>>> = BTreeMap::new();
    for (spot, _) in spots
        .iter()
        .zip(&names)
        .filter(|(_, names)| names.is_empty())
    {
        unexplained
            .entry(spot.site.function)
            .or_default()
            .push(spot);
    }
    let unexplained = unexplained.into_iter();
    let plain: BTreeMap<usize, String> = unexplained
        .map(|(at, it)| (at, first_wrong_code(it)))
        .collect();
    spots.iter().zip(names).map(move |(spot, names)| Cause {
        kind: spot.fault.kind,
        name: match plain.get(&spot.site.function) {
            _ if spot.fault.kind == Kind::UnwinderCrashed => crash_name(&spot.fault.detail),
            Some(name) => name.clone(),
            None => names.join(SEPARATOR),
        },
    })
}

/// A prolog goes wrong after the code at fault has run, and an epilog until it has. `spots` are in
/// one function, and there is at least one.
fn first_wrong_code(mut spots: Vec<&Spot<'_>>) -> String {
    spots.sort_by_key(|spot| spot.site);
    let first = spots[0];
    let before = first
        .before()
        .filter(|it| it.label.region == Some(Region::Prolog));
    let (instruction, region) = match (first.region, before) {
        (Region::Epilog, _) => {
            let follows = |a: &&Spot<'_>, b: &&Spot<'_>| {
                b.region == Region::Epilog && b.site.instruction <= a.site.instruction + 1
            };
            let last = spots.chunk_by(follows).next().and_then(<[_]>::last);
            (last.unwrap_or(&first).instruction, Region::Epilog)
        }
        (_, Some(before)) => (before, Region::Prolog),
        (Region::Prolog, None) => return "the start of a prolog".to_owned(),
        (region, None) => (first.instruction, region),
    };
    match instruction.label.features.first() {
        Some(feature) => format!("{feature} in the {region}"),
        None => format!("the {region}"),
    }
}

/// The start of the message, without the numbers and quotations that differ from case to case.
fn crash_name(message: &str) -> String {
    let start = message
        .split([';', '"', '(', '\n'])
        .next()
        .unwrap_or_default();
    let words = start.split_whitespace().take(LONGEST_CRASH_NAME);
    let is_number = |word: &str| word.contains(|c: char| c.is_ascii_digit());
    let words = words.map(|word| if is_number(word) { "N" } else { word });
    words.collect::<Vec<_>>().join(" ")
}
