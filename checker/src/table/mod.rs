//! A module's function table as a map of its code, with the data of its language handlers.
//!
//! Nothing here is part of the truth. It suggests to the analysis where code starts, and it is what
//! the rules for handlers hold against the code.

mod claims;
mod entries;
pub mod handlers;
pub mod known_values;

use std::ops::Range;

use winunwind_analysis::{EntryHint, Pad};

use self::handlers::Handlers;
pub use self::{
    claims::Claims,
    entries::{Entries, TableEntry},
    handlers::Language,
};
use crate::binary::Module;

/// The entries of one module, and what their handlers are given.
#[derive(Debug)]
pub struct Table {
    pub entries: Entries,
    pub handlers: Handlers,
}

/// What a table adds to the analysis's input.
#[derive(Debug)]
pub struct Hints {
    /// One for each of [`Table::entries`], in the same order.
    pub entries: Vec<EntryHint>,
    pub pads: Vec<Vec<Pad>>,
    /// The handlers that lie in the module's code, and the routines other than funclets that their
    /// data names, in order.
    pub address_taken: Vec<u32>,
}

impl Table {
    /// Reads all that can be read. What is malformed is left for the rules to report.
    pub fn of(module: &Module) -> Self {
        let entries = Entries::of(module);
        let handlers = Handlers::of(module, &entries);
        Self { entries, handlers }
    }

    pub fn hints(&self, module: &Module) -> Hints {
        let hint = |entry: &TableEntry| EntryHint {
            range: entry.range.clone(),
            primary: entry.primary,
            pads: self.handlers.of_entry(entry).and_then(|user| user.table),
            claimed_frame: entry.claims.frame,
            is_scalable: entry.claims.is_scalable,
        };
        Hints {
            entries: self.entries.iter().map(hint).collect(),
            pads: self.handlers.pads(module),
            address_taken: self.handlers.routines(module),
        }
    }

    /// The language whose handler `entry` has, if it has one that is recognised.
    pub fn language(&self, entry: &TableEntry) -> Option<Language> {
        self.handlers.of_entry(entry)?.language
    }

    /// Where the records of `entry` and its handler's data lie. A packed word has neither.
    pub fn data_of(&self, module: &Module, entry: &TableEntry) -> Vec<Range<u32>> {
        let mut ranges = entry.records(module);
        ranges.extend(self.handlers.spans(entry));
        ranges
    }
}
