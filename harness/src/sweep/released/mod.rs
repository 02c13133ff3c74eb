//! The causes as release 0.1 named them, which baselines written by it hold. They are worked out
//! only to match such entries, so that each goes on excusing the boundaries that it did.
//!
//! Such a cause is the list of the [`suspects`] in play at the boundary, whether or not they are to
//! blame. Where no suspect is, it is the code at which the function starts to go wrong.

mod spot;
mod suspects;

use std::collections::BTreeMap;

use winunwind_judge::cause::{Cause, feature::SEPARATOR};
use winunwind_model::{Region, Subject};

use self::spot::FailureSite;
use crate::{judge::Fault, run::RecordedRun};

/// The region of the frame whose step went wrong, in the walk from the boundary at `index`.
pub(super) fn region(
    (subject, run): (&Subject, &RecordedRun),
    index: usize,
    fault: &Fault,
) -> Region {
    FailureSite::new(subject, run, index, fault).region
}

/// The cause of each of `faults`.
pub(super) fn causes(
    (subject, run): (&Subject, &RecordedRun),
    faults: &[(usize, Fault)],
) -> Vec<Cause> {
    let spots = faults.iter();
    let spots =
        Vec::from_iter(spots.map(|(index, fault)| FailureSite::new(subject, run, *index, fault)));
    let names: Vec<Vec<&str>> = spots.iter().map(suspects::in_play).collect();
    // A function that fails with no suspect in play clears its suspects at other boundaries too.
    let mut unexplained: BTreeMap<usize, Vec<&FailureSite<'_>>> = BTreeMap::new();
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
    let cause = |(spot, names): (&FailureSite<'_>, Vec<&str>)| Cause {
        kind: spot.fault.kind,
        name: match plain.get(&spot.site.function) {
            Some(name) => name.clone(),
            None => names.join(SEPARATOR),
        },
    };
    spots.iter().zip(names).map(cause).collect()
}

/// A prolog goes wrong after the code at fault has run, and an epilog until it has. `spots` are in
/// one function, and there is at least one.
fn first_wrong_code(mut spots: Vec<&FailureSite<'_>>) -> String {
    spots.sort_by_key(|spot| spot.site);
    let first = spots[0];
    let before = first
        .before()
        .filter(|it| it.label.region == Some(Region::Prolog));
    let (instruction, region) = match (first.region, before) {
        (Region::Epilog, _) => {
            let follows = |a: &&FailureSite<'_>, b: &&FailureSite<'_>| {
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
