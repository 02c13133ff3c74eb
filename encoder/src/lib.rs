//! Encodes Windows unwind codes, records and packed words, each part beside its meaning.
//!
//! The generators and `fix` both write their tables with this crate. It never uses `winunwind`, so
//! a misreading of the format here is not repeated by the decoder that reads the result.
//!
//! It exists only to serve the project's other crates, and promises no stable interface.

pub mod arm;
pub mod arm64;
pub mod x64;
pub mod xdata;

use std::borrow::Cow;

use winunwind_model::Described;

/// A value that its field cannot hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{field} is {value}, and {most} is the most")]
pub struct Overflow {
    pub field: &'static str,
    pub value: u32,
    pub most: u32,
}

impl Overflow {
    fn check(field: &'static str, value: u32, most: u32) -> Result<u32, Self> {
        match value <= most {
            true => Ok(value),
            false => Err(Self { field, value, most }),
        }
    }
}

/// Bytes beside their meaning.
pub fn described(bytes: impl Into<Vec<u8>>, meaning: impl Into<Cow<'static, str>>) -> Described {
    Described {
        bytes: bytes.into(),
        meaning: meaning.into(),
    }
}
