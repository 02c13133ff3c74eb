use core::fmt;

use crate::{Entry, RegisterSet};

/// The part of its function that a pc is in, as Windows sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Region {
    /// The frame is being built.
    Prolog,
    /// The frame is whole.
    Body,
    /// The frame is being taken down.
    Epilog,
    /// No table entry covers the pc.
    Leaf,
}

impl fmt::Display for Region {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Prolog => "prolog",
            Self::Body => "body",
            Self::Epilog => "epilog",
            Self::Leaf => "leaf",
        })
    }
}

/// A function's exception handler.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Handler {
    /// The handler's RVA as stored, so with the Thumb bit on ARM.
    pub rva: u32,
    /// The RVA of its data, whose length and format only the handler knows.
    pub data_rva: u32,
    /// Whether it is called in the search pass. Always so on ARM64 and ARM.
    pub on_search: bool,
    /// Whether it is called in the unwind pass. Always so on ARM64 and ARM.
    pub on_unwind: bool,
}

/// What a step learned about the frame that it unwound.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Step {
    /// Where in its function the pc was.
    pub region: Region,
    /// The address that the RVAs here count from; 0 for a leaf.
    pub image_base: u64,
    /// The table entry that covers the pc; `None` for a leaf.
    pub entry: Option<Entry>,
    /// The handler that is active at the pc.
    pub handler: Option<Handler>,
    /// The address by which handlers know this frame.
    ///
    /// On x64 it is the base of the fixed allocation, and is dependable only in the body. On ARM64
    /// and ARM it is the stack pointer after the step.
    pub establisher_frame: u64,
    /// The registers that were loaded from memory; [`Slots`](crate::Slots) tells from where.
    ///
    /// A value that was computed or copied is not among them: the stack pointer as a rule, and
    /// the pc that ARM64 and ARM take from lr.
    pub restored: RegisterSet,
    /// x64: the code bytes were missing, so the step assumed that the pc was in no epilog.
    pub assumed_body: bool,
}

impl Step {
    /// The address of the handler.
    pub fn handler_address(&self) -> Option<u64> {
        Some(self.image_base.wrapping_add(self.handler?.rva.into()))
    }

    /// The address of the handler's data.
    pub fn handler_data_address(&self) -> Option<u64> {
        Some(self.image_base.wrapping_add(self.handler?.data_rva.into()))
    }

    #[inline]
    pub(crate) fn leaf(establisher_frame: u64, restored: RegisterSet) -> Self {
        Self {
            region: Region::Leaf,
            image_base: 0,
            entry: None,
            handler: None,
            establisher_frame,
            restored,
            assumed_body: false,
        }
    }
}
