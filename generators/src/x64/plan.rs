//! What an x64 function should be like. Every field is a wish: where two cannot both hold,
//! [`FramePlan::reconciled`] gives one of them up, so any value makes a valid function.

use winunwind_model::Register;

use crate::handler::HandlerPlan;

/// A function, in the order of its code. The default is one that only returns.
#[derive(Clone, Debug, Default)]
pub(super) struct FramePlan {
    pub version2: bool,
    pub entry: Entry,
    /// The prolog starts with `pushfq`.
    pub pushes_flags: bool,
    pub pushes: Vec<u8>,
    /// The first push has a REX prefix that it does not need.
    pub hot_patchable: bool,
    /// How many `push rax` follow the pushes, each an allocation with a code of its own.
    pub spills: u32,
    pub allocation: Allocation,
    pub frame_register: Option<FrameRegister>,
    /// Stores into the home area go through a copy of rsp.
    pub homes_through_rax: bool,
    pub saves: Vec<Save>,
    pub obsolete: Option<Obsolete>,
    pub early_exit: Option<EarlyExit>,
    /// The prolog goes on after its last code, to this size if it is not longer already.
    pub prolog_size: Option<u32>,
    pub calls: bool,
    pub near_misses: Vec<NearMiss>,
    /// An unchained part that restates the frame, as GCC's `.cold` parts do.
    pub cold_part: Option<Exit>,
    /// Exits that a branch skips.
    pub exits: Vec<Exit>,
    /// The allocation lies in a chained fragment, after a primary of pushes alone.
    pub chains_allocation: bool,
    /// Control passes through each of them in turn.
    pub fragments: Vec<Fragment>,
    pub last_exit: Exit,
    /// Version 1: the last epilog goes on in a new fragment, after so many of its pops.
    pub split_last_exit: Option<u8>,
    /// Version 2: padding puts the entry's end this far from its first epilog.
    pub epilog_distance: u32,
    /// Version 2: an epilog at the entry's end gets a slot like any other.
    pub spells_out_last_epilog: bool,
    pub handler: Option<HandlerPlan>,
}

/// How the function is entered.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Entry {
    #[default]
    Call,
    Interrupt,
    InterruptWithErrorCode,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Allocation {
    /// It grows to hold the saves, and to align a call.
    pub size: u32,
    /// The code takes at least this many slots.
    pub slots: u8,
    /// `add rsp, -size`, as GCC writes it.
    pub adds: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct FrameRegister {
    pub register: u8,
    pub offset: u32,
    /// The info nibble of `SET_FPREG`, which means nothing.
    pub info: u8,
    /// It is set straight after its own push, and the other pushes follow.
    pub before_pushes: bool,
    /// A second allocation, after it is set.
    pub later_allocation: u32,
    pub dynamic: Dynamic,
}

/// How the body moves rsp.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Dynamic {
    #[default]
    Constant,
    Aligned,
    Probed,
}

/// A register that is saved by a store.
#[derive(Clone, Copy, Debug)]
pub(super) struct Save {
    pub register: Register,
    /// From the frame base. The save moves on if the place is taken.
    pub offset: u32,
    /// It goes into the home area, where the offset only picks the slot.
    pub home: bool,
    /// The far code, even where the near one would do.
    pub far: bool,
}

/// A version 1 code that Windows steps over.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Obsolete {
    SaveXmm,
    SaveXmmFar,
}

/// An exit inside the prolog's range.
#[derive(Clone, Copy, Debug)]
pub(super) struct EarlyExit {
    /// It comes before the frame, and not between the frame and the late saves.
    pub frameless: bool,
    pub exit: Exit,
}

/// Body code that a careless matcher takes for an epilog.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum NearMiss {
    ShortJumps,
    NearJumps,
    /// `jmp rax`, as a switch has it.
    Dispatch,
    /// `jmp r10`: a REX prefix, but no W.
    DispatchWithRex,
    /// Pops and releases that no return follows. They need a frame register.
    Pops,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Exit {
    pub release: Release,
    /// The W, R and X bits of REX prefixes that need none of them. With `None`, the shortest pops.
    pub spare_rex: Option<u8>,
    pub bnd: bool,
    pub ending: Ending,
    /// A tail call goes to a function with a table entry, and not to a leaf.
    pub target_has_entry: bool,
    /// A tail call goes through one of r8 to r15.
    pub high_register: bool,
}

/// The instruction that gives up the frame. Windows matches only the first four, and `Pop`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Release {
    #[default]
    Add,
    AddImm32,
    Lea,
    LeaDisp32,
    Pop,
    /// `pop rcx` in its `8F` encoding.
    LongPop,
    SubNegative,
    LeaFromRsp,
    /// `lea rsp` from a register that is not the frame register.
    LeaFromOther,
    Mov,
    Leave,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Ending {
    #[default]
    Ret,
    RepRet,
    RetImm16,
    Jump,
    /// A short or near jump to the first byte after the function.
    ShortJumpPastEnd,
    NearJumpPastEnd,
    JumpToOwnStart,
    JumpThroughRip,
    RexJumpThroughRip,
    RexJumpToRegister,
    /// Through memory, with this ModRM mod field.
    RexJumpThroughMemory(u8),
    /// `jmp reg` with no REX.W, which only version 2 can describe.
    PlainJumpToRegister,
}

/// A part of the function with a table entry of its own.
#[derive(Clone, Debug, Default)]
pub(super) struct Fragment {
    pub position: Position,
    pub link: Link,
    pub saves: Vec<Save>,
    /// It jumps to its own first byte once.
    pub loops: bool,
    pub calls: bool,
    pub exit: Option<Exit>,
    /// Control comes back to the part before it, with the later saves undone.
    pub comes_back: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Position {
    /// Control falls into it.
    #[default]
    Touching,
    Above,
    Below,
}

/// How a fragment's entry refers to the part before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Link {
    #[default]
    Child,
    /// Chained to that part's parent, with that part's saves restated at offset 0.
    Sibling,
    /// An indirect entry that takes this many hops.
    Indirect(u8),
}
