//! The instructions of one function, as the printed directives show them.

use std::{collections::BTreeSet, ops::Range};

use winunwind_judge::explain::Disassembler;

use crate::binary::{Module, SymbolKind, range_at};

/// An IT block gives its condition to this many instructions.
const IT_BLOCK: usize = 4;

pub(in crate::fix) struct Listing<'a> {
    pub module: &'a Module,
    pub disassembler: &'a Disassembler,
    /// The file and line of the instruction at an RVA, if they are known.
    pub source: &'a dyn Fn(u32) -> Option<String>,
    pub start: u32,
    /// In order.
    pub instructions: &'a [Range<u32>],
}

impl Listing<'_> {
    pub fn function_name(&self) -> String {
        self.module.function_name(self.start)
    }

    /// The name that the source has for the function.
    pub(super) fn symbol(&self) -> String {
        match self.module.symbols.at(self.start) {
            Some(symbol) => symbol.name.clone(),
            None => format!("function_{:x}", self.start),
        }
    }

    /// A symbol of the source, and how far after it `rva` lies. The two are in one section.
    pub(super) fn address(&self, rva: u32) -> (String, i64) {
        let section = range_at(&self.module.executable, rva);
        let from_start = (self.symbol(), i64::from(rva) - i64::from(self.start));
        if section.is_none_or(|it| it.contains(&self.start)) && rva >= self.start {
            return from_start;
        }
        let symbols = self.module.symbols.iter().filter(|symbol| {
            symbol.rva <= rva && section.is_some_and(|it| it.contains(&symbol.rva))
        });
        let best = symbols.max_by_key(|it| (it.kind == SymbolKind::Function, it.rva));
        best.map_or(from_start, |it| (it.name.clone(), (rva - it.rva).into()))
    }

    /// The start of the instruction that holds `rva`, or else `rva`.
    pub(super) fn holding(&self, rva: u32) -> u32 {
        range_at(self.instructions, rva).map_or(rva, |it| it.start)
    }

    pub(super) fn ending_at(&self, end: u32) -> Option<u32> {
        range_at(self.instructions, end.checked_sub(1)?).map(|it| it.start)
    }

    pub(super) fn end_of(&self, rva: u32) -> u32 {
        range_at(self.instructions, rva).map_or(rva + 1, |it| it.end)
    }

    pub fn text(&self, rva: u32) -> String {
        let index = self.instructions.partition_point(|it| it.start < rva);
        let near = &self.instructions[index.saturating_sub(IT_BLOCK)..index];
        let starts: BTreeSet<u32> = near.iter().map(|it| it.start).chain([rva]).collect();
        let from = near
            .iter()
            .rev()
            .fold(rva, |from, it| if it.end == from { it.start } else { from });
        let target = |target| match self.module.externals.get(&target) {
            Some(name) => name.clone(),
            None if self.module.symbols.at(target).is_some() => self.module.function_name(target),
            None => self.place(target),
        };
        let lines = self
            .disassembler
            .run(self.module.image(), from..rva + 1, &starts, &target);
        let own = lines.into_iter().find(|line| line.rva == rva);
        own.and_then(|line| line.text)
            .unwrap_or_else(|| "(unknown instruction)".into())
    }

    fn place(&self, rva: u32) -> String {
        let is_own = range_at(self.instructions, rva).is_some() && rva >= self.start;
        match is_own && self.module.symbols.at(self.start).is_some() {
            true => format!("+{:#x}", rva - self.start),
            false => format!("{rva:#x}"),
        }
    }

    /// The instruction's place, its text and its source line.
    pub fn line(&self, rva: u32) -> String {
        let line = format!("{:<7} {}", self.place(rva), self.text(rva));
        match (self.source)(rva) {
            Some(source) => format!("{line:<48} {source}"),
            None => line,
        }
    }
}
