/// The memory of the thread being unwound. Only its stack is read, and what special frames on
/// that stack point to.
///
/// A closure of the same shape as [`read`](Self::read) is a `Memory`, and so is a [`Stack`].
pub trait Memory {
    /// Fills `buffer` from `address`, or returns `false` if any of those bytes is unavailable.
    fn read(&mut self, address: u64, buffer: &mut [u8]) -> bool;
}

impl<F: FnMut(u64, &mut [u8]) -> bool> Memory for F {
    #[inline]
    fn read(&mut self, address: u64, buffer: &mut [u8]) -> bool {
        self(address, buffer)
    }
}

/// A copy of a stack, or of a part of one.
///
/// ```
/// use winunwind::{Memory, Stack};
///
/// let mut stack = Stack::new(0x7000, &[1, 2, 3]);
/// let mut two = [0; 2];
/// assert!(stack.read(0x7001, &mut two));
/// assert_eq!(two, [2, 3]);
/// assert!(!stack.read(0x7002, &mut two));
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Stack<'a> {
    address: u64,
    bytes: &'a [u8],
}

impl<'a> Stack<'a> {
    /// The `bytes` that were copied from `address` upwards.
    pub const fn new(address: u64, bytes: &'a [u8]) -> Self {
        Self { address, bytes }
    }
}

impl Memory for Stack<'_> {
    #[inline]
    fn read(&mut self, address: u64, buffer: &mut [u8]) -> bool {
        usize::try_from(address.wrapping_sub(self.address))
            .ok()
            .and_then(|offset| self.bytes.get(offset..)?.get(..buffer.len()))
            .map(|bytes| buffer.copy_from_slice(bytes))
            .is_some()
    }
}
