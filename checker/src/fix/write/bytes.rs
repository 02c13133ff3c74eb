//! Little-endian fields of a file that is being rewritten. None is trusted to be there.

use super::{WriteError, Written};

const CUT_OFF: WriteError = WriteError::Damaged("a header points outside it");

pub(super) fn slice(file: &[u8], at: usize, length: usize) -> Written<&[u8]> {
    file.get(at..)
        .and_then(|rest| rest.get(..length))
        .ok_or(CUT_OFF)
}

fn array<const N: usize>(file: &[u8], at: usize) -> Written<[u8; N]> {
    file.get(at..)
        .and_then(|rest| rest.first_chunk().copied())
        .ok_or(CUT_OFF)
}

pub(super) fn half(file: &[u8], at: usize) -> Written<u16> {
    array(file, at).map(u16::from_le_bytes)
}

pub(super) fn word(file: &[u8], at: usize) -> Written<u32> {
    array(file, at).map(u32::from_le_bytes)
}

/// A word that is a size or a file offset.
pub(super) fn size(file: &[u8], at: usize) -> Written<usize> {
    word(file, at).map(|word| word as usize)
}

pub(super) fn put(file: &mut [u8], at: usize, value: &[u8]) -> Written<()> {
    let field = file
        .get_mut(at..)
        .and_then(|rest| rest.get_mut(..value.len()));
    field
        .map(|field| field.copy_from_slice(value))
        .ok_or(CUT_OFF)
}

pub(super) fn put_size(file: &mut [u8], at: usize, value: usize) -> Written<()> {
    put(file, at, &narrow(value)?.to_le_bytes())
}

pub(super) fn narrow(value: usize) -> Written<u32> {
    u32::try_from(value).map_err(|_| WriteError::TooLarge)
}

/// Adds `distance` to the file offset at `at`, if that is `from` or more. Zero is no offset.
pub(super) fn shift(file: &mut [u8], at: usize, from: usize, distance: usize) -> Written<()> {
    match size(file, at)? {
        offset if offset >= from.max(1) => put_size(file, at, offset + distance),
        _ => Ok(()),
    }
}

/// The fields of a section header, which objects and images share.
pub(super) mod section {
    pub const SIZE: usize = 40;
    pub const VIRTUAL_SIZE: usize = 8;
    pub const ADDRESS: usize = 12;
    pub const DATA_SIZE: usize = 16;
    pub const DATA: usize = 20;
    pub const RELOCATIONS: usize = 24;
    pub const LINES: usize = 28;
    pub const RELOCATION_COUNT: usize = 32;
    pub const FLAGS: usize = 36;
    /// Initialised data that can be read.
    pub const READ_ONLY_DATA: u32 = 0x4000_0040;
}
