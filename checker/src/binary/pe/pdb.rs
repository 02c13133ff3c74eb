//! Names from the PDB beside an image.

use std::{panic::catch_unwind, path::Path};

use object::CodeView;
use pdb2::{AddressMap, FallibleIterator, PDB, SymbolData, SymbolIter};

use crate::binary::{Symbol, SymbolKind, files, symbols::printable};

/// The names in the PDB that was written with the image. A PDB of another build would give wrong
/// names, and a damaged one is no reason not to check the code, so both give none.
pub(super) fn symbols_beside(image: &Path, record: &CodeView<'_>) -> Vec<Symbol> {
    let recorded = String::from_utf8_lossy(record.path());
    let recorded_name = recorded.rsplit(['/', '\\']).next().unwrap_or_default();
    let guid = record.guid();
    let candidates = [
        image.with_file_name(recorded_name),
        image.with_extension("pdb"),
        image.with_extension("PDB"),
    ];
    (candidates.iter())
        .find_map(|path| catch_unwind(|| read(path, guid)).ok()?)
        .unwrap_or_default()
}

fn read(path: &Path, guid: [u8; 16]) -> Option<Vec<Symbol>> {
    let mut pdb = PDB::open(files::open(path).ok()?).ok()?;
    if pdb.pdb_information().ok()?.guid.to_bytes_le() != guid {
        return None;
    }
    let addresses = pdb.address_map().ok()?;
    let mut symbols = Vec::new();
    add(pdb.global_symbols().ok()?.iter(), &addresses, &mut symbols);
    let debug = pdb.debug_information().ok()?;
    let mut modules = debug.modules().ok()?;
    while let Ok(Some(module)) = modules.next() {
        if let Ok(Some(info)) = pdb.module_info(&module) {
            add(info.symbols().ok()?, &addresses, &mut symbols);
        }
    }
    Some(symbols)
}

fn add(mut records: SymbolIter<'_>, addresses: &AddressMap<'_>, symbols: &mut Vec<Symbol>) {
    while let Ok(Some(record)) = records.next() {
        let (offset, name, kind) = match record.parse() {
            Ok(SymbolData::Procedure(p)) => (p.offset, p.name, SymbolKind::Function),
            Ok(SymbolData::Public(p)) if p.function => (p.offset, p.name, SymbolKind::Function),
            Ok(SymbolData::Public(p)) => (p.offset, p.name, SymbolKind::Label),
            _ => continue,
        };
        if let Some(pdb2::Rva(rva)) = offset.to_rva(addresses) {
            let name = printable(name.as_bytes());
            symbols.push(Symbol { rva, name, kind });
        }
    }
}
