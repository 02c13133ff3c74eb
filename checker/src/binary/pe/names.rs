//! An image's names: from its exports, its COFF symbols and its PDB.

use std::{ops::Range, path::Path};

use object::{
    Object,
    read::{
        coff::Symbol as _,
        pe::{ExportTarget, ImageNtHeaders, ImageOptionalHeader, PeFile},
    },
};
use winunwind_model::Arch;

use super::pdb;
use crate::binary::{
    Reason, Symbol, SymbolKind,
    coff::{is_typed_function, names_a_place},
    limits::Budget,
    range_at,
};

pub(super) struct Names {
    pub symbols: Vec<Symbol>,
    /// The exports, and the image's own entry point.
    pub public: Vec<u32>,
}

impl Names {
    pub fn collect<Pe: ImageNtHeaders>(
        file: &PeFile<'_, Pe>,
        path: Option<&Path>,
        arch: Arch,
        executable: &[Range<u32>],
        budget: &mut Budget,
    ) -> Result<Self, Reason> {
        let code_mask = !(arch.thumb_bit() as u32);
        let mut symbols = exports(file, budget)?;
        let entry = file.nt_headers().optional_header().address_of_entry_point();
        let public = symbols.iter().map(|export| export.rva).chain([entry]);
        let public = public.map(|rva| rva & code_mask).collect();
        // An image runs without its symbols, and tools that strip them leave stale pointers.
        symbols.extend(coff_symbols(file, budget).unwrap_or_default());
        if let (Some(path), Ok(Some(record))) = (path, file.pdb_info()) {
            symbols.extend(pdb::symbols_beside(path, &record));
        }
        for symbol in &mut symbols {
            match range_at(executable, symbol.rva) {
                Some(_) => symbol.rva &= code_mask,
                None => symbol.kind = SymbolKind::Data,
            }
        }
        Ok(Self { symbols, public })
    }
}

fn exports<Pe: ImageNtHeaders>(
    file: &PeFile<'_, Pe>,
    budget: &mut Budget,
) -> Result<Vec<Symbol>, Reason> {
    let Some(table) = file.export_table()? else {
        return Ok(Vec::new());
    };
    let mut symbols = Vec::new();
    for export in table.exports()? {
        if let ExportTarget::Address(rva @ 1..) = export.target {
            let name = match export.name {
                Some(name) => budget.name(name)?,
                None => format!("$ordinal{}", export.ordinal.0),
            };
            let kind = SymbolKind::Function;
            symbols.push(Symbol { rva, name, kind });
        }
    }
    Ok(symbols)
}

fn coff_symbols<Pe: ImageNtHeaders>(
    file: &PeFile<'_, Pe>,
    budget: &mut Budget,
) -> Result<Vec<Symbol>, Reason> {
    let table = file.nt_headers().symbols(file.data())?;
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
        let name = budget.name(symbol.name(table.strings())?)?;
        let rva = rva as u32;
        symbols.push(Symbol { rva, name, kind });
    }
    Ok(symbols)
}
