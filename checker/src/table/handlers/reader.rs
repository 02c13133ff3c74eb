//! Reads the fields of a handler's data, in time and memory that the image's size bounds.

use std::{fmt, ops::Range};

use crate::binary::{Module, range_at};

/// A value in a handler's data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Field<T = u32> {
    /// The RVA of its first byte.
    pub at: u32,
    /// What it means. An address of code is an RVA without the Thumb bit, however it is stored.
    pub value: T,
}

impl<T> Field<T> {
    pub(super) fn map<U>(self, change: impl FnOnce(T) -> U) -> Field<U> {
        Field {
            at: self.at,
            value: change(self.value),
        }
    }
}

/// A list, or a header, in a handler's data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    ScopeTable,
    FuncInfo,
    UnwindMap,
    TryMap,
    CatchList,
    StateMap,
    SegmentMap,
    CallSiteTable,
}

impl fmt::Display for Part {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::ScopeTable => "scope table",
            Self::FuncInfo => "FuncInfo",
            Self::UnwindMap => "unwind map",
            Self::TryMap => "try block map",
            Self::CatchList => "list of catches",
            Self::StateMap => "IP-to-state map",
            Self::SegmentMap => "list of IP-to-state maps",
            Self::CallSiteTable => "call-site table",
        })
    }
}

/// Why a part of a table could not be read to its end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Defect {
    pub part: Part,
    /// The RVA of the count, pointer or header that is in question.
    pub at: u32,
    pub kind: DefectKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DefectKind {
    /// The pointer to it is this RVA, where no table can be.
    Misplaced(u32),
    /// It starts with this value, which its format does not allow.
    BadHeader(u32),
    /// After `rows` rows come bytes that are no row, or the image's end.
    Overrun { rows: u32 },
    /// The format allows it, but it has an encoding that no compiler for Windows is known to use.
    UnknownEncoding(u8),
    /// The module's tables together have more rows than an image of its size has room for.
    OverBudget,
}

/// How many more rows may be read. Tables can overlap, so their sizes alone bound nothing.
pub(super) struct Budget(usize);

impl Budget {
    pub fn for_module(module: &Module) -> Self {
        const LEAST: usize = 1 << 16;
        const MOST: usize = 1 << 23;
        Self((module.bytes().len() / 4).clamp(LEAST, MOST))
    }

    /// Takes `rows` from it, unless it has fewer.
    pub fn spend(&mut self, rows: usize) -> bool {
        let left = self.0.checked_sub(rows);
        self.0 = left.unwrap_or(self.0);
        left.is_some()
    }
}

pub(super) fn without_thumb_bit(module: &Module, rva: u32) -> u32 {
    rva & !(module.arch.thumb_bit() as u32)
}

pub(super) struct Reader<'a> {
    pub module: &'a Module,
    pub at: u32,
    budget: &'a mut Budget,
    spans: Vec<Range<u32>>,
    defects: Vec<Defect>,
}

impl<'a> Reader<'a> {
    pub fn new(module: &'a Module, at: u32, budget: &'a mut Budget) -> Self {
        Self {
            module,
            at,
            budget,
            spans: Vec::new(),
            defects: Vec::new(),
        }
    }

    /// What could not be read, and the bytes that were.
    pub fn finish(self) -> (Vec<Defect>, Vec<Range<u32>>) {
        (self.defects, self.spans)
    }

    pub fn report(&mut self, part: Part, at: u32, kind: DefectKind) {
        self.defects.push(Defect { part, at, kind });
    }

    fn bytes<const N: usize>(&mut self) -> Option<Field<[u8; N]>> {
        let at = self.at;
        let value = *self.module.bytes().get(at as usize..)?.first_chunk()?;
        self.at = at.checked_add(N as u32)?;
        match self.spans.last_mut() {
            Some(span) if span.end == at => span.end = self.at,
            _ => self.spans.push(at..self.at),
        }
        Some(Field { at, value })
    }

    pub fn byte(&mut self) -> Option<Field<u8>> {
        Some(self.bytes()?.map(u8::from_le_bytes))
    }

    pub fn word(&mut self) -> Option<Field> {
        Some(self.bytes()?.map(u32::from_le_bytes))
    }

    pub fn signed_word(&mut self) -> Option<Field<i32>> {
        Some(self.bytes()?.map(i32::from_le_bytes))
    }

    /// A word that should be the RVA of code.
    pub fn code_word(&mut self) -> Option<Field> {
        Some(self.word()?.map(|rva| without_thumb_bit(self.module, rva)))
    }

    /// Reads `part` where `pointer` says that it is, and comes back.
    pub fn follow<T: Default>(
        &mut self,
        part: Part,
        pointer: Field,
        read: impl FnOnce(&mut Self) -> T,
    ) -> T {
        if pointer.value == 0 || pointer.value as usize >= self.module.bytes().len() {
            self.report(part, pointer.at, DefectKind::Misplaced(pointer.value));
            return T::default();
        }
        let back = std::mem::replace(&mut self.at, pointer.value);
        let result = read(self);
        self.at = back;
        result
    }

    /// Reads `count` rows, or those before the first for which `row` gives `None`.
    pub fn rows<T>(
        &mut self,
        part: Part,
        count: Field,
        mut row: impl FnMut(&mut Self) -> Option<T>,
    ) -> Vec<T> {
        let mut rows = Vec::with_capacity(count.value.min(8) as usize);
        for read in 0..count.value {
            if !self.spend_row(part, count.at) {
                break;
            }
            let Some(row) = row(self) else {
                self.report(part, count.at, DefectKind::Overrun { rows: read });
                break;
            };
            rows.push(row);
        }
        rows
    }

    /// Whether the budget has room for another row of `part`, whose count is at `at`.
    pub fn spend_row(&mut self, part: Part, at: u32) -> bool {
        let has_room = self.budget.spend(1);
        if !has_room {
            self.report(part, at, DefectKind::OverBudget);
        }
        has_room
    }

    /// Whether `rva` is in code, or could be the end of a range of code.
    pub fn is_near_code(&self, rva: u32) -> bool {
        // LLVM writes a label plus 1 for the end of a range.
        self.module.is_executable(rva) || self.module.is_executable(rva.saturating_sub(2))
    }

    pub fn is_routine(&self, rva: u32) -> bool {
        is_routine(self.module, rva)
    }
}

/// Whether a call of `rva` would run code: the module's, its other architecture's, or in an object
/// an undefined symbol's.
pub fn is_routine(module: &Module, rva: u32) -> bool {
    module.is_executable(rva)
        || range_at(&module.other_code, rva).is_some()
        || module.externals.contains_key(&rva)
}

/// Whether at most one of a row's fields is out of bounds. One is taken for a fault in the row, and
/// more for a sign that the table has ended.
pub(super) fn is_row<const N: usize>(fields_fit: [bool; N]) -> bool {
    fields_fit.iter().filter(|&&fits| !fits).count() <= 1
}
