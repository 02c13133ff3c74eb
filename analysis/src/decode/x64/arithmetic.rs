//! What x64's integer moves and arithmetic do, whichever way they were encoded.
//!
//! A write of 8 or 16 bits to a register is taken to destroy all of it.

use super::encoding::{Encoding, Location};
use crate::decode::{
    ExactFlags, Operand, Operator, Sum, Unit, Units,
    emitter::{Emitter, T0},
};

/// The operations on two operands. The first eight are in the order of their opcodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Binary {
    Add,
    Or,
    AddWithCarry,
    SubtractWithBorrow,
    And,
    Subtract,
    Xor,
    Compare,
    Test,
    Multiply,
    /// `inc` and `dec`, as additions that leave the carry alone.
    Count,
}

impl Binary {
    #[inline]
    pub fn numbered(number: u8) -> Self {
        use Binary::*;
        [
            Add,
            Or,
            AddWithCarry,
            SubtractWithBorrow,
            And,
            Subtract,
            Xor,
            Compare,
        ][usize::from(number & 7)]
    }

    #[inline]
    pub fn has_result(self) -> bool {
        !matches!(self, Self::Compare | Self::Test)
    }

    /// Whether `left operation right` is always `left`.
    #[inline]
    fn is_identity(self, left: Location, right: Location) -> bool {
        match self {
            Self::And | Self::Test => right == Location::Immediate(-1) || left == right,
            Self::Or => right == Location::Immediate(0) || left == right,
            Self::Add | Self::Subtract | Self::Xor => right == Location::Immediate(0),
            _ => false,
        }
    }
}

/// The unit whose low `bits` hold an operand. One in memory goes to the first temporary.
#[inline]
pub(super) fn fetch(place: Location, bits: u8, out: &mut Emitter) -> Unit {
    match place {
        Location::Register(unit) => return unit,
        Location::HighByte(unit) => out.compute(T0, Operator::ShiftRight, unit, 8, 64),
        Location::Memory(address) => out.load(T0, address, bits / 8),
        Location::Immediate(value) => out.set(T0, Sum::constant(value), 64),
    }
    T0
}

/// Notes that an operand is read, where its value is of no use.
#[inline]
pub(super) fn consume(place: Location, bits: u8, out: &mut Emitter) {
    match place {
        Location::Register(unit) | Location::HighByte(unit) => out.read(unit),
        Location::Memory(address) => out.touch(address, usize::from(bits / 8)),
        Location::Immediate(_) => {}
    }
}

/// Gives an operand a value of which nothing is known, and destroys `others` too.
#[inline]
pub(super) fn destroy(place: Location, bits: u8, others: Units, out: &mut Emitter) {
    match place {
        Location::Register(unit) | Location::HighByte(unit) => out.clobber(others | unit),
        Location::Memory(address) => {
            out.overwrite(address, i64::from(bits / 8));
            out.clobber(others);
        }
        Location::Immediate(_) => out.clobber(others),
    }
}

#[inline(always)]
pub(super) fn assign(to: Location, from: Location, bits: u8, out: &mut Emitter) {
    match (to, from) {
        (Location::Memory(address), Location::Immediate(0)) => {
            out.store(Unit::ZERO, address, bits / 8)
        }
        (Location::Memory(address), _) => {
            let from = fetch(from, bits, out);
            out.store(from, address, bits / 8);
        }
        (Location::Register(to), Location::Register(from)) if bits >= 32 => {
            out.set(to, Sum::of(from), bits)
        }
        (Location::Register(to), Location::Memory(address)) if bits >= 32 => {
            out.load(to, address, bits / 8)
        }
        (Location::Register(to), Location::Immediate(value)) if bits >= 32 => {
            let value = if bits == 32 {
                value & 0xFFFF_FFFF
            } else {
                value
            };
            out.set(to, Sum::constant(value), 64);
        }
        _ if to == from => {}
        _ => {
            consume(from, bits, out);
            destroy(to, bits, Units::EMPTY, out);
        }
    }
}

/// `movzx`, `movsx` and `movsxd`, from `width` bits to `bits`.
#[inline]
pub(super) fn extend(
    to: Unit,
    from: Location,
    width: u8,
    signed: bool,
    bits: u8,
    out: &mut Emitter,
) {
    if bits == 16 {
        consume(from, width, out);
        out.clobber(to);
    } else if let Location::Memory(address) = from {
        out.load_extending(to, address, width / 8, signed && width < bits);
        if signed && width < bits && bits == 32 {
            out.truncate_to_32_bits(to);
        }
    } else {
        let from = fetch(from, width, out);
        out.extend(to, from, width, signed, bits);
    }
}

pub(super) fn exchange(first: Location, second: Location, bits: u8, out: &mut Emitter) {
    if first == second {
        assign(first, second, bits, out);
    } else if bits >= 32 {
        assign(Location::Register(T0), first, bits, out);
        assign(first, second, bits, out);
        assign(second, Location::Register(T0), bits, out);
    } else {
        for place in [first, second] {
            consume(place, bits, out);
            destroy(place, bits, Units::EMPTY, out);
        }
    }
}

/// `cmov`: `to` gets `kept` or `moved`.
pub(super) fn select(to: Unit, kept: Unit, moved: Location, bits: u8, out: &mut Emitter) {
    let moved = fetch(moved, bits, out);
    if bits == 16 {
        out.read(Units::of(Unit::FLAGS) | moved);
        out.clobber(to);
    } else {
        out.select(to, [kept, moved], bits);
    }
}

/// The destination of an instruction that computes, and how it works.
#[derive(Clone, Copy)]
pub(super) struct Destination {
    place: Location,
    bits: u8,
    sets_flags: bool,
}

impl Destination {
    #[inline]
    pub fn new(code: &Encoding, place: Location, bits: u8) -> Self {
        Self {
            place: code.new_destination.map_or(place, Location::Register),
            bits,
            sets_flags: !code.keeps_flags,
        }
    }

    fn flags(self) -> Units {
        match self.sets_flags {
            true => Unit::FLAGS.into(),
            false => Units::EMPTY,
        }
    }

    /// Computes something that the model does not follow.
    fn opaque(self, sources: &[Location], out: &mut Emitter) {
        for &source in sources {
            consume(source, self.bits, out);
        }
        destroy(self.place, self.bits, self.flags(), out);
    }

    /// The unit that the result is computed into.
    #[inline]
    fn unit(self) -> Unit {
        match self.place {
            Location::Register(unit) => unit,
            _ => T0,
        }
    }

    #[inline]
    fn write_back(self, out: &mut Emitter) {
        if let Location::Memory(address) = self.place {
            out.store(T0, address, self.bits / 8);
        }
    }

    /// Whether writing the value of `source` here changes nothing.
    #[inline]
    fn already_holds(self, source: Location) -> bool {
        self.place == source && (self.bits != 32 || matches!(source, Location::Memory(_)))
    }

    #[inline]
    pub fn binary(self, operation: Binary, left: Location, right: Location, out: &mut Emitter) {
        let (bits, to) = (self.bits, self.unit());
        if !operation.has_result() {
            return compare(operation, left, right, bits, out);
        }
        if operation.is_identity(left, right) && self.already_holds(left) {
            let value = fetch(left, bits, out);
            if self.sets_flags {
                out.compare(value, 0, bits, ExactFlags::All);
            }
            return;
        }
        if left == right && matches!(operation, Binary::Xor | Binary::Subtract) {
            assign(self.place, Location::Immediate(0), bits, out);
            if self.sets_flags {
                out.test_result(Unit::ZERO, bits, ExactFlags::All);
            }
            return;
        }
        if matches!(operation, Binary::AddWithCarry | Binary::SubtractWithBorrow) {
            out.read(Unit::FLAGS);
            let is_mask = left == right && operation == Binary::SubtractWithBorrow;
            return self.opaque(&[left, right][..if is_mask { 0 } else { 2 }], out);
        }
        if bits < 32 {
            return self.narrow_binary(operation, left, right, out);
        }
        let (left, right) = (fetch(left, bits, out), operand(right, bits, out));
        match operation {
            Binary::Add | Binary::Count if self.sets_flags => {
                out.add_with_flags(to, left, right, bits, ExactFlags::AllButCarry);
            }
            Binary::Add | Binary::Count => out.add(to, left, right, bits),
            Binary::Subtract => {
                if self.sets_flags {
                    out.compare(left, right, bits, ExactFlags::All);
                }
                out.subtract(to, left, right, bits);
            }
            Binary::Multiply => {
                out.compute(to, Operator::Multiply, left, right, bits);
                out.clobber(self.flags());
            }
            _ => {
                let operator = match operation {
                    Binary::And => Operator::And,
                    Binary::Or => Operator::Or,
                    _ => Operator::Xor,
                };
                match (operator, right) {
                    (Operator::Or, Operand::Constant(-1)) => out.set(to, Sum::constant(-1), bits),
                    _ => out.compute(to, operator, left, right, bits),
                }
                if self.sets_flags {
                    out.test_result(to, bits, ExactFlags::All);
                }
            }
        }
        self.write_back(out);
    }

    /// Stack probes round an address down by masking its low 16 bits.
    fn narrow_binary(self, operation: Binary, left: Location, right: Location, out: &mut Emitter) {
        match (operation, left, right) {
            (Binary::And, Location::Register(unit), Location::Immediate(mask))
                if self.place == left =>
            {
                out.compute(unit, Operator::And, unit, mask | -1 << self.bits, 64);
                out.clobber(self.flags());
            }
            _ => self.opaque(&[left, right], out),
        }
    }

    /// The shifts and rotations, by the number of their group.
    pub fn shift(self, group: u8, source: Location, count: Location, out: &mut Emitter) {
        let (bits, to) = (self.bits, self.unit());
        let count = match count {
            Location::Immediate(count) => Some(count as u8 & if bits == 64 { 63 } else { 31 }),
            _ => {
                consume(count, 8, out);
                None
            }
        };
        match (group, count) {
            (_, Some(0)) if self.already_holds(source) => consume(source, bits, out),
            (4.., Some(count @ 1..))
                if bits >= 32 && !matches!(self.place, Location::Memory(_)) =>
            {
                let from = fetch(source, bits, out);
                match group {
                    5 | 7 => out.extract(to, from, (count, bits - count), group == 7, bits),
                    _ => out.compute(to, Operator::ShiftLeft, from, i64::from(count), bits),
                }
                if self.sets_flags {
                    out.test_result(to, bits, ExactFlags::ZeroAndSign);
                }
            }
            _ => {
                if matches!(group, 2 | 3) {
                    out.read(Unit::FLAGS);
                }
                self.opaque(&[source], out);
            }
        }
    }

    pub fn negate(self, source: Location, out: &mut Emitter) {
        self.binary(
            Binary::Subtract,
            Location::Register(Unit::ZERO),
            source,
            out,
        );
    }

    pub fn invert(mut self, source: Location, out: &mut Emitter) {
        self.sets_flags = false;
        self.binary(Binary::Xor, source, Location::Immediate(-1), out);
    }
}

#[inline]
fn operand(place: Location, bits: u8, out: &mut Emitter) -> Operand {
    match place {
        Location::Immediate(value) => value.into(),
        _ => fetch(place, bits, out).into(),
    }
}

#[inline]
fn compare(operation: Binary, left: Location, right: Location, bits: u8, out: &mut Emitter) {
    let is_test = operation == Binary::Test;
    if is_test && operation.is_identity(left, right) {
        let value = fetch(left, bits, out);
        out.compare(value, 0, bits, ExactFlags::All);
    } else if matches!(left, Location::HighByte(_)) || matches!(right, Location::HighByte(_)) {
        consume(left, bits, out);
        consume(right, bits, out);
        out.clobber(Unit::FLAGS);
    } else {
        let (left, right) = (fetch(left, bits, out), operand(right, bits, out));
        if is_test {
            out.compute(T0, Operator::And, left, right, bits.max(32));
            out.test_result(T0, bits, ExactFlags::All);
        } else {
            out.compare(left, right, bits, ExactFlags::All);
        }
    }
}
