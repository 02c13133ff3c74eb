//! The x64 instructions that walk through memory: pushes and pops, frames, and strings.

use super::{
    RAX, RBP, RCX, RDI, RSI,
    arithmetic::{assign, fetch},
    encoding::Location,
};
use crate::decode::{
    Operator, Sum, Unit,
    emitter::{Emitter, T0, T1},
};

const TOP: Sum = Sum::of(Unit::SP);

#[inline]
pub(super) fn move_sp(bytes: i64, out: &mut Emitter) {
    out.set(Unit::SP, TOP.plus(bytes), 64);
}

/// SP moves first, so that nothing is ever stored below it.
#[inline]
pub(super) fn push(source: Location, size: u8, out: &mut Emitter) {
    let mut value = fetch(source, size * 8, out);
    if value == Unit::SP {
        out.copy(T0, value);
        value = T0;
    }
    move_sp(-i64::from(size), out);
    out.store(value, TOP, size);
}

#[inline]
pub(super) fn pop(to: Location, size: u8, out: &mut Emitter) {
    match to {
        Location::Register(unit) if unit != Unit::SP && size == 8 => {
            out.load(unit, TOP, size);
            move_sp(8, out);
        }
        _ => {
            out.load(T0, TOP, size);
            move_sp(size.into(), out);
            assign(to, Location::Register(T0), size * 8, out);
        }
    }
}

pub(super) fn enter(size: u16, level: u8, out: &mut Emitter) {
    let level = i64::from(level % 32);
    push(Location::Register(RBP), 8, out);
    for outer in 1..level {
        push(Location::Memory(Sum::offset(RBP, -8 * outer)), 8, out);
    }
    out.set(RBP, TOP.plus(8 * (level - 1).max(0)), 64);
    if level > 0 {
        push(Location::Register(RBP), 8, out);
    }
    move_sp(-i64::from(size), out);
}

pub(super) fn leave(out: &mut Emitter) {
    out.copy(Unit::SP, RBP);
    pop(Location::Register(RBP), 8, out);
}

/// `stos`, or `movs` if it `copies`, of one element of `size` bytes.
pub(super) fn store_element(copies: bool, size: u8, out: &mut Emitter) {
    let source = match copies {
        true => Location::Memory(Sum::of(RSI)),
        false => Location::Register(RAX),
    };
    assign(Location::Memory(Sum::of(RDI)), source, size * 8, out);
    out.set(T0, Sum::constant(size.into()), 64);
    advance_pointers(copies, out);
}

/// The same with `rep`. With the direction flag set, the last element is the lowest.
pub(super) fn store_string(copies: bool, size: u8, out: &mut Emitter) {
    match copies {
        true => out.touch(Sum::of(RSI), size.into()),
        false => out.read(RAX),
    }
    out.compute(T0, Operator::Multiply, RCX, i64::from(size), 64);
    out.set(T1, Sum::offset(T0, -i64::from(size)), 64);
    out.compute(T1, Operator::Multiply, T1, Unit::DIRECTION, 64);
    out.compute(T1, Operator::Subtract, RDI, T1, 64);
    out.overwrite(Sum::of(T1), T0);
    advance_pointers(copies, out);
    out.copy(RCX, Unit::ZERO);
}

/// Moves rdi, and rsi too if the instruction `copies`, by the bytes in the first temporary.
fn advance_pointers(copies: bool, out: &mut Emitter) {
    out.compute(T1, Operator::Multiply, Unit::DIRECTION, -2, 64);
    out.set(T1, Sum::offset(T1, 1), 64);
    out.compute(T0, Operator::Multiply, T0, T1, 64);
    out.add(RDI, RDI, T0.into(), 64);
    if copies {
        out.add(RSI, RSI, T0.into(), 64);
    }
}
