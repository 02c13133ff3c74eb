//! Bounds-checked reads from untrusted bytes, and bit fields.

#[inline]
pub(crate) fn array_at<const N: usize>(bytes: &[u8], offset: usize) -> Option<[u8; N]> {
    bytes.get(offset..)?.first_chunk().copied()
}

#[inline]
pub(crate) fn u16_at(bytes: &[u8], offset: usize) -> Option<u16> {
    array_at(bytes, offset).map(u16::from_le_bytes)
}

#[inline]
pub(crate) fn u32_at(bytes: &[u8], offset: usize) -> Option<u32> {
    array_at(bytes, offset).map(u32::from_le_bytes)
}

/// The `width` bits of `word` that start at bit `low`.
#[inline]
pub(crate) const fn field(word: u32, low: u32, width: u32) -> u32 {
    (word >> low) % (1 << width)
}

#[inline]
pub(crate) const fn bit(word: u32, position: u32) -> bool {
    field(word, position, 1) == 1
}
