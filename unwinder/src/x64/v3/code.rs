//! The operations in a record's pool, and the lists that give each one its instruction.

use core::fmt;

use crate::bytes::{field, u16_at, u32_at};
use crate::x64::register_name;
use crate::{Decoded, Error};

/// An operation, with the instruction that does it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Code {
    /// The offset of the instruction's first byte, from the start of its prolog or epilog.
    pub offset: u16,
    /// What the instruction does in a prolog, or undoes in an epilog.
    pub operation: Operation,
}

/// An operation of a version 3 record. Sizes and offsets are in bytes, and integer registers are
/// numbered from 0 to 31.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Operation {
    /// `PUSH`, with the register's number.
    Push(u8),
    /// `PUSH2`. An epilog names the registers in the push's order too.
    Push2 {
        /// The register that is pushed first, and so lies higher.
        first: u8,
        /// The register that rsp then points to.
        second: u8,
    },
    /// `PUSH_CONSECUTIVE_2`: a push of this register, and then of the next.
    PushConsecutive2(u8),
    /// `ALLOC_SMALL`, with the size.
    AllocSmall(u32),
    /// `ALLOC_LARGE`, with the size.
    AllocLarge(u32),
    /// `ALLOC_HUGE`, with the size.
    AllocHuge(u32),
    /// `SET_FPREG`.
    SetFpreg {
        /// The frame register's number, below 16.
        register: u8,
        /// How far above rsp it points.
        offset: u8,
    },
    /// `SAVE_NONVOL` or `SAVE_NONVOL_FAR`.
    SaveNonvol {
        /// The register's number.
        register: u8,
        /// Its slot, from the base of the fixed allocation.
        offset: u32,
        /// Whether it has the five-byte form.
        far: bool,
    },
    /// `SAVE_XMM128` or `SAVE_XMM128_FAR`.
    SaveXmm128 {
        /// The register's number, below 16.
        register: u8,
        /// Its slot, from the base of the fixed allocation.
        offset: u32,
        /// Whether it has the five-byte form.
        far: bool,
    },
    /// `PUSH_CANONICAL_FRAME`, with the frame's type: 0 is a machine frame, and 1 is one under an
    /// error code. The other types have no published numbers.
    PushCanonicalFrame(u8),
}

/// The offsets of a prolog's or an epilog's instructions, of one byte each or of two.
#[derive(Clone, Copy, Debug)]
pub(super) struct Offsets<'a> {
    bytes: &'a [u8],
    wide: bool,
}

impl<'a> Offsets<'a> {
    /// Takes `count` of them off the front of `bytes`.
    pub(super) fn split_off(bytes: &mut &'a [u8], count: u8, wide: bool) -> Option<Self> {
        let bytes = bytes.split_off(..usize::from(count) << u8::from(wide))?;
        Some(Self { bytes, wide })
    }
}

impl Iterator for Offsets<'_> {
    type Item = u16;

    fn next(&mut self) -> Option<u16> {
        let low = *self.bytes.split_off_first()?;
        let high = if self.wide {
            *self.bytes.split_off_first()?
        } else {
            0
        };
        Some(u16::from_le_bytes([low, high]))
    }
}

/// The operations that a record's prolog and epilogs share.
#[derive(Clone, Copy, Debug)]
pub(super) struct Pool<'a> {
    /// The RVA of the record.
    pub(super) record: u32,
    /// Where the pool starts in the record.
    pub(super) position: usize,
    pub(super) bytes: &'a [u8],
}

/// The codes of a prolog or an epilog, in the order in which a step undoes them. It ends after an
/// error.
///
/// The offsets say how many there are. The pool cannot, since its padding reads as an operation.
#[derive(Clone, Debug)]
pub struct Codes<'a> {
    pub(super) pool: Pool<'a>,
    pub(super) index: usize,
    pub(super) offsets: Offsets<'a>,
}

impl Iterator for Codes<'_> {
    type Item = Result<Decoded<Code>, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        let (offset, index) = (self.offsets.next()?, self.index);
        Some(match Operation::decode(self.pool.bytes, index) {
            Ok((operation, len)) => {
                self.index += len;
                Ok(Decoded {
                    code: Code { offset, operation },
                    record: Some(self.pool.record),
                    position: self.pool.position + index,
                    index,
                    len,
                })
            }
            Err(error) => {
                self.offsets.bytes = &[];
                Err(error)
            }
        })
    }
}

impl Operation {
    /// The operation at `index`, and its length. The opcode is the low 3, 4, 6 or 8 bits of the
    /// first byte.
    fn decode(pool: &[u8], index: usize) -> Result<(Self, usize), Error> {
        let opcode = pool.get(index).copied().unwrap_or_default();
        let cut_off = Error::TruncatedCode { index, opcode };
        let byte = || pool.get(index + 1).copied().ok_or(cut_off);
        let scaled = |unit: u32| match u16_at(pool, index + 1) {
            Some(operand) => Ok(unit * u32::from(operand)),
            None => Err(cut_off),
        };
        let unscaled = || u32_at(pool, index + 1).ok_or(cut_off);
        let (high_five, high_four) = (opcode >> 3, opcode >> 4);
        let save = |offset, far| Self::SaveNonvol {
            register: high_five,
            offset,
            far,
        };
        let save_xmm = |offset, far| Self::SaveXmm128 {
            register: high_four,
            offset,
            far,
        };
        Ok(match (opcode & 7, opcode & 15, opcode) {
            (4, ..) => (Self::Push(high_five), 1),
            (5, ..) => (save(unscaled()?, true), 5),
            (6, ..) => (save(scaled(8)?, false), 3),
            (7, ..) if high_five < 31 => (Self::PushConsecutive2(high_five), 1),
            (_, 8, _) => (Self::AllocSmall(8 * u32::from(high_four) + 8), 1),
            (_, 9, _) => (save_xmm(unscaled()?, true), 5),
            (_, 10, _) => (save_xmm(scaled(16)?, false), 3),
            (.., 0x20 | 0x60 | 0xa0 | 0xe0) => {
                let fields = u16::from_le_bytes([opcode, byte()?]).into();
                let [first, second] = [6, 11].map(|low| field(fields, low, 5) as u8);
                (Self::Push2 { first, second }, 2)
            }
            (.., 0) => {
                let (register, offset) = (byte()? & 15, byte()? & 0xf0);
                (Self::SetFpreg { register, offset }, 2)
            }
            (.., 1) => (Self::AllocHuge(unscaled()?), 5),
            (.., 2) => (Self::AllocLarge(scaled(8)?), 3),
            (.., 3) => (Self::PushCanonicalFrame(byte()?), 2),
            _ => return Err(Error::InvalidCode { index, opcode }),
        })
    }

    /// Microsoft's name for the operation, without `WOD_`.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Push(_) => "PUSH",
            Self::Push2 { .. } => "PUSH2",
            Self::PushConsecutive2(_) => "PUSH_CONSECUTIVE_2",
            Self::AllocSmall(_) => "ALLOC_SMALL",
            Self::AllocLarge(_) => "ALLOC_LARGE",
            Self::AllocHuge(_) => "ALLOC_HUGE",
            Self::SetFpreg { .. } => "SET_FPREG",
            Self::SaveNonvol { far: false, .. } => "SAVE_NONVOL",
            Self::SaveNonvol { far: true, .. } => "SAVE_NONVOL_FAR",
            Self::SaveXmm128 { far: false, .. } => "SAVE_XMM128",
            Self::SaveXmm128 { far: true, .. } => "SAVE_XMM128_FAR",
            Self::PushCanonicalFrame(_) => "PUSH_CANONICAL_FRAME",
        }
    }

    /// The integer registers that undoing it loads, from the lowest address up.
    pub fn integer_registers(&self) -> impl Iterator<Item = u8> + use<> {
        let registers = match *self {
            Self::Push(register) | Self::SaveNonvol { register, .. } => [Some(register), None],
            Self::Push2 { first, second } => [Some(second), Some(first)],
            Self::PushConsecutive2(first) => [first.checked_add(1), Some(first)],
            _ => [None; 2],
        };
        registers.into_iter().flatten()
    }
}

impl fmt::Display for Operation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())?;
        let name = register_name;
        match *self {
            Self::Push(register) => write!(f, " {}", name(register)),
            Self::Push2 { first, second } => write!(f, " {}, {}", name(first), name(second)),
            Self::PushConsecutive2(first) => {
                write!(f, " {}, {}", name(first), name(first.saturating_add(1)))
            }
            Self::AllocSmall(size) | Self::AllocLarge(size) | Self::AllocHuge(size) => {
                write!(f, " {size}")
            }
            Self::SetFpreg { register, offset } => write!(f, " {}, {offset}", name(register)),
            Self::SaveNonvol {
                register, offset, ..
            } => write!(f, " {}, {offset}", name(register)),
            Self::SaveXmm128 {
                register, offset, ..
            } => write!(f, " xmm{register}, {offset}"),
            Self::PushCanonicalFrame(frame_type) => write!(f, " type {frame_type}"),
        }
    }
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#04x}: {}", self.offset, self.operation)
    }
}
