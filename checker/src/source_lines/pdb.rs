//! The line tables of a PDB: one for each object that was linked.

use std::{fs::File, panic::AssertUnwindSafe, path::Path};

use pdb2::{AddressMap, FallibleIterator, FileChecksum, LineProgram, PDB, StringTable};

use super::{
    files::{Checksum, RecordedFile},
    search::LineSearch,
};

/// What was found before any damage is kept.
pub(super) fn search(path: &Path, search: &mut LineSearch) {
    // The library trusts some of the file's numbers.
    let _ = std::panic::catch_unwind(AssertUnwindSafe(|| search_modules(path, search)));
}

fn search_modules(path: &Path, search: &mut LineSearch) -> pdb2::Result<()> {
    let mut pdb = PDB::open(File::open(path)?)?;
    let (addresses, names) = (pdb.address_map()?, pdb.string_table()?);
    let debug = pdb.debug_information()?;
    let mut modules = debug.modules()?;
    while let Some(module) = modules.next()? {
        if let Ok(Some(info)) = pdb.module_info(&module)
            && let Ok(program) = info.line_program()
        {
            search_program(&program, &addresses, &names, search);
        }
    }
    Ok(())
}

fn search_program(
    program: &LineProgram<'_>,
    addresses: &AddressMap<'_>,
    names: &StringTable<'_>,
    search: &mut LineSearch,
) {
    let mut rows = program.lines();
    while let Ok(Some(row)) = rows.next() {
        let Some(pdb2::Rva(start)) = row.offset.to_rva(addresses) else {
            continue;
        };
        let end = start.saturating_add(row.length.unwrap_or(1));
        search.offer(start..end, row.line_start, || {
            let file = program.get_file_info(row.file_index).ok()?;
            let checksum = match file.checksum {
                FileChecksum::Md5(bytes) => bytes.try_into().ok().map(Checksum::Md5),
                FileChecksum::Sha256(bytes) => bytes.try_into().ok().map(Checksum::Sha256),
                FileChecksum::Sha1(_) | FileChecksum::None => None,
            };
            let name = names.get(file.name).ok()?;
            RecordedFile::new(b"", name.as_bytes(), checksum)
        });
    }
}
