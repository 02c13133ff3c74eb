//! Links one COFF object into a small image.
//!
//! Every section is kept, COMDAT or not, and each undefined symbol gets an address of its own.

mod labels;
mod layout;
mod link;
mod relocate;
mod resolve;

use std::{ops::Range, sync::Arc};

use object::{
    pe,
    read::coff::{CoffFile, CoffHeader},
};
use winunwind_model::Arch;

use super::{
    DebugObject, Form, Module, Reason, Symbols, fields,
    identify::arch_of,
    limits::{Budget, blank_image},
};
use layout::{Class, Layout};
use link::References;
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

    let mut layout = Layout::of_code(&file, data, arch, &mut budget)?;
    let resolved = Resolved::new(&file, arch, &mut layout, &mut budget)?;
    let table_start = layout.reserve(layout.size_of(Class::Table), 4);
    let mut bytes = blank_image(layout.end().next_multiple_of(0x1000))?;
    layout.fill(arch, &mut bytes);
    resolved.fill_import_slots(arch, &mut bytes);

    let mut references = References::default();
    for section in layout.sections() {
        let relocations = section.header.coff_relocations(data)?;
        references.link(arch, section, relocations, &resolved, &mut bytes)?;
    }
    references.pointers.sort_unstable();
    let (entry_thunks, exit_thunks) = hybrid_thunks(&file, data, &resolved);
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
    let routines = labels::routines(&module);
    module.entry_points = module.code_among([&module.entry_points[..], &routines].concat());
    // A relocation may as well name a case of a switch or a table, so only known functions count.
    let mut named = module.code_among(references.named);
    named.retain(|rva| module.entry_points.binary_search(rva).is_ok());
    module.address_taken = module.code_among([&named[..], &entry_thunks, &exit_thunks].concat());
    module.set_entry_thunks(entry_thunks);
    module.imports = resolved.imports;
    module.externals = resolved.externals;
    for (stand_in, target) in references.stand_ins {
        let name = module.externals.get(&target).cloned();
        let name = name.or_else(|| Some(module.symbols.at(target)?.name.clone()));
        (module.externals).insert(stand_in, name.unwrap_or_else(|| format!("{target:#x}")));
    }
    module.pointers = references.pointers;
    module.sections = layout.places();
    module.table_faults = table_faults;
    let rva_of = |index| Some(layout.section(index)?.range.start);
    module.debug_info.object = DebugObject::of(&file, data, rva_of);
    Ok(module)
}

/// The entry thunks and the exit thunks that an ARM64EC object lists. Each row holds the indices of
/// a function's symbol and of its thunk's, and the thunk's kind.
fn hybrid_thunks<'data, Header: CoffHeader>(
    file: &CoffFile<'data, &'data [u8], Header>,
    data: &[u8],
    resolved: &Resolved,
) -> (Vec<u32>, Vec<u32>) {
    const ENTRY_THUNK: u32 = 1;
    let (mut entry_thunks, mut exit_thunks) = (Vec::new(), Vec::new());
    let lists = (file.coff_section_table().iter()).filter(|header| header.name == *b".hybmp$x");
    let lists = lists.filter_map(|header| header.coff_data(data).ok());
    for row in lists
        .flat_map(|list| list.chunks_exact(12))
        .take(data.len())
    {
        let thunk = fields::word(row, 4).and_then(|index| resolved.target(index));
        let thunks = match fields::word(row, 8) {
            Some(ENTRY_THUNK) => &mut entry_thunks,
            _ => &mut exit_thunks,
        };
        thunks.extend(thunk.map(|thunk| thunk.rva as u32));
    }
    (entry_thunks, exit_thunks)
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
