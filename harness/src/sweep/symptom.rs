//! Sorts the wrong boundaries of one case, before any shrinking has shown what they need.

use std::collections::{BTreeMap, BTreeSet};

use winunwind_judge::{
    Candidate,
    cause::{
        Cause, explains,
        feature::Features,
        in_play::{Describer, InPlay},
    },
};
use winunwind_model::{Kind, Subject};

use super::released;
use crate::{assess::Assessment, judge::Fault, run::RecordedRun};

const LONGEST_CRASH_NAME: usize = 16;

/// What wrong boundaries are gathered by while a sweep runs.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Symptom {
    /// Its cause is plain already: a crash, or an entry of the baseline.
    Named(Cause),
    /// Some of these features are to blame.
    Open(Kind, InPlay),
}

/// Each with the index of its boundary.
pub(super) type Faults<'a> = Vec<&'a (usize, Fault)>;

/// The faults of `assessment` by symptom. `known` are the baseline's causes for this unwinder.
pub(super) fn group<'a>(
    (subject, run): (&Subject, &RecordedRun),
    assessment: &'a Assessment,
    candidate: &Candidate,
    known: &[Cause],
) -> BTreeMap<Symptom, Faults<'a>> {
    let faults = &assessment.faults;
    let Some((first_index, first)) = faults.first() else {
        return BTreeMap::new();
    };
    // Our own unwinder has no known faults that a new one could hide behind, and each cause
    // becomes a corpus file, so all of a function's faults go with its first.
    if candidate.is_own() {
        let (kind, region) = (
            first.kind,
            released::region((subject, run), *first_index, first),
        );
        let name = format!("{kind} in the {region}");
        return [(
            Symptom::Named(Cause { kind, name }),
            faults.iter().collect(),
        )]
        .into();
    }
    let describer = Describer::new(&run.trace, assessment.right_boundaries(run));
    let released_causes = match known {
        [] => Vec::new(),
        _ => released::causes((subject, run), faults),
    };
    let known_features = Vec::from_iter(
        known
            .iter()
            .filter_map(|cause| Some((Features::parse(&cause.name)?, cause))),
    );
    let mut groups: BTreeMap<Symptom, Faults<'a>> = BTreeMap::new();
    for (at, item @ (index, fault)) in faults.iter().enumerate() {
        let kind = fault.kind;
        let named = |name: String| Symptom::Named(Cause { kind, name });
        let symptom = if kind == Kind::UnwinderCrashed {
            named(crash_name(&fault.detail))
        } else if let Some(entry) = released_causes.get(at).and_then(|it| it.simplest(known)) {
            named(entry.name.clone())
        } else {
            let in_play = describer.in_play(*index, fault);
            let entries = known_features.iter().filter(|(features, entry)| {
                explains(entry.kind, kind) && features.is_subset(in_play.used)
            });
            let entry = entries.max_by_key(|(features, _)| (features.rank(), *features));
            entry.map_or(Symptom::Open(kind, in_play), |it| named(it.1.name.clone()))
        };
        groups.entry(symptom).or_default().push(item);
    }
    groups
}

/// The symptoms of a case, each with the number of addresses that it spoils. An open symptom that
/// has all of another's features tells nothing new, and is counted with that one.
pub(super) fn count(
    run: &RecordedRun,
    groups: BTreeMap<Symptom, Faults<'_>>,
) -> BTreeMap<Symptom, u64> {
    let (mut counts, mut spoiled) = (BTreeMap::new(), BTreeSet::new());
    for (symptom, faults) in &groups {
        let lesser = groups.keys().filter_map(|other| match (other, symptom) {
            (&Symptom::Open(kind, in_play), &Symptom::Open(own_kind, own))
                if explains(kind, own_kind) && in_play.is_within(own) =>
            {
                let size = (in_play.all().count(), in_play.used.count());
                Some((kind != Kind::WrongRegisters, size, other))
            }
            _ => None,
        });
        let least = lesser.min().map_or(symptom, |(.., other)| other);
        let sites = faults.iter().map(|(index, _)| run.visits[*index].site);
        *counts.entry(least.clone()).or_default() +=
            sites.filter(|&site| spoiled.insert(site)).count() as u64;
    }
    counts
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
