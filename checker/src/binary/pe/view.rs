//! Reads a mapped image by RVA, as Windows does: no list has to lie in the section of its head.

use std::ops::Range;

use object::{
    LittleEndian as LE, pe,
    read::pe::{DataDirectories, ImageNtHeaders, ImageOptionalHeader},
};
use winunwind_model::Arch;

use crate::binary::fields;

/// Far longer than any name that a linker writes.
const LONGEST_NAME: usize = 64 << 10;

/// A mapped image with its headers. Each read gives `None` outside it.
#[derive(Clone, Copy)]
pub struct View<'a> {
    pub bytes: &'a [u8],
    pub arch: Arch,
    /// The address that its pointers count from.
    pub base: u64,
    pub entry_point: u32,
    directories: DataDirectories<'a>,
}

impl<'a> View<'a> {
    /// Takes the pointers in `bytes` for not yet relocated.
    pub fn new(bytes: &'a [u8], arch: Arch) -> Option<Self> {
        match arch.pointer_size() {
            8 => Self::parse::<pe::ImageNtHeaders64>(bytes, arch),
            _ => Self::parse::<pe::ImageNtHeaders32>(bytes, arch),
        }
    }

    fn parse<Pe: ImageNtHeaders>(bytes: &'a [u8], arch: Arch) -> Option<Self> {
        let mut offset = pe::ImageDosHeader::parse(bytes)
            .ok()?
            .e_lfanew
            .get(LE)
            .into();
        let (headers, directories) = Pe::parse(bytes, &mut offset).ok()?;
        Some(Self {
            bytes,
            arch,
            base: headers.optional_header().image_base(),
            entry_point: headers.optional_header().address_of_entry_point(),
            directories,
        })
    }

    pub fn directory(&self, index: usize) -> Range<u32> {
        let directory = self.directories.get(index);
        let (start, size) = directory.map_or((0, 0), |found| found.address_range());
        start..start.saturating_add(size)
    }

    /// Where a directory starts. Windows ignores the size of most.
    pub fn directory_start(&self, index: usize) -> Option<u32> {
        Some(self.directory(index).start).filter(|&start| start != 0)
    }

    pub fn pointer_size(&self) -> u32 {
        self.arch.pointer_size() as u32
    }

    pub fn get<const N: usize>(&self, record: u32, offset: u32) -> Option<[u8; N]> {
        fields::get(self.bytes, record.checked_add(offset)?)
    }

    pub fn half(&self, record: u32, offset: u32) -> Option<u16> {
        self.get(record, offset).map(u16::from_le_bytes)
    }

    pub fn word(&self, record: u32, offset: u32) -> Option<u32> {
        self.get(record, offset).map(u32::from_le_bytes)
    }

    /// A field as wide as a pointer.
    pub fn native_word(&self, record: u32, offset: u32) -> Option<u64> {
        match self.pointer_size() {
            8 => self.get(record, offset).map(u64::from_le_bytes),
            _ => self.word(record, offset).map(u64::from),
        }
    }

    /// The RVA that a pointer leads to, unless it is null or leaves the image.
    pub fn pointer(&self, record: u32, offset: u32) -> Option<u32> {
        let address = self.native_word(record, offset).filter(|&it| it != 0)?;
        let rva = address.checked_sub(self.base)?;
        (rva < self.bytes.len() as u64).then_some(rva as u32)
    }

    /// The string at `rva`, without its final zero.
    pub fn string(&self, rva: u32) -> Option<&'a [u8]> {
        let rest = self.bytes.get(rva as usize..).filter(|_| rva != 0)?;
        let rest = &rest[..rest.len().min(LONGEST_NAME)];
        Some(std::ffi::CStr::from_bytes_until_nul(rest).ok()?.to_bytes())
    }

    /// Where `count` rows of `size` bytes lie, if the image holds them all.
    pub fn extent(&self, start: u32, count: u32, size: u32) -> Option<Range<u32>> {
        let end = start.checked_add(count.checked_mul(size)?)?;
        (end as usize <= self.bytes.len()).then_some(start..end)
    }

    /// The RVA of each of those rows; none if the image does not hold them all.
    pub fn rows(&self, start: u32, count: u32, size: u32) -> impl Iterator<Item = u32> + use<> {
        let extent = self.extent(start, count, size).unwrap_or_default();
        extent.step_by(size.max(1) as usize)
    }

    /// The RVA of each row of a list that something in it ends.
    pub fn rows_from(&self, start: u32, size: u32) -> impl Iterator<Item = u32> + use<> {
        (start..self.bytes.len() as u32).step_by(size as usize)
    }
}
