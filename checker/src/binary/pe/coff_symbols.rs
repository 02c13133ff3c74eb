//! The names in an image's COFF symbol table, which GNU tools write.

use object::read::{
    coff::Symbol as _,
    pe::{ImageNtHeaders, PeFile},
};

use super::Listed;
use crate::binary::{
    Symbol, SymbolKind,
    coff::{is_typed_function, names_a_place},
};

/// An image runs without its symbols, and tools that strip them leave stale pointers. So a table
/// that is damaged anywhere gives no names.
pub(super) fn read<Pe: ImageNtHeaders>(file: &PeFile<'_, Pe>, listed: &mut Listed) -> Option<()> {
    let table = file.nt_headers().symbols(file.data()).ok()?;
    let sections = file.section_table();
    let mut symbols = Vec::new();
    for (_, symbol) in table.iter().filter(|(_, symbol)| names_a_place(*symbol)) {
        let Ok(Some(rva)) = symbol.address(0, &sections) else {
            continue;
        };
        // GNU ld puts global data such as `__CTOR_LIST__` among the code, so only the type tells.
        let kind = match is_typed_function(symbol) {
            true => SymbolKind::Function,
            false => SymbolKind::Label,
        };
        let name = listed.budget.name(symbol.name(table.strings()).ok()?);
        let (rva, name) = (rva as u32, name.ok()?);
        symbols.push(Symbol { rva, name, kind });
    }
    listed.symbols.extend(symbols);
    Some(())
}
