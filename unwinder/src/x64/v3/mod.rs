//! Version 3 of x64's unwind data, which APX code needs.
//!
//! It knows r16 to r31 and pushes of two registers, and it lists what each epilog does, so a step
//! reads no code bytes. Microsoft publishes the format as a preview that may still change. The
//! layout here is theirs. How a step uses it is inferred from that layout and from what LLVM
//! emits, since no other unwinder for it is public.
//!
//! ```
//! use winunwind::{Image, x64::v3::Record};
//!
//! // push rbx; sub rsp, 32; nop; add rsp, 32; pop rbx; ret
//! let bytes = [3, 5, 6, 0x22, 1, 0, 0x10, 6, 0, 0, 0, 5, 0, 4, 0x38, 0x1c];
//! let record = Record::parse(&Image::mapped(&bytes), 0)?;
//! let codes: Vec<_> = record.codes().map(|code| code.unwrap().code.to_string()).collect();
//! assert_eq!(codes, ["0x01: ALLOC_SMALL 32", "0x00: PUSH rbx"]);
//! let epilog = record.epilogs(12).next().unwrap();
//! assert_eq!((epilog.start(), epilog.last_instruction()), (6, 5));
//! # Ok::<(), winunwind::Error>(())
//! ```

mod code;
mod epilog;
mod record;
mod step;

pub use code::{Code, Codes, Operation};
pub use epilog::Epilog;
pub use record::{Chain, PayloadFault, Record};

use crate::Image;

const VERSION: u8 = 3;

/// Whether the record at `rva` has version 3, and so is a [`Record`] and no
/// [`x64::Record`](super::Record).
#[inline]
pub fn is_at(image: &Image<'_>, rva: u32) -> bool {
    (image.bytes_at(rva).first()).is_some_and(|first| first & 7 == VERSION)
}
