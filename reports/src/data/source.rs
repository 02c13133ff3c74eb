//! Where a finding leads: the instruction at fault, and its line of source.

use serde::{Deserialize, Serialize};

use super::is_default;

/// The instruction that has to change, or whose unwind code has to.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Culprit {
    /// Where it is in the image.
    pub rva: u32,
    /// What it does wrong, in a few words that stand under it in a listing.
    pub remark: String,
}

impl Culprit {
    /// The instruction at `rva`.
    pub fn new(rva: u32, remark: impl Into<String>) -> Self {
        let remark = remark.into();
        Self { rva, remark }
    }
}

/// A line of a source file, as debug information names it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Source {
    /// The file: from the current folder if it was found under that, or else as it is recorded.
    pub file: String,
    /// The line, from 1.
    pub line: u32,
    /// That line and its neighbours, if the file was at hand.
    #[serde(default, skip_serializing_if = "is_default")]
    pub excerpt: Vec<SourceLine>,
}

impl Source {
    /// A line whose text is not known.
    pub fn new(file: impl Into<String>, line: u32) -> Self {
        Self {
            file: file.into(),
            line,
            excerpt: Vec::new(),
        }
    }
}

impl std::fmt::Display for Source {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}:{}", self.file, self.line)
    }
}

/// The text of one line of source.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SourceLine {
    /// Its number, from 1.
    pub line: u32,
    /// Its text, with no line end.
    pub text: String,
}

impl SourceLine {
    /// The line with this number.
    pub fn new(line: u32, text: impl Into<String>) -> Self {
        let text = text.into();
        Self { line, text }
    }
}
