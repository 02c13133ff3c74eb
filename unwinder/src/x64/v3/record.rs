//! The record's header and trailer, the parts of its payload, and chains of records.

use core::fmt;

use super::VERSION;
use super::code::{Codes, Offsets, Pool};
use super::epilog::{Descriptor, Epilog};
use crate::bytes::u32_at;
use crate::x64::record::HEADER_SIZE;
use crate::x64::{self, CHAIN_LIMIT, parse_entry};
use crate::{Entry, Error, Handler, Image};

/// Why the payload of a version 3 record cannot be divided into its parts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum PayloadFault {
    /// The prolog's offsets and the epilog descriptors need more bytes than the header gives.
    TooShort,
    /// The first epilog descriptor has no operations, and none before it to inherit from.
    NothingToInherit,
}

impl fmt::Display for PayloadFault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::TooShort => "it is too short for its offsets and epilog descriptors",
            Self::NothingToInherit => "its first epilog has no operations, and cannot inherit any",
        })
    }
}

/// An `UNWIND_INFO` record of version 3. Its flags are those of
/// [`x64::Record`], and [`LARGE`](Self::LARGE).
#[derive(Clone, Copy, Debug)]
pub struct Record<'a> {
    flags: u8,
    prolog_size: u16,
    prolog_offsets: Offsets<'a>,
    descriptors: &'a [u8],
    pool: Pool<'a>,
    /// From the header to the end of the image's run.
    bytes: &'a [u8],
}

impl<'a> Record<'a> {
    /// The flag of a prolog whose size and offsets have two bytes.
    pub const LARGE: u8 = 8;

    /// Reads the record at `rva`.
    ///
    /// # Errors
    /// If its version is not 3, its header or payload is cut off, or the two do not fit together.
    pub fn parse(image: &Image<'a>, rva: u32) -> Result<Self, Error> {
        let (bytes, cut_off) = (image.bytes_at(rva), Error::TruncatedRecord { rva });
        let (&[first, size_low, words, counts], rest) = bytes.split_first_chunk().ok_or(cut_off)?;
        let (version, flags) = (first & 7, first >> 3);
        if version != VERSION {
            return Err(Error::UnsupportedVersion { rva, version });
        }
        let payload_size = 2 * usize::from(words);
        let mut payload = rest.get(..payload_size).ok_or(cut_off)?;
        let invalid = |fault| Error::InvalidPayload { rva, fault };
        let too_short = invalid(PayloadFault::TooShort);

        let wide = flags & Self::LARGE != 0;
        let size_high = match wide {
            true => *payload.split_off_first().ok_or(too_short)?,
            false => 0,
        };
        let prolog_offsets = Offsets::split_off(&mut payload, counts & 31, wide);
        let prolog_offsets = prolog_offsets.ok_or(too_short)?;
        let descriptors = payload;
        for number in 0..counts >> 5 {
            let descriptor = Descriptor::split_off(&mut payload).ok_or(too_short)?;
            if number == 0 && descriptor.steps.is_none() {
                return Err(invalid(PayloadFault::NothingToInherit));
            }
        }
        Ok(Self {
            flags,
            prolog_size: u16::from_le_bytes([size_low, size_high]),
            prolog_offsets,
            descriptors: (descriptors.get(..descriptors.len() - payload.len())).unwrap_or_default(),
            pool: Pool {
                record: rva,
                position: HEADER_SIZE + payload_size - payload.len(),
                bytes: payload,
            },
            bytes,
        })
    }

    /// Where the record is.
    pub fn rva(&self) -> u32 {
        self.pool.record
    }

    /// The five flag bits.
    pub fn flags(&self) -> u8 {
        self.flags
    }

    /// Whether the record has a parent.
    pub fn is_chained(&self) -> bool {
        self.flags & x64::Record::CHAININFO != 0
    }

    /// The offset of the first instruction after the prolog.
    pub fn prolog_size(&self) -> u16 {
        self.prolog_size
    }

    /// The pool of operations, padding included.
    pub fn code_bytes(&self) -> &'a [u8] {
        self.pool.bytes
    }

    /// The prolog's codes, from its last instruction to its first.
    pub fn codes(&self) -> Codes<'a> {
        Codes {
            pool: self.pool,
            index: 0,
            offsets: self.prolog_offsets,
        }
    }

    /// The epilogs in the order in which they are listed, for an entry of `length` bytes.
    pub fn epilogs(&self, length: u32) -> impl Iterator<Item = Epilog<'a>> + use<'a> {
        Epilog::all(self.descriptors, self.pool, length)
    }

    /// The record's length in bytes, without the handler's data.
    pub fn size(&self) -> usize {
        let trailer = match (self.is_chained(), self.has_handler()) {
            (true, _) => 12,
            (false, true) => 4,
            (false, false) => 0,
        };
        self.trailer_position() + trailer
    }

    /// The entry that a chained record continues in.
    ///
    /// # Errors
    /// If it is cut off.
    pub fn parent(&self) -> Result<Option<Entry>, Error> {
        if !self.is_chained() {
            return Ok(None);
        }
        let trailer = self.bytes.get(self.trailer_position()..);
        let parent = trailer.and_then(parse_entry).ok_or(self.cut_off())?;
        Ok(Some(parent))
    }

    /// The record's own handler. A chained record has none, whatever its flags say.
    ///
    /// # Errors
    /// If its RVA is cut off.
    pub fn handler(&self) -> Result<Option<Handler>, Error> {
        if self.is_chained() || !self.has_handler() {
            return Ok(None);
        }
        Ok(Some(Handler {
            rva: u32_at(self.bytes, self.trailer_position()).ok_or(self.cut_off())?,
            data_rva: self.rva().wrapping_add(self.size() as u32),
            on_search: self.flags & x64::Record::EHANDLER != 0,
            on_unwind: self.flags & x64::Record::UHANDLER != 0,
        }))
    }

    fn has_handler(&self) -> bool {
        self.flags & (x64::Record::EHANDLER + x64::Record::UHANDLER) != 0
    }

    fn trailer_position(&self) -> usize {
        (self.pool.position + self.pool.bytes.len()).next_multiple_of(4)
    }

    fn cut_off(&self) -> Error {
        Error::TruncatedRecord { rva: self.rva() }
    }
}

/// A place in a chain of version 3 records, as [`x64::Chain`] is for the older versions.
#[derive(Clone, Copy, Debug)]
pub struct Chain<'a> {
    image: Image<'a>,
    entry: Entry,
    record: Record<'a>,
    links: usize,
}

impl<'a> Chain<'a> {
    /// Starts at `entry`.
    ///
    /// # Errors
    /// As for [`Record::parse`].
    pub fn new(image: Image<'a>, entry: Entry) -> Result<Self, Error> {
        Ok(Self {
            image,
            entry,
            record: Record::parse(&image, entry.unwind_data)?,
            links: 0,
        })
    }

    /// The entry at this place.
    pub fn entry(&self) -> Entry {
        self.entry
    }

    /// Its record.
    pub fn record(&self) -> Record<'a> {
        self.record
    }

    /// Moves to the parent, or returns `false` at the primary entry.
    ///
    /// # Errors
    /// If the parent cannot be read or has an older version, or [`CHAIN_LIMIT`] links were
    /// followed already.
    pub fn advance(&mut self) -> Result<bool, Error> {
        let Some(parent) = self.record.parent()? else {
            return Ok(false);
        };
        let rva = self.record.rva();
        if self.links == CHAIN_LIMIT {
            return Err(Error::ChainTooLong { rva });
        }
        self.record = match Record::parse(&self.image, parent.unwind_data) {
            Err(Error::UnsupportedVersion { version: 1 | 2, .. }) => {
                return Err(Error::MixedChain { rva });
            }
            record => record?,
        };
        self.entry = parent;
        self.links += 1;
        Ok(true)
    }

    /// The entry at which the chain ends.
    ///
    /// # Errors
    /// As for [`advance`](Self::advance).
    pub fn primary(mut self) -> Result<Entry, Error> {
        while self.advance()? {}
        Ok(self.entry)
    }
}
