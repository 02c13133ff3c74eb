//! One table entry with a private copy of its unwind data, for a kind of damage to change.

use std::{collections::BTreeSet, fmt, ops::Range, rc::Rc};

use winunwind_checker::{
    binary::{Module, range_at},
    table::{Table, TableEntry},
};
use winunwind_model::Arch;

use super::walk::{self, Function, Step};

/// Larger functions would take most of the time, and have no other unwind data than small ones.
const LARGEST_FUNCTION: usize = 16 << 10;
/// Enough of a handler's data to copy, where its format is not known.
const UNKNOWN_DATA: u32 = 512;

#[derive(Clone)]
pub struct Victim<'a> {
    pub module: &'a Module,
    pub table: &'a Table,
    /// The entry as it was, and its index.
    pub entry: &'a TableEntry,
    pub index: usize,
    pub function: Function,
    pub is_excused_funclet: bool,
    /// The instructions of the function, as a walk finds them.
    pub steps: Rc<[Step]>,

    /// On ARM64 and ARM, the length in `unwind_data` follows this when the file is written.
    pub range: Range<u32>,
    /// A packed word, or the record and its handler's data.
    pub unwind_data: Vec<u8>,
    pub is_packed: bool,
    pub is_deleted: bool,
    /// New bytes for other places, such as the code, each with its RVA.
    pub patches: Vec<(u32, Vec<u8>)>,
}

impl<'a> Victim<'a> {
    pub fn new(
        module: &'a Module,
        table: &'a Table,
        excused_funclets: &BTreeSet<u32>,
        function: &[usize],
        index: usize,
    ) -> Option<Self> {
        let entry = &table.entries[index];
        let code = function.iter().map(|&it| table.entries[it].range.clone());
        let entries = function.iter().map(|&it| &table.entries[it]);
        let first = entries.clone().find(|it| !it.claims.is_fragment());
        let function = Function {
            start: first.unwrap_or(entry).primary,
            code: code.collect(),
            has_handler: entries.clone().any(|it| it.handler.is_some()),
        };
        if function.code.iter().map(Range::len).sum::<usize>() > LARGEST_FUNCTION {
            return None;
        }
        let is_packed = module.arch != Arch::X64 && !entry.unwind_data.is_multiple_of(4);
        let unwind_data = match is_packed {
            true => entry.unwind_data.to_le_bytes().to_vec(),
            false => record_and_data(module, table, entry)?,
        };
        let mut steps = Vec::new();
        walk::walk(module, &function, |step, _| steps.push(*step));
        Some(Self {
            module,
            table,
            entry,
            index,
            is_excused_funclet: excused_funclets.contains(&function.start),
            function,
            steps: steps.into(),
            range: entry.range.clone(),
            unwind_data,
            is_packed,
            is_deleted: false,
            patches: Vec::new(),
        })
    }

    pub fn arch(&self) -> Arch {
        self.module.arch
    }

    /// The instructions under the entry.
    pub fn own_steps(&self) -> impl Iterator<Item = &Step> {
        (self.steps.iter()).filter(|step| self.entry.range.contains(&step.rva))
    }

    /// How far the entry could reach without touching another.
    pub fn room(&self) -> Range<u32> {
        let entries = &self.table.entries;
        let section = range_at(&self.module.executable, self.entry.range.start).unwrap();
        let before = self.index.checked_sub(1).map(|it| entries[it].range.end);
        let after = entries.get(self.index + 1).map(|it| it.range.start);
        before.unwrap_or(0).max(section.start)..after.unwrap_or(u32::MAX).min(section.end)
    }

    /// Where a finding about this change may lie.
    pub fn places(&self) -> Vec<Range<u32>> {
        let return_address = self.entry.range.end..self.entry.range.end + 1;
        let mut places = self.function.code.clone();
        places.push(self.range.clone());
        places.extend((self.room().end > return_address.start).then_some(return_address));
        places
    }

    pub fn word(&self, at: usize) -> u32 {
        u32::from_le_bytes(self.unwind_data[at..at + 4].try_into().unwrap())
    }

    pub fn set_word(&mut self, at: usize, word: u32) {
        self.unwind_data[at..at + 4].copy_from_slice(&word.to_le_bytes());
    }
}

fn record_and_data(module: &Module, table: &Table, entry: &TableEntry) -> Option<Vec<u8>> {
    let mut parts = table.data_of(module, entry);
    let mut whole = parts.first()?.clone();
    if entry.handler.is_some() && !entry.claims.is_chained {
        parts.sort_by_key(|part| part.start);
        for part in parts {
            if whole.contains(&part.start) || part.start.abs_diff(whole.end) < 8 {
                whole.end = whole.end.max(part.end);
            }
        }
        whole.end += UNKNOWN_DATA;
    }
    let bytes = module.bytes().get(whole.start as usize..whole.end as usize);
    bytes.map(<[u8]>::to_vec)
}

impl fmt::Display for Victim<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "entry {:#x?}", self.entry.range)?;
        if self.range != self.entry.range {
            write!(f, " became {:#x?}", self.range)?;
        }
        let word = self.entry.unwind_data.to_le_bytes();
        let before = match self.is_packed {
            true => &word,
            false => &self.module.bytes()[self.entry.unwind_data as usize..],
        };
        let pairs = before.iter().zip(&self.unwind_data).enumerate();
        for (at, (old, new)) in pairs.filter(|(_, (old, new))| old != new).take(4) {
            write!(f, ", byte {at} from {old:02x} to {new:02x}")?;
        }
        (self.patches.iter()).try_for_each(|(rva, bytes)| write!(f, ", {bytes:02x?} at {rva:#x}"))
    }
}
