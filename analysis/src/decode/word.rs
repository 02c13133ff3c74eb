//! The bit fields of an ARM64 or Thumb instruction.

#[derive(Clone, Copy)]
pub(super) struct Word(pub u32);

impl Word {
    #[inline]
    pub fn field(self, low: u32, width: u32) -> u32 {
        self.0 >> low & ((1 << width) - 1)
    }

    #[inline]
    pub fn unsigned(self, low: u32, width: u32) -> i64 {
        self.field(low, width).into()
    }

    #[inline]
    pub fn signed(self, low: u32, width: u32) -> i64 {
        i64::from((self.0 << (32 - low - width)) as i32 >> (32 - width))
    }

    #[inline]
    pub fn bit(self, bit: u32) -> bool {
        self.field(bit, 1) == 1
    }

    #[inline]
    pub fn matches(self, mask: u32, value: u32) -> bool {
        self.0 & mask == value
    }
}

/// `Some` if an encoding is allocated, so that `?` refuses the others.
#[inline]
pub(super) fn require(is_allocated: bool) -> Option<()> {
    is_allocated.then_some(())
}
