//! The few operations that every instruction is reduced to.
//!
//! An instruction's operations run in order, each seeing the results of those before it. They must
//! account for every unit and every byte of memory that the instruction may change, and may say
//! [`Operation::Clobber`] or store [`Unit::UNKNOWN`] wherever the exact result is of no use. What
//! is of use: anything that can move SP or build the size of a frame, copy, save or restore a whole
//! unit, count a loop, or compute an address in the image or a row of a jump table.

use super::{Condition, Unit, Units};

/// One step of an instruction.
///
/// Where there is a `bits`, it is 32 or 64: the operation is done in that width, and its result is
/// zero-extended. On ARM it is 32 for integer registers. A vector unit always has 64.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    /// The units get values of which nothing is known.
    Clobber(Units),
    /// A copy, a constant or an addition.
    Set { to: Unit, sum: Sum, bits: u8 },
    /// `to = left operator right`.
    Compute {
        to: Unit,
        operator: Operator,
        left: Unit,
        right: Operand,
        bits: u8,
    },
    /// Loads 1, 2, 4 or 8 bytes, and extends them to the whole unit. A load of which the value is
    /// of no use goes to [`Unit::ZERO`], and may have any size: it still shows where data lies,
    /// and which pages of the stack are touched.
    Load {
        to: Unit,
        address: Sum,
        size: u8,
        signed: bool,
    },
    /// Stores the low `size` bytes of a unit. A store of more than 8 bytes, or of a size that is no
    /// constant, stores [`Unit::UNKNOWN`]. So does one that a mask or a condition may suppress.
    Store {
        from: Unit,
        address: Sum,
        size: Operand,
    },
    /// `to` gets one of two values, as the flags have it.
    Select { to: Unit, choices: [Unit; 2] },
    /// Sets the flags as subtracting `right` from `left` does. Those that `exact` leaves out get
    /// values of which nothing is known. `bits` may also be 8 or 16.
    Compare {
        left: Unit,
        right: Operand,
        bits: u8,
        exact: ExactFlags,
    },
    /// ARM64's `ccmp`: the comparison if `condition` holds, and else the flags `otherwise`, which
    /// are NZCV in bits 3 to 0.
    CompareIf {
        left: Unit,
        right: Operand,
        bits: u8,
        condition: Condition,
        otherwise: u8,
    },
    /// Signs the pointer in a unit.
    Sign { unit: Unit, key: Key },
    /// Authenticates the pointer in a unit, or strips its signature.
    Unsign { unit: Unit },
}

/// `base + (index << shift) + offset`. A part that is absent is [`Unit::ZERO`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sum {
    pub base: Unit,
    pub index: Unit,
    pub shift: u8,
    pub offset: i64,
}

/// A unit or a constant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operand {
    Unit(Unit),
    Constant(i64),
}

/// What [`Operation::Compute`] does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operator {
    Subtract,
    Multiply,
    And,
    Or,
    Xor,
    ShiftLeft,
    /// A logical shift.
    ShiftRight,
    /// Extends the low `right` bits with zeros.
    ZeroExtend,
    /// Extends the low `right` bits with their sign.
    SignExtend,
}

/// Which flags an instruction sets as a comparison would.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ExactFlags {
    All,
    /// As for x64's `dec`.
    AllButCarry,
    /// As for a result that is compared with zero.
    ZeroAndSign,
}

/// A key of pointer authentication.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Key {
    A,
    B,
}

impl Sum {
    /// `base + offset`.
    pub const fn offset(base: Unit, offset: i64) -> Self {
        Self {
            base,
            index: Unit::ZERO,
            shift: 0,
            offset,
        }
    }

    /// The value of one unit.
    pub const fn of(unit: Unit) -> Self {
        Self::offset(unit, 0)
    }

    /// A number.
    pub const fn constant(value: i64) -> Self {
        Self::offset(Unit::ZERO, value)
    }

    /// The address that lies `rva` bytes from the image's base.
    pub const fn in_image(rva: i64) -> Self {
        Self::offset(Unit::IMAGE, rva)
    }

    /// `base + (index << shift)`.
    pub const fn indexed(base: Unit, index: Unit, shift: u8) -> Self {
        Self {
            base,
            index,
            shift,
            offset: 0,
        }
    }

    /// This sum, `bytes` further on.
    #[must_use]
    pub const fn plus(mut self, bytes: i64) -> Self {
        self.offset = self.offset.wrapping_add(bytes);
        self
    }
}

impl Operation {
    /// The units that it may change.
    pub fn writes(&self) -> Units {
        match *self {
            Self::Clobber(units) => units,
            Self::Set { to, .. }
            | Self::Compute { to, .. }
            | Self::Load { to, .. }
            | Self::Select { to, .. } => Units::of(to) - Unit::ZERO,
            Self::Sign { unit, .. } | Self::Unsign { unit } => unit.into(),
            Self::Compare { .. } | Self::CompareIf { .. } => Unit::FLAGS.into(),
            Self::Store { .. } => Units::EMPTY,
        }
    }
}
