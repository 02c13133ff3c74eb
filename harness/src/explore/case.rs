//! Cuts a finding's function out of its module, as a case that stands alone.
//!
//! Everything keeps its RVA, so that no record has to change, and no instruction but for whole
//! addresses. Callees are left out, since calls are stepped over. A helper stays as a stub with its
//! contract, and a callee that never returns as a lone trap.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
};

use winunwind_model::{
    Contract, Data, Described, Function, Instruction, Pointer, Role, Subject, Unwind,
};

use super::{
    Survey, Unit,
    decode::{Decoder, Operation},
    pieces::Piece,
    survey::{merge_ranges, pointer_at},
};
use crate::{
    binary::{Module, fields},
    explain::Disassembler,
    process::Layout,
    random::Random,
};

/// Bytes of data go on lines of this many.
const DATA_LINE: usize = 16;

impl Survey<'_> {
    /// A case whose replay shows a finding of `unit` again. `start` is where its path began.
    pub(crate) fn case(&self, unit: &Unit, start: Option<&u32>) -> Subject {
        let module = self.module();
        let mut subject = Subject::new(module.arch);
        let layout = Layout::new(module.arch, &mut Random::new(subject.seed.into()));
        let mut cut = Cut {
            survey: self,
            module,
            decoder: Decoder::new(module),
            disassembler: Disassembler::new(module.arch),
            shift: layout.base(0).wrapping_sub(module.base()),
            functions: BTreeMap::new(),
            data: Vec::new(),
            slots: Vec::new(),
        };
        cut.add_unit(unit);
        // A helper that moves SP is judged through its caller.
        let is_caller = |other: &&Unit| start.is_some_and(|start| other.functions.contains(start));
        if let Some(caller) = self
            .units()
            .iter()
            .filter(|_| !unit.callers.is_empty())
            .find(is_caller)
        {
            cut.add_unit(caller);
        }
        cut.add_callees();
        cut.make_names_differ();

        let file_name = module.name.rsplit(['/', '\\']).next().unwrap_or_default();
        subject.origin = format!("harness check {file_name}");
        subject.vector_length = module.process.vector_length;
        subject.pointers = cut.pointers();
        subject.data = cut.data_outside_code();
        subject.functions = cut.functions.into_values().collect();
        subject
    }
}

struct Cut<'s, 'a> {
    survey: &'s Survey<'a>,
    module: &'a Module,
    decoder: Decoder<'a>,
    disassembler: Disassembler,
    /// How far the case's image lies from the module's.
    shift: u64,
    functions: BTreeMap<u32, Function>,
    data: Vec<Range<u32>>,
    /// Import slots, each with the stub that stands for its import.
    slots: Vec<(u32, u32)>,
}

impl Cut<'_, '_> {
    /// With the pointers among them moved to the case's image.
    fn bytes(&self, range: Range<u32>) -> Vec<u8> {
        let (module, size) = (self.module, self.module.arch.pointer_size());
        let span = range.start as usize..range.end as usize;
        let mut bytes = module.bytes().get(span).unwrap_or_default().to_vec();
        let first = module.pointers.partition_point(|&slot| slot < range.start);
        for &slot in module.pointers[first..]
            .iter()
            .take_while(|&&slot| slot < range.end)
        {
            let moved = pointer_at(module, slot)
                .unwrap_or(0)
                .wrapping_add(self.shift);
            if let Some(place) = bytes
                .get_mut((slot - range.start) as usize..)
                .and_then(|rest| rest.get_mut(..size))
            {
                place.copy_from_slice(&moved.to_le_bytes()[..size]);
            }
        }
        bytes
    }

    fn add_unit(&mut self, unit: &Unit) {
        let atlas = &self.survey.atlas;
        for &index in &unit.pieces {
            let piece = &atlas.pieces[index];
            self.add_code(unit, piece.range.clone(), Some(piece));
            self.data.extend_from_slice(&piece.records);
            let handler = atlas.handler_of[index].map(|handler| &atlas.handlers[handler]);
            self.data
                .extend(handler.iter().flat_map(|handler| handler.spans.clone()));
        }
        for code in &unit.loose {
            let inner = unit
                .functions
                .iter()
                .filter(|&&start| code.start < start && start < code.end);
            let cuts: Vec<u32> = [&code.start]
                .into_iter()
                .chain(inner)
                .chain([&code.end])
                .copied()
                .collect();
            for part in cuts.windows(2) {
                self.add_code(unit, part[0]..part[1], None);
            }
        }
        self.data.extend_from_slice(&unit.data);
    }

    fn add_code(&mut self, unit: &Unit, range: Range<u32>, piece: Option<&Piece>) {
        let start = range.start;
        let mut function = Function::new(self.module.function_name(start), start);
        function.length = range.len() as u32;
        function.contract = self.survey.contract(start);
        if unit.functions.binary_search(&start).is_err() {
            function.role = Role::Fragment;
        }
        if let Some(piece) = piece {
            let meaning = if piece.records.is_empty() {
                ""
            } else {
                "the RVA of its record"
            };
            function.unwind = Unwind::Word {
                value: piece.unwind_data,
                meaning: meaning.to_owned(),
            };
        }
        let image = self.module.image();
        let all = self.bytes(range.clone());
        let target = |rva| format!("{rva:#x}");
        for line in self
            .disassembler
            .run(image, range.clone(), &[range.end].into(), &target)
        {
            let offset = line.rva - start;
            let rest = &all[offset as usize..];
            let mut bytes = rest[..rest.len().min(line.size as usize)].to_vec();
            if let Some(Operation::SetHighHalf(_, half)) =
                self.decoder.at(line.rva).map(|d| d.operation)
            {
                self.move_high_half(half, &mut bytes);
            }
            let text = line.text.unwrap_or_default();
            function
                .code
                .push(Instruction::new(offset, bytes, text, Default::default()));
        }
        self.functions.insert(start, function);
    }

    /// Images lie at multiples of 64 KiB, so of Thumb's `movw` and `movt` only the second changes.
    fn move_high_half(&self, half: u16, movt: &mut [u8]) {
        let address = u64::from(half) << 16;
        if self.module.image().contains(address) {
            fields::set_thumb_half(movt, 0, (address.wrapping_add(self.shift) >> 16) as u16);
        }
    }

    fn add_callees(&mut self) {
        let survey = self.survey;
        let helpers = survey.calls.iter().filter(|&(&site, _)| self.holds(site));
        let helpers =
            helpers.filter_map(|(_, (callee, target))| Some(((*target)?, Some(callee.contract))));
        let endless = survey.endless.iter().filter(|&&(site, _)| self.holds(site));
        let stubs: BTreeMap<u32, Option<Contract>> = helpers
            .chain(endless.map(|&(_, callee)| (callee, None)))
            .collect();
        for (start, contract) in stubs {
            if !self.holds(start) {
                self.add_stub(start, contract);
            }
        }
    }

    /// A function with no instructions is filled with traps.
    fn add_stub(&mut self, start: u32, contract: Option<Contract>) {
        let module = self.module;
        let external = module.externals.get(&start).cloned();
        let mut stub = Function::new(
            external.unwrap_or_else(|| module.function_name(start)),
            start,
        );
        stub.length = self.decoder.alignment();
        if let Some(contract) = contract {
            (stub.role, stub.contract) = (Role::Decoy, contract);
        }
        self.functions.insert(start, stub);
        let address = module.base().wrapping_add(start.into());
        let leads_here = |&&slot: &&u32| {
            pointer_at(module, slot).is_some_and(|to| to & !module.arch.thumb_bit() == address)
        };
        let slots = module.imports.keys().filter(leads_here);
        self.slots.extend(slots.map(|&slot| (slot, start)));
    }

    fn holds(&self, rva: u32) -> bool {
        let before = self.functions.range(..=rva).next_back();
        before.is_some_and(|(_, function)| function.contains(rva))
    }

    fn make_names_differ(&mut self) {
        let mut seen = BTreeSet::new();
        for function in self.functions.values_mut() {
            if !seen.insert(function.name.clone()) {
                function.name = format!("{}@{:#x}", function.name, function.rva).into();
            }
        }
    }

    fn pointers(&self) -> Vec<Pointer> {
        let pointers = self
            .slots
            .iter()
            .map(|&(rva, stub)| Pointer::new(0, rva, self.functions[&stub].name.clone()));
        pointers.collect()
    }

    fn data_outside_code(&mut self) -> Vec<Data> {
        let mut ranges = std::mem::take(&mut self.data);
        merge_ranges(&mut ranges);
        let mut outside = Vec::new();
        for mut range in ranges {
            let before = self.functions.range(..=range.start).next_back();
            let first = before.map_or(range.start, |(&rva, _)| rva);
            for (&rva, function) in self.functions.range(first..range.end) {
                outside.push(range.start..rva);
                range.start = range.start.max(rva + function.length);
            }
            outside.push(range);
        }
        outside.retain(|range| !range.is_empty());
        let line = |bytes: &[u8]| Described {
            bytes: bytes.to_vec(),
            meaning: "".into(),
        };
        let data = outside.into_iter().map(|range| {
            let bytes = self.bytes(range.clone());
            Data::new(0, range.start, bytes.chunks(DATA_LINE).map(line).collect())
        });
        data.collect()
    }
}
