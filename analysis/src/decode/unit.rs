//! Register units: the pieces of registers that the analysis tracks, each of one word at most.
//!
//! A vector register is two units, since Windows keeps only the low half of some. Nothing above
//! bit 127 is tracked, because no convention keeps it. A few units are no hardware's: they let
//! every instruction be written as [operations](super::Operation) on units alone.

use std::ops::{BitAnd, BitOr, BitOrAssign, Sub, SubAssign};

use winunwind_model::{Register, RegisterSet};

/// One register unit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Unit(u8);

const FIRST_LOW: u8 = 64;
const FIRST_HIGH: u8 = 96;

impl Unit {
    /// The stack pointer. It is never an [`int`](Self::int).
    pub const SP: Self = Self(32);
    /// MXCSR, FPCR or FPSCR, as far as instructions read and write it whole.
    pub const FP_CONTROL: Self = Self(33);
    /// x64's direction flag, as 0 or 1.
    pub const DIRECTION: Self = Self(34);
    /// Where an indirect jump, an indirect call or a return goes.
    pub const TARGET: Self = Self(35);
    /// For values that live only within one instruction.
    pub const TEMPORARY: [Self; 2] = [Self(36), Self(37)];
    /// Always zero. Writes to it are dropped.
    pub const ZERO: Self = Self(38);
    /// Always the image's base, so that what is relative to pc is this plus an RVA.
    pub const IMAGE: Self = Self(39);
    /// Always the SVE vector length in bytes, over 8: the size of a predicate register.
    pub const PREDICATE_SIZE: Self = Self(40);
    /// Always a value of which nothing is known.
    pub const UNKNOWN: Self = Self(41);
    /// The condition flags. They can be clobbered, but only a comparison gives them a value.
    pub const FLAGS: Self = Self(42);

    /// How many units come before the vector units.
    pub(crate) const SCALARS: usize = 43;

    /// The integer register with this hardware number, which is below 32.
    #[inline]
    pub const fn int(number: u8) -> Self {
        assert!(number < 32);
        Self(number)
    }

    /// Bits 0 to 63 of the vector register with this number, or all of ARM's `d` register.
    #[inline]
    pub const fn low(number: u8) -> Self {
        assert!(number < 32);
        Self(FIRST_LOW + number)
    }

    /// Bits 64 to 127 of the vector register with this number. ARM has none.
    #[inline]
    pub const fn high(number: u8) -> Self {
        assert!(number < 32);
        Self(FIRST_HIGH + number)
    }

    /// Whether it is half of a vector register.
    #[inline]
    pub const fn is_vector(self) -> bool {
        self.0 >= FIRST_LOW
    }

    /// The register that it is, or is the upper half of.
    pub const fn register(self) -> Option<Register> {
        match self.0 {
            number @ ..32 => Some(Register::Int(number)),
            32 => Some(Register::Sp),
            33 => Some(Register::FpControl),
            number @ FIRST_LOW..FIRST_HIGH => Some(Register::Double(number - FIRST_LOW)),
            number @ FIRST_HIGH.. => Some(Register::Quad(number - FIRST_HIGH)),
            _ => None,
        }
    }

    #[inline]
    pub(crate) const fn index(self) -> usize {
        self.0 as usize
    }

    #[inline]
    pub(crate) const fn from_index(index: usize) -> Self {
        Self(index as u8)
    }
}

/// A set of register units.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Units {
    pub(crate) scalars: u64,
    pub(crate) vectors: u64,
}

impl Units {
    /// No unit.
    pub const EMPTY: Self = Self {
        scalars: 0,
        vectors: 0,
    };

    /// The set of one unit.
    #[inline]
    pub const fn of(unit: Unit) -> Self {
        let bit = 1 << (unit.0 % 64);
        match unit.is_vector() {
            true => Self {
                scalars: 0,
                vectors: bit,
            },
            false => Self {
                scalars: bit,
                vectors: 0,
            },
        }
    }

    /// Both halves of the vector register with this number.
    #[inline]
    pub fn vector(number: u8) -> Self {
        Self::of(Unit::low(number)) | Unit::high(number)
    }

    /// Whether `unit` is a member.
    #[inline]
    pub fn contains(self, unit: Unit) -> bool {
        self.overlaps(Self::of(unit))
    }

    /// Whether the two have a member in common.
    #[inline]
    pub fn overlaps(self, other: Self) -> bool {
        !(self & other).is_empty()
    }

    /// Whether there is no member.
    #[inline]
    pub const fn is_empty(self) -> bool {
        self.scalars | self.vectors == 0
    }

    /// The members, scalars first.
    #[inline]
    pub fn iter(self) -> impl Iterator<Item = Unit> {
        let mut rest = u128::from(self.vectors) << 64 | u128::from(self.scalars);
        std::iter::from_fn(move || {
            let bit = (rest != 0).then(|| rest.trailing_zeros())?;
            rest &= rest - 1;
            Some(Unit::from_index(bit as usize))
        })
    }

    /// The members that are integer registers.
    #[inline]
    pub fn integers(self) -> impl Iterator<Item = Unit> {
        let mut rest = self.scalars as u32;
        std::iter::from_fn(move || {
            let bit = (rest != 0).then(|| rest.trailing_zeros())?;
            rest &= rest - 1;
            Some(Unit(bit as u8))
        })
    }

    /// The registers of which some unit is a member.
    pub fn registers(self) -> RegisterSet {
        self.iter().filter_map(Unit::register).collect()
    }
}

impl From<Unit> for Units {
    fn from(unit: Unit) -> Self {
        Self::of(unit)
    }
}

impl From<Register> for Units {
    fn from(register: Register) -> Self {
        match register {
            Register::Sp => Unit::SP.into(),
            Register::Int(number) => Unit::int(number).into(),
            Register::Double(number) => Unit::low(number).into(),
            Register::Quad(number) => Self::vector(number),
            Register::Flags => Unit::FLAGS.into(),
            Register::FpControl => Unit::FP_CONTROL.into(),
            Register::Pc | Register::FpStatus => Self::EMPTY,
        }
    }
}

impl From<RegisterSet> for Units {
    fn from(registers: RegisterSet) -> Self {
        registers.iter().fold(Self::EMPTY, BitOr::bitor)
    }
}

impl FromIterator<Unit> for Units {
    fn from_iter<I: IntoIterator<Item = Unit>>(units: I) -> Self {
        units.into_iter().fold(Self::EMPTY, BitOr::bitor)
    }
}

impl<U: Into<Units>> BitOr<U> for Units {
    type Output = Self;

    fn bitor(self, other: U) -> Self {
        let other = other.into();
        Self {
            scalars: self.scalars | other.scalars,
            vectors: self.vectors | other.vectors,
        }
    }
}

impl<U: Into<Units>> BitAnd<U> for Units {
    type Output = Self;

    fn bitand(self, other: U) -> Self {
        let other = other.into();
        Self {
            scalars: self.scalars & other.scalars,
            vectors: self.vectors & other.vectors,
        }
    }
}

impl<U: Into<Units>> Sub<U> for Units {
    type Output = Self;

    fn sub(self, other: U) -> Self {
        let other = other.into();
        Self {
            scalars: self.scalars & !other.scalars,
            vectors: self.vectors & !other.vectors,
        }
    }
}

impl<U: Into<Units>> BitOrAssign<U> for Units {
    fn bitor_assign(&mut self, other: U) {
        *self = *self | other;
    }
}

impl<U: Into<Units>> SubAssign<U> for Units {
    fn sub_assign(&mut self, other: U) {
        *self = *self - other;
    }
}
