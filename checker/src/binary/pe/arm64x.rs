//! The second view of an ARM64X image. The file shows what an ARM64 process sees. For an x64
//! process, Windows applies fixups that swap in other exports, imports, callbacks and pointers.

use std::mem::offset_of;

use object::pe::{self, ImageLoadConfigDirectory64 as LoadConfig};

use super::View;
use crate::binary::fields;

/// What marks these fixups among the dynamic relocations.
const ARM64X_FIXUPS: u64 = 6;

// The kinds of fixup.
const ZERO: u16 = 0;
const VALUE: u16 = 1;
const DELTA: u16 = 2;

/// The image as an x64 process sees it, if that differs. `sections` gives the RVA of each section.
pub(super) fn ec_view(view: &View<'_>, sections: &[u32]) -> Option<Vec<u8>> {
    let config = view.directory_start(pe::IMAGE_DIRECTORY_ENTRY_LOAD_CONFIG)?;
    let offset = offset_of!(LoadConfig, dynamic_value_reloc_table_offset) as u32;
    if view.word(config, 0)? < offset + 6 {
        return None;
    }
    let section = usize::from(view.half(config, offset + 4)?).checked_sub(1)?;
    let table = (sections.get(section)?).checked_add(view.word(config, offset)?)?;
    if view.word(table, 0)? != 1 {
        return None;
    }
    let mut groups = view.extent(table + 8, view.word(table, 4)?, 1)?;
    while !groups.is_empty() {
        let size = view.word(groups.start, 8)?;
        let blocks = view.extent(groups.start + 12, size, 1)?;
        if view.native_word(groups.start, 0)? == ARM64X_FIXUPS {
            let mut image = view.bytes.to_vec();
            for (page, fixups) in super::mapping::relocation_blocks(view.bytes, blocks) {
                apply(&mut image, page, fixups)?;
            }
            return Some(image);
        }
        groups.start = blocks.end;
    }
    None
}

/// What the slots in `pointers` lead to in `ec_view`, where that differs from the `native` image,
/// which is relocated to `base`.
pub(super) fn other_targets(
    ec_view: &View<'_>,
    native: &[u8],
    base: u64,
    pointers: &[u32],
) -> Vec<u32> {
    let other_target = |&slot: &u32| {
        let target = ec_view.pointer(slot, 0)?;
        let native = u64::from_le_bytes(fields::get(native, slot)?);
        (native != base + u64::from(target)).then_some(target)
    };
    pointers.iter().filter_map(other_target).collect()
}

/// Each fixup is 12 bits of offset, 2 of kind and 2 that depend on the kind, and then its operand.
fn apply(image: &mut [u8], page: u32, mut fixups: &[u8]) -> Option<()> {
    while let Some((&head, rest)) = fixups.split_first_chunk().filter(|(it, _)| **it != [0, 0]) {
        let head = u16::from_le_bytes(head);
        let at = page.checked_add((head & 0xFFF).into())?;
        let size = 1 << (head >> 14);
        fixups = match head >> 12 & 3 {
            ZERO => fields::put(image, at, &[0; 8][..size]).map(|()| rest)?,
            VALUE => {
                fields::put(image, at, rest.get(..size)?)?;
                rest.get(size.max(2)..)?
            }
            DELTA => {
                let (&units, rest) = rest.split_first_chunk()?;
                let scale = if head & 0x8000 != 0 { 8 } else { 4 };
                let sign = if head & 0x4000 != 0 { -1 } else { 1 };
                let delta = sign * scale * i64::from(u16::from_le_bytes(units));
                fields::add_to_word(image, at, delta as u64).map(|()| rest)?
            }
            _ => return None,
        };
    }
    Some(())
}
