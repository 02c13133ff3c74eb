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

use winunwind_model::{Kind, Region, Subject};
use winunwind_reports::Finding;

use self::spot::Spot;
use crate::{Candidate, judge::Fault, run::Run};

const SEPARATOR: &str = " + ";
const LONGEST_CRASH_NAME: usize = 16;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Cause {
    pub(crate) kind: Kind,
    pub(crate) name: String,
}

impl Cause {
    /// Whether `other` needs no more explanation than this. A feature that gives wrong registers
    /// also gives every milder fault, as the junk that is read happens to fall.
    pub(crate) fn covers(&self, other: &Self) -> bool {
        let is_milder = self.kind == Kind::WrongRegisters
            && !matches!(other.kind, Kind::UnwinderCrashed | Kind::GeneratorFault);
        (self.kind == other.kind || is_milder)
            && (self.parts()).all(|part| other.parts().any(|it| it.eq_ignore_ascii_case(part)))
    }

    fn parts(&self) -> impl Iterator<Item = &str> {
        self.name.split(SEPARATOR).map(str::trim)
    }

    /// The simplest of `causes` that covers this one, or else this one.
    pub(crate) fn simplest<'a>(&'a self, causes: impl IntoIterator<Item = &'a Self>) -> &'a Self {
        let covering = causes.into_iter().filter(|cause| cause.covers(self));
        let simplest = covering.min_by_key(|&cause| (cause.parts().count(), cause));
        simplest.unwrap_or(self)
    }
}

/// Counts each generated finding with the simplest one that covers it, as one whole run does.
pub(crate) fn fold_findings(findings: &mut Vec<Finding>) {
    let cause = |finding: &Finding| Cause {
        kind: finding.kind,
        name: finding.cause.clone(),
    };
    let causes: Vec<Cause> = findings.iter().map(cause).collect();
    let simplest = |(finding, own): (&Finding, &Cause)| {
        let is_alike = |other: &Finding| {
            other.case_index.is_some()
                && (&other.unwinder, other.arch) == (&finding.unwinder, finding.arch)
        };
        let alike = || (0..causes.len()).filter(|&at| is_alike(&findings[at]));
        let simplest = own.simplest(alike().map(|at| &causes[at]));
        alike()
            .find(|&at| finding.case_index.is_some() && simplest != own && causes[at] == *simplest)
    };
    let targets: Vec<Option<usize>> = findings.iter().zip(&causes).map(simplest).collect();
    for (at, target) in targets.iter().enumerate() {
        if let Some(target) = *target {
            findings[target].functions += findings[at].functions;
            findings[target].boundaries += findings[at].boundaries;
        }
    }
    let mut targets = targets.into_iter();
    findings.retain(|_| targets.next() == Some(None));
}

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
