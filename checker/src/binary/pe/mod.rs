//! Maps a PE image as the Windows loader would.

mod hybrid;
mod imports;
mod names;
mod pdb;

use std::{collections::BTreeMap, ops::Range, path::Path, sync::Arc};

use object::{
    LittleEndian as LE, pe,
    read::pe::{ImageNtHeaders, ImageOptionalHeader, PeFile},
};
use winunwind_model::Arch;

use super::{
    Form, Module, Reason, Symbols,
    coff::default_base,
    fields,
    identify::arch_of,
    limits::{Budget, blank_image},
    module::EXTERNAL_SPACING,
};
use hybrid::Hybrid;
use names::Names;
use winunwind_judge::process::Image;

/// One architecture's share of an image.
struct Part {
    arch: Arch,
    table: Range<u32>,
    executable: Vec<Range<u32>>,
    other_code: Vec<Range<u32>>,
    arm64ec: Vec<Range<u32>>,
}

/// An image in memory.
struct Mapped {
    bytes: Vec<u8>,
    executable: Vec<Range<u32>>,
    read_only: Vec<Range<u32>>,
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
    let mut budget = Budget::for_file(data);
    let mut mapped = map(&file)?;
    let hybrid = Hybrid::find(&file, &mapped.bytes)?;
    let mut imports = imports::slots(&file, arch, &mut budget)?;
    let mut names = Names::collect(&file, path, arch, &mapped.executable, &mut budget)?;
    let mut parts = vec![Part {
        arch,
        table: directory(&file, pe::IMAGE_DIRECTORY_ENTRY_EXCEPTION),
        executable: mapped.executable.clone(),
        other_code: Vec::new(),
        arm64ec: Vec::new(),
    }];
    if let Some(hybrid) = hybrid {
        hybrid.add_slots(
            directory(&file, pe::IMAGE_DIRECTORY_ENTRY_IAT),
            &mut imports,
        );
        hybrid.see_through_thunks(&mut names);
        parts = hybrid.split(&parts[0]);
    }
    let fits =
        |table: &Range<u32>| table.end as usize <= mapped.bytes.len() && table.len() <= data.len();
    if !parts.iter().all(|part| fits(&part.table)) {
        return Err(Reason::damaged("its function table does not fit in it"));
    }

    let (base, pointers) = relocate(&file, arch, &mut mapped.bytes)?;
    let externals = bind(&imports, arch, base, &mut mapped.bytes)?;
    let read_only = without_slots(mapped.read_only, &imports, arch);
    let symbols = Symbols::new(names.symbols);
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
        module.imports = imports.clone();
        module.externals = externals.clone();
        module.pointers = pointers.clone();
        module.find_entry_points(&names.public);
        module
    });
    Ok(modules.collect())
}

fn directory<Pe: ImageNtHeaders>(file: &PeFile<'_, Pe>, index: usize) -> Range<u32> {
    let (start, size) = file
        .data_directory(index)
        .map_or((0, 0), |d| d.address_range());
    start..start.saturating_add(size)
}

fn map<Pe: ImageNtHeaders>(file: &PeFile<'_, Pe>) -> Result<Mapped, Reason> {
    let header = file.nt_headers().optional_header();
    let mut mapped = Mapped {
        bytes: blank_image(u64::from(header.size_of_image()).next_multiple_of(0x1000))?,
        executable: Vec::new(),
        read_only: Vec::new(),
    };
    let first = file.section_table().iter().next();
    let mut end = (header.size_of_headers())
        .min(first.map_or(u32::MAX, |section| section.virtual_address.get(LE)));
    let headers = file.data().get(..end as usize);
    headers
        .and_then(|headers| fields::put(&mut mapped.bytes, 0, headers))
        .ok_or_else(|| Reason::damaged("its headers are longer than the file or the image"))?;
    mapped.read_only.push(0..end);

    for section in file.section_table().iter() {
        let name = super::symbols::printable(section.raw_name());
        let fault = |what| Reason::damaged(format_args!("section {name} {what}"));
        let (offset, stored) = (
            section.pointer_to_raw_data.get(LE),
            section.size_of_raw_data.get(LE),
        );
        let (start, size) = section.pe_address_range();
        let size = if size == 0 { stored } else { size };
        if size == 0 {
            continue;
        }
        if start < end {
            return Err(fault("overlaps what comes before it"));
        }
        end = (start.checked_add(size))
            .filter(|&end| end as usize <= mapped.bytes.len())
            .ok_or_else(|| fault("lies outside the image"))?;
        let stored = if offset == 0 { 0 } else { stored.min(size) };
        if stored != 0 {
            let rest = file.data().get(offset as usize..).unwrap_or_default();
            let data = rest.get(..stored as usize);
            let data = data.ok_or_else(|| fault("lies past the end of the file"))?;
            fields::put(&mut mapped.bytes, start, data);
        }
        let flags = section.characteristics.get(LE);
        // The zeros after what the file stores are no code, however many it claims.
        if flags.contains(pe::IMAGE_SCN_MEM_EXECUTE) && stored != 0 {
            mapped.executable.push(start..start + stored);
        }
        if !flags.contains(pe::IMAGE_SCN_MEM_WRITE) {
            mapped.read_only.push(start..end);
        }
    }
    Ok(mapped)
}

/// Picks the base, and lists the slots that hold an address. The image stays where it asks to be,
/// unless that is address 0, as firmware asks, or so high that the stack could lie there.
fn relocate<Pe: ImageNtHeaders>(
    file: &PeFile<'_, Pe>,
    arch: Arch,
    image: &mut [u8],
) -> Result<(u64, Vec<u32>), Reason> {
    let wanted = file.nt_headers().optional_header().image_base();
    let highest = if arch == Arch::Arm {
        default_base(arch)
    } else {
        1 << 40
    };
    let usable = wanted.is_multiple_of(0x1000) && (0x1_0000..=highest).contains(&wanted);
    let base = if usable { wanted } else { default_base(arch) };
    let shift = base.wrapping_sub(wanted);

    let mut pointers = Vec::new();
    let blocks = (file.data_directories()).relocation_blocks(file.data(), &file.section_table())?;
    for block in blocks.into_iter().flatten() {
        for relocation in block? {
            let at = relocation.virtual_address;
            let applied = match relocation.typ {
                pe::IMAGE_REL_BASED_DIR64 => fields::add_to_double_word(image, at, shift),
                pe::IMAGE_REL_BASED_HIGHLOW => fields::add_to_word(image, at, shift),
                pe::IMAGE_REL_BASED_THUMB_MOV32 => {
                    fields::add_to_thumb_constant(image, at, shift);
                    None
                }
                _ => None,
            };
            pointers.extend(applied.map(|()| at));
        }
    }
    pointers.sort_unstable();
    Ok((base, pointers))
}

/// Points each import slot at an address of its own after the image, and names those addresses.
fn bind(
    imports: &BTreeMap<u32, String>,
    arch: Arch,
    base: u64,
    image: &mut [u8],
) -> Result<BTreeMap<u32, String>, Reason> {
    let mut externals = BTreeMap::new();
    let mut next = image.len() as u32;
    for (&slot, name) in imports {
        let address = (base + u64::from(next)) | arch.thumb_bit();
        fields::put_pointer(image, slot, arch, address)
            .ok_or_else(|| Reason::damaged("an import slot lies outside the image"))?;
        externals.insert(next, name.clone());
        next += EXTERNAL_SPACING;
    }
    Ok(externals)
}

fn without_slots(
    ranges: Vec<Range<u32>>,
    imports: &BTreeMap<u32, String>,
    arch: Arch,
) -> Vec<Range<u32>> {
    let mut pieces = Vec::new();
    for Range { mut start, end } in ranges {
        for (&slot, _) in imports.range(start..end) {
            pieces.push(start..slot);
            start = slot + arch.pointer_size() as u32;
        }
        pieces.push(start..end);
    }
    pieces.retain(|piece| !piece.is_empty());
    pieces
}
