//! Links one COFF object into a small image.
//!
//! Every section is kept, COMDAT or not, and each undefined symbol gets an address of its own.

mod layout;
mod relocate;
mod resolve;

use std::{ops::Range, sync::Arc};

use object::{
    LittleEndian as LE, pe,
    read::coff::{CoffFile, CoffHeader},
};
use winunwind_model::Arch;

use super::{
    Form, Module, Reason, Symbols, fields,
    identify::arch_of,
    limits::{Budget, blank_image},
};
use layout::{Class, Layout, Section};
use relocate::Site;
use resolve::Resolved;
pub(super) use resolve::{is_typed_function, names_a_place};
use winunwind_judge::process::Image;

/// Where an image goes that asks for no usable address: above 4 GiB where there is such a place.
pub(super) const fn default_base(arch: Arch) -> u64 {
    match arch {
        Arch::X64 | Arch::Arm64 => 0x1_8000_0000,
        Arch::Arm => 0x1000_0000,
    }
}

pub(super) fn load<Header: CoffHeader>(name: &str, data: &[u8]) -> Result<Module, Reason> {
    let machine = Header::parse(data, &mut 0)?.machine();
    let arch = arch_of(machine)?;
    let file = CoffFile::<_, Header>::parse(data)?;
    let mut budget = Budget::for_file(data);

    let mut layout = Layout::of_code(&file, data, &mut budget)?;
    let resolved = Resolved::new(&file, arch, &mut layout, &mut budget)?;
    let table_start = layout.reserve(layout.size_of(Class::Table), 4);
    let mut bytes = blank_image(layout.end().next_multiple_of(0x1000))?;
    layout.fill(arch, &mut bytes);
    resolved.fill_import_slots(arch, &mut bytes);

    let mut pointers = Vec::new();
    for section in layout.sections() {
        let relocations = section.header.coff_relocations(data)?;
        budget.spend(size_of_val(relocations))?;
        relocate_section(
            arch,
            section,
            relocations,
            &resolved,
            &mut bytes,
            &mut pointers,
        )?;
    }
    pointers.sort_unstable();
    let (table, table_faults) = build_table(arch, &layout, table_start, &mut bytes);

    let image = Image {
        base: default_base(arch),
        bytes: Arc::new(bytes),
        table: table.clone(),
    };
    let mut module = Module::of_image(name, Form::Object, arch, image);
    module.executable = layout.ranges(|class| class == Class::Code);
    module.read_only = layout.ranges(|class| class != Class::Variables);
    module.read_only.push(table);
    if machine == pe::IMAGE_FILE_MACHINE_ARM64EC {
        module.arm64ec = module.executable.clone();
    }
    module.symbols = Symbols::new(resolved.names);
    module.find_entry_points(&resolved.public);
    module.imports = resolved.imports;
    module.externals = resolved.externals;
    module.pointers = pointers;
    module.table_faults = table_faults;
    Ok(module)
}

/// Applies `relocations`, and adds the slots that get a whole address to `pointers`.
fn relocate_section(
    arch: Arch,
    section: &Section<'_>,
    relocations: &[pe::ImageRelocation],
    resolved: &Resolved,
    image: &mut [u8],
    pointers: &mut Vec<u32>,
) -> Result<(), Reason> {
    let Range { start, end } = section.range;
    let first_address = section.header.virtual_address.get(LE);
    for relocation in relocations {
        let offset = (relocation.virtual_address.get(LE)).wrapping_sub(first_address);
        let kind = relocation.typ.get(LE);
        let fault = |what: &str| {
            let name = &section.name;
            Reason::damaged(format_args!(
                "the relocation of type {:#x} at {name}+{offset:#x} {what}",
                kind.0
            ))
        };
        let target = resolved.target(relocation.symbol_table_index.get(LE));
        let site = Site {
            section: &mut image[start as usize..end as usize],
            offset,
            rva: start.wrapping_add(offset),
            base: default_base(arch),
            target: target.ok_or_else(|| fault("names no symbol"))?,
        };
        site.apply(arch, kind).map_err(fault)?;
        if relocate::is_pointer(arch, kind) {
            pointers.push(start + offset);
        }
    }
    Ok(())
}

/// Gathers the entries of every `.pdata` section at `start` and sorts them, as a linker does.
fn build_table(
    arch: Arch,
    layout: &Layout<'_>,
    start: u32,
    image: &mut [u8],
) -> (Range<u32>, Vec<(u32, String)>) {
    let code_of = |entry: &[u8]| fields::word(entry, 0).unwrap_or(0) & !(arch.thumb_bit() as u32);
    let mut entries = Vec::new();
    let mut faults = Vec::new();
    for section in layout.sections().filter(|s| s.class == Class::Table) {
        let bytes = &image[section.range.start as usize..section.range.end as usize];
        let whole = bytes.chunks_exact(arch.table_entry_size());
        if !whole.remainder().is_empty() {
            let (name, size) = (&section.name, bytes.len());
            let fault = format!("{name} holds {size} bytes, which is no whole number of entries");
            faults.push((code_of(bytes), fault));
        }
        entries.extend(whole);
    }
    entries.sort_by_key(|entry| code_of(entry));
    let table = entries.concat();
    fields::put(image, start, &table);
    (start..start + table.len() as u32, faults)
}
