//! What an unwind step says besides the caller's registers.

use serde::{Deserialize, Serialize};

use crate::Region;

/// How a frame came to stop at its pc.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum PcKind {
    /// The instruction at pc was about to run.
    #[default]
    Interrupted,
    /// A call will return to pc.
    ReturnAddress,
}

/// What a step says besides registers. Whatever is `None` is not judged.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Facts {
    /// Where in its function the frame was.
    pub region: Option<Region>,
    /// The frame's handler; `Some(None)` says that it has none here.
    pub handler: Option<Option<ActiveHandler>>,
    /// The establisher frame.
    pub establisher: Option<u64>,
    /// The kind of the caller's pc.
    pub pc_kind: Option<PcKind>,
}

/// The language handler of a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ActiveHandler {
    /// Its address, with the Thumb bit on ARM.
    pub address: u64,
    /// The address of its data.
    pub data: u64,
    /// It is called in the search pass. Always so on ARM and ARM64.
    pub search: bool,
    /// It is called in the unwind pass. Always so on ARM and ARM64.
    pub unwind: bool,
}
