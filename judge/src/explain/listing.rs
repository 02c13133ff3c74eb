//! One function or fragment of a viewer, and its listing.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
};

use winunwind_model::{Arch, Function, Region, hex};
use winunwind_reports::{Line, Listing, Step, Verdict};

use super::{
    disassemble::{Disassembled, Disassembler},
    table::Description,
};
use crate::Image;

/// A function or fragment that gets a listing.
pub(super) struct ListingBuilder {
    /// The function whose name the listing has, and whose start its offsets count from.
    pub(super) name: String,
    pub(super) origin: u32,
    image: Image,
    pub(super) rva: u32,
    pub(super) end: u32,
    pub(super) table: Description,
    /// The RVAs that are listed, in order.
    pub(super) shown: Vec<Range<u32>>,
    /// What a case says of the instruction at an RVA.
    stated: BTreeMap<u32, (String, Option<Region>)>,
}

/// What is kept of the visits to one boundary.
pub(super) struct Visit {
    pub(super) verdict: Verdict,
    pub(super) region: Option<Region>,
    pub(super) step: Option<Step>,
}

impl ListingBuilder {
    /// With nothing shown yet. Its codes are those of the entry that covers `described`.
    pub(super) fn new(
        arch: Arch,
        image: &Image,
        name: String,
        (range, described): (Range<u32>, u32),
    ) -> Self {
        Self {
            name,
            origin: range.start,
            image: image.clone(),
            rva: range.start,
            end: range.end,
            table: Description::at(arch, image, described),
            shown: Vec::new(),
            stated: BTreeMap::new(),
        }
    }

    pub(super) fn of_function(arch: Arch, image: &Image, function: &Function) -> Self {
        let rva = function.rva;
        let place = (rva..rva + function.length, rva);
        let mut listing = Self::new(arch, image, function.name.to_string(), place);
        let statements = function.contract.statements();
        let facts = statements.map(|statement| format!("Contract: {statement}"));
        listing.table.facts.extend(facts);
        for instruction in &function.code {
            listing.show(rva + instruction.offset..rva + instruction.end(), 0);
            let stated = (instruction.text.clone(), instruction.label.region);
            listing.stated.insert(rva + instruction.offset, stated);
        }
        listing
    }

    /// Names it as a part of the function that starts at `origin`, unless it lies before that. A
    /// finding's place counts from its function, and one place must have one name.
    pub(super) fn count_from(&mut self, name: &str, origin: u32) {
        if origin <= self.rva {
            (self.name, self.origin) = (name.to_owned(), origin);
        }
    }

    /// The offset that the listing gives to `address`, which it contains.
    pub(super) fn offset_of(&self, address: u64) -> u32 {
        (address - self.address(self.origin)) as u32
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

    pub(super) fn start(&self) -> u64 {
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

    pub(super) fn disassemble(
        &self,
        disassembler: &Disassembler,
        visits: &BTreeMap<u64, Visit>,
        names: &dyn Fn(u64) -> Option<String>,
    ) -> Vec<Disassembled> {
        let mut starts: BTreeSet<u32> = self.visited(visits).into_iter().collect();
        starts.extend(self.stated.keys());
        let target = |rva: u32| match (self.origin..self.end).contains(&rva) {
            true => format!("{:#x}", rva - self.origin),
            false => names(self.address(rva)).unwrap_or_else(|| format!("RVA {rva:#x}")),
        };
        let ranges = self.shown.iter().cloned();
        ranges
            .flat_map(|range| disassembler.run(&self.image, range, &starts, &target))
            .collect()
    }

    pub(super) fn finish(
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
        (listing.rva, listing.cut) = (self.origin, end < self.end);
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
        line.offset = rva - self.origin;
        line.bytes = hex::encode(&self.image.bytes()[rva as usize..][..size as usize]);
        line.text = text.or(written).unwrap_or_else(|| "(not decoded)".into());
        // Capstone drops a prefix that changes nothing, but Windows knows a tail call by this one.
        let has_rex_w = matches!(self.image.bytes()[rva as usize], 0x48..=0x4F);
        if has_rex_w && line.text.starts_with("jmp ") {
            line.text.insert_str(0, "rex.w ");
        }
        line.region = stated.and_then(|(_, region)| *region);
        line.codes = self.table.codes_for(rva, rva + size);
        line
    }
}
