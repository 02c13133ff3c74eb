//! Collects the visits to some functions' boundaries, and lays them out as a viewer.

use std::{collections::BTreeMap, sync::Arc};

use winunwind_model::{Function, Role, Subject};
use winunwind_reports::{Verdict, Viewer};

use super::{
    disassemble::Disassembler,
    evidence::Evidence,
    piece::{Piece, Visit},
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
pub struct Sheet {
    process: Arc<Process>,
    viewer: Viewer,
    pub(super) pieces: Vec<Piece>,
    pub(super) visits: BTreeMap<u64, Visit>,
}

impl Sheet {
    pub(super) fn new(process: Arc<Process>, unwinder: &str) -> Self {
        Self {
            viewer: Viewer::new(process.arch, unwinder),
            process,
            pieces: Vec::new(),
            visits: BTreeMap::new(),
        }
    }

    /// Lists every function of `subject`, whose images are those of `process`, in order.
    pub fn of_subject(subject: &Subject, process: Arc<Process>, unwinder: &str) -> Self {
        let mut sheet = Self::new(process, unwinder);
        sheet.viewer.title.clone_from(&subject.title);
        let mut functions: Vec<&Function> = subject.functions.iter().collect();
        functions.retain(|function| function.role != Role::Decoy);
        // The function that the case is about comes before those that it calls.
        let first = subject.paths.first().map(|path| &path.entry);
        functions.sort_by_key(|f| (Some(&f.name) != first, f.image, f.rva));
        for function in functions {
            if let Some(image) = sheet.process.images.get(usize::from(function.image)) {
                let piece = Piece::of_function(subject.arch, image, function);
                sheet.pieces.push(piece);
            }
        }
        sheet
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
        let Some(piece) = self.pieces.iter().find(|piece| piece.contains(address)) else {
            return;
        };
        let evidence = (self.visits.len() < MOST_STEPS)
            .then(|| Evidence::gather(trace, judge, index, &self.viewer.unwinder));
        let found = evidence.as_ref().and_then(|e| e.reference.region);
        let mut step = evidence.map(|evidence| step::draw(&evidence, &piece.table));
        if let Some(step) = step.as_mut().filter(|_| verdict == Verdict::Wrong) {
            let since = last_right(trace, judge, index).filter(|&at| piece.contains(at));
            step.wrong_since = since.map(|at| (at - piece.start()) as u32);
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
        let starts = self
            .pieces
            .iter()
            .map(|piece| (piece.start(), piece.name.clone()));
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
        for piece in self.pieces {
            let code = piece.disassemble(&disassembler, &self.visits, names);
            let listing = piece.listing(code, &mut self.visits, unvisited);
            self.viewer.listings.push(listing);
        }
        self.viewer
    }
}

/// The address of the boundary that the trace came from, if it is right, and in the same frame.
fn last_right(trace: &Trace, judge: &mut Judge<'_>, index: usize) -> Option<u64> {
    let before = index.checked_sub(1)?;
    let [earlier, this] = [before, index].map(|index| &trace.boundaries[index]);
    let same_frame = earlier.expected.caller == this.expected.caller;
    (same_frame && judge.verdict(before) == judge::Verdict::Right).then(|| trace.address(earlier))
}
