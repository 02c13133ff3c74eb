//! Collects the visits to some functions' boundaries, and lays them out as a viewer.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
    sync::Arc,
};

use winunwind_model::{Function, Region, Role, Subject};
use winunwind_reports::{Line, Listing, Step, Verdict, Viewer};

use super::{
    disassemble::{Disassembled, Disassembler},
    evidence::Evidence,
    hex_bytes, step,
    table::Description,
};
use crate::{
    Image, Process,
    judge::{self, Judge},
    trace::Trace,
};

/// Past this many boundaries, a listing gives the verdict alone.
const MOST_STEPS: usize = 20_000;

/// A viewer in the making.
pub(crate) struct Sheet {
    process: Arc<Process>,
    viewer: Viewer,
    pub(super) pieces: Vec<Piece>,
    pub(super) visits: BTreeMap<u64, Visit>,
}

/// A function or fragment that gets a listing.
pub(super) struct Piece {
    name: String,
    image: Image,
    pub(super) rva: u32,
    pub(super) end: u32,
    table: Description,
    /// The RVAs that are listed, in order.
    pub(super) shown: Vec<Range<u32>>,
    /// What a case says of the instruction at an RVA.
    stated: BTreeMap<u32, (String, Option<Region>)>,
}

pub(super) struct Visit {
    pub(super) verdict: Verdict,
    pub(super) region: Option<Region>,
    pub(super) step: Option<Step>,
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
    pub(crate) fn of_subject(subject: &Subject, process: Arc<Process>, unwinder: &str) -> Self {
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
    pub(crate) fn observe(&mut self, trace: &Trace, judge: &mut Judge<'_>) {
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
        let visit = Visit {
            verdict,
            region: boundary.expected.facts.region.or(found),
            step: evidence.map(|evidence| step::draw(&evidence, &piece.table)),
        };
        self.visits.insert(address, visit);
    }

    pub(crate) fn finish(self) -> Viewer {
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

impl Piece {
    /// With nothing shown yet. Its codes are those of the entry that covers `described`.
    pub(super) fn new(
        arch: winunwind_model::Arch,
        image: &Image,
        name: String,
        (range, described): (Range<u32>, u32),
    ) -> Self {
        Self {
            name,
            image: image.clone(),
            rva: range.start,
            end: range.end,
            table: Description::at(arch, image, described),
            shown: Vec::new(),
            stated: BTreeMap::new(),
        }
    }

    fn of_function(arch: winunwind_model::Arch, image: &Image, function: &Function) -> Self {
        let rva = function.rva;
        let place = (rva..rva + function.length, rva);
        let mut piece = Self::new(arch, image, function.name.to_string(), place);
        let statements = function.contract.statements();
        let facts = statements.map(|statement| format!("Contract: {statement}"));
        piece.table.facts.extend(facts);
        for instruction in &function.code {
            piece.show(rva + instruction.offset..rva + instruction.end(), 0);
            let stated = (instruction.text.clone(), instruction.label.region);
            piece.stated.insert(rva + instruction.offset, stated);
        }
        piece
    }

    /// Lists `range` too, with what lies before it if that is at most `bridge` bytes. Ranges
    /// must come in the order of their starts.
    pub(super) fn show(&mut self, range: Range<u32>, bridge: u32) {
        match self.shown.last_mut() {
            Some(last) if range.start <= last.end.saturating_add(bridge) => {
                last.end = last.end.max(range.end);
            }
            _ => self.shown.push(range),
        }
    }

    pub(super) fn address(&self, rva: u32) -> u64 {
        self.image.base() + u64::from(rva)
    }

    fn start(&self) -> u64 {
        self.address(self.rva)
    }

    pub(super) fn contains(&self, address: u64) -> bool {
        (self.start()..self.address(self.end)).contains(&address)
    }

    /// The RVAs of its boundaries among `visits`.
    pub(super) fn visited(&self, visits: &BTreeMap<u64, Visit>) -> Vec<u32> {
        let within = visits.range(self.start()..self.address(self.end));
        within
            .map(|(address, _)| (address - self.image.base()) as u32)
            .collect()
    }

    fn disassemble(
        &self,
        disassembler: &Disassembler,
        visits: &BTreeMap<u64, Visit>,
        names: &dyn Fn(u64) -> Option<String>,
    ) -> Vec<Disassembled> {
        let mut starts: BTreeSet<u32> = self.visited(visits).into_iter().collect();
        starts.extend(self.stated.keys());
        let target = |rva: u32| match (self.rva..self.end).contains(&rva) {
            true => format!("{:#x}", rva - self.rva),
            false => names(self.address(rva)).unwrap_or_else(|| format!("RVA {rva:#x}")),
        };
        let ranges = self.shown.iter().cloned();
        ranges
            .flat_map(|range| disassembler.run(&self.image, range, &starts, &target))
            .collect()
    }

    fn listing(
        self,
        code: Vec<Disassembled>,
        visits: &mut BTreeMap<u64, Visit>,
        unvisited: Verdict,
    ) -> Listing {
        let (mut listing, mut end) = (Listing::default(), self.rva);
        for instruction in code {
            let (rva, next) = (instruction.rva, instruction.rva + instruction.size);
            let mut line = self.line(instruction);
            line.gap = std::mem::replace(&mut end, next) < rva;
            line.verdict = unvisited;
            if let Some(visit) = visits.remove(&self.address(rva)) {
                line.region = line.region.or(visit.region);
                (line.verdict, line.step) = (visit.verdict, visit.step);
            }
            listing.lines.push(line);
        }
        (listing.rva, listing.cut) = (self.rva, end < self.end);
        listing.function = self.name;
        (listing.facts, listing.codes) = (self.table.facts, self.table.codes);
        listing
    }

    fn line(&self, Disassembled { rva, size, text }: Disassembled) -> Line {
        let stated = self.stated.get(&rva);
        let written = stated
            .map(|(text, _)| text.clone())
            .filter(|t| !t.is_empty());
        let mut line = Line::default();
        line.offset = rva - self.rva;
        line.bytes = hex_bytes(&self.image.bytes()[rva as usize..][..size as usize]);
        line.text = text.or(written).unwrap_or_else(|| "(not decoded)".into());
        line.region = stated.and_then(|(_, region)| *region);
        line.codes = self.table.codes_for(rva, rva + size);
        line
    }
}
