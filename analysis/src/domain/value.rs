//! An abstract value: a base plus a constant, packed into one word.

use std::fmt;

use super::SymbolId;
use crate::decode::{Key, Unit};

/// What a [`Value`] counts from.
///
/// The bases up to `SomewhereOnStack` only guide the search for code, and stand for many values.
/// Each of the others stands for exactly one value on any one run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Base {
    Unknown,
    /// Some multiple of two to this power.
    Scaled(u8),
    /// The image's base, plus some multiple of two to this power.
    Indexed(u8),
    /// One of the values that this member of [`Targets`](super::Targets) stands for.
    Targets(u32),
    SomewhereOnStack,
    Zero,
    Image,
    /// A value that is not known, but is the same wherever the name stands. The first names are
    /// those of the units, for what the caller passed in the ones that it does not get back.
    Named(u32),
    /// What the caller passed in a unit that it gets back.
    Entry(Unit),
    ReturnAddress(Option<Key>),
    Stack(SymbolId),
}

/// Values order by base and then by offset, so a sorted list of addresses is a map of the frame.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Value(u64);

/// Enough for any frame, since the formats stop at 4 GiB.
const OFFSET_BITS: u32 = 40;
const BIAS: i64 = 1 << (OFFSET_BITS - 1);
const PAYLOAD_BITS: u32 = 20;

impl Value {
    pub const UNKNOWN: Self = Self::of(Base::Unknown);
    pub const ZERO: Self = Self::of(Base::Zero);
    pub const SOMEWHERE_ON_STACK: Self = Self::of(Base::SomewhereOnStack);
    pub const ENTRY_SP: Self = Self::of(Base::Stack(SymbolId::ENTRY));
    pub const RETURN_ADDRESS: Self = Self::of(Base::ReturnAddress(None));
    /// No base has a larger number in it.
    pub const LARGEST_PAYLOAD: u32 = (1 << PAYLOAD_BITS) - 1;

    #[inline]
    pub const fn of(base: Base) -> Self {
        let (tag, payload): (u64, u32) = match base {
            Base::Unknown => (0, 0),
            Base::Scaled(shift) => (1, shift as u32),
            Base::Indexed(shift) => (2, shift as u32),
            Base::Targets(number) => (3, number),
            Base::SomewhereOnStack => (4, 0),
            Base::Zero => (5, 0),
            Base::Image => (6, 0),
            Base::Named(name) => (7, name),
            Base::Entry(unit) => (8, unit.index() as u32),
            Base::ReturnAddress(None) => (9, 0),
            Base::ReturnAddress(Some(Key::A)) => (9, 1),
            Base::ReturnAddress(Some(Key::B)) => (9, 2),
            Base::Stack(symbol) => (10, symbol.0),
        };
        match payload {
            ..=Self::LARGEST_PAYLOAD => {
                Self((tag << PAYLOAD_BITS | payload as u64) << OFFSET_BITS | BIAS as u64)
            }
            _ => Self(BIAS as u64),
        }
    }

    #[inline]
    pub fn base(self) -> Base {
        let payload = (self.0 >> OFFSET_BITS) as u32 & Self::LARGEST_PAYLOAD;
        match self.0 >> (OFFSET_BITS + PAYLOAD_BITS) {
            1 => Base::Scaled(payload as u8),
            2 => Base::Indexed(payload as u8),
            3 => Base::Targets(payload),
            4 => Base::SomewhereOnStack,
            5 => Base::Zero,
            6 => Base::Image,
            7 => Base::Named(payload),
            8 => Base::Entry(Unit::from_index(payload as usize)),
            9 => Base::ReturnAddress([None, Some(Key::A), Some(Key::B)][payload as usize % 3]),
            10 => Base::Stack(SymbolId(payload)),
            _ => Base::Unknown,
        }
    }

    #[inline]
    pub fn offset(self) -> i64 {
        (self.0 & ((1 << OFFSET_BITS) - 1)) as i64 - BIAS
    }

    #[inline]
    pub fn number(value: i64) -> Self {
        Self::ZERO.plus(value)
    }

    #[inline]
    pub fn in_image(rva: u32) -> Self {
        Self::of(Base::Image).plus(rva.into())
    }

    /// The same base, `bytes` further on.
    #[inline]
    pub fn plus(self, bytes: i64) -> Self {
        let offset = self.offset().wrapping_add(bytes);
        match self.base() {
            _ if bytes == 0 => self,
            Base::Unknown | Base::Scaled(_) | Base::Targets(_) => Self::UNKNOWN,
            Base::SomewhereOnStack => self,
            _ if (-BIAS..BIAS).contains(&offset) => Self(self.0.wrapping_add_signed(bytes)),
            Base::Stack(_) => Self::SOMEWHERE_ON_STACK,
            _ => Self::UNKNOWN,
        }
    }

    #[inline]
    pub fn as_number(self) -> Option<i64> {
        self.has_base_of(Self::ZERO).then(|| self.offset())
    }

    #[inline]
    pub fn as_rva(self) -> Option<u32> {
        (self.base() == Base::Image).then(|| self.offset().try_into().ok())?
    }

    /// The symbol that a stack address counts from.
    #[inline]
    pub fn symbol(self) -> Option<SymbolId> {
        match self.base() {
            Base::Stack(symbol) => Some(symbol),
            _ => None,
        }
    }

    #[inline]
    pub fn has_base_of(self, other: Self) -> bool {
        (self.0 ^ other.0) >> OFFSET_BITS == 0
    }

    /// How far above `other` it lies, if that is the same on every run.
    #[inline]
    pub fn distance_from(self, other: Self) -> Option<i64> {
        (self.is_exact() && self.has_base_of(other)).then(|| self.offset() - other.offset())
    }

    /// Whether it stands for one value.
    #[inline]
    pub fn is_exact(self) -> bool {
        self.0 >= Self::ZERO.0 - BIAS as u64
    }

    /// Whether unwinding can have a use for it: it is one of the caller's values, or an address in
    /// the frame.
    #[inline]
    pub fn is_of_frame(self) -> bool {
        self.0 >= Self::of(Base::Entry(Unit::int(0))).0 - BIAS as u64
    }

    /// Whether it is one of the caller's values that unwinding must give back, but for SP.
    #[inline]
    pub fn is_callers(self) -> bool {
        matches!(self.base(), Base::Entry(_) | Base::ReturnAddress(_))
    }

    #[inline]
    pub fn is_on_stack(self) -> bool {
        matches!(self.base(), Base::Stack(_) | Base::SomewhereOnStack)
    }
}

impl fmt::Debug for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}{:+}", self.base(), self.offset())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_keeps_its_base_and_offset() {
        let bases = [
            Base::Indexed(3),
            Base::Zero,
            Base::Named(Value::LARGEST_PAYLOAD),
            Base::Entry(Unit::high(31)),
            Base::ReturnAddress(Some(Key::B)),
            Base::Stack(SymbolId(7)),
        ];
        for base in bases {
            for offset in [-BIAS, -1, 0, 1 << 32, BIAS - 1] {
                let value = Value::of(base).plus(offset);
                assert_eq!((value.base(), value.offset()), (base, offset));
            }
        }
    }

    #[test]
    fn what_does_not_fit_is_not_known() {
        assert_eq!(Value::number(BIAS), Value::UNKNOWN);
        assert_eq!(Value::ENTRY_SP.plus(i64::MIN), Value::SOMEWHERE_ON_STACK);
        let name = Base::Named(Value::LARGEST_PAYLOAD + 1);
        assert_eq!(Value::of(name), Value::UNKNOWN);
    }
}
