use core::marker::PhantomData;

use super::Layout;
use crate::{Decoded, Error};

/// A sequence of ARM64 or ARM unwind codes.
///
/// It ends after the end code, at the end of the array, or after an error. It goes on past
/// ARM64's `end_c`.
#[derive(Clone, Debug)]
pub struct Codes<'a, A> {
    pub(super) record: Option<u32>,
    /// Where the array starts in the record.
    pub(super) array_position: usize,
    pub(super) bytes: &'a [u8],
    pub(super) index: usize,
    pub(super) arch: PhantomData<A>,
}

impl<A: Layout> Codes<'_, A> {
    /// The first byte of the next code.
    #[inline]
    pub(super) fn peek(&self) -> Option<u8> {
        self.bytes.get(self.index).copied()
    }
}

impl<A: Layout> Iterator for Codes<'_, A> {
    type Item = Result<Decoded<A::Code>, Error>;

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        let (index, opcode) = (self.index, self.peek()?);
        let len = A::code_len(opcode);
        let Some(bytes) = self.bytes.get(index..index + len) else {
            self.index = self.bytes.len();
            return Some(Err(Error::TruncatedCode { index, opcode }));
        };
        self.index = if A::is_end(opcode) {
            self.bytes.len()
        } else {
            index + len
        };
        let value = match *bytes {
            [a] => [0, 0, 0, a],
            [a, b] => [0, 0, a, b],
            [a, b, c] => [0, a, b, c],
            _ => bytes.first_chunk().copied().unwrap_or_default(),
        };
        Some(Ok(Decoded {
            code: A::decode(opcode, u32::from_be_bytes(value)),
            record: self.record,
            position: self.array_position + index,
            index,
            len,
        }))
    }
}
