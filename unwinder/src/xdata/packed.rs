use core::fmt;
use core::marker::PhantomData;

use super::{Record, XdataArch};
use crate::Error;

/// Why a packed word is invalid.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum PackedFault {
    /// The function is empty, or shorter than its prolog and epilog.
    TooShort,
    /// ARM64: RegI is over 10.
    TooManyRegisters,
    /// ARM64: the frame is too small for the registers that it saves.
    FrameTooSmall,
    /// ARM: C=1 with L=0.
    ChainWithoutLr,
    /// ARM: Ret=0 with L=0.
    ReturnWithoutLr,
    /// ARM: C=1, and Reg includes r11 too.
    R11SavedTwice,
}

impl fmt::Display for PackedFault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::TooShort => "the function is too short for its prolog and epilog",
            Self::TooManyRegisters => "it saves over 10 integer registers",
            Self::FrameTooSmall => "the frame is too small for the registers that it saves",
            Self::ChainWithoutLr => "it chains frames but does not save lr",
            Self::ReturnWithoutLr => "it returns by a pop but does not save lr",
            Self::R11SavedTwice => "it saves r11 twice",
        })
    }
}

/// A form of unwind data in which this crate follows the instructions, and Windows may not.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum WindowsDifference {
    /// ARM: L=1 with Ret=1 or 2, and an epilog instruction ahead of the pop.
    LrNotPopped,
    /// ARM: a folded stack adjustment together with d registers.
    FoldedWithDRegisters,
    /// ARM64: over 4080 bytes of locals.
    LargeLocals,
    /// ARM64: an epilog whose one-byte codes run to the end of the array, with no `end`.
    EpilogWithoutEnd,
    /// ARM64: `save_next` after `save_fregp` or `save_fregp_x`.
    SaveNextAfterFloats,
}

impl fmt::Display for WindowsDifference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::LrNotPopped => "Windows fails to pop lr partway through this packed epilog",
            Self::FoldedWithDRegisters => {
                "Windows reads the d registers from the wrong place when the adjustment is folded"
            }
            Self::LargeLocals => {
                "Windows may count one instruction, not two, for over 4080 bytes of packed locals"
            }
            Self::EpilogWithoutEnd => {
                "Windows takes one instruction of an epilog for body, since its codes have no `end`"
            }
            Self::SaveNextAfterFloats => {
                "Windows 10 restores too few registers for `save_next` after a floating-point pair"
            }
        })
    }
}

/// Room for the longest ARM64 prolog, 32 bytes of codes, and for an epilog of its own.
const CAPACITY: usize = 64;

/// The unwind codes that a packed word stands for.
///
/// ```
/// use winunwind::arm64::Packed;
///
/// let expansion = Packed::new(0x4161_01ed).expand()?;
/// assert_eq!(expansion.record().code_bytes(), [0xe1, 0x40, 0xc0, 0x81, 0xd4, 0x01, 0xe4]);
/// # Ok::<(), winunwind::Error>(())
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Expansion<A> {
    function_length: u32,
    is_fragment: bool,
    epilog_index: Option<u16>,
    len: usize,
    bytes: [u8; CAPACITY],
    arch: PhantomData<A>,
}

impl<A: XdataArch> Expansion<A> {
    /// The record that means the same as the word. Any epilog is described as by the E bit.
    ///
    /// One thing differs on ARM: a step leaves r0 to r3 alone where a packed word pops them.
    #[inline]
    pub fn record(&self) -> Record<'_, A> {
        Record {
            rva: None,
            function_length: self.function_length,
            is_fragment: self.is_fragment,
            has_handler: false,
            extension: None,
            single_epilog: self.epilog_index,
            scopes: &[],
            codes: self.bytes.get(..self.len).unwrap_or_default(),
            trailer: &[],
            arch: PhantomData,
        }
    }

    #[inline]
    pub(crate) fn new(function_length: u32, is_fragment: bool) -> Self {
        let bytes = [0; CAPACITY];
        Self {
            function_length,
            is_fragment,
            epilog_index: None,
            len: 0,
            bytes,
            arch: PhantomData,
        }
    }

    /// Appends a code of one byte, or of two.
    #[inline]
    pub(crate) fn push(&mut self, code: u32) {
        let [.., high, low] = code.to_be_bytes();
        if high != 0 {
            self.bytes[self.len % CAPACITY] = high;
            self.len += 1;
        }
        self.bytes[self.len % CAPACITY] = low;
        self.len += 1;
    }

    /// The epilog's codes start with the next one that is pushed.
    #[inline]
    pub(crate) fn start_epilog(&mut self) {
        self.epilog_index = Some(self.len as u16);
    }

    /// Checks that the prolog and the epilog fit in the function that `word` describes.
    pub(crate) fn check_length(&self, word: u32) -> Result<(), Error> {
        let record = self.record();
        let needed = record.prolog_size() + record.final_epilog().map_or(0, |epilog| epilog.size);
        if self.function_length < needed.max(1) {
            return Err(Error::InvalidPacked {
                word,
                fault: PackedFault::TooShort,
            });
        }
        Ok(())
    }
}
