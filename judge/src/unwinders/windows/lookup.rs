//! `RtlLookupFunctionEntry`, which in a real ntdll needs the loader. It is written apart from
//! `winunwind`'s, so that the witness owes that crate nothing.

use winunwind_model::Arch;

use crate::Image;

const MOST_HOPS: usize = 32;

/// The address of the table entry that covers `address`.
pub(super) fn entry(arch: Arch, image: &Image, address: u64) -> Option<u64> {
    let word = |rva: u32| {
        Some(u32::from_le_bytes(
            *image.bytes().get(rva as usize..)?.first_chunk()?,
        ))
    };
    let (rva, size) = ((address - image.base) as u32, arch.table_entry_size());
    let begin_of = |entry: u32| word(entry).map(|begin| begin & !(arch.thumb_bit() as u32));
    let (mut low, mut high) = (0, image.table().len() / size);
    while low < high {
        let middle = low.midpoint(high);
        if begin_of(image.table_rva() + (middle * size) as u32)? <= rva {
            low = middle + 1;
        } else {
            high = middle;
        }
    }
    let mut entry = image.table_rva() + (low.checked_sub(1)? * size) as u32;
    let (begin, second) = (begin_of(entry)?, word(entry + 4)?);
    let length = match (arch, second & 3) {
        (Arch::X64, _) => second.saturating_sub(begin),
        (_, 0) => (word(second)? & 0x3_FFFF) * arch.instruction_alignment(),
        _ => (second >> 2 & 0x7FF) * arch.instruction_alignment(),
    };
    if rva - begin >= length {
        return None;
    }
    if arch == Arch::X64 {
        for _ in 0..MOST_HOPS {
            match word(entry.checked_add(8)?)? {
                indirect if indirect & 1 == 1 => entry = indirect - 1,
                _ => break,
            }
        }
    }
    Some(image.base + u64::from(entry))
}
