//! ARM (Thumb-2): its registers, and decoders for its unwind codes and packed words.

mod code;
mod context;
mod display;
mod frames;
mod packed;
mod step;

pub use code::{Code, Width};
pub use context::Context;
pub use packed::Packed;

use crate::arch::Format;
use crate::machine::Machine;
use crate::xdata::{self, Codes, Expansion, Layout};
use crate::{Arm, Entry, Error, Image, Memory, Observer, RawEntry, Step, Tables};

/// An ARM `.xdata` record.
pub type Record<'a> = xdata::Record<'a, Arm>;

impl Format for Arm {
    const MACHINE: u16 = 0x01c4;
    const ENTRY_SIZE: usize = 8;
    const CODE_MASK: u32 = !1;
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

impl Layout for Arm {
    const UNIT: u32 = 2;
    const EPILOG_COUNT_BIT: u32 = 23;
    const SCOPE_INDEX_BIT: u32 = 24;
    const THUMB: bool = true;
    const LR: u8 = 14;

    #[inline(always)]
    fn code_len(first: u8) -> usize {
        match first {
            0x80..=0xbf | 0xe8..=0xef | 0xf5 | 0xf6 => 2,
            0xf7 | 0xf9 => 3,
            0xf8 | 0xfa => 4,
            _ => 1,
        }
    }

    #[inline(always)]
    fn decode(first: u8, value: u32) -> Code {
        Code::decode(first, value)
    }

    #[inline]
    fn is_end(first: u8) -> bool {
        first >= 0xfd
    }

    #[inline]
    fn sequence_size(codes: &[u8], epilog: bool) -> u32 {
        let (mut index, mut size) = (0, 0);
        while let Some(&first) = codes.get(index) {
            if Self::is_end(first) {
                // In an epilog, the end code stands for the final branch.
                return size + if epilog { Self::skipped_size(first) } else { 0 };
            }
            size += Self::skipped_size(first);
            index += Self::code_len(first);
        }
        size
    }

    #[inline]
    fn skipped_size(first: u8) -> u32 {
        match first {
            0xee | 0xf0..=0xf4 | 0xff => 0,
            ..0x80 | 0xc0..=0xd7 | 0xec | 0xed | 0xf7 | 0xf8 | 0xfb | 0xfd => 2,
            _ => 4,
        }
    }

    #[inline]
    fn expand(word: u32) -> Result<Expansion<Self>, Error> {
        Ok(Packed::new(word).expand())
    }

    #[inline]
    fn condition_holds(condition: u8, context: &Context) -> bool {
        context.meets(condition)
    }

    #[inline]
    fn run<M: Memory + ?Sized, O: Observer<Self>>(
        machine: &mut Machine<'_, Self, M, O>,
        codes: Codes<'_, Self>,
    ) -> Result<(), Error> {
        machine.run(codes)
    }
}
