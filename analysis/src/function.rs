//! What the analysis says of a function, apart from its frame states.

use std::{fmt, ops::Range};

use winunwind_model::{Contract, FrameKind, RegisterSet};

/// A function or a funclet, with its fragments. Addresses are RVAs, and lists are in their order.
#[derive(Clone, Debug)]
pub struct Function {
    pub start: u32,
    pub origin: Origin,
    /// What it promises its caller.
    pub contract: Contract,
    /// Every instruction that it reaches.
    pub code: Vec<Range<u32>>,
    pub instruction_count: u32,
    /// The parts of `code` that another function owns.
    pub borrowed: Vec<Range<u32>>,
    /// The literals and jump tables that its code reads.
    pub data: Vec<Range<u32>>,
    pub calls: Vec<Call>,
    /// What keeps its frame states from covering every run.
    pub obstacles: Vec<(u32, Obstacle)>,
    /// What its frame states rest on, each with the instruction that it concerns.
    pub assumptions: Vec<(u32, Assumption)>,
    pub hazards: Vec<(u32, Hazard)>,
    pub stack_switches: Vec<StackSwitch>,
    /// Its frame depends on the SVE vector length.
    pub is_scalable: bool,
    /// It works as a function: it takes the stack that it releases, and makes a frame before it
    /// calls. A fragment that was taken for a function does not.
    pub is_self_contained: bool,
}

/// Why an address is taken for the start of a function. The earlier a variant, the surer that is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Origin {
    /// A handler's table names it.
    Funclet,
    /// It is exported, or code calls it.
    Called,
    /// A symbol or a list of the file's says so, or another function jumps to it.
    Stated,
    AddressTaken,
    /// A table entry starts there, and nothing leads to it.
    Entry,
    /// Nothing names it, but it lies between functions and reads as one.
    Gap,
}

/// A call that a function makes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Call {
    pub site: u32,
    pub return_address: u32,
    /// A function, or the address that an import was given.
    pub target: Option<u32>,
    /// The callee is a routine that prologs and epilogs call, which throws nothing.
    pub is_runtime_helper: bool,
}

/// A reason why a function cannot be proved.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Obstacle {
    UnknownInstruction,
    UnresolvedJump,
    JumpTableTooLong,
    TooManyStates,
    /// Compilers vectorise loops over arrays that are too short for the vectors, behind a test of
    /// the count that can never pass. Only ranges of values would tell that from an overrun.
    LoopStoresOverSave,
}

/// Something that the frame states rest on, and that the code does not prove.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Assumption {
    /// Every caller is known, has saved these registers, and does not need them after the call.
    PrivateConvention(RegisterSet),
    /// A case or the user has given the function a contract.
    StatedContract,
    /// Its name or its code is that of a routine of the runtime.
    RuntimeHelper,
    /// The runtime saves these registers around a funclet.
    RuntimeSavesForFunclet(RegisterSet),
    /// What follows the call is not the rest of the function.
    CallNeverReturns,
    InterruptFrame(FrameKind),
    StackSwitch,
    /// The [profile](crate::Profile) with this name.
    Toolchain(&'static str),
}

/// Something that code does and should not, whatever its unwind data says.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Hazard {
    /// SP is this far above a multiple of what calls need.
    MisalignedCall(u32),
    /// SP moves this many bytes past the last that was touched.
    MissingProbe(u64),
    /// The same, although a probe has run.
    ShortProbe(u64),
    WritesPlatformRegister,
    LeavesDirectionFlagSet,
    LeavesFpControlChanged,
    SignsWithKeyA,
    /// ARM64EC code uses these, which have no place in an x64 context.
    UsesBannedRegisters(RegisterSet),
}

/// An instruction that loads SP with an address that is not in the function's frame.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StackSwitch {
    pub site: u32,
    /// The boundaries before it at which other registers already come from the record that SP
    /// comes from, each with those registers. No code can load a whole context at once.
    pub context_loads: Vec<(u32, RegisterSet)>,
}

impl Function {
    /// Whether the instruction at `rva` is counted as this function's.
    pub fn owns(&self, rva: u32) -> bool {
        crate::range_at(&self.code, rva).is_some() && crate::range_at(&self.borrowed, rva).is_none()
    }
}

impl Obstacle {
    /// The reason as reports give it.
    pub const fn describe(self) -> &'static str {
        match self {
            Self::UnknownInstruction => "an instruction cannot be decoded",
            Self::UnresolvedJump => "the targets of an indirect jump are not known",
            Self::JumpTableTooLong => "a jump table has more than 65,536 rows",
            Self::LoopStoresOverSave => {
                "a loop of unknown count stores over a saved register, if it is ever entered"
            }
            Self::TooManyStates => "the analysis of the function passes its limit of work",
        }
    }
}

impl fmt::Display for Assumption {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::PrivateConvention(_) => "helper with a private convention",
            Self::StatedContract => "stated convention",
            Self::RuntimeHelper => "runtime helper",
            Self::RuntimeSavesForFunclet(_) => "funclet around which the runtime saves registers",
            Self::CallNeverReturns => "call taken never to return",
            Self::InterruptFrame(_) => "interrupted context",
            Self::StackSwitch => "switch of stacks",
            Self::Toolchain(name) => name,
        })
    }
}
