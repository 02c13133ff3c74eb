//! Why a wrong function is left as it was, and the smallest change that would let it be fixed.

use winunwind_model::{Arch, Register};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Obstacle {
    /// The instruction to blame.
    pub rva: u32,
    pub kind: ObstacleKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ObstacleKind {
    NeverSaved(Register),
    SavedInRegister {
        register: Register,
        holder: Register,
    },
    SavedBelowRealignment(Register),
    ReturnAddressInRegister(Register),
    ReturnAddressLost,
    SignedWithKeyA,
    SpOnlyInMemory,
    SpInOtherRegister(Register),
    SpLost,
    /// The frame is known, but a size, an offset or an order fits no code.
    OutOfReach,
    CallEndsCode,
    NeedsVersion3,
    /// The function is entered with an interrupted context, or returns with SP moved.
    SpecialContract,
    HandlerNeedsOneEntry,
    HandlerDataCannotMove,
    /// The old record is damaged, so whether it has a handler cannot be told.
    UnreadableHandler,
    /// Its old entry, or some of its code, is also that of a function that has an obstacle.
    SharesEntry,
    /// It runs code that another function runs with another frame.
    SharedCodeDiffers,
    SwitchesStacks,
    /// The analysis does not see all of the function.
    NotFollowed(winunwind_analysis::Obstacle),
    /// `check` does not prove the function under the entries that were chosen.
    NotProved,
    /// Another function is proved only with this one's old entries.
    BreaksAnother,
}

impl ObstacleKind {
    pub(super) const fn at(self, rva: u32) -> Obstacle {
        Obstacle { rva, kind: self }
    }

    /// Whether the code itself has no right table.
    pub const fn is_in_the_code(self) -> bool {
        use ObstacleKind::*;
        matches!(
            self,
            NeverSaved(_)
                | SavedInRegister { .. }
                | SavedBelowRealignment(_)
                | ReturnAddressInRegister(_)
                | ReturnAddressLost
                | SignedWithKeyA
                | SpOnlyInMemory
                | SpInOtherRegister(_)
                | SpLost
                | CallEndsCode
        )
    }

    /// A fixed phrase, by which obstacles are counted.
    pub const fn reason(self) -> &'static str {
        match self {
            Self::NeverSaved(_) => "a register is changed and not saved",
            Self::SavedInRegister { .. } => "a register is saved in another register",
            Self::SavedBelowRealignment(_) => "a register is saved in a realigned or variable area",
            Self::ReturnAddressInRegister(_) => "the return address is kept in another register",
            Self::ReturnAddressLost => "the return address is moved or lost",
            Self::SignedWithKeyA => "the return address is signed with key A",
            Self::SpOnlyInMemory => "the old SP lives only in memory",
            Self::SpInOtherRegister(_) => "the old SP is in a register that no code can name",
            Self::SpLost => "SP moves by an unknown amount, with no frame register",
            Self::OutOfReach => "no code reaches a part of the frame",
            Self::CallEndsCode => "a call's return address lies in other code",
            Self::NeedsVersion3 => "it changes r30 or r31, which only version 3 can describe",
            Self::SpecialContract => "it is not entered or left as an ordinary call is",
            Self::HandlerNeedsOneEntry => "it has a handler, and needs several entries",
            Self::HandlerDataCannotMove => "its handler's data depends on its own address",
            Self::UnreadableHandler => "its record is too damaged to keep its handler",
            Self::SharesEntry => "it shares an entry or code with a function that is left",
            Self::NotFollowed(obstacle) => obstacle.describe(),
            Self::SharedCodeDiffers => "it shares code with a function that has another frame",
            Self::SwitchesStacks => "it switches stacks",
            Self::NotProved => "it is not proved under the new table",
            Self::BreaksAnother => "another function is proved only under its old table",
        }
    }

    /// The smallest change that removes the obstacle.
    pub fn remedy(self, arch: Arch) -> String {
        let name = |register: Register| register.name(arch);
        let (frame, reach) = match arch {
            Arch::X64 => (
                "rbp",
                "at most 240 bytes below the frame register, with each xmm register at a multiple of 16",
            ),
            Arch::Arm64 => ("x29", "at multiples of 8, with sp a multiple of 16"),
            Arch::Arm => ("r7", "at or above the frame register"),
        };
        match self {
            Self::NeverSaved(register) => format!(
                "save {} on the stack before this, and leave the slot alone until it is restored",
                name(register)
            ),
            Self::SavedInRegister { register, holder } => {
                format!(
                    "save {} on the stack, not in {}",
                    name(register),
                    name(holder)
                )
            }
            Self::SavedBelowRealignment(register) => format!(
                "move this store of {} ahead of the instruction that realigns or resizes the frame",
                name(register)
            ),
            Self::ReturnAddressInRegister(holder) => {
                format!("save lr on the stack, not in {}", name(holder))
            }
            Self::ReturnAddressLost if arch == Arch::X64 => {
                "leave the return address where the call put it, until the return".into()
            }
            Self::ReturnAddressLost => "save lr on the stack before this".into(),
            Self::SignedWithKeyA => "sign with pacibsp, and authenticate with autibsp".into(),
            Self::SpOnlyInMemory | Self::SpLost => format!(
                "save {frame}, copy SP into it before the frame is realigned or resized, and leave it alone until the epilog"
            ),
            Self::SpInOtherRegister(register) => {
                format!(
                    "save {frame}, and keep the old SP there instead of in {}",
                    name(register)
                )
            }
            Self::OutOfReach => format!("keep the saves {reach}"),
            Self::CallEndsCode => "put an int3 after this call".into(),
            Self::SpecialContract | Self::SwitchesStacks | Self::NeedsVersion3 => {
                "describe its frame in the source".into()
            }
            Self::HandlerNeedsOneEntry => {
                "open the whole frame in one prolog, and keep it until an epilog".into()
            }
            Self::HandlerDataCannotMove => "fix the object, before it is linked".into(),
            Self::UnreadableHandler => "build the file again, or remove the entry".into(),
            Self::SharesEntry => "fix that function first".into(),
            Self::SharedCodeDiffers => {
                "give both the same frame here, or each its own copy of the code".into()
            }
            Self::NotFollowed(_) | Self::NotProved | Self::BreaksAnother => {
                "`check` says what stands in the way".into()
            }
        }
    }
}
