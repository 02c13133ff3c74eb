//! ARM64's data processing on integer registers.

use super::LR;
use crate::decode::{
    Condition, ExactFlags, Key, Operand, Operation, Operator, Sum, Unit, Units,
    emitter::{Emitter, T0, T1},
    word::{Word, require},
};

#[inline]
pub(super) fn with_immediate(word: Word, rva: u32, out: &mut Emitter) -> Option<()> {
    let (to, from, bits) = (word.x(0), word.x(5), word.bits());
    let opcode = word.field(29, 2);
    match word.field(23, 3) {
        0 | 1 => {
            let offset = word.signed(5, 19) << 2 | i64::from(opcode);
            let address = match word.bit(31) {
                true => i64::from(rva & !0xFFF) + (offset << 12),
                false => i64::from(rva) + offset,
            };
            out.set(to, Sum::in_image(address), 64);
        }
        2 => {
            let value = word.unsigned(10, 12) << (12 * word.field(22, 1));
            add_or_subtract(
                word,
                destination(word, word.bit(29)),
                word.x_or_sp(5),
                value.into(),
                out,
            );
        }
        // `smax`, `umax`, `smin` and `umin`.
        3 if word.matches(0x7FF0_0000, 0x11C0_0000) => opaque(to, from.into(), out),
        4 => {
            let mask = bitmask(word)?;
            logical(word, destination(word, opcode == 3), from, mask.into(), out);
        }
        5 => {
            let shift = 16 * word.field(21, 2);
            require(shift < bits.into())?;
            let value = u64::from(word.field(5, 16)) << shift;
            match opcode {
                0 => out.set(
                    to,
                    Sum::constant((!value & u64::MAX >> (64 - bits)) as i64),
                    64,
                ),
                2 => out.set(to, Sum::constant(value as i64), 64),
                3 => out.insert(to, 0xFFFF << shift, value, bits),
                _ => return None,
            }
        }
        6 => return bitfield(word, out),
        // `autiasppc` and `autibsppc`.
        7 if word.matches(0xFFC0_001F, 0xF380_001F) => unsign(LR, out),
        7 => {
            require(
                opcode == 0
                    && !word.bit(21)
                    && word.bit(22) == word.bit(31)
                    && word.field(10, 6) < bits.into(),
            )?;
            opaque(to, Units::of(from) | word.x(16), out);
        }
        _ => return None,
    }
    Some(())
}

#[inline]
pub(super) fn with_registers(word: Word, out: &mut Emitter) -> Option<()> {
    let (to, first, second, bits) = (word.x(0), word.x(5), word.x(16), word.bits());
    match word.field(24, 5) {
        0b01010 => {
            let mut right = shifted(word, out)?;
            if word.bit(21) {
                out.compute(T0, Operator::Xor, right, -1, bits);
                right = T0;
            }
            logical(word, to, first, right.into(), out);
        }
        0b01011 if word.bit(21) => {
            let shift = word.field(10, 3) as u8;
            require(word.field(22, 2) == 0 && shift <= 4)?;
            let index = extended(second, word.field(13, 3), bits, out);
            add_shifted(
                word,
                destination(word, word.bit(29)),
                word.x_or_sp(5),
                (index, shift),
                out,
            );
        }
        0b01011 => match word.field(22, 2) {
            0 => {
                let shift = word.field(10, 6) as u8;
                require(shift < bits)?;
                add_shifted(word, to, first, (second, shift), out);
            }
            3 => return None,
            _ => {
                let right = shifted(word, out)?;
                add_or_subtract(word, to, first, right.into(), out);
            }
        },
        0b11011 => return multiply(word, out),
        _ => return conditional_or_other(word, out),
    }
    Some(())
}

/// The destination of arithmetic, which can be SP unless it sets the flags.
#[inline]
fn destination(word: Word, sets_flags: bool) -> Unit {
    if sets_flags {
        word.x(0)
    } else {
        word.x_or_sp(0)
    }
}

fn opaque(to: impl Into<Units>, sources: Units, out: &mut Emitter) {
    out.read(sources);
    out.clobber(to);
}

#[inline]
fn add_or_subtract(word: Word, to: Unit, left: Unit, right: Operand, out: &mut Emitter) {
    let bits = word.bits();
    match word.field(29, 2) {
        0 => out.add(to, left, right, bits),
        1 => out.add_with_flags(to, left, right, bits, ExactFlags::All),
        2 => out.subtract(to, left, right, bits),
        _ => {
            out.compare(left, right, bits, ExactFlags::All);
            out.subtract(to, left, right, bits);
        }
    }
}

#[inline]
fn add_shifted(
    word: Word,
    to: Unit,
    left: Unit,
    (mut index, shift): (Unit, u8),
    out: &mut Emitter,
) {
    if word.field(29, 2) == 0 {
        return out.set(to, Sum::indexed(left, index, shift), word.bits());
    }
    if shift != 0 {
        out.compute(
            T0,
            Operator::ShiftLeft,
            index,
            i64::from(shift),
            word.bits(),
        );
        index = T0;
    }
    add_or_subtract(word, to, left, index.into(), out);
}

/// The unit that holds a register once it is extended as `option` says.
#[inline]
pub(super) fn extended(register: Unit, option: u32, bits: u8, out: &mut Emitter) -> Unit {
    let width = 8 << (option & 3);
    if width >= bits {
        return register;
    }
    out.extend(T0, register, width, option & 4 != 0, bits);
    T0
}

/// The unit that holds the shifted second operand.
#[inline]
fn shifted(word: Word, out: &mut Emitter) -> Option<Unit> {
    let (register, amount, bits) = (word.x(16), word.field(10, 6) as u8, word.bits());
    require(amount < bits)?;
    match word.field(22, 2) {
        _ if amount == 0 => return Some(register),
        0 => out.compute(T0, Operator::ShiftLeft, register, i64::from(amount), bits),
        3 => opaque(T0, register.into(), out),
        kind => out.extract(T0, register, (amount, bits - amount), kind == 2, bits),
    }
    Some(T0)
}

#[inline]
fn logical(word: Word, to: Unit, left: Unit, right: Operand, out: &mut Emitter) {
    let bits = word.bits();
    match word.field(29, 2) {
        0 => out.compute(to, Operator::And, left, right, bits),
        1 => match right {
            Operand::Unit(from) if left == Unit::ZERO || left == from => {
                out.set(to, Sum::of(from), bits)
            }
            Operand::Unit(Unit::ZERO) => out.set(to, Sum::of(left), bits),
            Operand::Constant(value) if left == Unit::ZERO => {
                out.set(to, Sum::constant(value), bits)
            }
            _ => out.compute(to, Operator::Or, left, right, bits),
        },
        2 if right == left.into() => out.copy(to, Unit::ZERO),
        2 => out.compute(to, Operator::Xor, left, right, bits),
        _ => {
            let to = if to == Unit::ZERO { T0 } else { to };
            out.compute(to, Operator::And, left, right, bits);
            out.test_result(to, bits, ExactFlags::AllButCarry);
        }
    }
}

/// A logical immediate: a run of ones, rotated within an element, which is repeated.
fn bitmask(word: Word) -> Option<i64> {
    let size = 1 << (word.field(22, 1) << 6 | !word.field(10, 6) & 0x3F).checked_ilog2()?;
    let (ones, rotation) = (word.field(10, 6) % size + 1, word.field(16, 6) % size);
    require(ones < size && size <= word.bits().into())?;
    let repeated = u64::MAX / (u64::MAX >> (64 - size)) * ((1 << ones) - 1);
    Some((repeated.rotate_right(rotation) & u64::MAX >> (64 - word.bits())) as i64)
}

fn bitfield(word: Word, out: &mut Emitter) -> Option<()> {
    let (to, from, bits) = (word.x(0), word.x(5), word.bits());
    let (rotation, top) = (word.field(16, 6) as u8, word.field(10, 6) as u8);
    require(word.bit(22) == word.bit(31) && rotation < bits && top < bits)?;
    let signed = word.field(29, 2) == 0;
    match word.field(29, 2) {
        1 => opaque(to, from.into(), out),
        3 => return None,
        _ if top >= rotation => out.extract(to, from, (rotation, top - rotation + 1), signed, bits),
        _ if top + 1 == rotation => out.compute(
            to,
            Operator::ShiftLeft,
            from,
            i64::from(bits - rotation),
            bits,
        ),
        _ => {
            out.extend(T0, from, top + 1, signed, bits);
            out.compute(
                to,
                Operator::ShiftLeft,
                T0,
                i64::from(bits - rotation),
                bits,
            );
        }
    }
    Some(())
}

fn multiply(word: Word, out: &mut Emitter) -> Option<()> {
    let (to, mut left, mut right, addend) = (word.x(0), word.x(5), word.x(16), word.x(10));
    let (kind, bits) = (word.field(21, 3), word.bits());
    require(word.field(29, 2) == 0 && (kind == 0 || bits == 64))?;
    match kind {
        0 => {}
        1 | 5 => {
            out.extend(T0, left, 32, kind == 1, 64);
            out.extend(T1, right, 32, kind == 1, 64);
            (left, right) = (T0, T1);
        }
        2 | 6 if !word.bit(15) => {
            opaque(to, Units::of(left) | right, out);
            return Some(());
        }
        _ => return None,
    }
    if addend == Unit::ZERO && !word.bit(15) {
        out.compute(to, Operator::Multiply, left, right, bits);
    } else {
        out.compute(T0, Operator::Multiply, left, right, bits);
        match word.bit(15) {
            true => out.subtract(to, addend, T0.into(), bits),
            false => out.add(to, addend, T0.into(), bits),
        }
    }
    Some(())
}

fn conditional_or_other(word: Word, out: &mut Emitter) -> Option<()> {
    let (to, first, second) = (word.x(0), word.x(5), word.x(16));
    let both = Units::of(first) | second;
    if word.matches(0x7FE0_0C00, 0x1A80_0000) {
        out.select(to, [first, second], word.bits());
    } else if word.matches(0x3FE0_0800, 0x1A80_0000) {
        opaque(to, both | Unit::FLAGS, out);
    } else if word.matches(0x3FE0_0410, 0x3A40_0000) {
        conditional_compare(word, out);
    } else if word.matches(0x1FE0_FC00, 0x1A00_0000) {
        // `adc` and `sbc`.
        let flags = if word.bit(29) {
            Unit::FLAGS
        } else {
            Unit::ZERO
        };
        opaque(Units::of(to) | flags, both | Unit::FLAGS, out);
    } else if word.matches(0xFFE0_7C10, 0xBA00_0400) || word.matches(0xFFFF_BC1F, 0x3A00_080D) {
        // `rmif` and `setf`.
        opaque(Unit::FLAGS, first.into(), out);
    } else if word.matches(0x7FE0_0000, 0x1AC0_0000) {
        // Divisions, shifts by a register, `pacga`, checksums, least and greatest.
        require(matches!(word.field(10, 6), 2 | 3 | 8..=12 | 16..=27))?;
        opaque(to, both, out);
    } else if word.matches(0x7FFF_0000, 0x5AC0_0000) {
        require(word.field(10, 6) <= 8)?;
        opaque(to, first.into(), out);
    } else if word.matches(0xFFFF_0000, 0xDAC1_0000) {
        return pointer_authentication(word, out);
    } else {
        return None;
    }
    Some(())
}

fn conditional_compare(word: Word, out: &mut Emitter) {
    let left = word.x(5);
    let right = match word.bit(11) {
        true => Operand::Constant(word.unsigned(16, 5)),
        false => Operand::Unit(word.x(16)),
    };
    out.read(Units::of(left) | Unit::FLAGS);
    out.read_operand(right);
    let right = match right {
        _ if word.bit(30) => right,
        Operand::Constant(value @ 1..) => Operand::Constant(-value),
        _ => return out.clobber(Unit::FLAGS),
    };
    out.push(Operation::CompareIf {
        left,
        right,
        bits: word.bits(),
        condition: Condition(word.field(12, 4) as u8),
        otherwise: word.field(0, 4) as u8,
    });
}

pub(super) fn sign(unit: Unit, uses_key_b: bool, out: &mut Emitter) {
    let key = if uses_key_b { Key::B } else { Key::A };
    out.read(unit);
    if unit != Unit::ZERO {
        out.push(Operation::Sign { unit, key });
    }
}

pub(super) fn unsign(unit: Unit, out: &mut Emitter) {
    out.read(unit);
    if unit != Unit::ZERO {
        out.push(Operation::Unsign { unit });
    }
}

/// What the keys for data sign is no return address, so it is not followed.
fn pointer_authentication(word: Word, out: &mut Emitter) -> Option<()> {
    let (unit, opcode, uses_key_b) = (word.x(0), word.field(10, 6), word.bit(10));
    match opcode {
        0..8 | 36 | 37 => out.read(word.x_or_sp(5)),
        _ => require(word.number(5) == 31)?,
    }
    require(opcode < 32 || unit == LR)?;
    match opcode {
        0 | 1 | 8 | 9 | 32 | 33 | 40 | 41 => sign(unit, uses_key_b, out),
        4 | 5 | 12 | 13 | 16 | 36 | 37 => unsign(unit, out),
        34 | 35 => sign(Unit::int(17), uses_key_b, out),
        46 | 47 => unsign(Unit::int(17), out),
        0..=17 => opaque(unit, unit.into(), out),
        _ => return None,
    }
    Some(())
}
