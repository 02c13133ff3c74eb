use core::fmt;

pub(crate) const SECTION_HEADER_SIZE: usize = 40;

type SectionHeader = [u8; SECTION_HEADER_SIZE];

/// A run of an image's bytes, such as a section.
#[derive(Clone, Copy, Debug)]
pub struct Segment<'a> {
    /// The offset of the first byte from the image's base.
    pub rva: u32,
    /// The bytes.
    pub bytes: &'a [u8],
}

impl<'a> Segment<'a> {
    /// The bytes from `rva` on, if there are any.
    #[inline]
    pub(crate) fn bytes_at(&self, rva: u32) -> Option<&'a [u8]> {
        let offset = rva.checked_sub(self.rva)?;
        self.bytes
            .get(offset as usize..)
            .filter(|rest| !rest.is_empty())
    }
}

/// Your own store of an image's bytes, for [`Image::from_source`].
pub trait ImageSource: Sync {
    /// The bytes from `rva` to the end of the run that holds it, or none.
    ///
    /// A record or an epilog that crosses the end of the slice counts as cut off.
    fn bytes_at(&self, rva: u32) -> &[u8];
}

/// The bytes of an image by RVA: its unwind records and, on x64, its code.
///
/// ```
/// use winunwind::{Image, Segment};
///
/// let sections = [Segment { rva: 0x1000, bytes: &[0x90, 0xc3] }];
/// let image = Image::from_segments(&sections);
/// assert_eq!(image.bytes_at(0x1001), [0xc3]);
/// assert!(image.bytes_at(0x2000).is_empty());
/// ```
#[derive(Clone, Copy)]
pub struct Image<'a>(Source<'a>);

#[derive(Clone, Copy)]
enum Source<'a> {
    Mapped(&'a [u8]),
    Segments(&'a [Segment<'a>]),
    File(&'a [u8], &'a [SectionHeader]),
    Custom(&'a dyn ImageSource),
}

impl<'a> Image<'a> {
    /// An image as it lies in memory: an RVA is an index into `bytes`.
    pub const fn mapped(bytes: &'a [u8]) -> Self {
        Self(Source::Mapped(bytes))
    }

    /// An image in pieces. Where they overlap, the first wins.
    pub const fn from_segments(segments: &'a [Segment<'a>]) -> Self {
        Self(Source::Segments(segments))
    }

    /// An image whose bytes `source` finds.
    pub const fn from_source(source: &'a dyn ImageSource) -> Self {
        Self(Source::Custom(source))
    }

    pub(crate) const fn file(bytes: &'a [u8], sections: &'a [SectionHeader]) -> Self {
        Self(Source::File(bytes, sections))
    }

    /// The bytes from `rva` to the end of the run that holds it; empty if none does.
    #[inline]
    pub fn bytes_at(&self, rva: u32) -> &'a [u8] {
        match self.0 {
            Source::Mapped(bytes) => bytes.get(rva as usize..),
            Source::Segments(segments) => segments.iter().find_map(|part| part.bytes_at(rva)),
            Source::File(file, sections) => sections
                .iter()
                .find_map(|header| section_bytes(file, header, rva)),
            Source::Custom(source) => Some(source.bytes_at(rva)),
        }
        .unwrap_or_default()
    }

    /// The bytes from `offset` on in the image's file; empty if it does not come from one.
    pub(crate) fn file_bytes_at(&self, offset: u32) -> &'a [u8] {
        match self.0 {
            Source::File(file, _) => file.get(offset as usize..).unwrap_or_default(),
            _ => &[],
        }
    }

    /// Brings the byte at `rva` into the cache, where finding it takes no search.
    #[inline]
    pub(crate) fn touch(&self, rva: u32) {
        if let Source::Mapped(bytes) = self.0 {
            core::hint::black_box(bytes.get(rva as usize).copied());
        }
    }
}

/// The bytes of a section from `rva` on, as far as `file` has them.
#[inline]
fn section_bytes<'a>(file: &'a [u8], header: &SectionHeader, rva: u32) -> Option<&'a [u8]> {
    let [virtual_size, start, file_size, file_offset] =
        [2, 3, 4, 5].map(|word| u32::from_le_bytes(header.as_chunks().0[word]));
    // What follows the virtual size in the file is padding. Some linkers leave that size 0.
    let size = if virtual_size == 0 {
        file_size
    } else {
        file_size.min(virtual_size)
    };
    let offset = rva.wrapping_sub(start);
    if offset >= size {
        return None;
    }
    let section = file.get(file_offset as usize..)?;
    section.get(offset as usize..section.len().min(size as usize))
}

impl fmt::Debug for Image<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Image").finish_non_exhaustive()
    }
}
