//! Where a check stops short of a proof: what it could not settle, what it took on trust, and the
//! code that it did not judge.

use serde::{Deserialize, Serialize};
use winunwind_model::Arch;

use super::is_default;

/// Why one function is not proved, or one thing that its verdict assumes.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Caveat {
    /// The binary or case that the function is in.
    pub file: String,
    /// The architecture.
    pub arch: Arch,
    /// Where the function starts in its image.
    #[serde(default, skip_serializing_if = "is_default")]
    pub rva: Option<u32>,
    /// The function.
    pub function: String,
    /// A short phrase with no address or name in it, since summaries count by it.
    pub reason: String,
    /// The instruction that it is about, in bytes from the start of the function.
    #[serde(default, skip_serializing_if = "is_default")]
    pub offset: Option<u32>,
    /// What the reason leaves out, such as the callee or the registers.
    #[serde(default, skip_serializing_if = "is_default")]
    pub detail: String,
    /// For a function of an image that is not proved, what a baseline may know it by in place of a
    /// name.
    #[serde(default, skip_serializing_if = "is_default")]
    pub fingerprint: String,
}

impl Caveat {
    /// A caveat about a function as a whole.
    pub fn new(
        file: impl Into<String>,
        arch: Arch,
        function: impl Into<String>,
        reason: impl ToString,
    ) -> Self {
        Self {
            file: file.into(),
            arch,
            rva: None,
            function: function.into(),
            reason: reason.to_string(),
            offset: None,
            detail: String::new(),
            fingerprint: String::new(),
        }
    }

    /// Equal for the caveats of one function.
    pub(crate) fn function_key(&self) -> (&str, Arch, Option<u32>, &str) {
        (&self.file, self.arch, self.rva, &self.function)
    }

    /// `function+0x1c`, or the function alone.
    pub(crate) fn place(&self) -> String {
        match self.offset {
            Some(offset) => format!("{}+{offset:#x}", self.function),
            None => self.function.clone(),
        }
    }
}

/// Executable bytes that were neither judged nor shown to be data or padding.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[non_exhaustive]
pub struct UnjudgedRange {
    /// The binary or case that they are in.
    pub file: String,
    /// The architecture.
    pub arch: Arch,
    /// Where they start in the image.
    pub rva: u32,
    /// How many they are.
    pub size: u32,
    /// A short phrase, as in [`Bytes::not_reached`](crate::Bytes::not_reached).
    pub reason: String,
    /// Their start as `symbol+0x1c`, where a symbol is known. In an object, no tool shows the RVA.
    #[serde(default, skip_serializing_if = "is_default")]
    pub place: String,
}

impl UnjudgedRange {
    /// The bytes at these RVAs.
    pub fn new(
        file: impl Into<String>,
        arch: Arch,
        rvas: std::ops::Range<u32>,
        reason: impl ToString,
    ) -> Self {
        Self {
            file: file.into(),
            arch,
            rva: rvas.start,
            size: rvas.end.saturating_sub(rvas.start),
            reason: reason.to_string(),
            place: String::new(),
        }
    }
}
