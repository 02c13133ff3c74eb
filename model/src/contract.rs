//! What a function promises its caller, where that is not the ordinary calling convention.

use serde::{Deserialize, Serialize};

use crate::{Arch, RegisterSet};

/// How a function differs from an ordinary call. The default is an ordinary call.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Contract {
    /// The function is not called: it starts with SP at a frame that holds an interrupted context.
    /// The harness builds the frame, and every field of it is part of the truth.
    pub frame: Option<FrameKind>,
    /// A runtime helper such as `__chkstk`. A call of it needs no aligned SP and no home area,
    /// and junks nothing: only the helper's own instructions change registers.
    pub helper: bool,
    /// The function returns with SP this many bytes above (or, if negative, below) where it was
    /// at the call, and its caller's unwind codes say so. It is judged through its caller.
    pub moves_sp: i32,
    /// Bytes of arguments that the return pops. Unwinding does not count them.
    pub pops: u32,
    /// Non-volatile registers that a funclet or private helper need not keep.
    pub changes: RegisterSet,
    /// Registers that it keeps although the ordinary convention does not ask for them, as an
    /// ARM64EC entry thunk keeps [`ENTRY_THUNK_KEEPS`](Self::ENTRY_THUNK_KEEPS).
    pub also_keeps: RegisterSet,
    /// A call of it never comes back.
    pub noreturn: bool,
    /// x64: it leaves the 32 bytes above its return address alone, so callers need not reserve them.
    pub no_home_area: bool,
    /// The [platform state](Arch::platform_state) that it is the function's job to change.
    pub manages: RegisterSet,
}

impl Contract {
    /// All 128 bits of q6 to q15, which are the xmm6 to xmm15 of an entry thunk's x64 caller.
    pub const ENTRY_THUNK_KEEPS: RegisterSet = RegisterSet::from_masks(0, 0, 0xFFC0);

    /// The registers that the caller gets back, [extended](Arch::extended_registers) ones
    /// included; neither pc nor sp.
    #[inline]
    pub fn kept(&self, arch: Arch) -> RegisterSet {
        (arch.non_volatile() | arch.extended_non_volatile() | self.also_keeps) - self.changes
    }

    /// Each way in which this is not an ordinary call, as reports count them.
    pub fn statements(&self) -> impl Iterator<Item = &'static str> + use<> {
        [
            (self.frame.is_some(), "interrupted context"),
            (self.helper, "runtime helper"),
            (self.moves_sp != 0, "helper that moves SP"),
            (self.pops != 0, "callee that pops its arguments"),
            (!self.changes.is_empty(), "registers that need not be kept"),
            (
                !self.also_keeps.is_empty(),
                "volatile registers that are kept",
            ),
            (self.noreturn, "function that never returns"),
            (self.no_home_area, "callee that uses no home area"),
            (
                !self.manages.is_empty(),
                "function that sets platform state",
            ),
        ]
        .into_iter()
        .filter_map(|(holds, statement)| holds.then_some(statement))
    }
}

/// The layout of an interrupted context on the stack.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum FrameKind {
    /// pc and sp alone: `UWOP_PUSH_MACHFRAME` 0, ARM64 `E9`, ARM `EE 01`.
    Machine,
    /// An x64 machine frame under an error code: `UWOP_PUSH_MACHFRAME` 1.
    MachineWithErrorCode,
    /// A trap frame: ARM64 `E8`, ARM `EE 03`.
    Trap,
    /// ARM's older trap frame: `EE 00`.
    OldTrap,
    /// A `CONTEXT` record: ARM64 `EA`, ARM `EE 02`.
    Context,
    /// An ARM64EC context in the x64 layout: `EB`.
    EcContext,
    /// No frame in memory: lr holds an interrupted pc, not a return address. ARM64 `EC`.
    InterruptedLr,
    /// lr holds the return address, and the caller's lr lies 8 bytes below SP. ARM `EE 04`.
    RedZone,
}

impl FrameKind {
    /// Whether `arch` has this frame.
    pub const fn exists_on(self, arch: Arch) -> bool {
        match self {
            FrameKind::Machine => true,
            FrameKind::MachineWithErrorCode => matches!(arch, Arch::X64),
            FrameKind::Trap | FrameKind::Context => !matches!(arch, Arch::X64),
            FrameKind::EcContext | FrameKind::InterruptedLr => matches!(arch, Arch::Arm64),
            FrameKind::OldTrap | FrameKind::RedZone => matches!(arch, Arch::Arm),
        }
    }
}
