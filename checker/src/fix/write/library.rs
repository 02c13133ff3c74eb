//! Replaces members of a static library, and keeps its indexes pointing at them.

use std::{collections::BTreeMap, ops::Range};

use object::read::archive::{ArchiveFile, ArchiveKind};

use super::{WriteError, Written, bytes};

const HEADER_SIZE: usize = 60;
/// Where a member's header has its size, in decimal.
const SIZE_FIELD: Range<usize> = 48..58;
const DAMAGED: WriteError = WriteError::Damaged("its members or its index cannot be read");

pub(in crate::fix) struct Member<'a> {
    pub name: &'a [u8],
    pub data: &'a [u8],
    /// Where `data` lies in the library.
    pub offset: usize,
}

pub(in crate::fix) fn members(library: &[u8]) -> Written<Vec<Member<'_>>> {
    let archive = ArchiveFile::parse(library).map_err(|_| DAMAGED)?;
    if archive.is_thin() {
        return Err(WriteError::Thin);
    }
    let members = archive.members().map(|member| {
        let member = member.ok()?;
        let offset = member.file_range().0.try_into().ok()?;
        Some(Member {
            name: member.name(),
            data: member.data(library).ok()?,
            offset,
        })
    });
    members.collect::<Option<_>>().ok_or(DAMAGED)
}

/// `replaced` has the new bytes of members, by [`Member::offset`].
pub(in crate::fix) fn write(
    library: &[u8],
    replaced: &BTreeMap<usize, Vec<u8>>,
) -> Written<Vec<u8>> {
    use ArchiveKind::{Coff, Gnu, Gnu64, Unknown};
    if !matches!(
        ArchiveFile::parse(library).map_err(|_| DAMAGED)?.kind(),
        Coff | Gnu | Gnu64 | Unknown
    ) {
        return Err(WriteError::LibraryFormat);
    }
    let mut out = bytes::slice(library, 0, object::archive::MAGIC.len())?.to_vec();
    let (mut moved, mut indexes, mut at) = (BTreeMap::new(), Vec::new(), out.len());
    while at < library.len() {
        let header = bytes::slice(library, at, HEADER_SIZE)?;
        let size = str::from_utf8(&header[SIZE_FIELD])
            .ok()
            .and_then(|it| it.trim().parse().ok());
        let old = bytes::slice(library, at + HEADER_SIZE, size.ok_or(DAMAGED)?)?;
        let new = replaced.get(&(at + HEADER_SIZE)).map_or(old, |new| new);
        moved.insert(at as u64, out.len() as u64);
        out.extend(&header[..SIZE_FIELD.start]);
        out.extend(format!("{:<10}", bytes::narrow(new.len())?).as_bytes());
        out.extend(&header[SIZE_FIELD.end..]);
        match header[..16].trim_ascii_end() {
            b"/" if indexes.is_empty() => indexes.push((out.len(), Index::BigEndian(4))),
            b"/" => indexes.push((out.len(), Index::Microsoft)),
            b"/SYM64/" => indexes.push((out.len(), Index::BigEndian(8))),
            _ => {}
        }
        out.extend(new);
        out.resize(out.len().next_multiple_of(2), b'\n');
        at = (at + HEADER_SIZE + old.len()).next_multiple_of(2);
    }
    bytes::narrow(out.len())?;
    for (start, index) in indexes {
        let count = index.read(&out, start)?;
        for number in 1..=count {
            let field = start + number as usize * index.width();
            let new = *moved.get(&index.read(&out, field)?).ok_or(DAMAGED)?;
            index.write(&mut out, field, new)?;
        }
    }
    Ok(out)
}

/// Each kind of index starts with a count, and that many offsets of members.
#[derive(Clone, Copy)]
enum Index {
    BigEndian(usize),
    Microsoft,
}

impl Index {
    fn width(self) -> usize {
        match self {
            Self::BigEndian(width) => width,
            Self::Microsoft => 4,
        }
    }

    fn read(self, file: &[u8], at: usize) -> Written<u64> {
        let field = bytes::slice(file, at, self.width())?;
        match self {
            Self::BigEndian(_) => Ok(field
                .iter()
                .fold(0, |sum, &byte| sum << 8 | u64::from(byte))),
            Self::Microsoft => bytes::word(field, 0).map(u64::from),
        }
    }

    fn write(self, file: &mut [u8], at: usize, value: u64) -> Written<()> {
        match self {
            Self::BigEndian(width) => bytes::put(file, at, &value.to_be_bytes()[8 - width..]),
            Self::Microsoft => bytes::put(file, at, &value.to_le_bytes()[..4]),
        }
    }
}
