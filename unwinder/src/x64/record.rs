use core::ops::Range;

use super::{CHAIN_LIMIT, Codes, Operation, parse_entry};
use crate::bytes::u32_at;
use crate::{Entry, Error, Handler, Image};

pub(super) const HEADER_SIZE: usize = 4;

/// An `UNWIND_INFO` record of version 1 or 2. [Version 3](super::v3) has another layout.
///
/// ```
/// use winunwind::{Image, x64::Record};
///
/// // push rbx; sub rsp, 32
/// let bytes = [0x01, 0x05, 0x02, 0x00, 0x05, 0x32, 0x01, 0x30];
/// let record = Record::parse(&Image::mapped(&bytes), 0)?;
/// assert_eq!(record.prolog_size(), 5);
/// let codes: Vec<_> = record.codes().map(|code| code.unwrap().code.to_string()).collect();
/// assert_eq!(codes, ["0x05: ALLOC_SMALL 32", "0x01: PUSH_NONVOL rbx"]);
/// # Ok::<(), winunwind::Error>(())
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Record<'a> {
    rva: u32,
    header: [u8; HEADER_SIZE],
    /// From the first slot to the end of the image's run.
    rest: &'a [u8],
}

impl<'a> Record<'a> {
    /// The flag of a handler for the search pass, `UNW_FLAG_EHANDLER`.
    pub const EHANDLER: u8 = 1;
    /// The flag of a handler for the unwind pass, `UNW_FLAG_UHANDLER`.
    pub const UHANDLER: u8 = 2;
    /// The flag of a record that continues in its parent, `UNW_FLAG_CHAININFO`.
    pub const CHAININFO: u8 = 4;

    /// Reads the record at `rva`.
    ///
    /// # Errors
    /// If its version is not 1 or 2, or its header or slots are cut off.
    #[inline]
    pub fn parse(image: &Image<'a>, rva: u32) -> Result<Self, Error> {
        let cut_off = Error::TruncatedRecord { rva };
        let (&header, rest) = image.bytes_at(rva).split_first_chunk().ok_or(cut_off)?;
        let record = Self { rva, header, rest };
        // The version comes first: version 3 gives the slot count another meaning.
        match record.version() {
            1 | 2 if rest.len() < 2 * usize::from(record.slot_count()) => Err(cut_off),
            1 | 2 => Ok(record),
            version => Err(Error::UnsupportedVersion { rva, version }),
        }
    }

    /// Where the record is.
    #[inline]
    pub fn rva(&self) -> u32 {
        self.rva
    }

    /// 1 or 2.
    #[inline]
    pub fn version(&self) -> u8 {
        self.header[0] & 7
    }

    /// The five flag bits.
    #[inline]
    pub fn flags(&self) -> u8 {
        self.header[0] >> 3
    }

    /// Whether the record has a parent.
    #[inline]
    pub fn is_chained(&self) -> bool {
        self.flags() & Self::CHAININFO != 0
    }

    /// `SizeOfProlog`, in bytes.
    #[inline]
    pub fn prolog_size(&self) -> u8 {
        self.header[1]
    }

    /// `CountOfCodes`: the number of two-byte slots.
    #[inline]
    pub fn slot_count(&self) -> u8 {
        self.header[2]
    }

    /// The number of the frame register, if there is one.
    #[inline]
    pub fn frame_register(&self) -> Option<u8> {
        Some(self.header[3] & 15).filter(|&number| number != 0)
    }

    /// How many bytes above the fixed allocation's base the frame register points.
    #[inline]
    pub fn frame_offset(&self) -> u8 {
        self.header[3] & 0xf0
    }

    /// The bytes of the slots.
    #[inline]
    pub fn code_bytes(&self) -> &'a [u8] {
        self.rest
            .get(..2 * usize::from(self.slot_count()))
            .unwrap_or_default()
    }

    /// The codes in array order, version 2's epilog codes included.
    #[inline]
    pub fn codes(&self) -> Codes<'a> {
        Codes::new(self)
    }

    /// The record's length in bytes, without the handler's data.
    pub fn size(&self) -> usize {
        let trailer = match (self.is_chained(), self.has_handler()) {
            (true, _) => 12,
            (false, true) => 4,
            (false, false) => 0,
        };
        HEADER_SIZE + self.trailer_index() + trailer
    }

    /// The entry that a chained record continues in.
    ///
    /// # Errors
    /// If it is cut off.
    #[inline]
    pub fn parent(&self) -> Result<Option<Entry>, Error> {
        if !self.is_chained() {
            return Ok(None);
        }
        let parent = self.rest.get(self.trailer_index()..).and_then(parse_entry);
        parent
            .map(Some)
            .ok_or(Error::TruncatedRecord { rva: self.rva })
    }

    /// The record's own handler. A chained record has none, whatever its flags say.
    ///
    /// # Errors
    /// If its RVA is cut off.
    #[inline]
    pub fn handler(&self) -> Result<Option<Handler>, Error> {
        if self.is_chained() || !self.has_handler() {
            return Ok(None);
        }
        let rva = u32_at(self.rest, self.trailer_index());
        Ok(Some(Handler {
            rva: rva.ok_or(Error::TruncatedRecord { rva: self.rva })?,
            data_rva: self.rva.wrapping_add(self.size() as u32),
            on_search: self.flags() & Self::EHANDLER != 0,
            on_unwind: self.flags() & Self::UHANDLER != 0,
        }))
    }

    /// The RVAs of the epilogs that a version 2 record lists, for an entry that ends at `end`.
    ///
    /// Each range runs from the first pop to the first byte of the final instruction.
    pub fn epilogs(&self, end: u32) -> impl Iterator<Item = Range<u32>> + use<'a> {
        let mut operations = self
            .codes()
            .map_while(|code| Some(code.ok()?.code.operation));
        let (size, at_end) = match operations.next() {
            Some(Operation::EpilogSize { size, at_end }) => (u16::from(size), at_end),
            _ => (0, false),
        };
        let others = operations.map_while(move |operation| match operation {
            Operation::EpilogStart { distance } if size != 0 && distance != 0 => Some(distance),
            _ => None,
        });
        at_end
            .then_some(size)
            .into_iter()
            .chain(others)
            .map(move |distance| {
                let start = end.wrapping_sub(distance.into());
                start..start.wrapping_add(size.into())
            })
    }

    #[inline]
    fn has_handler(&self) -> bool {
        self.flags() & (Self::EHANDLER | Self::UHANDLER) != 0
    }

    #[inline]
    fn trailer_index(&self) -> usize {
        2 * usize::from(self.slot_count()).next_multiple_of(2)
    }
}

/// A place in a chain of records, which starts at a table entry and ends at the primary entry.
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
    #[inline]
    pub fn new(image: Image<'a>, entry: Entry) -> Result<Self, Error> {
        Ok(Self {
            image,
            entry,
            record: Record::parse(&image, entry.unwind_data)?,
            links: 0,
        })
    }

    /// The entry at this place.
    #[inline]
    pub fn entry(&self) -> Entry {
        self.entry
    }

    /// Its record.
    #[inline]
    pub fn record(&self) -> Record<'a> {
        self.record
    }

    /// Moves to the parent, or returns `false` at the primary entry.
    ///
    /// # Errors
    /// If the parent cannot be read or has version 3, or [`CHAIN_LIMIT`] links were followed
    /// already.
    #[inline]
    pub fn advance(&mut self) -> Result<bool, Error> {
        let Some(parent) = self.record.parent()? else {
            return Ok(false);
        };
        if self.links == CHAIN_LIMIT {
            return Err(Error::ChainTooLong {
                rva: self.record.rva,
            });
        }
        self.record =
            Record::parse(&self.image, parent.unwind_data).map_err(|error| match error {
                Error::UnsupportedVersion { version: 3, .. } => Error::MixedChain {
                    rva: self.record.rva,
                },
                _ => error,
            })?;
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
