//! The debug sections of a COFF object, relocated as a linker would.
//!
//! Until then, every function that has a section of its own claims to start at 0.

use std::borrow::Cow;

use object::{
    FileKind, Object, ObjectSection, ObjectSymbol, Relocation, RelocationKind, RelocationTarget,
    read::coff::{CoffBigFile, CoffFile},
};

use super::{codeview, dwarf, search::LineSearch};
use crate::binary::DebugObject;

/// Stands for an address in a section that was dropped. No image reaches it.
const NOWHERE: u64 = 0xF000_0000;

/// What the section offsets in a debug section become.
#[derive(Clone, Copy)]
enum Offsets {
    /// CodeView names code by section and offset, and both are replaced by the RVA.
    Rvas,
    /// DWARF names other debug sections' contents so.
    WithinSection,
}

pub(super) fn search(object: &DebugObject, search: &mut LineSearch) {
    let bytes = &object.bytes[..];
    if matches!(FileKind::parse(bytes), Ok(FileKind::CoffBig)) {
        let file = CoffBigFile::<&[u8]>::parse(bytes);
        file.iter().for_each(|it| search_file(it, object, search));
    } else {
        let file = CoffFile::<&[u8]>::parse(bytes);
        file.iter().for_each(|it| search_file(it, object, search));
    }
}

fn search_file<'data, File: Object<'data>>(
    file: &File,
    object: &DebugObject,
    search: &mut LineSearch,
) {
    // Sections may overlap in the file, and so claim far more bytes than it has.
    let mut budget = 2 * object.bytes.len();
    let mut relocated = |section: File::Section<'_>, offsets| {
        let data = section.data().ok()?;
        budget = budget.checked_sub(data.len())?;
        let mut data = data.to_vec();
        for (at, relocation) in section.relocations() {
            budget = budget.checked_sub(1)?;
            if let Some(value) = value_of(file, object, &relocation, offsets) {
                add(&mut data, at, relocation.size(), value);
            }
        }
        Some(data)
    };
    let symbols = file.sections().filter(|it| it.name() == Ok(".debug$S"));
    let symbols: Vec<_> = symbols
        .filter_map(|it| relocated(it, Offsets::Rvas))
        .collect();
    codeview::search(&symbols, search);
    let load = |name: &str| {
        let section = file.section_by_name(name)?;
        relocated(section, Offsets::WithinSection).map(Cow::Owned)
    };
    dwarf::search(load, 0, search);
}

fn value_of<'data>(
    file: &impl Object<'data>,
    object: &DebugObject,
    relocation: &Relocation,
    offsets: Offsets,
) -> Option<u64> {
    let RelocationTarget::Symbol(index) = relocation.target() else {
        return None;
    };
    let symbol = file.symbol_by_index(index).ok()?;
    let section = file.section_by_index(symbol.section_index()?).ok()?;
    let offset = symbol.address().wrapping_sub(section.address());
    match (relocation.kind(), offsets) {
        (RelocationKind::SectionOffset, Offsets::WithinSection) => Some(offset),
        (RelocationKind::SectionOffset | RelocationKind::Absolute, _) => {
            let start = object.rva_of(section.index()).map_or(NOWHERE, u64::from);
            Some(start.wrapping_add(offset))
        }
        _ => None,
    }
}

/// Adds `value` to the field of `bits` bits at `at`, if there is one.
fn add(data: &mut [u8], at: u64, bits: u8, value: u64) {
    let rest = data.get_mut(at as usize..).unwrap_or_default();
    if let Some(field) = rest.get_mut(..usize::from(bits / 8).min(8)) {
        let mut addend = [0; 8];
        addend[..field.len()].copy_from_slice(field);
        let sum = u64::from_le_bytes(addend).wrapping_add(value).to_le_bytes();
        field.copy_from_slice(&sum[..field.len()]);
    }
}
