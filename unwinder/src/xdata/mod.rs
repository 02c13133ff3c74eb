//! What ARM64 and ARM share: the `.xdata` record, and the expansion of a packed word into one.

mod codes;
mod packed;
mod record;
mod step;

pub use codes::Codes;
pub use packed::{Expansion, PackedFault, WindowsDifference};
pub use record::{Epilog, Record, Scope};

pub(crate) use step::{saved_pc_kind, unwind};

use crate::bytes::{field, u32_at};
use crate::machine::Machine;
use crate::{Arch, Decoded, Entry, Error, Image, Memory, Observer, RawEntry};

/// [`Arm64`](crate::Arm64) or [`Arm`](crate::Arm). No other type can implement it.
pub trait XdataArch: Layout {}

impl XdataArch for crate::Arm64 {}
impl XdataArch for crate::Arm {}

pub(crate) use layout::Layout;

mod layout {
    use super::*;

    /// The part of [`XdataArch`] that users cannot name.
    pub trait Layout: Arch {
        /// Bytes in the unit of lengths and offsets.
        const UNIT: u32;
        /// The header's lowest bit of the five-bit epilog count; the code words lie above it.
        const EPILOG_COUNT_BIT: u32;
        /// A scope's lowest bit of the code index.
        const SCOPE_INDEX_BIT: u32;
        /// Whether headers have the F bit, and scopes a condition.
        const THUMB: bool;
        /// The number of lr.
        const LR: u8;

        /// The length in bytes of the code that starts with `first`.
        fn code_len(first: u8) -> usize;

        /// Decodes the code that starts with `first`; `value` is all of it, read big-endian.
        fn decode(first: u8, value: u32) -> Self::Code;

        /// Whether the code that starts with `first` ends a run.
        fn is_end(first: u8) -> bool;

        /// The bytes of instructions in the prolog or epilog that `codes` start with.
        fn sequence_size(codes: &[u8], epilog: bool) -> u32;

        /// How many bytes of instructions skipping the code that starts with `first` accounts for.
        fn skipped_size(first: u8) -> u32;

        fn expand(word: u32) -> Result<Expansion<Self>, Error>;

        fn condition_holds(condition: u8, context: &Self::Context) -> bool;

        /// Runs the rest of `codes`, and returns to the caller.
        fn run<M: Memory + ?Sized, O: Observer<Self>>(
            machine: &mut Machine<'_, Self, M, O>,
            codes: Codes<'_, Self>,
        ) -> Result<(), Error>;
    }
}

/// What the second word of an ARM64 or ARM table entry is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum UnwindData {
    /// The RVA of a [`Record`].
    Record(u32),
    /// A word for [`arm64::Packed`](crate::arm64::Packed) or [`arm::Packed`](crate::arm::Packed).
    Packed(u32),
}

impl UnwindData {
    /// Tells the two apart by the flag in `word`.
    ///
    /// # Errors
    /// If the flag is 3.
    #[inline]
    pub fn new(word: u32) -> Result<Self, Error> {
        match word & 3 {
            0 => Ok(Self::Record(word)),
            3 => Err(Error::UnsupportedEntry { word }),
            _ => Ok(Self::Packed(word)),
        }
    }
}

#[inline]
pub(crate) fn raw_entry(bytes: &[u8]) -> Option<RawEntry> {
    Some(RawEntry {
        begin: u32_at(bytes, 0)?,
        end: None,
        unwind_data: u32_at(bytes, 4)?,
    })
}

#[inline]
pub(crate) fn resolve<A: Layout>(image: &Image<'_>, raw: RawEntry) -> Result<Entry, Error> {
    let units = match UnwindData::new(raw.unwind_data)? {
        UnwindData::Record(rva) => field(
            u32_at(image.bytes_at(rva), 0).ok_or(Error::TruncatedRecord { rva })?,
            0,
            18,
        ),
        UnwindData::Packed(word) => field(word, 2, 11),
    };
    let begin = raw.begin & A::CODE_MASK;
    Ok(Entry {
        begin,
        end: begin.saturating_add(units * A::UNIT),
        unwind_data: raw.unwind_data,
    })
}

impl<A: Layout> Codes<'_, A> {
    /// The error for `code`, which these codes yielded, when it cannot be run.
    pub(crate) fn invalid(&self, code: &Decoded<A::Code>) -> Error {
        Error::InvalidCode {
            index: code.index,
            opcode: *self.bytes.get(code.index).unwrap_or(&0),
        }
    }
}
