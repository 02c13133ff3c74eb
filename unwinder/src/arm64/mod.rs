//! ARM64: its registers, and decoders for its unwind codes and packed words.

mod code;
mod context;
mod differences;
mod display;
mod frames;
mod packed;
mod step;

pub use code::{Bank, Code, Save};
pub use context::Context;
pub use packed::Packed;

pub(crate) use frames::EC_INTEGERS;

use crate::arch::Format;
use crate::machine::Machine;
use crate::xdata::{self, Codes, Expansion, Layout};
use crate::{Arm64, Entry, Error, Image, Memory, Observer, RawEntry, Step, Tables};

/// An ARM64 `.xdata` record.
pub type Record<'a> = xdata::Record<'a, Arm64>;

impl Format for Arm64 {
    const MACHINE: u16 = 0xaa64;
    const ENTRY_SIZE: usize = 8;
    const CODE_MASK: u32 = !0;
    const CALL_MOVES_SP: bool = false;

    #[inline]
    fn raw_entry(bytes: &[u8]) -> Option<RawEntry> {
        xdata::raw_entry(bytes)
    }

    #[inline]
    fn resolve(image: &Image<'_>, raw: RawEntry) -> Result<Entry, Error> {
        xdata::resolve::<Self>(image, raw)
    }

    #[inline]
    fn step<T: Tables<Arch = Self>, M: Memory + ?Sized, O: Observer<Self>>(
        tables: &T,
        machine: &mut Machine<'_, Self, M, O>,
    ) -> Result<Step, Error> {
        xdata::unwind(tables, machine)
    }
}

impl Layout for Arm64 {
    const UNIT: u32 = 4;
    const EPILOG_COUNT_BIT: u32 = 22;
    const SCOPE_INDEX_BIT: u32 = 22;
    const THUMB: bool = false;
    const LR: u8 = 30;

    #[inline(always)]
    fn code_len(first: u8) -> usize {
        match first {
            0xc0..=0xdf | 0xe2 | 0xf8 => 2,
            0xe7 | 0xf9 => 3,
            0xe0 | 0xfa => 4,
            0xfb => 5,
            _ => 1,
        }
    }

    #[inline(always)]
    fn decode(first: u8, value: u32) -> Code {
        Code::decode(first, value)
    }

    #[inline]
    fn is_end(first: u8) -> bool {
        first == 0xe4
    }

    #[inline]
    fn sequence_size(codes: &[u8], epilog: bool) -> u32 {
        // An epilog has one more instruction than codes: its return.
        let (mut index, mut instructions) = (0, u32::from(epilog));
        while let Some(&first) = codes.get(index)
            && !matches!(first, 0xe4 | 0xe5)
        {
            instructions += u32::from(!matches!(first, 0xe8..=0xf7));
            index += Self::code_len(first);
        }
        4 * instructions
    }

    /// Skipping spends a step on a custom code too, although no instruction stands for it.
    #[inline]
    fn skipped_size(_: u8) -> u32 {
        4
    }

    #[inline]
    fn expand(word: u32) -> Result<Expansion<Self>, Error> {
        Packed::new(word).expand()
    }

    #[inline]
    fn condition_holds(_: u8, _: &Context) -> bool {
        true
    }

    #[inline]
    fn run<M: Memory + ?Sized, O: Observer<Self>>(
        machine: &mut Machine<'_, Self, M, O>,
        codes: Codes<'_, Self>,
    ) -> Result<(), Error> {
        machine.run(codes)
    }
}
