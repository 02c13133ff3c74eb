use core::fmt;

use super::record::HEADER_SIZE;
use super::{Record, register_name};
use crate::bytes::{array_at, u16_at, u32_at};
use crate::{Decoded, Error};

/// An x64 unwind code.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Code {
    /// `CodeOffset`: the offset in the entry from which the operation counts as done. Version 2's
    /// epilog codes use this byte for their operand.
    pub offset: u8,
    /// What the prolog did.
    pub operation: Operation,
}

/// The operation of an x64 unwind code. Sizes and offsets are in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Operation {
    /// `UWOP_PUSH_NONVOL`, with the register's number.
    PushNonvol(u8),
    /// `UWOP_ALLOC_LARGE`.
    AllocLarge {
        /// The size of the allocation.
        size: u32,
        /// Whether it has the three-slot form.
        far: bool,
    },
    /// `UWOP_ALLOC_SMALL`, with the size.
    AllocSmall(u32),
    /// `UWOP_SET_FPREG`. The header names the register and its offset.
    SetFpreg,
    /// `UWOP_SAVE_NONVOL` or `UWOP_SAVE_NONVOL_FAR`.
    SaveNonvol {
        /// The register's number.
        register: u8,
        /// Its slot, from the base of the fixed allocation.
        offset: u32,
        /// Whether it has the three-slot form.
        far: bool,
    },
    /// `UWOP_SAVE_XMM128` or `UWOP_SAVE_XMM128_FAR`.
    SaveXmm128 {
        /// The register's number.
        register: u8,
        /// Its slot, from the base of the fixed allocation.
        offset: u32,
        /// Whether it has the three-slot form.
        far: bool,
    },
    /// `UWOP_PUSH_MACHFRAME`.
    PushMachframe {
        /// Whether an error code lies on top of the frame.
        error_code: bool,
    },
    /// Version 2: `UWOP_EPILOG` in the first slot.
    EpilogSize {
        /// The length of the pops, plus 1, in every epilog of the entry.
        size: u8,
        /// Whether an epilog starts `size` bytes before the entry's end.
        at_end: bool,
    },
    /// Version 2: `UWOP_EPILOG` in a later slot.
    EpilogStart {
        /// How far before the entry's end an epilog starts; 0 is padding, and ends the list.
        distance: u16,
    },
    /// Opcode 7, or 6 in version 1, with that number. Windows steps over them.
    Obsolete(u8),
}

/// The codes of a [`Record`]. It ends after an error.
#[derive(Clone, Debug)]
pub struct Codes<'a> {
    record: u32,
    has_epilog_codes: bool,
    bytes: &'a [u8],
    index: usize,
}

impl<'a> Codes<'a> {
    #[inline]
    pub(super) fn new(record: &Record<'a>) -> Self {
        Self {
            record: record.rva(),
            has_epilog_codes: record.version() == 2,
            bytes: record.code_bytes(),
            index: 0,
        }
    }

    /// The next code that describes the prolog.
    ///
    /// Windows steps over epilog slots two at a time, so an odd number of them swallows a code.
    #[inline(always)]
    pub(super) fn next_in_prolog(&mut self) -> Option<Result<Decoded<Code>, Error>> {
        while self.has_epilog_codes && self.bytes.get(self.index + 1)? & 15 == 6 {
            self.index += 4;
        }
        self.next()
    }

    /// The operation that starts with these two bytes, and the slots that it takes.
    #[inline(always)]
    fn operation(&self, first: u8, opcode: u8) -> Result<(Operation, usize), Error> {
        use Operation::*;

        let index = self.index;
        let cut_off = Error::TruncatedCode { index, opcode };
        let scaled = |unit: u32| match u16_at(self.bytes, index + 2) {
            Some(operand) => Ok(unit * u32::from(operand)),
            None => Err(cut_off),
        };
        let unscaled = || u32_at(self.bytes, index + 2).ok_or(cut_off);
        let info = opcode >> 4;
        Ok(match opcode & 15 {
            0 => (PushNonvol(info), 1),
            1 if info == 0 => (
                AllocLarge {
                    size: scaled(8)?,
                    far: false,
                },
                2,
            ),
            1 => (
                AllocLarge {
                    size: unscaled()?,
                    far: true,
                },
                3,
            ),
            2 => (AllocSmall(8 * u32::from(info) + 8), 1),
            3 => (SetFpreg, 1),
            4 => (
                SaveNonvol {
                    register: info,
                    offset: scaled(8)?,
                    far: false,
                },
                2,
            ),
            5 => (
                SaveNonvol {
                    register: info,
                    offset: unscaled()?,
                    far: true,
                },
                3,
            ),
            6 if !self.has_epilog_codes => scaled(8).map(|_| (Obsolete(6), 2))?,
            6 if index == 0 => (
                EpilogSize {
                    size: first,
                    at_end: info & 1 != 0,
                },
                1,
            ),
            6 => (
                EpilogStart {
                    distance: u16::from_le_bytes([first, info]),
                },
                1,
            ),
            7 => unscaled().map(|_| (Obsolete(7), 3))?,
            8 => (
                SaveXmm128 {
                    register: info,
                    offset: scaled(16)?,
                    far: false,
                },
                2,
            ),
            9 => (
                SaveXmm128 {
                    register: info,
                    offset: unscaled()?,
                    far: true,
                },
                3,
            ),
            10 => (
                PushMachframe {
                    error_code: info != 0,
                },
                1,
            ),
            _ => return Err(Error::InvalidCode { index, opcode }),
        })
    }
}

impl Iterator for Codes<'_> {
    type Item = Result<Decoded<Code>, Error>;

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        let index = self.index;
        let [offset, opcode] = array_at(self.bytes, index)?;
        Some(match self.operation(offset, opcode) {
            Ok((operation, slots)) => {
                let len = 2 * slots;
                self.index += len;
                let (record, position) = (Some(self.record), HEADER_SIZE + index);
                Ok(Decoded {
                    code: Code { offset, operation },
                    record,
                    position,
                    index,
                    len,
                })
            }
            Err(error) => {
                self.bytes = &[];
                Err(error)
            }
        })
    }
}

impl Operation {
    /// Microsoft's name for the operation, without `UWOP_`.
    pub fn name(&self) -> &'static str {
        match self {
            Self::PushNonvol(_) => "PUSH_NONVOL",
            Self::AllocLarge { .. } => "ALLOC_LARGE",
            Self::AllocSmall(_) => "ALLOC_SMALL",
            Self::SetFpreg => "SET_FPREG",
            Self::SaveNonvol { far: false, .. } => "SAVE_NONVOL",
            Self::SaveNonvol { far: true, .. } => "SAVE_NONVOL_FAR",
            Self::SaveXmm128 { far: false, .. } => "SAVE_XMM128",
            Self::SaveXmm128 { far: true, .. } => "SAVE_XMM128_FAR",
            Self::PushMachframe { .. } => "PUSH_MACHFRAME",
            Self::EpilogSize { .. } | Self::EpilogStart { .. } => "EPILOG",
            Self::Obsolete(_) => "OBSOLETE",
        }
    }
}

impl fmt::Display for Operation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())?;
        match *self {
            Self::PushNonvol(register) => write!(f, " {}", register_name(register)),
            Self::AllocLarge { size, .. } | Self::AllocSmall(size) => write!(f, " {size}"),
            Self::SaveNonvol {
                register, offset, ..
            } => {
                write!(f, " {}, {offset}", register_name(register))
            }
            Self::SaveXmm128 {
                register, offset, ..
            } => write!(f, " xmm{register}, {offset}"),
            Self::PushMachframe { error_code: true } => f.write_str(" with error code"),
            Self::SetFpreg | Self::PushMachframe { error_code: false } => Ok(()),
            Self::EpilogSize { size, at_end: true } => write!(f, " size {size}, one at the end"),
            Self::EpilogSize {
                size,
                at_end: false,
            } => write!(f, " size {size}"),
            Self::EpilogStart { distance: 0 } => f.write_str(" padding"),
            Self::EpilogStart { distance } => write!(f, " at end - {distance}"),
            Self::Obsolete(opcode) => write!(f, " opcode {opcode}"),
        }
    }
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.operation {
            Operation::EpilogSize { .. } | Operation::EpilogStart { .. } => self.operation.fmt(f),
            operation => write!(f, "{:#04x}: {operation}", self.offset),
        }
    }
}
