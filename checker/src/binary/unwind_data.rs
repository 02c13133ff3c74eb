//! Where a module's table says that code and records lie. The loaders take both as plain hints.

use std::ops::Range;

use winunwind::{Arm, Arm64, Entry, x64, xdata};
use winunwind_judge::unwinders::builtin::{table, with_native};
use winunwind_model::Arch;

use super::Module;

fn entries(module: &Module) -> Vec<Entry> {
    with_native!(module.arch, A => {
        let table = table::<A>(module.image());
        table.raw_entries().filter_map(|raw| table.resolve(raw).ok()).collect()
    })
}

/// The code under each entry that can be read, in the table's order.
pub fn entry_ranges(module: &Module) -> Vec<Range<u32>> {
    let entries = entries(module).into_iter();
    entries.map(|entry| entry.begin..entry.end).collect()
}

/// The records that lie in code sections, without their handlers' data.
pub(super) fn records_in_code(module: &Module) -> Vec<Range<u32>> {
    let image = table::<winunwind::X64>(module.image()).image();
    let extent = |rva: u32| {
        let size = match module.arch {
            Arch::X64 => x64::Record::parse(&image, rva).ok()?.size(),
            Arch::Arm64 => xdata::Record::<Arm64>::parse(&image, rva).ok()?.size(),
            Arch::Arm => xdata::Record::<Arm>::parse(&image, rva).ok()?.size(),
        };
        Some(rva..rva.checked_add(size as u32)?)
    };
    let records = entries(module).into_iter().map(|entry| entry.unwind_data);
    records
        .filter(|&word| word.is_multiple_of(4) && module.is_executable(word))
        .filter_map(extent)
        .collect()
}
