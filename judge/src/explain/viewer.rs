//! Collects the visits to some functions' boundaries, and lays them out as a viewer.

use std::{collections::BTreeMap, sync::Arc};

use winunwind_model::{Function, Role, Subject};
use winunwind_reports::{Verdict, Viewer};

use super::{
    disassemble::Disassembler,
    evidence::Evidence,
    listing::{ListingBuilder, Visit},
    step,
};
use crate::{
    Process,
    judge::{self, Judge},
    trace::Trace,
};

/// Past this many boundaries, a listing gives the verdict alone.
const MOST_STEPS: usize = 20_000;

/// A viewer in the making.
pub struct ViewerBuilder {
    process: Arc<Process>,
    viewer: Viewer,
    pub(super) listings: Vec<ListingBuilder>,
    pub(super) visits: BTreeMap<u64, Visit>,
}

impl ViewerBuilder {
    pub(super) fn new(process: Arc<Process>, unwinder: &str) -> Self {
        Self {
            viewer: Viewer::new(process.arch, unwinder),
            process,
            listings: Vec::new(),
            visits: BTreeMap::new(),
        }
    }

    /// Lists every function of `subject`, whose images are those of `process`, in order.
    pub fn of_subject(subject: &Subject, process: Arc<Process>, unwinder: &str) -> Self {
        let mut builder = Self::new(process, unwinder);
        builder.viewer.title.clone_from(&subject.title);
        let mut functions: Vec<&Function> = subject.functions.iter().collect();
        functions.retain(|function| function.role != Role::Decoy);
        // The function that the case is about comes before those that it calls.
        let first = subject.paths.first().map(|path| &path.entry);
        functions.sort_by_key(|f| (Some(&f.name) != first, f.image, f.rva));
        for function in functions {
            if let Some(image) = builder.process.images.get(usize::from(function.image)) {
                let mut listing = ListingBuilder::of_function(subject.arch, image, function);
                if let Some(parent) = parent_of_nameless(subject, function) {
                    listing.count_from(&parent.name, parent.rva);
                }
                builder.listings.push(listing);
            }
        }
        builder
    }

    /// Takes in every boundary of `trace`. Of several visits to one, a wrong one is kept.
    pub fn observe(&mut self, trace: &Trace, judge: &mut Judge<'_>) {
        for index in 0..trace.boundaries.len() {
            self.observe_one(trace, judge, index);
        }
    }

    pub(super) fn observe_one(&mut self, trace: &Trace, judge: &mut Judge<'_>, index: usize) {
        let boundary = &trace.boundaries[index];
        let address = trace.address(boundary);
        let verdict = match judge.verdict(index) {
            judge::Verdict::Right => Verdict::Right,
            judge::Verdict::Wrong(_) => Verdict::Wrong,
            judge::Verdict::Unsupported(_) => Verdict::Unsupported,
        };
        let rank = |verdict| (verdict == Verdict::Wrong, verdict == Verdict::Unsupported);
        let earlier = self.visits.get(&address);
        if earlier.is_some_and(|visit| rank(visit.verdict) >= rank(verdict)) {
            return;
        }
        let Some(listing) = self
            .listings
            .iter()
            .find(|listing| listing.contains(address))
        else {
            return;
        };
        let evidence = (self.visits.len() < MOST_STEPS)
            .then(|| Evidence::gather(trace, judge, index, &self.viewer.unwinder));
        let found = evidence.as_ref().and_then(|e| e.reference.region);
        let mut step = evidence.map(|evidence| step::draw(&evidence, &listing.table));
        if let Some(step) = step.as_mut().filter(|_| verdict == Verdict::Wrong) {
            let since = last_right(trace, judge, index).filter(|&at| listing.contains(at));
            step.wrong_since = since.map(|at| listing.offset_of(at));
        }
        let region = boundary.expected.facts.region.or(found);
        let visit = Visit {
            verdict,
            region,
            step,
        };
        self.visits.insert(address, visit);
    }

    pub fn finish(self) -> Viewer {
        let starts = (self.listings.iter())
            .filter(|listing| listing.origin == listing.rva)
            .map(|listing| (listing.start(), listing.name.clone()));
        let names: BTreeMap<u64, String> = starts.collect();
        self.finish_with(Verdict::Unchecked, &|address| names.get(&address).cloned())
    }

    /// `unvisited` is the verdict on the instructions that no trace reached.
    pub(super) fn finish_with(
        mut self,
        unvisited: Verdict,
        names: &dyn Fn(u64) -> Option<String>,
    ) -> Viewer {
        let disassembler = Disassembler::new(self.process.arch);
        for listing in self.listings {
            let code = listing.disassemble(&disassembler, &self.visits, names);
            let listing = listing.finish(code, &mut self.visits, unvisited);
            self.viewer.listings.push(listing);
        }
        self.viewer
    }
}

/// A case that is saved from real code calls a fragment with no symbol by its RVA. Its findings
/// count from the function before it.
fn parent_of_nameless<'a>(subject: &'a Subject, fragment: &Function) -> Option<&'a Function> {
    let is_nameless = *fragment.name == format!("{:#x}", fragment.rva);
    if fragment.role != Role::Fragment || !is_nameless {
        return None;
    }
    let is_before = |it: &&Function| it.image == fragment.image && it.rva < fragment.rva;
    let earlier = subject.functions.iter().filter(is_before);
    (earlier.filter(|it| it.role == Role::Function)).max_by_key(|it| it.rva)
}

/// The address of the boundary that the trace came from, if it is right, and in the same frame.
fn last_right(trace: &Trace, judge: &mut Judge<'_>, index: usize) -> Option<u64> {
    let before = index.checked_sub(1)?;
    let [earlier, this] = [before, index].map(|index| &trace.boundaries[index]);
    let same_frame = earlier.expected.caller == this.expected.caller;
    (same_frame && judge.verdict(before) == judge::Verdict::Right).then(|| trace.address(earlier))
}
