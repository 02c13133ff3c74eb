//! ARM64's floating-point and Advanced SIMD arithmetic, of which only the moves are followed.
//!
//! The destination of an instruction that accumulates does not count as read.

use crate::decode::{
    Sum, Unit, Units,
    emitter::Emitter,
    word::{Word, require},
};

pub(super) fn decode(word: Word, out: &mut Emitter) -> Option<()> {
    match word.field(28, 4) {
        0b0001 | 0b1001 => floating_point(word, out),
        0b0000 | 0b0010 | 0b0100 | 0b0110 | 0b0101 | 0b0111 => advanced(word, out),
        // SHA-3, SHA-512, SM3 and SM4.
        0b1100 if !word.bit(24) => {
            out.read(Units::vector(word.number(5)));
            out.clobber(Units::vector(word.number(0)));
            Some(())
        }
        _ => None,
    }
}

fn half(number: u8, is_high: bool) -> Unit {
    if is_high {
        Unit::high(number)
    } else {
        Unit::low(number)
    }
}

fn floating_point(word: Word, out: &mut Emitter) -> Option<()> {
    let (to, first, second) = (
        word.number(0),
        Unit::low(word.number(5)),
        Unit::low(word.number(16)),
    );
    let both = Units::of(first) | second;
    if !word.bit(24) && (!word.bit(21) || word.field(10, 6) == 0) {
        return convert(word, out);
    }
    let is_double = word.field(22, 2) == 1;
    require(!word.bit(31) && word.field(22, 2) != 2)?;
    let (sources, written) = match word.field(10, 2) {
        _ if word.bit(24) => (both | Unit::low(word.number(10)), Units::vector(to)),
        1 => (both | Unit::FLAGS, Unit::FLAGS.into()),
        2 => (both, Units::vector(to)),
        3 if is_double => {
            out.select(Unit::low(to), [first, second], 64);
            out.copy(Unit::high(to), Unit::ZERO);
            return Some(());
        }
        3 => (both | Unit::FLAGS, Units::vector(to)),
        _ if word.bit(12) => (Units::EMPTY, Units::vector(to)),
        _ if word.bit(13) => (
            if word.bit(3) { first.into() } else { both },
            Unit::FLAGS.into(),
        ),
        _ if is_double && word.field(14, 7) == 1 => {
            out.set_vector(to, [first, Unit::ZERO]);
            return Some(());
        }
        _ if word.bit(14) => (first.into(), Units::vector(to)),
        _ => return None,
    };
    out.read(sources);
    out.clobber(written);
    Some(())
}

/// Between an integer register and a floating-point one.
fn convert(word: Word, out: &mut Emitter) -> Option<()> {
    let (to, from) = (word.number(0), word.number(5));
    match word.0 & 0xFFFF_FC00 {
        0x9E66_0000 => out.copy(word.x(0), Unit::low(from)),
        0x9E67_0000 => out.set_vector(to, [word.x(5), Unit::ZERO]),
        0x9EAE_0000 => out.copy(word.x(0), Unit::high(from)),
        0x9EAF_0000 => out.copy(Unit::high(to), word.x(5)),
        // `fjcvtzs`.
        0x1E7E_0000 => {
            out.read(Unit::low(from));
            out.clobber(Units::of(word.x(0)) | Unit::FLAGS);
        }
        _ => {
            let (rounding, opcode) = (word.field(19, 2), word.field(16, 3));
            let is_allocated = match word.bit(21) {
                true => opcode < 2 || rounding == 0,
                false => matches!((rounding, opcode), (0, 2 | 3) | (3, 0 | 1)),
            };
            require(is_allocated && word.field(22, 2) != 2)?;
            if matches!(opcode, 2 | 3 | 7) {
                out.read(word.x(5));
                out.clobber(Units::vector(to));
            } else {
                out.read(Unit::low(from));
                out.clobber(word.x(0));
            }
        }
    }
    Some(())
}

fn advanced(word: Word, out: &mut Emitter) -> Option<()> {
    let (to, first, second) = (word.number(0), word.number(5), word.number(16));
    let is_whole = word.bit(30);
    if word.matches(0x8FE0_8400, 0x0E00_0400) {
        return copy_element(word, out);
    }
    if word.matches(0xBFE0_FC00, 0x0EA0_1C00) && first == second {
        out.set_vector(
            to,
            [
                Unit::low(first),
                if is_whole {
                    Unit::high(first)
                } else {
                    Unit::ZERO
                },
            ],
        );
    } else if word.matches(0xFFE0_FC00, 0x6E00_4000) {
        // `ext` by 8 bytes.
        out.set_vector(to, [Unit::high(first), Unit::low(second)]);
    } else if word.matches(0x9FFF_FFE0, 0x0F00_E400)
        || word.matches(0xBFE0_FC00, 0x2E20_1C00) && first == second
    {
        // `movi` of zero, and `eor` with itself.
        out.set_vector(to, [Unit::ZERO; 2]);
    } else {
        out.read(sources(word));
        out.clobber(match narrows_into_high_half(word) {
            true => Unit::high(to).into(),
            false => Units::vector(to),
        });
    }
    Some(())
}

fn sources(word: Word) -> Units {
    let first = Units::vector(word.number(5));
    match (word.bit(24), word.bit(21), word.field(10, 2)) {
        // An immediate, or a shift by one.
        (true, _, 1 | 3) if word.field(19, 4) == 0 => Units::EMPTY,
        (true, _, 1 | 3) | (false, true, 2) => first,
        // By an element, whose index takes the top bit of the field if elements are small.
        (true, ..) if !word.bit(23) => first | Units::vector(word.number(16) % 16),
        _ => first | Units::vector(word.number(16)),
    }
}

/// Whether it is `xtn2`, `addhn2`, `shrn2` or one of their kin, which keep the low half.
fn narrows_into_high_half(word: Word) -> bool {
    word.matches(0xDF3F_FC00, 0x4E21_2800)
        || word.matches(0xDF3F_DC00, 0x4E21_4800)
        || word.matches(0xDF20_DC00, 0x4E20_4000)
        || word.matches(0xDF80_E400, 0x4F00_8400) && word.field(19, 4) != 0
}

/// `dup`, `ins`, `smov` and `umov`.
fn copy_element(word: Word, out: &mut Emitter) -> Option<()> {
    let (to, from) = (word.number(0), word.number(5));
    require(word.field(16, 4) != 0)?;
    let is_doubleword = word.field(16, 4) == 8;
    let indexed = |number| half(number, word.bit(20));
    let mut move_element = |to: Units, from: Unit| match is_doubleword {
        true => to.iter().for_each(|unit| out.set(unit, Sum::of(from), 64)),
        false => {
            out.read(from);
            out.clobber(to);
        }
    };
    match (word.field(28, 3), word.field(11, 4)) {
        (0b110, _) => move_element(indexed(to).into(), half(from, word.bit(14))),
        (0b100, 3) => move_element(indexed(to).into(), word.x(5)),
        (0b000, _) if is_doubleword => return None,
        (0b000 | 0b100, 0) => move_element(Units::vector(to), indexed(from)),
        (0b000 | 0b100, 1) => move_element(Units::vector(to), word.x(5)),
        (0b000 | 0b100, 5 | 7) => move_element(word.x(0).into(), indexed(from)),
        (0b101, 0) => {
            move_element(Unit::low(to).into(), indexed(from));
            out.copy(Unit::high(to), Unit::ZERO);
        }
        _ => return None,
    }
    Some(())
}
