//! The little that following a path must know of an instruction.

use winunwind_model::Arch;

pub(super) fn is_call(arch: Arch, bytes: &[u8]) -> bool {
    match (arch, bytes) {
        (Arch::X64, _) => match x64_opcode(bytes) {
            [0xE8, ..] => true,
            [0xFF, modrm, ..] => modrm >> 3 & 7 == 2,
            _ => false,
        },
        (Arch::Arm64, &[a, b, c, d]) => {
            let word = u32::from_le_bytes([a, b, c, d]);
            word & 0xFC00_0000 == 0x9400_0000 || word & 0xFFFF_FC1F == 0xD63F_0000
        }
        (Arch::Arm, &[low, 0x47]) => low & 0x87 == 0x80,
        (Arch::Arm, &[_, first, _, second]) => first & 0xF8 == 0xF0 && second & 0xD0 == 0xD0,
        _ => false,
    }
}

/// Whether it has APX's REX2 prefix, or is EVEX in the map that APX adds.
pub(super) fn is_apx(arch: Arch, bytes: &[u8]) -> bool {
    arch == Arch::X64
        && match x64_opcode(bytes) {
            [0xD5, ..] => true,
            [0x62, payload, ..] => payload & 7 == 4,
            _ => false,
        }
}

/// How many instructions this one makes conditional, if it is Thumb's `it`.
pub(super) fn it_block_length(arch: Arch, bytes: &[u8]) -> Option<usize> {
    match (arch, bytes) {
        (Arch::Arm, &[low, 0xBF]) if low & 0xF != 0 => Some(4 - low.trailing_zeros() as usize),
        _ => None,
    }
}

/// Whether this is `movaps`, `movapd` or `movdqa`, which fault unless their address is aligned.
pub(super) fn needs_aligned_memory(arch: Arch, bytes: &[u8]) -> bool {
    arch == Arch::X64
        && match x64_opcode(bytes) {
            [0x0F, 0x28 | 0x29, ..] => true,
            [0x0F, 0x6F | 0x7F, ..] => bytes[0] == 0x66,
            _ => false,
        }
}

fn x64_opcode(bytes: &[u8]) -> &[u8] {
    let is_prefix = |byte: &&u8| matches!(byte, 0x40..=0x4F | 0x66 | 0xF2 | 0xF3);
    &bytes[bytes.iter().take_while(is_prefix).count()..]
}
