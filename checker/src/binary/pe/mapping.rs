//! Maps an image's sections, relocates it and fills its import slots, as the Windows loader would.

use std::{collections::BTreeMap, ops::Range};

use object::{
    LittleEndian as LE, pe,
    read::pe::{ImageNtHeaders, ImageOptionalHeader, PeFile},
};
use winunwind_model::Arch;

use crate::binary::{
    Reason, coff::default_base, fields, limits::blank_image, module::EXTERNAL_SPACING,
    symbols::printable,
};

/// An image in memory.
pub(super) struct Mapped {
    pub bytes: Vec<u8>,
    pub executable: Vec<Range<u32>>,
    pub read_only: Vec<Range<u32>>,
}

pub(super) fn map<Pe: ImageNtHeaders>(file: &PeFile<'_, Pe>) -> Result<Mapped, Reason> {
    let header = file.nt_headers().optional_header();
    let mut mapped = Mapped {
        bytes: blank_image(u64::from(header.size_of_image()).next_multiple_of(0x1000))?,
        executable: Vec::new(),
        read_only: Vec::new(),
    };
    let alignment = header.section_alignment().clamp(1, 0x1000) as usize;
    let first = file.section_table().iter().next();
    let mut end = (header.size_of_headers())
        .min(first.map_or(u32::MAX, |section| section.virtual_address.get(LE)));
    let headers = file.data().get(..end as usize);
    headers
        .and_then(|headers| fields::put(&mut mapped.bytes, 0, headers))
        .ok_or_else(|| Reason::damaged("its headers are longer than the file or the image"))?;
    mapped.read_only.push(0..end);

    for section in file.section_table().iter() {
        let name = printable(section.raw_name());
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
        let rest = file.data().get(offset as usize..).unwrap_or_default();
        let stored = if offset == 0 { 0 } else { stored };
        if rest.len() < stored.min(size) as usize {
            return Err(fault("lies past the end of the file"));
        }
        // Whole pages are mapped, and tools that rename imports put the names in that slack.
        let room = (size as usize).next_multiple_of(alignment);
        let room = room.min(mapped.bytes.len() - start as usize);
        let data = &rest[..rest.len().min(room).min(stored as usize)];
        fields::put(&mut mapped.bytes, start, data);
        let stored = stored.min(size);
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

/// The image stays where it asks to be, unless that is address 0, as firmware asks, or so high that
/// the stack could lie there.
pub(super) fn choose_base(arch: Arch, wanted: u64) -> u64 {
    let highest = match arch {
        Arch::Arm => default_base(arch),
        Arch::X64 | Arch::Arm64 => 1 << 40,
    };
    let usable = wanted.is_multiple_of(0x1000) && (0x1_0000..=highest).contains(&wanted);
    if usable { wanted } else { default_base(arch) }
}

/// The page and the contents of each block in `blocks`, up to the first that is damaged.
pub(super) fn relocation_blocks(
    image: &[u8],
    blocks: Range<u32>,
) -> impl Iterator<Item = (u32, &[u8])> {
    let end = image.len().min(blocks.end as usize);
    let mut rest = image.get(blocks.start as usize..end).unwrap_or_default();
    std::iter::from_fn(move || {
        let block = rest.split_off(..fields::word(rest, 4)? as usize)?;
        Some((fields::word(block, 0)?, block.get(8..)?))
    })
}

/// Applies the base relocations in `blocks`, and lists the slots that hold a whole address.
pub(super) fn relocate(image: &mut [u8], blocks: Range<u32>, shift: u64) -> Vec<u32> {
    let blocks: Vec<(u32, Vec<u8>)> = relocation_blocks(image, blocks)
        .map(|(page, rows)| (page, rows.to_vec()))
        .collect();
    let mut pointers = Vec::new();
    for (page, rows) in blocks {
        let mut rows = rows.as_chunks().0.iter().copied().map(u16::from_le_bytes);
        while let Some(row) = rows.next() {
            let at = page.wrapping_add((row & 0xFFF).into());
            let mut add_to_half = |amount: u64| {
                let old = u16::from_le_bytes(fields::get(image, at)?);
                fields::put(image, at, &old.wrapping_add(amount as u16).to_le_bytes())
            };
            let kind = pe::BaseRelocationType(row >> 12);
            let applied = match kind {
                pe::IMAGE_REL_BASED_HIGH => add_to_half(shift >> 16),
                pe::IMAGE_REL_BASED_LOW => add_to_half(shift),
                // The next row holds the low half, which is signed.
                pe::IMAGE_REL_BASED_HIGHADJ => rows.next().and_then(|low| {
                    add_to_half(shift.wrapping_add_signed(i64::from(low as i16) + 0x8000) >> 16)
                }),
                pe::IMAGE_REL_BASED_DIR64 => fields::add_to_double_word(image, at, shift),
                pe::IMAGE_REL_BASED_HIGHLOW => fields::add_to_word(image, at, shift),
                pe::IMAGE_REL_BASED_ARM_MOV32 => fields::add_to_arm_constant(image, at, shift),
                pe::IMAGE_REL_BASED_THUMB_MOV32 => fields::add_to_thumb_constant(image, at, shift),
                _ => None,
            };
            if matches!(
                kind,
                pe::IMAGE_REL_BASED_DIR64 | pe::IMAGE_REL_BASED_HIGHLOW
            ) {
                pointers.extend(applied.map(|()| at));
            }
        }
    }
    pointers.sort_unstable();
    pointers.dedup();
    pointers
}

/// Points each import slot at an address of its own after the image, and names those addresses.
pub(super) fn bind(
    imports: &BTreeMap<u32, String>,
    arch: Arch,
    base: u64,
    image: &mut [u8],
) -> BTreeMap<u32, String> {
    let mut externals = BTreeMap::new();
    let mut next = image.len() as u32;
    for (&slot, name) in imports {
        let address = (base + u64::from(next)) | arch.thumb_bit();
        fields::put_pointer(image, slot, arch, address);
        externals.insert(next, name.clone());
        next += EXTERNAL_SPACING;
    }
    externals
}

pub(super) fn without_slots(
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
