//! Thumb-2's data processing on integer registers.

use super::{PC, aligned_pc};
use crate::decode::{
    ExactFlags, Operand, Operator, Sum, Unit, Units,
    emitter::{Emitter, T0},
    word::{Word, require},
};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Arithmetic {
    And,
    AndNot,
    Or,
    OrNot,
    Xor,
    Add,
    /// `adc` and `sbc`.
    WithCarry,
    Subtract,
    ReverseSubtract,
}

pub(super) fn opaque(to: impl Into<Units>, sources: Units, out: &mut Emitter) {
    out.read(sources - PC);
    out.clobber(to);
}

/// `to = left operation right`. A comparison goes to [`Unit::ZERO`], and a move starts from it.
pub(super) fn arithmetic(
    operation: Arithmetic,
    to: Unit,
    left: Unit,
    right: Operand,
    sets_flags: bool,
    out: &mut Emitter,
) {
    match operation {
        Arithmetic::Add if sets_flags => out.add_with_flags(to, left, right, 32, ExactFlags::All),
        Arithmetic::Add => out.add(to, left, right, 32),
        Arithmetic::Subtract => {
            if sets_flags {
                out.compare(left, right, 32, ExactFlags::All);
            }
            out.subtract(to, left, right, 32);
        }
        Arithmetic::ReverseSubtract => {
            out.add(T0, Unit::ZERO, right, 32);
            arithmetic(Arithmetic::Subtract, to, T0, left.into(), sets_flags, out);
        }
        Arithmetic::WithCarry => {
            out.read_operand(right);
            let flags = if sets_flags { Unit::FLAGS } else { Unit::ZERO };
            opaque(Units::of(to) | flags, Units::of(left) | Unit::FLAGS, out);
        }
        _ => {
            let to = if to == Unit::ZERO { T0 } else { to };
            logical(operation, to, left, right, out);
            if sets_flags {
                out.test_result(to, 32, ExactFlags::ZeroAndSign);
            }
        }
    }
}

fn logical(operation: Arithmetic, to: Unit, left: Unit, right: Operand, out: &mut Emitter) {
    let right = match (operation, right) {
        (Arithmetic::AndNot | Arithmetic::OrNot, Operand::Constant(value)) => {
            Operand::Constant(!value)
        }
        (Arithmetic::AndNot | Arithmetic::OrNot, Operand::Unit(unit)) => {
            out.compute(T0, Operator::Xor, unit, -1, 32);
            Operand::Unit(T0)
        }
        _ => right,
    };
    match (operation, right) {
        (Arithmetic::And | Arithmetic::AndNot, _) => {
            out.compute(to, Operator::And, left, right, 32)
        }
        (Arithmetic::Xor, _) if right == left.into() => out.set(to, Sum::constant(0), 32),
        (Arithmetic::Xor, _) => out.compute(to, Operator::Xor, left, right, 32),
        _ if left != Unit::ZERO => out.compute(to, Operator::Or, left, right, 32),
        (_, Operand::Unit(from)) => out.set(to, Sum::of(from), 32),
        (_, Operand::Constant(value)) => out.set(to, Sum::constant(value & 0xFFFF_FFFF), 32),
    }
}

/// A shift by a constant, of the `kind` that is `lsl`, `lsr`, `asr` or `ror`.
pub(super) fn shift(to: Unit, from: Unit, kind: u32, amount: u32, out: &mut Emitter) {
    let amount = amount as u8;
    match (kind, amount) {
        (0, 0) => out.set(to, Sum::of(from), 32),
        (0, _) => out.compute(to, Operator::ShiftLeft, from, i64::from(amount), 32),
        (1 | 2, 1..) => out.extract(to, from, (amount, 32 - amount), kind == 2, 32),
        (3, 0) => opaque(to, Units::of(from) | Unit::FLAGS, out),
        _ => opaque(to, from.into(), out),
    }
}

/// The operation, the destination and the left operand of the two classes that share opcodes.
fn operands(word: Word) -> Option<(Arithmetic, Unit, Unit)> {
    use Arithmetic::*;
    let operation = match word.field(21, 4) {
        0 => And,
        1 => AndNot,
        2 => Or,
        3 => OrNot,
        4 => Xor,
        8 => Add,
        10 | 11 => WithCarry,
        13 => Subtract,
        14 => ReverseSubtract,
        _ => return None,
    };
    let only_compares = word.bit(20) && matches!(operation, And | Xor | Add | Subtract);
    let to = word.r_but_pc(8).or(only_compares.then_some(Unit::ZERO))?;
    let left = word
        .r_but_pc(16)
        .or(matches!(operation, Or | OrNot).then_some(Unit::ZERO))?;
    Some((operation, to, left))
}

/// The amount of a shift, or the lowest bit of a field.
fn five_bits(word: Word) -> u32 {
    word.field(12, 3) << 2 | word.field(6, 2)
}

fn twelve_bits(word: Word) -> u32 {
    word.field(26, 1) << 11 | word.field(12, 3) << 8 | word.field(0, 8)
}

pub(super) fn with_shifted_register(word: Word, out: &mut Emitter) -> Option<()> {
    const PACK_HALVES: u32 = 6;
    let (mut right, kind, amount) = (word.r_but_pc(0)?, word.field(4, 2), five_bits(word));
    require(!word.bit(15))?;
    if word.field(21, 4) == PACK_HALVES {
        require(!word.bit(20) && !word.bit(4))?;
        opaque(
            word.r_but_pc(8)?,
            Units::of(word.r_but_pc(16)?) | right,
            out,
        );
        return Some(());
    }
    let (operation, to, left) = operands(word)?;
    if operation == Arithmetic::Add && kind == 0 && !word.bit(20) {
        out.set(to, Sum::indexed(left, right, amount as u8), 32);
        return Some(());
    }
    if (kind, amount) != (0, 0) {
        shift(T0, right, kind, amount, out);
        right = T0;
    }
    arithmetic(operation, to, left, right.into(), word.bit(20), out);
    Some(())
}

pub(super) fn with_modified_immediate(word: Word, out: &mut Emitter) -> Option<()> {
    let (operation, to, left) = operands(word)?;
    let (encoded, byte) = (twelve_bits(word), word.field(0, 8));
    let value = match encoded >> 8 {
        pattern @ 0..4 => byte * [1, 0x0001_0001, 0x0100_0100, 0x0101_0101][pattern as usize],
        _ => (byte | 0x80).rotate_right(encoded >> 7),
    };
    arithmetic(
        operation,
        to,
        left,
        i64::from(value as i32).into(),
        word.bit(20),
        out,
    );
    Some(())
}

pub(super) fn with_plain_immediate(word: Word, rva: u32, out: &mut Emitter) -> Option<()> {
    let (to, from, value) = (word.r_but_pc(8)?, word.r(16), i64::from(twelve_bits(word)));
    let half = word.unsigned(16, 4) << 12 | value;
    let (low, top) = (five_bits(word) as u8, word.field(0, 5) as u8);
    let base = if from == PC {
        aligned_pc(rva)
    } else {
        Sum::of(from)
    };
    match word.field(20, 5) {
        0b00000 => out.set(to, base.plus(value), 32),
        0b01010 => out.set(to, base.plus(-value), 32),
        0b00100 => out.set(to, Sum::constant(half), 32),
        0b01100 => out.insert(to, !0xFFFF, (half as u64) << 16, 32),
        _ if word.bit(26) || word.bit(5) => return None,
        0b10100 | 0b11100 => {
            require(from != PC && low + top < 32)?;
            out.extract(to, from, (low, top + 1), !word.bit(23), 32);
        }
        0b10110 if top < low => return None,
        // `bfc`, with which a frame is realigned.
        0b10110 if from == PC => {
            out.compute(to, Operator::And, to, !((2 << top) - (1_i64 << low)), 32)
        }
        // `bfi`, and the saturations.
        0b10110 | 0b10000 | 0b10010 | 0b11000 | 0b11010 => {
            opaque(to, word.r_but_pc(16)?.into(), out)
        }
        _ => return None,
    }
    Some(())
}

pub(super) fn with_registers(word: Word, out: &mut Emitter) -> Option<()> {
    let (to, first, second) = (word.r_but_pc(8)?, word.r(16), word.r_but_pc(0)?);
    let sources = Units::of(first) | second;
    require(word.r(12) == PC)?;
    match (word.field(20, 4), word.field(4, 4)) {
        (0..8, 0) if word.bit(20) => opaque(Units::of(to) | Unit::FLAGS, sources, out),
        (0 | 1 | 4 | 5, 8) if first == PC => {
            out.extend(to, second, 16 >> word.field(22, 1), !word.bit(20), 32)
        }
        (0..8, 0) | (0..6, 8..12) | (8.., 0..8) | (8..12, 8..12) => opaque(to, sources, out),
        _ => return None,
    }
    Some(())
}

/// The multiplications and divisions.
pub(super) fn multiply(word: Word, out: &mut Emitter) -> Option<()> {
    let (to, left, right, extra) = (
        word.r_but_pc(8)?,
        word.r_but_pc(16)?,
        word.r_but_pc(0)?,
        word.r(12),
    );
    let factors = Units::of(left) | right;
    match (word.field(20, 4), word.field(4, 4)) {
        (0, 0) if extra == PC => out.compute(to, Operator::Multiply, left, right, 32),
        (0, subtracts @ (0 | 1)) => {
            let operation = if subtracts == 1 {
                Arithmetic::Subtract
            } else {
                Arithmetic::Add
            };
            out.compute(T0, Operator::Multiply, left, right, 32);
            arithmetic(operation, to, word.r_but_pc(12)?, T0.into(), false, out);
        }
        (1, 0..4) | (2..7, 0 | 1) | (7, 0) | (9 | 11, 15) => opaque(to, factors | extra, out),
        (8 | 10, 0) => opaque(Units::of(to) | word.r_but_pc(12)?, factors, out),
        (12 | 14, 0) | (12, 8..14) | (13, 12 | 13) | (14, 6) => {
            let halves = Units::of(to) | word.r_but_pc(12)?;
            opaque(halves, factors | halves, out);
        }
        _ => return None,
    }
    Some(())
}
