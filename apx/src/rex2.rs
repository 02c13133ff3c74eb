//! The REX2 prefix, which gives the two legacy opcode maps a fifth bit for each register.

use crate::{
    Form, Lowered,
    operands::{Extensions, Fields, Operands},
    text::Name,
};

/// The payload is M, R4, X4, B4, W, R3, X3 and B3, from the top bit down.
pub(crate) fn lower(
    original: &[u8],
    prefixes: &[u8],
    payload: u8,
    opcode: u8,
    tail: &[u8],
) -> Option<Lowered> {
    let extension = |bit: u8| (payload >> (bit + 4) & 1) << 4 | (payload >> bit & 1) << 3;
    let extensions = Extensions {
        reg: extension(2),
        index: extension(1),
        base: extension(0),
    };
    let (is_escaped, is_wide) = (payload & 0x80 != 0, payload & 8 != 0);
    let repeat = prefixes.iter().rfind(|&&byte| byte >= 0xF2).copied();
    let shape = match is_escaped {
        true => shape_after_escape(opcode, repeat)?,
        false if opcode == 0xA1 => {
            return absolute_jump(original, prefixes, tail).filter(|_| !is_wide);
        }
        false => shape(opcode)?,
    };
    let (operands, legacy_opcode) = match shape {
        Shape::Bare => (Operands::without_modrm(tail, None), opcode),
        Shape::RegisterInOpcode => {
            let mut operands = Operands::without_modrm(tail, Some(opcode & 7 | extensions.base));
            let register = operands.other;
            operands.rxb = register >> 3;
            (operands, opcode & !7 | register & 7)
        }
        Shape::ModRm(fields) => (Operands::new(tail, extensions, fields)?, opcode),
        Shape::SystemMove => {
            let direct = [&[tail.first()? | 0xC0], &tail[1..]].concat();
            let fields = Fields {
                rm: true,
                ..Fields::default()
            };
            (Operands::new(&direct, extensions, fields)?, opcode)
        }
    };
    let escape = &[0x0F][..usize::from(is_escaped)];
    let mut lowered = Lowered::new(
        original,
        &[prefixes, &[operands.rex(is_wide)], escape, &[legacy_opcode]],
        &operands,
    );
    // `pushp` and `popp` only hint that they come in a pair.
    if is_wide && !is_escaped && opcode >> 4 == 5 {
        lowered.name = Name::Suffixed("p");
    }
    Some(lowered)
}

fn absolute_jump(original: &[u8], prefixes: &[u8], tail: &[u8]) -> Option<Lowered> {
    const MOV_RAX: [u8; 2] = [0x48, 0xB8];
    let target = u64::from_le_bytes(*tail.first_chunk()?);
    prefixes.iter().all(|&byte| byte < 0x66).then(|| Lowered {
        form: Form::AbsoluteJump { target },
        ..Lowered::new(
            original,
            &[prefixes, &MOV_RAX],
            &Operands::without_modrm(tail, None),
        )
    })
}

enum Shape {
    Bare,
    RegisterInOpcode,
    ModRm(Fields),
    /// A move of a control or debug register, whose rm is a register whatever its mod bits say.
    SystemMove,
}

fn modrm(reg: bool, rm: bool) -> Shape {
    Shape::ModRm(Fields {
        reg,
        rm,
        ..Fields::default()
    })
}

fn shape(opcode: u8) -> Option<Shape> {
    Some(match opcode {
        // REX2 leaves four rows unused, and comes last of the prefixes.
        0x40..0x50 | 0x70..0x80 | 0xA0..0xB0 | 0xE0..0xF0 => return None,
        0x0F
        | 0x26
        | 0x2E
        | 0x36
        | 0x3E
        | 0x62
        | 0x64..=0x67
        | 0xC4
        | 0xC5
        | 0xD5
        | 0xF0
        | 0xF2
        | 0xF3 => return None,
        0x50..0x60 | 0x90..0x98 | 0xB0..0xC0 => Shape::RegisterInOpcode,
        0x00..0x40 if opcode & 7 < 4 => modrm(true, true),
        0x63 | 0x69 | 0x6B | 0x84..=0x8B | 0x8D => modrm(true, true),
        0x80..0x90 | 0xC0 | 0xC1 | 0xC6 | 0xC7 | 0xD0..=0xD3 | 0xF6 | 0xF7 | 0xFE | 0xFF => {
            modrm(false, true)
        }
        0xD8..0xE0 => modrm(false, false),
        _ => Shape::Bare,
    })
}

fn shape_after_escape(opcode: u8, repeat: Option<u8>) -> Option<Shape> {
    Some(match opcode {
        0x30..0x40 | 0x80..0x90 => return None,
        0x04..=0x0C | 0x0E | 0x77 | 0xA0..=0xA2 | 0xA8..=0xAA => Shape::Bare,
        0x20..=0x23 => Shape::SystemMove,
        0xC8..0xD0 => Shape::RegisterInOpcode,
        0x02
        | 0x03
        | 0x40..0x50
        | 0x78
        | 0x79
        | 0xA3..=0xA5
        | 0xAB..=0xAD
        | 0xAF..=0xB9
        | 0xBB..=0xC1
        | 0xC3 => modrm(true, true),
        0x00 | 0x01 | 0x18..0x20 | 0x6E | 0x90..0xA0 | 0xAE | 0xBA | 0xC4 | 0xC7 => {
            modrm(false, true)
        }
        0x50 | 0xC5 | 0xD7 => modrm(true, false),
        // The conversions of scalars, and `movd` and `movq`.
        0x2A => modrm(false, repeat.is_some()),
        0x2C | 0x2D => modrm(repeat.is_some(), false),
        0x7E => modrm(false, repeat.is_none()),
        _ => modrm(false, false),
    })
}
