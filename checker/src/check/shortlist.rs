//! Listings and cases are large, so only the findings that matter most get them: the first of all,
//! and one of each group, which reports show in full. Which those are does not depend on the order
//! in which threads come upon them.

use std::{cmp::Reverse, collections::BTreeMap, sync::Mutex};

use winunwind_model::{Arch, Kind, Severity};
use winunwind_reports::{CaseFile, Finding, Viewer};

use super::lock;

const MOST_DETAILED: usize = 300;
/// Beyond a few findings, the terminal lists only the example of each group.
const MOST_DETAILED_IN_TERMINAL: usize = 16;
const MOST_EXAMPLES: usize = 100;

#[derive(Clone)]
pub struct Details {
    pub viewer: Viewer,
    pub case: Option<CaseFile>,
}

/// New findings before known ones, errors before warnings, and then by place.
type Rank = (bool, Severity, [String; 4], Arch, Option<u32>, u32, Kind);
/// No coarser than what reports group by.
type Group = (bool, Severity, [String; 2], Option<(Kind, String)>);
/// Within a group, one that shows at a call comes first.
type ExampleRank = (Reverse<Option<bool>>, Rank);

pub struct Shortlist {
    most_detailed: usize,
    kept: Mutex<Kept>,
}

#[derive(Default)]
struct Kept {
    first: BTreeMap<Rank, Details>,
    examples: BTreeMap<Group, (ExampleRank, Details)>,
}

fn rank(f: &Finding, is_known: bool) -> Rank {
    let names = [&f.file, &f.unwinder, &f.function, &f.cause].map(String::clone);
    (is_known, f.severity, names, f.arch, f.rva, f.offset, f.kind)
}

fn group(f: &Finding, is_known: bool) -> Group {
    let own_cause = f.group.is_empty().then(|| (f.kind, f.cause.clone()));
    let names = [&f.unwinder, &f.group].map(String::clone);
    (is_known, f.severity, names, own_cause)
}

/// Whether `key` would be among the lowest `most` keys of `list`.
fn has_room<Key: Ord, Value>(list: &BTreeMap<Key, Value>, key: &Key, most: usize) -> bool {
    list.len() < most || list.keys().next_back().is_some_and(|last| key < last)
}

impl Kept {
    fn wants_example(&self, group: &Group, rank: &ExampleRank) -> bool {
        match self.examples.get(group) {
            Some((best, _)) => rank < best,
            None => has_room(&self.examples, group, MOST_EXAMPLES),
        }
    }
}

impl Shortlist {
    pub fn new(is_for_terminal_only: bool) -> Self {
        Self {
            most_detailed: if is_for_terminal_only {
                MOST_DETAILED_IN_TERMINAL
            } else {
                MOST_DETAILED
            },
            kept: Mutex::default(),
        }
    }

    /// Makes and keeps the details of `finding`, unless enough others come before it. Its `group`
    /// and `at_call` must be set by now.
    pub fn offer(&self, finding: &Finding, is_known: bool, make: impl FnOnce() -> Details) {
        let (rank, group) = (rank(finding, is_known), group(finding, is_known));
        let as_example = (Reverse(finding.at_call), rank.clone());
        let is_wanted = |kept: &Kept| {
            has_room(&kept.first, &rank, self.most_detailed)
                || kept.wants_example(&group, &as_example)
        };
        if !is_wanted(&lock(&self.kept)) {
            return;
        }
        let details = make();
        let mut kept = lock(&self.kept);
        if kept.wants_example(&group, &as_example) {
            kept.examples.insert(group, (as_example, details.clone()));
            if kept.examples.len() > MOST_EXAMPLES {
                kept.examples.pop_last();
            }
        }
        kept.first.entry(rank).or_insert(details);
        if kept.first.len() > self.most_detailed {
            kept.first.pop_last();
        }
    }

    /// Gives `finding` its details, if they were kept.
    pub fn attach(&self, finding: &mut Finding, is_known: bool) {
        let (rank, mut kept) = (rank(finding, is_known), lock(&self.kept));
        let details = kept.first.remove(&rank).or_else(|| {
            let ((_, best), details) = kept.examples.get(&group(finding, is_known))?;
            (*best == rank).then(|| details.clone())
        });
        if let Some(Details { viewer, case }) = details {
            finding.viewer = Some(Box::new(viewer));
            finding.case = case;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_late_group_keeps_its_worst_finding_in_any_order() {
        let finding = |number: usize| {
            let mut finding = Finding::new(Arch::X64, Kind::StaleRead, format!("{number:04}"), 0);
            finding.group = if number < 990 { "common" } else { "rare" }.into();
            finding.at_call = Some(number == 995);
            finding
        };
        for order in [Vec::from_iter(0..1000), Vec::from_iter((0..1000).rev())] {
            let shortlist = Shortlist::new(false);
            for number in order {
                shortlist.offer(&finding(number), false, || Details {
                    viewer: Viewer::new(Arch::X64, ""),
                    case: None,
                });
            }
            let detailed = (0..1000).filter(|&number| {
                let mut finding = finding(number);
                shortlist.attach(&mut finding, false);
                finding.viewer.is_some()
            });
            assert!(detailed.eq((0..MOST_DETAILED).chain([995])));
        }
    }
}
