//! Names the cause of a wrong boundary in a generated function. Failures are grouped, shrunk and
//! baselined by it, so it must not depend on the seed.

use winunwind_model::{Kind, Subject};

use crate::{Candidate, judge::Fault, run::Run};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Cause {
    pub(crate) kind: Kind,
    pub(crate) name: String,
}

type Faults<'a> = Vec<&'a (usize, Fault)>;

/// Sorts a run's faults by cause.
pub(crate) fn group<'a>(
    (subject, run): (&Subject, &Run),
    faults: &'a [(usize, Fault)],
    candidate: &Candidate,
) -> Vec<(Cause, Faults<'a>)> {
    // Our own unwinder has no known faults that a new one could hide behind, and each cause
    // becomes a corpus file, so all of a function's faults go with its first.
    if candidate.is_own() {
        let first = faults
            .first()
            .map(|first| cause(subject, run, first, false));
        return Vec::from_iter(first.map(|cause| (cause, faults.iter().collect())));
    }
    let mut groups: Vec<(Cause, Faults<'a>)> = Vec::new();
    for fault in faults {
        let cause = cause(subject, run, fault, true);
        match groups.iter_mut().find(|(known, _)| *known == cause) {
            Some((_, members)) => members.push(fault),
            None => groups.push((cause, vec![fault])),
        }
    }
    groups
}

fn cause(subject: &Subject, run: &Run, (index, fault): &(usize, Fault), in_detail: bool) -> Cause {
    let (expected, site) = run.step(*index, fault.depth);
    let region = expected
        .facts
        .region
        .map_or("caller", |region| region.name());
    let mut name = format!("{} in the {region}", fault.kind);
    if let Some((_, instruction)) = site.filter(|_| in_detail).map(|site| site.of(subject))
        && !instruction.label.features.is_empty()
    {
        name += &format!(" at {}", instruction.label.features.join(", "));
    }
    Cause {
        kind: fault.kind,
        name,
    }
}
