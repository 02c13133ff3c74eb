//! Carries a language handler, and its data, from an old record to a new one.
//!
//! The data follows the record, and only the handler knows how long it is. So all is copied up to
//! the next record: more than is needed does no harm.

use std::{ops::Range, sync::OnceLock};

use winunwind_analysis::Function;
use winunwind_encoder::x64::{EHANDLER, UHANDLER};
use winunwind_model::Arch;

use super::{
    entry::KeptHandler,
    obstacle::{Obstacle, ObstacleKind},
};
use crate::{
    binary::{Form, Module, fields, range_at},
    table::{Table, TableEntry, handlers::Format},
};

/// The last record of an image has no next, and all of a section may follow it.
const LONGEST_LAST_DATA: u32 = 256 << 10;

pub(super) struct HandlerKeeper<'a> {
    module: &'a Module,
    table: &'a Table,
    /// Where the entries' own records start, in order.
    records: OnceLock<Vec<u32>>,
}

impl<'a> HandlerKeeper<'a> {
    pub fn new(module: &'a Module, table: &'a Table) -> Self {
        Self {
            module,
            table,
            records: OnceLock::new(),
        }
    }

    /// The code under those of `entries` that have a handler.
    pub fn guarded(&self, entries: &[&TableEntry]) -> Result<Vec<Range<u32>>, Obstacle> {
        let is_lost = |entry: &&&TableEntry| entry.handler.is_none() && self.claims_handler(entry);
        if let Some(entry) = entries.iter().find(is_lost) {
            return Err(ObstacleKind::UnreadableHandler.at(entry.range.start));
        }
        let guarded = entries.iter().filter(|entry| entry.handler.is_some());
        Ok(guarded.map(|entry| entry.range.clone()).collect())
    }

    fn claims_handler(&self, entry: &TableEntry) -> bool {
        let is_record = entry.unwind_data.is_multiple_of(4);
        let header = fields::word(self.module.bytes(), entry.unwind_data).filter(|_| is_record);
        let bits = match self.module.arch {
            Arch::X64 => u32::from(EHANDLER | UHANDLER) << 3,
            Arch::Arm64 | Arch::Arm => 1 << 20,
        };
        header.is_some_and(|header| header & bits != 0)
    }

    /// The handler for a new entry of `function` over `range`.
    pub fn keep(
        &self,
        function: &Function,
        range: &Range<u32>,
    ) -> Result<Option<KeptHandler>, Obstacle> {
        let Some((old, handler)) = self
            .table
            .entries
            .at(range.start)
            .and_then(|it| Some((it, it.handler?)))
        else {
            return Ok(None);
        };
        // Other handlers may count their offsets from the entry's start.
        let has_rvas = self.format(old) == Some(Format::Scopes);
        let mut calls = function.calls.iter().filter(|call| !call.is_runtime_helper);
        let moves_start = range.start != old.range.start && !has_rvas;
        if let Some(call) = calls.find(|call| moves_start && range.contains(&call.site)) {
            return Err(ObstacleKind::HandlerNeedsOneEntry.at(call.site));
        }
        let data = handler.data_rva;
        if self.module.form == Form::Image && self.has_relative_types(old, data) {
            return Err(ObstacleKind::HandlerDataCannotMove.at(old.range.start));
        }
        let unreadable = ObstacleKind::UnreadableHandler.at(old.range.start);
        let primary = old.records(self.module).pop().ok_or(unreadable)?;
        let header = fields::word(self.module.bytes(), primary.start).ok_or(unreadable)?;
        Ok(Some(KeptHandler {
            bytes: data - 4..self.end_of_data(old, data).ok_or(unreadable)?,
            flags: (header >> 3) as u8 & (EHANDLER | UHANDLER),
        }))
    }

    fn format(&self, entry: &TableEntry) -> Option<Format> {
        self.table.language(entry)?.format
    }

    /// GCC's data finds the types that it catches by their distance from itself.
    fn has_relative_types(&self, entry: &TableEntry, data: u32) -> bool {
        const OMITTED: u8 = 0xFF;
        const PC_RELATIVE: u8 = 0x10;
        let start = self.module.bytes().get(data as usize..);
        self.format(entry)
            .is_none_or(|format| format == Format::CallSites)
            && matches!(start, Some(&[OMITTED, encoding, ..]) if encoding & 0x70 == PC_RELATIVE)
    }

    fn end_of_data(&self, entry: &TableEntry, data: u32) -> Option<u32> {
        let records = self.records.get_or_init(|| {
            let entries = self.table.entries.iter();
            let mut records: Vec<u32> = entries
                .map(|it| it.unwind_data)
                .filter(|it| it % 4 == 0)
                .collect();
            records.sort_unstable();
            records
        });
        let next = records.get(records.partition_point(|&start| start < data));
        let section_end = match self.module.form {
            Form::Object => {
                self.module
                    .sections
                    .iter()
                    .find(|it| it.contains(&(data - 4)))?
                    .end
            }
            _ => range_at(&self.module.read_only, data - 4)
                .map_or(self.module.bytes().len() as u32, |it| it.end),
        };
        let known = self
            .table
            .data_of(self.module, entry)
            .into_iter()
            .filter(|it| it.contains(&data));
        let guess = known
            .map(|it| it.end)
            .fold(data.saturating_add(LONGEST_LAST_DATA), u32::max);
        Some(next.copied().unwrap_or(guess).min(section_end))
    }
}
