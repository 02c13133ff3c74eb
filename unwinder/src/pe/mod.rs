//! Finds the function tables in a PE image, and what identifies its build.
//!
//! ```no_run
//! use winunwind::{Module, ModuleMap, Unwinder, X64, pe::Pe};
//!
//! let file = std::fs::read("kernel32.dll")?;
//! let modules = [Module::from_pe(&Pe::from_file(&file)?.loaded_at(0x7ffc_1234_0000))?];
//! let unwinder = Unwinder::new(ModuleMap::<X64>::new(&modules)?);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod identity;

pub use identity::{CodeView, DebugId};

use core::fmt;

use crate::bytes::{array_at, u16_at, u32_at};
use crate::image::SECTION_HEADER_SIZE;
use crate::{Arch, Arm64, Image, Table, X64, arch::Format};

const EXCEPTION_DIRECTORY: usize = 3;
const LOAD_CONFIG_DIRECTORY: usize = 10;
/// Where the 64-bit load configuration points to a hybrid image's metadata.
const CHPE_METADATA_POINTER: usize = 0xc8;
/// Where that metadata has the RVA and the length of the code map.
const CHPE_CODE_MAP: usize = 4;
/// Where it has the RVA and the size of the other architecture's table.
const CHPE_EXTRA_TABLE: usize = 0x40;

/// Why a PE image, or a table in it, could not be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum PeError {
    /// The bytes lack the `MZ` or the `PE` signature.
    NotPe,
    /// The bytes end inside the headers.
    TruncatedHeaders,
    /// The optional header is neither PE32 nor PE32+.
    UnknownMagic {
        /// Its first field.
        magic: u16,
    },
    /// The image has no code of the architecture that was asked for.
    OtherMachine {
        /// The machine in its header.
        machine: u16,
    },
    /// A table, or the metadata that leads to it, lies outside the bytes in whole or in part.
    TruncatedData {
        /// Where it starts.
        rva: u32,
    },
    /// The pointer to a hybrid image's metadata points outside the image.
    BadMetadataPointer {
        /// The pointer.
        address: u64,
    },
}

impl fmt::Display for PeError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::NotPe => f.write_str("not a PE image"),
            Self::TruncatedHeaders => f.write_str("the PE headers are cut off"),
            Self::UnknownMagic { magic } => write!(f, "unknown optional header magic {magic:#x}"),
            Self::OtherMachine { machine } => write!(f, "the image is for machine {machine:#06x}"),
            Self::TruncatedData { rva } => {
                write!(f, "the data at RVA {rva:#x} is missing or cut off")
            }
            Self::BadMetadataPointer { address } => {
                write!(
                    f,
                    "the hybrid metadata at {address:#x} is outside the image"
                )
            }
        }
    }
}

impl core::error::Error for PeError {}

/// The kind of code in a range of an ARM64X or ARM64EC image.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum CodeKind {
    /// ARM64 code, in the [`Arm64`] table.
    Arm64,
    /// ARM64EC code, in the [`Arm64`] table too.
    Arm64Ec,
    /// x64 code, in the [`X64`] table.
    X64,
}

/// A hybrid image's ranges of code. The low two bits of each start are its kind.
#[derive(Clone, Copy)]
pub(crate) struct CodeMap<'a>(&'a [[u8; 8]]);

impl CodeMap<'_> {
    pub(crate) const EMPTY: Self = Self(&[]);

    #[inline]
    pub(crate) fn kind_at(self, rva: u32) -> Option<CodeKind> {
        let mut ranges = self.0.iter().map(split);
        let (start, _) = ranges.find(|&(start, length)| rva.wrapping_sub(start & !3) < length)?;
        let kinds = [CodeKind::Arm64, CodeKind::Arm64Ec, CodeKind::X64];
        kinds.get(start as usize % 4).copied()
    }
}

fn can_be_hybrid(machine: u16) -> bool {
    [X64::MACHINE, Arm64::MACHINE].contains(&machine)
}

/// The headers of a PE image: an `.exe`, `.dll`, `.sys` or `.efi`.
#[derive(Clone, Copy, Debug)]
pub struct Pe<'a> {
    image: Image<'a>,
    machine: u16,
    is_64_bit: bool,
    preferred_base: u64,
    base: u64,
    size: u32,
    timestamp: u32,
    directories: &'a [[u8; 8]],
}

impl<'a> Pe<'a> {
    /// Reads an image as it lies in a file.
    ///
    /// # Errors
    /// If `bytes` do not start with whole PE headers.
    pub fn from_file(bytes: &'a [u8]) -> Result<Self, PeError> {
        let (pe, sections) = Self::parse(bytes)?;
        let cut_off = PeError::TruncatedHeaders;
        let sections = bytes.get(sections).ok_or(cut_off)?.as_chunks().0;
        Ok(Self {
            image: Image::file(bytes, sections),
            ..pe
        })
    }

    /// Reads an image as the loader has mapped it.
    ///
    /// # Errors
    /// If `bytes` do not start with whole PE headers.
    pub fn from_mapped(bytes: &'a [u8]) -> Result<Self, PeError> {
        Ok(Self::parse(bytes)?.0)
    }

    /// Reads a mapped image that comes in several ranges, as a dump holds it: for example
    /// [`Image::from_segments`]. The range at RVA 0 has the headers.
    ///
    /// Join ranges that touch, since a table or a record that is split between two is cut off.
    ///
    /// # Errors
    /// If `image` does not start with whole PE headers.
    pub fn from_image(image: Image<'a>) -> Result<Self, PeError> {
        let (pe, _) = Self::parse(image.bytes_at(0))?;
        Ok(Self { image, ..pe })
    }

    /// Says where the image was loaded. The default is the base in its header.
    #[must_use]
    pub const fn loaded_at(mut self, base: u64) -> Self {
        self.base = base;
        self
    }

    /// The machine in the header: 0x8664 for x64 and ARM64EC, 0xAA64 for ARM64 and ARM64X, and
    /// 0x01C4 for ARM.
    pub const fn machine(&self) -> u16 {
        self.machine
    }

    /// The address at which the image is loaded.
    pub const fn base(&self) -> u64 {
        self.base
    }

    /// The size of the loaded image in bytes.
    pub const fn size(&self) -> u32 {
        self.size
    }

    /// The header's `TimeDateStamp`. With the [size](Self::size), it is what a dump's list of
    /// modules and a symbol server know the file by. A reproducible build has a hash here.
    pub const fn timestamp(&self) -> u32 {
        self.timestamp
    }

    /// The image's bytes by RVA.
    pub const fn image(&self) -> Image<'a> {
        self.image
    }

    /// The table for the image's code of architecture `A`; an empty one if it has no entries.
    ///
    /// An ARM64X or ARM64EC image has both an [`Arm64`] and an [`X64`] table.
    ///
    /// # Errors
    /// If the image has no such code, or the table is cut off.
    pub fn table<A: Arch>(&self) -> Result<Table<'a, A>, PeError> {
        let entries = if A::MACHINE == self.machine {
            self.own_entries()?
        } else if can_be_hybrid(A::MACHINE)
            && let Some(extra) = self.extra_entries()?
        {
            extra
        } else {
            return Err(PeError::OtherMachine {
                machine: self.machine,
            });
        };
        Ok(Table::new(self.base, entries, self.image))
    }

    /// The kind of code at `rva` in an ARM64X or ARM64EC image, which says what table to use.
    ///
    /// It is `None` outside the code, and in other images.
    ///
    /// # Errors
    /// If the image's map of its code is cut off.
    pub fn code_kind(&self, rva: u32) -> Result<Option<CodeKind>, PeError> {
        Ok(self.code_map()?.kind_at(rva))
    }

    /// The table of the architecture that the header names.
    pub(crate) fn own_entries(&self) -> Result<&'a [u8], PeError> {
        let (rva, size) = self.directory(EXCEPTION_DIRECTORY);
        self.data(rva, size as usize)
    }

    /// The table of a hybrid image's other architecture.
    pub(crate) fn extra_entries(&self) -> Result<Option<&'a [u8]>, PeError> {
        if !can_be_hybrid(self.machine) {
            return Ok(None);
        }
        let table = self.hybrid_field(CHPE_EXTRA_TABLE)?;
        (table.map(|(rva, size)| self.data(rva, size as usize))).transpose()
    }

    pub(crate) fn code_map(&self) -> Result<CodeMap<'a>, PeError> {
        let (rva, count) = self.hybrid_field(CHPE_CODE_MAP)?.unwrap_or_default();
        let ranges = self.data(rva, (count as usize).saturating_mul(8))?;
        Ok(CodeMap(ranges.as_chunks().0))
    }

    /// The headers of a mapped image, and where its section table is.
    fn parse(bytes: &'a [u8]) -> Result<(Self, core::ops::Range<usize>), PeError> {
        let cut_off = PeError::TruncatedHeaders;
        if !bytes.starts_with(b"MZ") {
            return Err(PeError::NotPe);
        }
        let start = u32_at(bytes, 0x3c).ok_or(cut_off)? as usize;
        let (header, rest) = bytes
            .get(start..)
            .and_then(|rest| rest.split_at_checked(24))
            .ok_or(cut_off)?;
        if !header.starts_with(b"PE\0\0") {
            return Err(PeError::NotPe);
        }
        let header_field = |offset| u16_at(header, offset).ok_or(cut_off);
        let optional = rest.get(..header_field(20)?.into()).ok_or(cut_off)?;
        let (is_64_bit, base, directories) = match u16_at(optional, 0).ok_or(cut_off)? {
            0x10b => (false, u32_at(optional, 28).map(u64::from), 96),
            0x20b => (true, array_at(optional, 24).map(u64::from_le_bytes), 112),
            magic => return Err(PeError::UnknownMagic { magic }),
        };
        let count = u32_at(optional, directories - 4).ok_or(cut_off)? as usize;
        let directories = optional[directories..].as_chunks().0;
        let base = base.ok_or(cut_off)?;
        let pe = Self {
            image: Image::mapped(bytes),
            machine: header_field(4)?,
            is_64_bit,
            preferred_base: base,
            base,
            size: u32_at(optional, 56).ok_or(cut_off)?,
            timestamp: u32_at(header, 8).ok_or(cut_off)?,
            directories: directories.get(..count).unwrap_or(directories),
        };
        let sections = start + header.len() + optional.len();
        let sections_size = SECTION_HEADER_SIZE * usize::from(header_field(6)?);
        Ok((pe, sections..sections + sections_size))
    }

    /// The RVA and the size of a data directory.
    fn directory(&self, index: usize) -> (u32, u32) {
        self.directories.get(index).map(split).unwrap_or_default()
    }

    /// The `size` bytes at `rva`. An RVA of 0 stands for none.
    fn data(&self, rva: u32, size: usize) -> Result<&'a [u8], PeError> {
        let size = if rva == 0 { 0 } else { size };
        self.image
            .bytes_at(rva)
            .get(..size)
            .ok_or(PeError::TruncatedData { rva })
    }

    /// The two words at `offset` in the hybrid metadata, if the image has any.
    fn hybrid_field(&self, offset: usize) -> Result<Option<(u32, u32)>, PeError> {
        let Some(address) = self.hybrid_metadata()? else {
            return Ok(None);
        };
        // In a mapped image the loader has relocated the pointer.
        let rva = [self.preferred_base, self.base]
            .into_iter()
            .map(|base| address.wrapping_sub(base))
            .find(|&rva| rva < self.size.into())
            .ok_or(PeError::BadMetadataPointer { address })? as u32;
        let words = array_at(self.image.bytes_at(rva), offset);
        Ok(Some(split(&words.ok_or(PeError::TruncatedData { rva })?)))
    }

    fn hybrid_metadata(&self) -> Result<Option<u64>, PeError> {
        let (rva, _) = self.directory(LOAD_CONFIG_DIRECTORY);
        // The structure's first field, not the directory, has its true size.
        let needed = CHPE_METADATA_POINTER + 8;
        if !self.is_64_bit || u32_at(self.data(rva, 4)?, 0).unwrap_or(0) < needed as u32 {
            return Ok(None);
        }
        let pointer = array_at(self.data(rva, needed)?, CHPE_METADATA_POINTER);
        Ok(pointer
            .map(u64::from_le_bytes)
            .filter(|&address| address != 0))
    }
}

/// Two little-endian words.
fn split(bytes: &[u8; 8]) -> (u32, u32) {
    let both = u64::from_le_bytes(*bytes);
    (both as u32, (both >> 32) as u32)
}
