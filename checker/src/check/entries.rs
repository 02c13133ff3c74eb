//! The ranges of a module's table entries.

use std::ops::Range;

use winunwind_judge::unwinders::builtin::{self, table, with_native};

use crate::binary::Module;

/// The code under each entry that can be read.
pub fn entries(module: &Module) -> Vec<Range<u32>> {
    with_native!(module.arch, A => {
        let table = table::<A>(module.image());
        let entries = table.raw_entries().filter_map(|raw| table.resolve(raw).ok());
        entries.map(|entry| entry.begin..entry.end).collect()
    })
}

/// The code under the entry that covers `rva`.
pub fn entry_at(module: &Module, rva: u32) -> Option<Range<u32>> {
    let entry = builtin::entry_at(module.arch, module.image(), rva).ok()??;
    Some(entry.begin..entry.end)
}
