//! Cuts a finding's function out of its module, as a case that stands alone.
//!
//! Everything keeps its RVA, so that no record has to change, and no instruction but for whole
//! addresses. Callees are left out, since calls are stepped over. One that is not ordinary stays as
//! a stub with its contract.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
};

use winunwind_analysis::{
    self as analysis, CallEffect, PadKind,
    decode::{Decoder, Operand, Operation, Operator, Units},
    merge_ranges,
};
use winunwind_judge::{explain::Disassembler, process::Layout, random::Random};
use winunwind_model::{
    Arch, Contract, Data, Described, Function, Instruction, Pointer, Role, Subject, Unwind,
};

use crate::{
    binary::{Module, fields},
    proof::Proof,
    table::TableEntry,
};

/// Bytes of data go on lines of this many.
const DATA_LINE: usize = 16;

/// A case whose replay shows the findings of `function` again.
pub(super) fn cut_out(proof: &Proof<'_>, function: &analysis::Function) -> Subject {
    let module = proof.module;
    let mut subject = Subject::new(module.arch);
    let layout = Layout::new(module.arch, &mut Random::new(subject.seed.into()));
    let mut cut = Cut {
        proof,
        module,
        decoder: Decoder::new(module.arch),
        disassembler: Disassembler::new(module.arch),
        shift: layout.base(0).wrapping_sub(module.base()),
        functions: BTreeMap::new(),
        data: Vec::new(),
        slots: Vec::new(),
    };
    let members = members(proof, function);
    members.iter().for_each(|member| cut.add_function(member));
    members.iter().for_each(|member| cut.add_callees(member));
    cut.make_names_differ();

    let file_name = module.name.rsplit(['/', '\\']).next().unwrap_or_default();
    subject.origin = format!("harness check {file_name}");
    subject.pointers = cut.pointers();
    subject.data = cut.data_outside_code();
    subject.functions = cut.functions.into_values().collect();
    subject
}

/// `function`, the catch funclets that lead back into it, and a caller if it can only be judged
/// through one.
fn members<'p>(
    proof: &'p Proof<'_>,
    function: &'p analysis::Function,
) -> Vec<&'p analysis::Function> {
    let program = &proof.program;
    let lists = program.entries_of(function).filter_map(|entry| entry.pads);
    let catches = lists
        .flat_map(|list| &program.input().pads[list])
        .filter(|pad| pad.kind == PadKind::Catch);
    let caller =
        (function.contract.moves_sp != 0).then(|| proof.examiner().enter_from_caller(function));
    let funclets = catches.filter_map(|pad| program.function_at(pad.target));
    [function]
        .into_iter()
        .chain(funclets)
        .chain(caller.flatten())
        .collect()
}

fn pointer_at(module: &Module, slot: u32) -> Option<u64> {
    let size = module.arch.pointer_size();
    let mut bytes = [0; 8];
    bytes[..size].copy_from_slice(module.bytes().get(slot as usize..)?.get(..size)?);
    Some(u64::from_le_bytes(bytes))
}

/// The contract of a stub that stands for a callee with `effect`.
fn contract_for(arch: Arch, effect: &CallEffect) -> Contract {
    let mut contract = Contract::default();
    (contract.helper, contract.noreturn) = (effect.is_helper, effect.never_returns());
    (contract.moves_sp, contract.pops) = (effect.moves_sp, effect.pops);
    // By units, since ARM64's callees may change the upper half of a register that they keep.
    contract.changes = (effect.clobbers & Units::from(contract.kept(arch))).registers();
    contract.no_home_area = arch == Arch::X64 && !effect.is_helper && effect.home_words == 0;
    contract
}

struct Cut<'s, 'a> {
    proof: &'s Proof<'a>,
    module: &'a Module,
    decoder: Decoder,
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

    fn add_function(&mut self, function: &analysis::Function) {
        let (proof, entries) = (self.proof, &self.proof.table.entries);
        let hints = proof.program.entries_of(function);
        for entry in hints.filter_map(|hint| entries.starting_at(hint.range.start)) {
            self.data.extend(proof.table.data_of(self.module, entry));
            self.add_entry(function, entry);
        }
        for code in &function.code {
            let mut start = code.start;
            while start < code.end {
                let own_start = Some(function.start).filter(|&rva| rva > start);
                let end = code
                    .end
                    .min(proof.program.territory(start).end)
                    .min(own_start.unwrap_or(u32::MAX));
                if entries.at(start).is_none() {
                    self.add_code(function, start..end, None);
                }
                start = end.max(start + 1);
            }
        }
        self.data.extend_from_slice(&function.data);
    }

    /// A case's function starts at its first byte, so an entry that starts earlier is cut in two.
    fn add_entry(&mut self, owner: &analysis::Function, entry: &TableEntry) {
        let Range { start, end } = entry.range;
        if !(start + 1..end).contains(&owner.start) {
            return self.add_code(owner, start..end, Some(entry));
        }
        self.add_code(owner, start..owner.start, Some(entry));
        self.add_code(owner, owner.start..end, None);
        if let (Arch::X64, Some(head)) = (self.module.arch, self.functions.get_mut(&start)) {
            head.entry_length = Some(end - start);
        }
    }

    fn add_code(
        &mut self,
        owner: &analysis::Function,
        range: Range<u32>,
        entry: Option<&TableEntry>,
    ) {
        let start = range.start;
        if self.holds(start) {
            return;
        }
        let mut function = Function::new(self.module.function_name(start), start);
        function.length = range.len() as u32;
        match start == owner.start {
            true => function.contract = owner.contract,
            false => function.role = Role::Fragment,
        }
        if let Some(entry) = entry {
            let meaning = if entry.records(self.module).is_empty() {
                ""
            } else {
                "the RVA of its record"
            };
            function.unwind = Unwind::Word {
                value: entry.unwind_data,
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
            if self.module.arch == Arch::Arm {
                self.move_high_half(line.rva, &mut bytes);
            }
            let text = line.text.unwrap_or_default();
            function
                .code
                .push(Instruction::new(offset, bytes, text, Default::default()));
        }
        self.functions.insert(start, function);
    }

    /// Images lie at multiples of 64 KiB, so of Thumb's `movw` and `movt` only the second changes.
    fn move_high_half(&mut self, rva: u32, bytes: &mut [u8]) {
        let mut operations = Vec::new();
        self.decoder.decode(bytes, rva, &mut operations);
        if let [
            Operation::Compute {
                operator: Operator::And,
                ..
            },
            Operation::Compute {
                operator: Operator::Or,
                right: Operand::Constant(high),
                ..
            },
        ] = operations[..]
            && let address = u64::from(high as u32)
            && self.module.image().contains(address)
        {
            fields::set_thumb_half(bytes, 0, (address.wrapping_add(self.shift) >> 16) as u16);
        }
    }

    fn add_callees(&mut self, function: &analysis::Function) {
        for call in &function.calls {
            if let Some(callee) = call.target.filter(|&callee| !self.holds(callee)) {
                let contract = contract_for(
                    self.module.arch,
                    &self.proof.program.call_effect(call.site, callee),
                );
                if contract != Contract::default() && callee < Subject::MAX_IMAGE_SIZE {
                    self.add_stub(callee, contract);
                }
            }
        }
    }

    /// A function with no instructions is filled with traps.
    fn add_stub(&mut self, start: u32, contract: Contract) {
        let module = self.module;
        let external = module.externals.get(&start).cloned();
        let mut stub = Function::new(
            external.unwrap_or_else(|| module.function_name(start)),
            start,
        );
        stub.length = module.arch.instruction_alignment();
        (stub.role, stub.contract) = (Role::Decoy, contract);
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
