//! The length of the instructions that a sweep over an image has no other use for.
//!
//! Most code is moves and arithmetic that name no address, and a few looks at tables tell their
//! lengths several times quicker than decoding does.

use crate::decode::Plain;

const NOT_PLAIN: u8 = 0xFF;
/// Beside the size of the immediate.
const HAS_MODRM: u8 = 0x10;

/// By opcode. An immediate of four bytes that is moved may be an address.
const FORMS: [u8; 256] = {
    let (mut forms, mut opcode) = ([NOT_PLAIN; 256], 0);
    while opcode < 256 {
        forms[opcode] = match opcode {
            0x01..0x40 if opcode & 7 < 4 => HAS_MODRM,
            0x63 | 0x84 | 0x85 | 0x88..=0x8B => HAS_MODRM,
            0x80 | 0x83 | 0xC1 => HAS_MODRM | 1,
            0x50..0x60 => 0,
            _ => NOT_PLAIN,
        };
        opcode += 1;
    }
    forms
};

/// `None` unless `bytes` start with a plain instruction, and go on for as long as any might.
#[inline]
pub(in crate::decode) fn read(bytes: &[u8]) -> Option<Plain> {
    let bytes = bytes.first_chunk::<16>()?;
    let prefixes = usize::from(bytes[0] >> 4 == 4);
    let (opcode, modrm, sib) = (bytes[prefixes], bytes[prefixes + 1], bytes[prefixes + 2]);
    let mode = modrm >> 6;
    let form = match opcode {
        0x8D if mode != 3 => HAS_MODRM,
        _ => FORMS[usize::from(opcode)],
    };
    let has_modrm = form & HAS_MODRM != 0;
    let uses_memory = has_modrm & (mode != 3);
    let has_sib = uses_memory & (modrm & 7 == 4);
    let base = if has_sib { sib & 7 } else { modrm & 7 };
    let is_from_rsp = (base == 4) & ((prefixes == 0) | (bytes[0] & 1 == 0));
    // From rip or from nothing, or as MSVC reads a table: by an index, at an offset of four bytes.
    let may_name_address =
        uses_memory & ((mode == 0) & (base == 5) | (mode == 2) & has_sib & !is_from_rsp);
    let displacement = u8::from(uses_memory) * [0, 1, 4, 0][usize::from(mode)];
    let operands = u8::from(has_modrm) + u8::from(has_sib) + displacement + (form & 0xF);
    (form != NOT_PLAIN && !may_name_address).then_some(Plain {
        length: prefixes as u8 + 1 + operands,
        uses_memory: uses_memory | !has_modrm,
    })
}
