//! What an image's lists say about its contents.

use std::{collections::BTreeMap, ops::Range};

use super::View;
use crate::binary::{Symbol, limits::Budget};

/// The check can do without any of these lists. So the reader of one stops at the first thing that
/// is wrong, and what it has read until then counts. Code addresses may have the Thumb bit.
pub(super) struct Listed {
    pub budget: Budget,
    pub symbols: Vec<Symbol>,
    /// The exports, and the image's own entry point.
    pub public: Vec<u32>,
    pub address_taken: Vec<u32>,
    /// The slots that the loader fills, with the names of their imports.
    pub imports: BTreeMap<u32, String>,
    /// Where the lists themselves lie, and what they say is data.
    pub data: Vec<Range<u32>>,
    /// Data that debug information places inside functions.
    pub jump_tables: Vec<Range<u32>>,
}

impl Listed {
    pub fn new(budget: Budget) -> Self {
        Self {
            budget,
            symbols: Vec::new(),
            public: Vec::new(),
            address_taken: Vec::new(),
            imports: BTreeMap::new(),
            data: Vec::new(),
            jump_tables: Vec::new(),
        }
    }

    /// Pays for `size` bytes at `start`, and notes them as data.
    pub fn visit(&mut self, start: u32, size: u32) -> Option<()> {
        self.budget.spend(size as usize).ok()?;
        let end = start.checked_add(size)?;
        match self.data.last_mut() {
            Some(last) if last.end == start => last.end = end,
            _ => self.data.push(start..end),
        }
        Some(())
    }

    /// Visits a table, and gives the RVA of each row.
    pub fn visit_rows(
        &mut self,
        view: &View<'_>,
        start: u32,
        count: u32,
        size: u32,
    ) -> Option<impl Iterator<Item = u32> + use<>> {
        self.visit(start, view.extent(start, count, size)?.len() as u32)?;
        Some(view.rows(start, count, size))
    }

    /// Visits the string at `rva`, and gives its text.
    pub fn visit_name(&mut self, view: &View<'_>, rva: u32) -> Option<String> {
        let Some(name) = view.string(rva) else {
            // The search for its end may have been long.
            self.budget.spend(4096).ok()?;
            return None;
        };
        self.visit(rva, name.len() as u32 + 1)?;
        self.budget.name(name).ok()
    }
}
