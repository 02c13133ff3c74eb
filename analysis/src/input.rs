//! What the analysis is told about an image. None of it comes from unwind codes, but for
//! [`EntryHint::claimed_frame`], which is never believed in silence, and for
//! [`EntryHint::is_scalable`], which only asks for more states.

use std::{collections::BTreeMap, ops::Range};

use winunwind_model::{Arch, Contract, FrameKind};

/// One architecture's code in one image. Addresses are RVAs without the Thumb bit, and every list
/// of addresses or ranges is in order.
#[derive(Clone)]
pub struct Input<'a> {
    pub arch: Arch,
    /// The address of RVA 0.
    pub base: u64,
    /// The image as it is mapped.
    pub bytes: &'a [u8],
    pub executable: &'a [Range<u32>],
    /// What no code can write.
    pub read_only: &'a [Range<u32>],
    /// The parts of `executable` that follow the ARM64EC convention.
    pub arm64ec: &'a [Range<u32>],
    /// The parts of `executable` that the file itself says are data.
    pub data: &'a [Range<u32>],
    /// Where the file says that functions start.
    pub entry_points: &'a [u32],
    /// Those of `entry_points` that other files may call.
    pub public: &'a [u32],
    /// Code that the file lists as called through a pointer: by a guard table, as a handler, or as
    /// a thunk.
    pub address_taken: Vec<u32>,
    /// Slots that hold a whole address.
    pub pointers: &'a [u32],
    /// Import slots, with the names of their imports.
    pub imports: &'a BTreeMap<u32, String>,
    /// The addresses that imports and undefined symbols were given, outside the image's code.
    pub externals: &'a BTreeMap<u32, String>,
    /// The symbols in `executable`, with their names as the file spells them.
    pub symbols: Vec<(u32, &'a str)>,
    /// How functions and externals differ from ordinary ones, as a case or the user says.
    pub contracts: &'a BTreeMap<u32, Contract>,
    /// Functions that a toolchain's runtime comes back from, though their code shows no return.
    pub resumed: &'a [u32],
    /// Where a case says that code starts which nothing calls.
    pub fragments: &'a [u32],
    /// The table's entries. They are disjoint, and inside `executable`.
    pub entries: Vec<EntryHint>,
    /// The lists that [`EntryHint::pads`] indexes.
    pub pads: Vec<Vec<Pad>>,
    pub profile: Option<Profile>,
}

/// The code under one table entry. It only suggests where code starts and ends.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct EntryHint {
    pub range: Range<u32>,
    /// The start of the entry at which its chain ends: its own, unless it is chained.
    pub primary: u32,
    /// The index of the code that its handler's data names.
    pub pads: Option<usize>,
    /// The interrupted context that its codes say it starts with.
    pub claimed_frame: Option<FrameKind>,
    /// Its codes count in SVE vector lengths, so its function is analysed at each of those.
    pub is_scalable: bool,
}

/// Code that only an exception leads to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pad {
    pub target: u32,
    pub kind: PadKind,
    /// The code whose exceptions lead here. Empty if any state of the function will do.
    pub guarded: Vec<Range<u32>>,
}

/// How the runtime enters a pad.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum PadKind {
    /// The function goes on here, with its own frame.
    Landing,
    /// A funclet that returns the address at which its parent goes on.
    Catch,
    /// A filter, a `__finally` block or a cleanup.
    Funclet,
}

/// The conventions of a toolchain that does not follow the platform's.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Profile {
    /// What the assumption is called in reports.
    pub name: &'static str,
    /// The code that the toolchain made.
    pub code: Vec<Range<u32>>,
    /// What each function there promises, unless it has a contract of its own.
    pub function: Contract,
    /// The funclets that the toolchain's own tables list.
    pub funclets: Vec<u32>,
    /// What each of those promises.
    pub funclet: Contract,
    /// What that code may expect of a callee that is not known.
    pub callee: Contract,
}
