//! The table's entries, put in order and cut so that each byte of code has at most one.

use std::ops::{Deref, Range};

use winunwind::{Entry, Handler};
use winunwind_judge::unwinders::builtin::{table, with_native};

use super::claims::{Claims, Reading};
use crate::binary::{Module, range_at};

/// The code under one table entry, and what its unwind data says of it.
#[derive(Clone, Debug)]
pub struct TableEntry {
    pub range: Range<u32>,
    /// The start of the entry at which its chain ends: its own, unless it is chained.
    pub primary: u32,
    /// Its last word, after any indirection.
    pub unwind_data: u32,
    pub claims: Claims,
    /// The handler of its primary record.
    pub handler: Option<Handler>,
}

impl TableEntry {
    fn new(module: &Module, range: Range<u32>, entry: Entry) -> Self {
        let ignore = &mut |_| {};
        let reading = Reading::of(module, entry, entry.begin != range.start, ignore);
        Self {
            range,
            primary: reading.primary,
            unwind_data: entry.unwind_data,
            claims: reading.claims,
            handler: reading.handler,
        }
    }

    /// Where its record lies, and those that it is chained to. A packed word has none.
    pub fn records(&self, module: &Module) -> Vec<Range<u32>> {
        let entry = Entry {
            begin: self.range.start,
            end: self.range.end,
            unwind_data: self.unwind_data,
        };
        let mut records = Vec::new();
        Reading::of(module, entry, false, &mut |record| records.push(record));
        records
    }

    /// Whether it has a handler, and describes no frame.
    pub fn has_only_a_handler(&self) -> bool {
        self.handler.is_some() && !self.claims.has_codes
    }
}

/// A module's entries: in order, disjoint, and inside its code.
#[derive(Debug)]
pub struct Entries(Vec<TableEntry>);

impl Entries {
    pub fn of(module: &Module) -> Self {
        let mut stored: Vec<(Range<u32>, Entry)> = with_native!(module.arch, A => {
            let table = table::<A>(module.image());
            let resolved = table.raw_entries().filter_map(|raw| {
                let entry = table.resolve(raw).ok()?;
                Some((raw.end.map_or(entry.begin..entry.end, |end| raw.begin..end), entry))
            });
            resolved.collect()
        });
        stored.sort_by_key(|(range, _)| (range.start, range.end));
        let limits = stored.iter().skip(1).map(|(range, _)| range.start);
        let clipped = stored.iter().zip(limits.chain([u32::MAX]));
        let mut entries = Vec::with_capacity(stored.len());
        entries.extend(clipped.filter_map(|((range, entry), next)| {
            let code = range_at(&module.executable, range.start)?;
            let range = range.start..range.end.min(next).min(code.end);
            (!range.is_empty()).then(|| TableEntry::new(module, range, *entry))
        }));
        Self(entries)
    }

    /// The index of the entry that covers `rva`.
    pub fn index_at(&self, rva: u32) -> Option<usize> {
        let index = self.0.partition_point(|entry| entry.range.end <= rva);
        self.0.get(index)?.range.contains(&rva).then_some(index)
    }

    /// The entry that covers `rva`.
    pub fn at(&self, rva: u32) -> Option<&TableEntry> {
        Some(&self.0[self.index_at(rva)?])
    }

    pub fn starting_at(&self, rva: u32) -> Option<&TableEntry> {
        self.at(rva).filter(|entry| entry.range.start == rva)
    }
}

impl Deref for Entries {
    type Target = [TableEntry];

    fn deref(&self) -> &[TableEntry] {
        &self.0
    }
}
