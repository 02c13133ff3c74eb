use core::marker::PhantomData;

use super::{Codes, XdataArch};
use crate::bytes::{bit, field, u32_at};
use crate::{Error, Handler, Image};

/// The condition of an epilog that always runs.
const ALWAYS: u8 = 0xe;

/// An epilog scope as it is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Scope {
    /// The epilog's offset from the entry's start, in bytes.
    pub start: u32,
    /// The byte index of its first code.
    pub index: usize,
    /// ARM's condition code; 14, "always", on ARM64.
    pub condition: u8,
    /// The reserved bits, which should be 0.
    pub reserved: u8,
}

/// An epilog as an unwinder sees it, whether a scope or the E bit describes it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Epilog {
    /// Its offset from the entry's start, in bytes. It is negative if the E bit describes an
    /// epilog that is longer than the entry.
    pub start: i32,
    /// Its length in bytes, which may reach past the entry's end.
    pub size: u32,
    /// The byte index of its first code.
    pub index: usize,
    /// ARM's condition code; 14, "always", on ARM64.
    pub condition: u8,
}

/// An ARM64 or ARM `.xdata` record, or the [`Expansion`](super::Expansion) of a packed word.
///
/// ```
/// use winunwind::{Image, arm64::Record};
///
/// let bytes = [0x3d, 0, 0x40, 0x10, 0x38, 0, 0, 1, 0xe1, 0x91, 0x22, 0xe4, 0xe1, 0x91, 0x22, 0xe4];
/// let record = Record::parse(&Image::mapped(&bytes), 0)?;
/// assert_eq!((record.function_length(), record.prolog_size()), (244, 12));
/// let epilog = record.epilogs().next().unwrap();
/// assert_eq!((epilog.start, epilog.size), (224, 16));
/// let names: Vec<_> = record.codes(epilog.index).map(|code| code.unwrap().code.name()).collect();
/// assert_eq!(names, ["set_fp", "save_fplr_x", "save_r19r20_x", "end"]);
/// # Ok::<(), winunwind::Error>(())
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Record<'a, A> {
    pub(super) rva: Option<u32>,
    pub(super) function_length: u32,
    pub(super) is_fragment: bool,
    pub(super) has_handler: bool,
    pub(super) extension: Option<u32>,
    pub(super) single_epilog: Option<u16>,
    pub(super) scopes: &'a [[u8; 4]],
    pub(super) codes: &'a [u8],
    /// What follows the codes.
    pub(super) trailer: &'a [u8],
    pub(super) arch: PhantomData<A>,
}

impl<'a, A: XdataArch> Record<'a, A> {
    /// Reads the record at `rva`.
    ///
    /// # Errors
    /// If its version is not 0, or it is cut off before the end of its codes.
    #[inline]
    pub fn parse(image: &Image<'a>, rva: u32) -> Result<Self, Error> {
        let cut_off = Error::TruncatedRecord { rva };
        let mut rest = image.bytes_at(rva);
        let mut take = |len: usize| rest.split_off(..len).ok_or(cut_off);
        let header = u32_at(take(4)?, 0).ok_or(cut_off)?;
        if let version @ 1.. = field(header, 18, 2) as u8 {
            return Err(Error::UnsupportedVersion { rva, version });
        }
        let counts = header >> A::EPILOG_COUNT_BIT;
        let extension = if counts == 0 {
            u32_at(take(4)?, 0)
        } else {
            None
        };
        let (epilog_count, code_words) = match extension {
            Some(word) => (field(word, 0, 16), field(word, 16, 8)),
            None => (field(counts, 0, 5), counts >> 5),
        };
        let single_epilog = bit(header, 21).then_some(epilog_count as u16);
        let scope_count = if single_epilog.is_some() {
            0
        } else {
            epilog_count
        };
        let scopes = take(4 * scope_count as usize)?.as_chunks().0;
        let codes = take(4 * code_words as usize)?;
        Ok(Self {
            rva: Some(rva),
            function_length: field(header, 0, 18) * A::UNIT,
            is_fragment: A::THUMB && bit(header, 22),
            has_handler: bit(header, 20),
            extension,
            single_epilog,
            scopes,
            codes,
            trailer: rest,
            arch: PhantomData,
        })
    }

    /// Where the record is; `None` for an expansion.
    pub fn rva(&self) -> Option<u32> {
        self.rva
    }

    /// The length of the entry's code in bytes.
    pub fn function_length(&self) -> u32 {
        self.function_length
    }

    /// Whether the prolog lies outside the entry: ARM's F bit, or a packed word's flag 2.
    pub fn is_fragment(&self) -> bool {
        self.is_fragment
    }

    /// The extension word, if there is one.
    pub fn extension(&self) -> Option<u32> {
        self.extension
    }

    /// With the E bit, the byte index of the codes of the one epilog.
    pub fn single_epilog_index(&self) -> Option<usize> {
        self.single_epilog.map(usize::from)
    }

    /// The epilog scopes. There are none with the E bit.
    #[inline]
    pub fn scopes(&self) -> impl ExactSizeIterator<Item = Scope> + use<'a, A> {
        self.scopes.iter().map(|&bytes| {
            let word = u32::from_le_bytes(bytes);
            Scope {
                start: field(word, 0, 18) * A::UNIT,
                index: (word >> A::SCOPE_INDEX_BIT) as usize,
                condition: if A::THUMB {
                    field(word, 20, 4) as u8
                } else {
                    ALWAYS
                },
                reserved: field(word, 18, if A::THUMB { 2 } else { 4 }) as u8,
            }
        })
    }

    /// Every epilog, with its size worked out.
    pub fn epilogs(&self) -> impl Iterator<Item = Epilog> + use<'a, A> {
        let record = *self;
        let scoped = self.scopes().map(move |scope| record.scoped_epilog(scope));
        self.final_epilog().into_iter().chain(scoped)
    }

    /// The length in bytes of the part of the prolog that is in this entry.
    #[inline]
    pub fn prolog_size(&self) -> u32 {
        if self.is_fragment {
            0
        } else {
            A::sequence_size(self.codes, false)
        }
    }

    /// The code array, padding included.
    pub fn code_bytes(&self) -> &'a [u8] {
        self.codes
    }

    /// The sequence of codes that starts at byte `index`. The prolog's starts at 0.
    #[inline]
    pub fn codes(&self, index: usize) -> Codes<'a, A> {
        Codes {
            record: self.rva,
            array_position: self.array_position(),
            bytes: self.codes,
            index,
            arch: PhantomData,
        }
    }

    /// The record's length in bytes, without the handler's data.
    #[inline]
    pub fn size(&self) -> usize {
        self.array_position() + self.codes.len() + if self.has_handler { 4 } else { 0 }
    }

    /// The handler, if the X bit is set.
    ///
    /// # Errors
    /// If its RVA is cut off.
    #[inline]
    pub fn handler(&self) -> Result<Option<Handler>, Error> {
        let Some(rva) = self.rva.filter(|_| self.has_handler) else {
            return Ok(None);
        };
        Ok(Some(Handler {
            rva: u32_at(self.trailer, 0).ok_or(Error::TruncatedRecord { rva })?,
            data_rva: rva.wrapping_add(self.size() as u32),
            on_search: true,
            on_unwind: true,
        }))
    }

    #[inline]
    pub(super) fn final_epilog(&self) -> Option<Epilog> {
        let index = self.single_epilog_index()?;
        let size = self.epilog_size(index);
        let start = self.function_length as i32 - size as i32;
        Some(Epilog {
            start,
            size,
            index,
            condition: ALWAYS,
        })
    }

    #[inline]
    pub(super) fn scoped_epilog(&self, scope: Scope) -> Epilog {
        let Scope {
            start,
            index,
            condition,
            ..
        } = scope;
        Epilog {
            start: start as i32,
            size: self.epilog_size(index),
            index,
            condition,
        }
    }

    #[inline]
    fn epilog_size(&self, index: usize) -> u32 {
        A::sequence_size(self.codes.get(index..).unwrap_or_default(), true)
    }

    #[inline]
    fn array_position(&self) -> usize {
        match self.rva {
            Some(_) => 4 * (1 + usize::from(self.extension.is_some()) + self.scopes.len()),
            None => 0,
        }
    }
}
