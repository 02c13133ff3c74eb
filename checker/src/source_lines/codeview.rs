//! CodeView's line tables, in the `.debug$S` sections of an object. The layouts are those of
//! `cvinfo.h` in Microsoft's microsoft-pdb repository. The one library that reads them builds C.

use std::iter::from_fn;

use object::{Bytes, LittleEndian as LE, U32};

use super::{
    files::{Checksum, RecordedFile},
    search::LineSearch,
};

/// `CV_SIGNATURE_C13`, with which a section starts.
const SIGNATURE: u32 = 4;
/// Kinds of subsection.
const LINES: u32 = 0xF2;
const STRINGS: u32 = 0xF3;
const FILES: u32 = 0xF4;
/// Kinds of checksum.
const MD5: u8 = 1;
const SHA256: u8 = 3;
/// The other bits of a row's second word say where its statement ends.
const LINE_MASK: u32 = 0xFF_FFFF;

/// The offsets of code in `sections` must have been replaced by RVAs.
pub(super) fn search(sections: &[Vec<u8>], search: &mut LineSearch) {
    let of_kind = |wanted| {
        let all = sections.iter().flat_map(|section| subsections(section));
        all.filter_map(move |(kind, contents)| (kind == wanted).then_some(contents))
    };
    // Each COMDAT function has a section of lines, and all share one list of files.
    let Some((files, strings)) = of_kind(FILES).next().zip(of_kind(STRINGS).next()) else {
        return;
    };
    for lines in of_kind(LINES) {
        search_function(lines, &|offset| file_at(files, strings, offset), search);
    }
}

fn word(bytes: &mut Bytes<'_>) -> Option<u32> {
    Some(bytes.read::<U32<LE>>().ok()?.get(LE))
}

/// Each one's kind and contents, as far as they are whole.
fn subsections(section: &[u8]) -> impl Iterator<Item = (u32, Bytes<'_>)> {
    let mut rest = Bytes(section);
    let is_known = word(&mut rest) == Some(SIGNATURE);
    from_fn(move || {
        let kind = word(&mut rest).filter(|_| is_known)?;
        let size = word(&mut rest)? as usize;
        let contents = rest.read_bytes(size).ok()?;
        // The last one may lack its padding.
        let _ = rest.skip(size.next_multiple_of(4) - size);
        Some((kind, contents))
    })
}

/// A header, and then a block of rows for each run of code from one file.
fn search_function(
    mut rest: Bytes<'_>,
    file_at: &dyn Fn(u32) -> Option<RecordedFile>,
    search: &mut LineSearch,
) -> Option<()> {
    const BLOCK_HEADER_SIZE: u32 = 12;
    let (start, _section_and_flags, size) = (word(&mut rest)?, word(&mut rest)?, word(&mut rest)?);
    let end = start.checked_add(size)?;
    while let Some(file) = word(&mut rest) {
        let (count, block_size) = (word(&mut rest)?, word(&mut rest)?);
        let block_size = block_size.checked_sub(BLOCK_HEADER_SIZE)?;
        let mut block = rest.read_bytes(block_size as usize).ok()?;
        for _ in 0..count {
            let (offset, line) = (word(&mut block)?, word(&mut block)? & LINE_MASK);
            search.offer(start.checked_add(offset)?..end, line, || file_at(file));
        }
    }
    Some(())
}

fn file_at(mut files: Bytes<'_>, strings: Bytes<'_>, offset: u32) -> Option<RecordedFile> {
    files.skip(offset as usize).ok()?;
    let name = strings.read_string_at(word(&mut files)? as usize).ok()?;
    let &[size, kind] = files.read::<[u8; 2]>().ok()?;
    let bytes = files.read_bytes(size.into()).ok()?.0;
    let checksum = match kind {
        MD5 => bytes.try_into().ok().map(Checksum::Md5),
        SHA256 => bytes.try_into().ok().map(Checksum::Sha256),
        _ => None,
    };
    RecordedFile::new(b"", name, checksum)
}
