//! ARM (Thumb-2) unwind data.

pub mod code;
pub mod packed;

use crate::xdata::Format;

pub const FORMAT: Format = Format {
    unit: 2,
    count_bit: 23,
    index_bit: 24,
    end_c: None,
    end: code::end,
    padding: 0xFB,
};
