//! Names, and the places of data, from the PDB beside an image.

use std::{
    ops::Range,
    panic::catch_unwind,
    path::{Path, PathBuf},
};

use object::{CodeView, pe};
use pdb2::{
    AddressMap, FallibleIterator, JumpTableEntrySize, PDB, PdbInternalSectionOffset, SymbolData,
    SymbolIter,
};
use winunwind_model::Arch;

use super::Listed;
use crate::binary::{Symbol, SymbolKind, files, symbols::printable};

#[derive(Default)]
struct Contents {
    symbols: Vec<Symbol>,
    data: Vec<Range<u32>>,
    jump_tables: Vec<Range<u32>>,
}

/// Reads the PDB that was written with the image, and gives its path. A PDB of another build would
/// give wrong names, and a damaged one is no reason not to check the code, so both give nothing.
pub(super) fn read(
    image: &Path,
    record: &CodeView<'_>,
    arch: Arch,
    listed: &mut Listed,
) -> Option<PathBuf> {
    let recorded = String::from_utf8_lossy(record.path());
    let recorded_name = recorded.rsplit(['/', '\\']).next().unwrap_or_default();
    let (guid, age) = (record.guid(), record.age());
    let candidates = [
        image.with_file_name(recorded_name),
        image.with_extension("pdb"),
        image.with_extension("PDB"),
    ];
    let (contents, path) = candidates.into_iter().find_map(|path| {
        let contents = catch_unwind(|| read_file(&path, guid, age, arch));
        contents.ok()?.zip(Some(path))
    })?;
    listed.symbols.extend(contents.symbols);
    listed.data.extend(contents.data);
    listed.jump_tables.extend(contents.jump_tables);
    Some(path)
}

fn read_file(path: &Path, guid: [u8; 16], age: u32, arch: Arch) -> Option<Contents> {
    let mut pdb = PDB::open(files::open(path).ok()?).ok()?;
    let header = pdb.pdb_information().ok()?;
    let debug = pdb.debug_information().ok()?;
    // An incremental link keeps the GUID and raises the age. Tools that add to a PDB later raise
    // the age in its header too, but not that of its debug stream.
    if header.guid.to_bytes_le() != guid || debug.age().unwrap_or(header.age) != age {
        return None;
    }
    let addresses = pdb.address_map().ok()?;
    let mut contents = Contents::default();
    contents.add(pdb.global_symbols().ok()?.iter(), &addresses, arch);
    let mut modules = debug.modules().ok()?;
    while let Ok(Some(module)) = modules.next() {
        if let Ok(Some(info)) = pdb.module_info(&module) {
            contents.add(info.symbols().ok()?, &addresses, arch);
        }
    }
    Some(contents)
}

impl Contents {
    fn add(&mut self, mut records: SymbolIter<'_>, addresses: &AddressMap<'_>, arch: Arch) {
        let extent = |offset: PdbInternalSectionOffset, size: u32| {
            let start = offset.to_rva(addresses)?.0;
            Some(start..start.checked_add(size)?)
        };
        while let Ok(Some(record)) = records.next() {
            let (offset, name, kind) = match record.parse() {
                Ok(SymbolData::Procedure(p)) => (p.offset, p.name, SymbolKind::Function),
                Ok(SymbolData::Public(p)) if p.function => (p.offset, p.name, SymbolKind::Function),
                Ok(SymbolData::Public(p)) => (p.offset, p.name, SymbolKind::Label),
                Ok(SymbolData::CoffGroup(group)) if !holds_code(group.characteristics) => {
                    self.data.extend(extent(group.offset, group.cb));
                    continue;
                }
                Ok(SymbolData::ArmSwitchTable(table)) => {
                    let size = row_size(table.switch_type, arch).saturating_mul(table.num_entries);
                    self.jump_tables.extend(extent(table.offset_table, size));
                    continue;
                }
                _ => continue,
            };
            if let Some(pdb2::Rva(rva)) = offset.to_rva(addresses) {
                let name = printable(name.as_bytes());
                self.symbols.push(Symbol { rva, name, kind });
            }
        }
    }
}

fn holds_code(characteristics: u32) -> bool {
    characteristics & (pe::IMAGE_SCN_CNT_CODE.0 | pe::IMAGE_SCN_MEM_EXECUTE.0) != 0
}

fn row_size(kind: JumpTableEntrySize, arch: Arch) -> u32 {
    use JumpTableEntrySize::*;
    match kind {
        Int8 | UInt8 | Int8ShiftLeft | UInt8ShiftLeft => 1,
        Int16 | UInt16 | Int16ShiftLeft | UInt16ShiftLeft => 2,
        Int32 | UInt32 => 4,
        Pointer => arch.pointer_size() as u32,
        Invalid => 0,
    }
}
