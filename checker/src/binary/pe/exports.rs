//! What other images may call.

use std::collections::BTreeMap;

use object::pe;

use super::{Listed, View};
use crate::binary::{Symbol, SymbolKind};

const DIRECTORY_SIZE: u32 = 40;

// Offsets in the directory.
const FIRST_ORDINAL: u32 = 16;
const FUNCTION_COUNT: u32 = 20;
const NAME_COUNT: u32 = 24;
const FUNCTIONS: u32 = 28;
const NAMES: u32 = 32;
const NAME_INDICES: u32 = 36;

/// Reads the exports and the entry point.
pub(super) fn read(view: &View<'_>, listed: &mut Listed) -> Option<()> {
    (listed.public).extend(Some(view.entry_point).filter(|&rva| rva != 0));
    let directory = view.directory_start(pe::IMAGE_DIRECTORY_ENTRY_EXPORT)?;
    let field = |offset| view.word(directory, offset);
    listed.visit(directory, DIRECTORY_SIZE)?;
    let mut names = BTreeMap::new();
    read_names(view, directory, listed, &mut names);
    // An address inside the directory is that of a forwarder's text.
    let forwarders = view.directory(pe::IMAGE_DIRECTORY_ENTRY_EXPORT);
    let rows = listed.visit_rows(view, field(FUNCTIONS)?, field(FUNCTION_COUNT)?, 4)?;
    for (index, row) in (0u32..).zip(rows) {
        let rva = view.word(row, 0)?;
        if rva == 0 || forwarders.contains(&rva) {
            continue;
        }
        let ordinal = field(FIRST_ORDINAL)?.wrapping_add(index);
        let names = names.remove(&index);
        for name in names.unwrap_or_else(|| vec![format!("$ordinal{ordinal}")]) {
            let kind = SymbolKind::Function;
            listed.symbols.push(Symbol { rva, name, kind });
        }
        listed.public.push(rva);
    }
    Some(())
}

/// Gathers the names by the index of their function.
fn read_names(
    view: &View<'_>,
    directory: u32,
    listed: &mut Listed,
    names: &mut BTreeMap<u32, Vec<String>>,
) -> Option<()> {
    let field = |offset| view.word(directory, offset);
    let rows = listed.visit_rows(view, field(NAMES)?, field(NAME_COUNT)?, 4)?;
    let indices = listed.visit_rows(view, field(NAME_INDICES)?, field(NAME_COUNT)?, 2)?;
    for (row, index) in rows.zip(indices) {
        let name = listed.visit_name(view, view.word(row, 0)?)?;
        let index = view.half(index, 0)?.into();
        names.entry(index).or_default().push(name);
    }
    Some(())
}
