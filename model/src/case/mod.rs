//! Case files: one subject in one readable TOML file.
//!
//! ```
//! use winunwind_model::case;
//!
//! let text = r#"
//!     arch = "x64"
//!     [[function]]
//!     hex = "53 5b c3"
//!     unwind = "01 01 01 00  01 30 00 00"
//! "#;
//! let subject = case::parse(text, &mut case::NoAssembler)?;
//! assert_eq!(case::parse(&case::write(&subject), &mut case::NoAssembler)?, subject);
//! # Ok::<(), winunwind_model::text::TextError>(())
//! ```

mod code;
mod read;
mod schema;
mod write;

pub use self::{read::parse, write::write};
use crate::{Arch, Described, text::TextError};

/// The version of the format that [`write()`] writes, and the newest that [`parse`] reads.
pub const FORMAT: u32 = 1;

/// Turns the assembly text of a hand-written case into bytes.
pub trait Assemble {
    /// Assembles one function. It is called again if the functions move.
    fn assemble(&mut self, source: &Source<'_>) -> Result<Assembled, TextError>;
}

/// The text of one function.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Source<'a> {
    /// Its architecture.
    pub arch: Arch,
    /// Where it starts.
    pub rva: u32,
    /// Its lines.
    pub lines: &'a [Line],
    /// The name and RVA of each function in its image.
    pub functions: &'a [(String, u32)],
}

/// A line of assembly text.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Line {
    /// Its number in the file, from 1.
    pub number: usize,
    /// Its text.
    pub text: String,
    /// Its offset in the function, where the case gives one.
    pub offset: Option<u32>,
    /// Its bytes, where the case gives them. The text is then for the reader alone.
    pub bytes: Option<Vec<u8>>,
}

/// One function, assembled.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Assembled {
    /// The offset and the bytes of each line. A label or a comment has no bytes.
    pub lines: Vec<(u32, Vec<u8>)>,
    /// The unwind record, if the text describes one.
    pub record: Option<Vec<Described>>,
}

/// Reads only cases that give all their bytes, as the saved ones do.
#[derive(Clone, Copy, Debug, Default)]
pub struct NoAssembler;

impl Assemble for NoAssembler {
    fn assemble(&mut self, source: &Source<'_>) -> Result<Assembled, TextError> {
        let line = source.lines.iter().find(|line| line.bytes.is_none());
        let number = line.map_or(1, |line| line.number);
        Err(TextError::at(
            number,
            "there is no assembler here; give `hex`",
        ))
    }
}
