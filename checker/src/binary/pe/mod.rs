//! Loads a PE image: maps it as Windows would, and reads what its lists say about its code.
//!
//! Only the headers, the sections, the function table and a hybrid image's code map are needed.
//! Damage to anything else costs what that part would have told, and never the file.

mod arm64x;
mod callbacks;
mod coff_symbols;
mod directories;
mod exports;
mod hybrid;
mod imports;
mod listed;
mod mapping;
mod pdb;
mod view;

use std::{ops::Range, path::Path, sync::Arc};

use object::{
    LittleEndian as LE, Object, pe,
    read::pe::{ImageNtHeaders, PeFile},
};
use winunwind_judge::process::Image;
use winunwind_model::Arch;

use super::{
    Form, ImageDwarf, Module, Reason, SymbolKind, Symbols, identify::arch_of, limits::Budget,
    range_at, ranges, unwind_data,
};
use hybrid::Hybrid;
use listed::Listed;
pub use view::View;

/// One architecture's share of an image.
struct Part {
    arch: Arch,
    table: Range<u32>,
    executable: Vec<Range<u32>>,
    other_code: Vec<Range<u32>>,
    arm64ec: Vec<Range<u32>>,
}

/// Gives one module, or for an ARM64X or ARM64EC image one for each architecture.
pub(super) fn load<Pe: ImageNtHeaders>(
    name: &str,
    path: Option<&Path>,
    data: &[u8],
) -> Result<Vec<Module>, Reason> {
    let file = PeFile::<Pe>::parse(data)?;
    let arch = arch_of(file.nt_headers().file_header().machine.get(LE))?;
    if file.nt_headers().is_type_64() != (arch.pointer_size() == 8) {
        return Err(Reason::damaged(
            "its header's width does not suit its machine",
        ));
    }
    let mut mapped = mapping::map(&file)?;
    let view = View::new(&mapped.bytes, arch)
        .ok_or_else(|| Reason::damaged("its headers are longer than it says"))?;
    let hybrid = Hybrid::find(&view, data.len())?;
    let whole = Part {
        arch,
        table: view.directory(pe::IMAGE_DIRECTORY_ENTRY_EXCEPTION),
        executable: mapped.executable.clone(),
        other_code: Vec::new(),
        arm64ec: Vec::new(),
    };
    let parts = match &hybrid {
        Some(hybrid) => hybrid.split(&whole),
        None => vec![whole],
    };
    let fits =
        |table: &Range<u32>| table.end as usize <= mapped.bytes.len() && table.len() <= data.len();
    if !parts.iter().all(|part| fits(&part.table)) {
        return Err(Reason::damaged("its function table does not fit in it"));
    }

    let sections = file.section_table();
    let sections = sections.iter().map(|it| it.virtual_address.get(LE));
    let sections: Vec<u32> = sections.collect();
    let ec_bytes = (hybrid.as_ref()).and_then(|_| arm64x::ec_view(&view, &sections));
    let ec_view = ec_bytes.as_ref().and_then(|bytes| View::new(bytes, arch));
    let mut listed = Listed::new(Budget::for_file(data));
    for view in [Some(&view), ec_view.as_ref()].into_iter().flatten() {
        imports::read(view, &mut listed);
        exports::read(view, &mut listed);
        callbacks::read(view, &mut listed);
        directories::read(view, &mut listed);
    }
    for code in &mapped.executable {
        callbacks::read_constructors(&view, code, &mut listed);
    }
    coff_symbols::read(&file, &mut listed);
    let record = path.zip(file.pdb_info().ok().flatten());
    let pdb = record.and_then(|(path, record)| pdb::read(path, &record, arch, &mut listed));
    if let Some(hybrid) = &hybrid {
        hybrid.add_slots(&view, &mut listed);
        hybrid.add_thunks(&view, &mut listed);
    }
    // A damaged import must not overwrite what is to be checked.
    let tables = ranges::merged(parts.iter().map(|part| part.table.clone()));
    listed.imports.retain(|&slot, _| {
        let slot = view.extent(slot, 1, view.pointer_size());
        slot.is_some_and(|slot| !ranges::overlaps(&tables, &slot))
    });

    let base = mapping::choose_base(arch, view.base);
    let shift = base.wrapping_sub(view.base);
    let relocations = view.directory(pe::IMAGE_DIRECTORY_ENTRY_BASERELOC);
    let pointers = mapping::relocate(&mut mapped.bytes, relocations, shift);
    if let Some(ec_view) = ec_view {
        (listed.address_taken).extend(arm64x::other_targets(
            &ec_view,
            &mapped.bytes,
            base,
            &pointers,
        ));
    }
    let externals = mapping::bind(&listed.imports, arch, base, &mut mapped.bytes);
    let read_only = mapping::without_slots(mapped.read_only, &listed.imports, arch);
    let symbols = place_symbols(&mut listed, arch, &mapped.executable);
    let bytes = Arc::new(mapped.bytes);
    let modules = parts.into_iter().map(|part| {
        let image = Image {
            base,
            bytes: bytes.clone(),
            table: part.table,
        };
        let mut module = Module::of_image(name, Form::Image, part.arch, image);
        module.executable = part.executable;
        module.other_code = part.other_code;
        module.arm64ec = part.arm64ec;
        module.read_only = read_only.clone();
        module.symbols = symbols.clone();
        module.debug_info.image_dwarf = ImageDwarf::of(&file);
        module.debug_info.pdb.clone_from(&pdb);
        module.imports = listed.imports.clone();
        module.externals = externals.clone();
        module.pointers = pointers.clone();
        module.data = data_in_code(&module, &listed);
        module.find_entry_points(&listed.public);
        module.address_taken = module.code_among(listed.address_taken.iter().copied());
        if !module.arm64ec.is_empty() {
            hybrid::find_entry_thunks(&mut module);
        }
        module
    });
    Ok(modules.collect())
}

/// Takes the symbols out of `listed`, and tells those of code from those of data.
fn place_symbols(listed: &mut Listed, arch: Arch, executable: &[Range<u32>]) -> Symbols {
    let mut symbols = std::mem::take(&mut listed.symbols);
    for symbol in &mut symbols {
        match range_at(executable, symbol.rva) {
            Some(_) => symbol.rva &= !(arch.thumb_bit() as u32),
            None => symbol.kind = SymbolKind::Data,
        }
    }
    Symbols::new(symbols)
}

/// What is called data leaves the check. So a claim that touches a table entry's code is taken for
/// damage, and dropped whole, unless it is that of a jump table.
fn data_in_code(module: &Module, listed: &Listed) -> Vec<Range<u32>> {
    let entries = ranges::merged(unwind_data::entry_ranges(module));
    let claims = (listed.data.iter().cloned())
        .chain(unwind_data::records_in_code(module))
        .filter(|claim| !ranges::overlaps(&entries, claim));
    let data = ranges::merged(claims.chain(listed.jump_tables.iter().cloned()));
    ranges::within(&data, &module.executable)
}
