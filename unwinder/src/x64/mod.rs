//! x64: its registers, and decoders for `UNWIND_INFO` and epilogs.

mod code;
mod context;
mod epilog;
mod record;
mod step;
pub mod v3;

pub use code::{Code, Codes, Operation};
pub use context::Context;
pub use epilog::EpilogInstruction;
pub use record::{Chain, Record};

use crate::arch::Format;
use crate::bytes::u32_at;
use crate::machine::Machine;
use crate::{Entry, Error, Image, Memory, Observer, RawEntry, Step, Tables, X64};

/// The most links that Windows follows in a chain of records.
pub const CHAIN_LIMIT: usize = 32;

/// The names of the integer registers that every processor has, by number.
pub const REGISTER_NAMES: [&str; 16] = [
    "rax", "rcx", "rdx", "rbx", "rsp", "rbp", "rsi", "rdi", "r8", "r9", "r10", "r11", "r12", "r13",
    "r14", "r15",
];

fn register_name(number: u8) -> impl core::fmt::Display {
    core::fmt::from_fn(move |f| match REGISTER_NAMES.get(usize::from(number)) {
        Some(name) => f.write_str(name),
        None if number < 32 => write!(f, "r{number}"),
        None => f.write_str("?"),
    })
}

#[inline]
fn parse_entry(bytes: &[u8]) -> Option<Entry> {
    Some(Entry {
        begin: u32_at(bytes, 0)?,
        end: u32_at(bytes, 4)?,
        unwind_data: u32_at(bytes, 8)?,
    })
}

#[cold]
fn follow_indirection(image: &Image<'_>, mut unwind_data: u32) -> Result<Entry, Error> {
    for _ in 0..CHAIN_LIMIT {
        let rva = unwind_data - 1;
        let entry = parse_entry(image.bytes_at(rva)).ok_or(Error::TruncatedRecord { rva })?;
        unwind_data = entry.unwind_data;
        if unwind_data.is_multiple_of(2) {
            return Ok(entry);
        }
    }
    Err(Error::ChainTooLong {
        rva: unwind_data - 1,
    })
}

impl Format for X64 {
    const MACHINE: u16 = 0x8664;
    const ENTRY_SIZE: usize = 12;
    const CODE_MASK: u32 = !0;
    const CALL_MOVES_SP: bool = true;

    #[inline]
    fn prefetch(image: &Image<'_>, rva: u32) {
        image.touch(rva);
    }

    #[inline]
    fn raw_entry(bytes: &[u8]) -> Option<RawEntry> {
        let Entry {
            begin,
            end,
            unwind_data,
        } = parse_entry(bytes)?;
        Some(RawEntry {
            begin,
            end: Some(end),
            unwind_data,
        })
    }

    #[inline]
    fn resolve(image: &Image<'_>, raw: RawEntry) -> Result<Entry, Error> {
        let RawEntry {
            begin,
            end,
            unwind_data,
        } = raw;
        if unwind_data.is_multiple_of(2) {
            Ok(Entry {
                begin,
                end: end.unwrap_or(begin),
                unwind_data,
            })
        } else {
            follow_indirection(image, unwind_data)
        }
    }

    #[inline]
    fn step<T: Tables<Arch = Self>, M: Memory + ?Sized, O: Observer<Self>>(
        tables: &T,
        machine: &mut Machine<'_, Self, M, O>,
    ) -> Result<Step, Error> {
        machine.unwind(tables)
    }

    fn retry<T: Tables<Arch = Self>, M: Memory + ?Sized, O: Observer<Self>>(
        error: Error,
        tables: &T,
        machine: &mut Machine<'_, Self, M, O>,
    ) -> Result<Step, Error> {
        match tables.find(machine.context.rip)? {
            Some(function) => machine.unwind_version3(function),
            None => Err(error),
        }
    }
}
