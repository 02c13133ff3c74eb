//! What Windows makes of the code under a version 1 record, where it finds epilogs by their bytes.

use super::super::{Boundary, Request};

/// What the scan for an epilog means for one boundary.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Scan {
    /// The codes have to describe it.
    Body,
    /// Windows runs the rest of an epilog, whatever the codes say. One that starts with `lea`
    /// counts only under this frame register.
    Epilog { frame_register: Option<u8> },
    /// A jump that keeps the frame. It is taken for a tail call unless this target lies inside the
    /// entry, past its first byte.
    InnerJump(u32),
    /// It looks like an epilog wherever the entry ends, and is none.
    FalseEpilog,
}

/// `all` are the boundaries of the whole function.
pub(super) fn scan(request: &Request<'_>, all: &[Boundary<'_>], rva: u32) -> Scan {
    let bytes = request.image.get(rva as usize..).unwrap_or_default();
    let (frame_register, mut rest) = match bytes {
        [0x48, 0x83, 0xC4, _, rest @ ..] | [0x48, 0x81, 0xC4, _, _, _, _, rest @ ..] => {
            (None, rest)
        }
        [rex @ (0x48 | 0x49), 0x8D, modrm @ 0x60..=0x67, _, rest @ ..]
        | [
            rex @ (0x48 | 0x49),
            0x8D,
            modrm @ 0xA0..=0xA7,
            _,
            _,
            _,
            _,
            rest @ ..,
        ] if modrm & 7 != 4 => (Some((rex & 1) << 3 | modrm & 7), rest),
        rest => (None, rest),
    };
    let mut pops_sp = false;
    while let [0x58..=0x5F, after @ ..] | [0x40..=0x4F, 0x58..=0x5F, after @ ..] = rest {
        pops_sp |= matches!(rest, [0x5C, ..])
            || matches!(rest, [rex @ 0x40..=0x4F, 0x5C, ..] if rex & 1 == 0);
        rest = after;
    }
    let rva_of = |rest: &[u8]| rva + (bytes.len() - rest.len()) as u32;
    let target = match rest.strip_prefix(&[0xF2]).unwrap_or(rest) {
        [0xC2 | 0xC3, ..] | [0xF3, 0xC3, ..] | [0xFF, 0x25, ..] => None,
        [0x48..=0x4F, 0xFF, modrm, ..] if modrm & 0x38 == 0x20 => None,
        [0xEB, distance, after @ ..] => {
            Some(rva_of(after).wrapping_add_signed(distance.cast_signed().into()))
        }
        [0xE9, a, b, c, d, after @ ..] => {
            Some(rva_of(after).wrapping_add(u32::from_le_bytes([*a, *b, *c, *d])))
        }
        _ => return Scan::Body,
    };
    let find = |rva| all.binary_search_by_key(&rva, |it| it.rva).ok();
    let ends_frame = find(rva_of(rest)).is_none_or(|last| all[last].is_frameless);
    match (ends_frame, target) {
        // Windows would add 8 to the value that it pops.
        _ if pops_sp => Scan::FalseEpilog,
        // Both readings are right then, so it does not matter which entry the target falls in.
        (true, Some(target)) if target != request.start && find(target).is_some() => Scan::Body,
        (true, _) => Scan::Epilog { frame_register },
        (false, Some(target)) => Scan::InnerJump(target),
        (false, None) => Scan::FalseEpilog,
    }
}
