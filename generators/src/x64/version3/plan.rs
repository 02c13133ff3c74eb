//! What a function with version 3 records should be like. Every field is a wish: where two cannot
//! both hold, [`FunctionPlan::reconciled`] gives one of them up.

use winunwind_encoder::x64::version3::Style;

use crate::{
    handler::HandlerPlan,
    x64::plan::{Entry, FrameRegister, Position, Save},
};

/// Functions that each call the next.
#[derive(Clone, Debug)]
pub(super) struct CallChain {
    pub functions: Vec<FunctionPlan>,
    /// The last of them calls a function with a version 1 record, if it calls any.
    pub ends_in_version1: bool,
}

/// A function, in the order of its code. The default is one that only returns.
#[derive(Clone, Debug, Default)]
pub(super) struct FunctionPlan {
    pub entry: Entry,
    pub pushes: Vec<Push>,
    /// How many `push rax` follow the pushes, each an allocation with an operation of its own.
    pub spills: u32,
    /// Padding in the prolog puts what follows at this offset, if it does not lie further already.
    pub prolog_padding: u32,
    pub allocation: u32,
    /// 1 keeps allocations from `ALLOC_SMALL`, and 2 from `ALLOC_LARGE` too.
    pub longer_allocations: u8,
    /// Only its register, offset and later allocation count.
    pub frame_register: Option<FrameRegister>,
    /// The body moves rsp, if there is a frame register.
    pub moves_rsp: bool,
    pub saves: Vec<Save>,
    pub calls: bool,
    /// Exits that a branch skips.
    pub exits: Vec<Exit>,
    /// Control passes through each of them in turn.
    pub fragments: Vec<Fragment>,
    pub last_exit: Exit,
    pub handler: Option<HandlerPlan>,
    pub style: Style,
}

/// The push of one register.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Push {
    pub register: u8,
    /// It and the next are one `push2`, if rsp is aligned for that.
    pub paired: bool,
    /// `pushp` or `push2p`.
    pub hinted: bool,
    /// `PUSH2`, even where `PUSH_CONSECUTIVE_2` would do.
    pub spelled_out: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Exit {
    /// The reloads of saves by store belong to the epilog, and not to the body before it.
    pub lists_reloads: bool,
    pub release: Release,
    /// What `push2` pushed is popped one by one.
    pub single_pops: bool,
    /// An instruction with no operation stands ahead of the pops.
    pub interleaves: bool,
    /// Padding puts the pops at this offset in the epilog, if they do not lie further already.
    pub padding: u32,
    pub ending: Ending,
}

/// How an epilog gives up the primary's allocations.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Release {
    /// By additions alone, unless the body has moved rsp.
    #[default]
    Add,
    /// rsp goes from the frame register to the frame base, and an addition follows.
    LeaThenAdd,
    /// One `lea` does both.
    Lea,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Ending {
    #[default]
    Ret,
    Jump,
    /// With no REX.W, which version 1 would need.
    JumpToRegister,
    JumpAbsolute,
}

/// A part of the function with a chained record, which may add to the frame.
#[derive(Clone, Debug, Default)]
pub(super) struct Fragment {
    pub position: Position,
    pub pushes: Vec<Push>,
    pub allocation: u32,
    /// Their slots are in the primary's frame.
    pub saves: Vec<Save>,
    pub calls: bool,
    pub exit: Option<Exit>,
    /// It undoes what it did by such an epilog, and control goes back to the part before it.
    pub comes_back: Option<Exit>,
}
