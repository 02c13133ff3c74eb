//! Finding a case's file, and reading it.

mod assemble;
mod dialect;
mod keystone;

pub(crate) use winunwind_judge::files::{locate, read_text};
use winunwind_model::{Subject, case};

/// Reads the text of a case, and assembles what it gives as assembly.
pub(crate) fn parse(text: &str) -> Result<Subject, String> {
    case::parse(text, &mut assemble::Keystone).map_err(|error| error.to_string())
}
