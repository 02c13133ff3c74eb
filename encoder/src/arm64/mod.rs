//! ARM64 unwind data.

pub mod code;
pub mod packed;

use crate::xdata::Format;

pub const FORMAT: Format = Format {
    unit: 4,
    count_bit: 22,
    index_bit: 22,
    end_c: Some(code::end_c),
    end: code::end,
    padding: 0xE3,
};
