//! Cuts a finding's function out of its module, as a case that stands alone.
//!
//! Everything keeps its RVA, so that no instruction or record has to change. Callees are left
//! out, since calls are stepped over; a helper stays as a stub with its contract.

use std::{collections::BTreeMap, ops::Range};

use winunwind_model::{
    Arch, Contract, Data, Described, Expectation, Function, Instruction, Role, Subject, Unwind,
};

use super::{Survey, Unit, decode::Decoder, pieces::Piece, survey::merge_ranges};

/// Bytes of data go on lines of this many.
const DATA_LINE: usize = 16;

impl Survey<'_> {
    /// A case whose replay shows a finding of `unit` again. `start` is where its path began.
    pub(crate) fn case(&self, unit: &Unit, start: Option<&u32>) -> Subject {
        let module = self.module();
        let mut units = vec![unit];
        let caller = start.filter(|_| !unit.callers.is_empty());
        units.extend(
            caller
                .and_then(|&start| self.unit_with(start))
                .filter(|other| other.index != unit.index),
        );

        let mut cut = Cut {
            survey: self,
            decoder: Decoder::new(module),
            functions: BTreeMap::new(),
            data: Vec::new(),
        };
        for unit in &units {
            cut.add_unit(unit);
        }
        for unit in &units {
            cut.add_surroundings(unit);
        }
        let mut subject = Subject::new(module.arch);
        subject.origin = format!("harness check {}", file_name(&module.name));
        subject.vector_length = module.process.vector_length;
        subject.data = cut.data_outside_code();
        subject.functions = cut.functions.into_values().collect();
        make_names_differ(&mut subject.functions);
        subject
    }

    fn unit_with(&self, start: u32) -> Option<&Unit> {
        self.units()
            .iter()
            .find(|unit| unit.functions.contains(&start))
    }
}

fn file_name(path: &str) -> &str {
    path.rsplit(['/', '\\']).next().unwrap_or(path)
}

fn make_names_differ(functions: &mut [Function]) {
    let mut seen = std::collections::BTreeSet::new();
    for function in functions {
        if !seen.insert(function.name.clone()) {
            function.name = format!("{}@{:#x}", function.name, function.rva).into();
        }
    }
}

struct Cut<'s, 'a> {
    survey: &'s Survey<'a>,
    decoder: Decoder<'a>,
    functions: BTreeMap<u32, Function>,
    data: Vec<Range<u32>>,
}

impl Cut<'_, '_> {
    fn bytes(&self, range: Range<u32>) -> Vec<u8> {
        let bytes = self
            .survey
            .module()
            .bytes()
            .get(range.start as usize..range.end as usize);
        bytes.unwrap_or_default().to_vec()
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
                .copied()
                .filter(|&start| code.start < start && start < code.end);
            let cuts: Vec<u32> = [code.start]
                .into_iter()
                .chain(inner)
                .chain([code.end])
                .collect();
            for part in cuts.windows(2) {
                self.add_code(unit, part[0]..part[1], None);
            }
        }
        self.data.extend_from_slice(&unit.data);
    }

    fn add_code(&mut self, unit: &Unit, range: Range<u32>, piece: Option<&Piece>) {
        let start = range.start;
        let mut function = Function::new(self.survey.module().function_name(start), start);
        function.length = range.len() as u32;
        if unit.functions.binary_search(&start).is_err() {
            function.role = Role::Fragment;
        } else {
            function.contract = self.survey.contract(start);
        }
        if let Some(piece) = piece {
            function.unwind = Unwind::Word {
                value: piece.unwind_data,
                meaning: String::new(),
            };
        }
        let mut rva = start;
        while rva < range.end {
            let size = self
                .decoder
                .at(rva)
                .map_or(self.decoder.alignment(), |found| found.length.into());
            let end = range.end.min(rva + size);
            let instruction = Instruction::new(
                rva - start,
                self.bytes(rva..end),
                String::new(),
                Default::default(),
            );
            function.code.push(instruction);
            rva = end;
        }
        self.functions.insert(start, function);
    }

    /// The helpers that the unit calls.
    fn add_surroundings(&mut self, unit: &Unit) {
        let calls = self
            .survey
            .calls
            .iter()
            .filter(|&(&site, _)| self.holds(site));
        let helpers: Vec<(u32, Contract)> = calls
            .filter_map(|(_, (callee, target))| Some(((*target)?, callee.contract)))
            .collect();
        let _ = (unit, Arch::X64, Expectation::clone);
        for (start, contract) in helpers {
            if !self.holds(start) {
                let mut stub = Function::new(self.survey.module().function_name(start), start);
                (stub.role, stub.contract, stub.length) =
                    (Role::Decoy, contract, self.decoder.alignment());
                self.functions.insert(start, stub);
            }
        }
    }

    fn holds(&self, rva: u32) -> bool {
        let before = self.functions.range(..=rva).next_back();
        before.is_some_and(|(_, function)| function.contains(rva))
    }

    fn data_outside_code(&mut self) -> Vec<Data> {
        let mut ranges = std::mem::take(&mut self.data);
        ranges.retain(|range| !self.holds(range.start));
        merge_ranges(&mut ranges);
        let line = |bytes: &[u8]| Described {
            bytes: bytes.to_vec(),
            meaning: "".into(),
        };
        let data = ranges.into_iter().map(|range| Data {
            image: 0,
            rva: range.start,
            parts: self.bytes(range).chunks(DATA_LINE).map(line).collect(),
        });
        data.collect()
    }
}
