//! Copies of objects, libraries and images with other table entries.
//!
//! A copy is the old file with something added: no section, symbol or relocation changes its
//! number, so nothing that refers to one has to be understood. Only the dead entries leave.

mod bytes;
pub(super) mod image;
pub(super) mod library;
pub(super) mod object;

use std::ops::Range;

use winunwind_model::Described;

use super::entry::EncodedEntry;
use crate::binary::range_at;

/// What changes in one module's table.
pub(super) struct Patch<'a> {
    /// Each old entry that starts here goes. In order, and disjoint.
    pub cleared: Vec<Range<u32>>,
    pub added: Vec<&'a EncodedEntry>,
}

impl Patch<'_> {
    fn removes(&self, start: u32) -> bool {
        range_at(&self.cleared, start).is_some()
    }
}

/// Why no copy can be made.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum WriteError {
    #[error("the file is cut off or corrupt: {0}")]
    Damaged(&'static str),
    #[error("its headers have no room for two more sections; fix its objects instead")]
    NoRoomForSections,
    #[error("it would have too many sections; build it with /bigobj or -Wa,-mbig-obj")]
    TooManySections,
    #[error("it would be larger than its format allows")]
    TooLarge,
    #[error("an ARM64X or ARM64EC image cannot be rewritten; fix its objects instead")]
    Hybrid,
    #[error("a thin library only names its members; fix those instead")]
    Thin,
    #[error("only libraries in Microsoft's or GNU's format can be rewritten")]
    LibraryFormat,
}

type Written<T> = Result<T, WriteError>;

fn flatten(parts: &[Described]) -> impl Iterator<Item = u8> {
    parts.iter().flat_map(|part| part.bytes.iter().copied())
}
