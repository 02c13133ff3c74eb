//! Listings and cases are large, so only the findings that matter most get them. Which those are
//! does not depend on the order in which threads come upon them.

use std::{collections::BTreeMap, sync::Mutex};

use winunwind_model::{Arch, Kind, Severity};
use winunwind_reports::{CaseFile, Finding, Viewer};

use super::lock;

const MOST_DETAILED: usize = 300;

pub struct Details {
    pub viewer: Viewer,
    pub case: Option<CaseFile>,
}

/// New findings before known ones, errors before warnings, and then by place.
type Rank = (bool, Severity, [String; 4], Arch, Option<u32>, u32, Kind);

#[derive(Default)]
pub struct Shortlist(Mutex<BTreeMap<Rank, Details>>);

fn rank(f: &Finding, is_known: bool) -> Rank {
    let names = [&f.file, &f.unwinder, &f.function, &f.cause].map(String::clone);
    (is_known, f.severity, names, f.arch, f.rva, f.offset, f.kind)
}

impl Shortlist {
    /// Makes and keeps the details of `finding`, unless enough others come before it.
    pub fn offer(&self, finding: &Finding, is_known: bool, make: impl FnOnce() -> Details) {
        let rank = rank(finding, is_known);
        let has_room = |list: &BTreeMap<Rank, Details>| {
            list.len() < MOST_DETAILED || list.keys().next_back().is_some_and(|last| rank < *last)
        };
        if !has_room(&lock(&self.0)) {
            return;
        }
        let details = make();
        let mut list = lock(&self.0);
        list.entry(rank).or_insert(details);
        if list.len() > MOST_DETAILED {
            list.pop_last();
        }
    }

    /// Gives `finding` its details, if they were kept.
    pub fn attach(&self, finding: &mut Finding, is_known: bool) {
        if let Some(Details { viewer, case }) = lock(&self.0).remove(&rank(finding, is_known)) {
            finding.viewer = Some(Box::new(viewer));
            finding.case = case;
        }
    }
}
