//! What the codes of ARM64 and ARM do, and whether a sequence of them unwinds a boundary.

use winunwind_analysis::{Place, decode::Key};
use winunwind_model::{Arch, Register, RegisterSet};

use super::super::{Boundary, diagnose::saved_name};

/// The effect of one code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::fix) enum Undo {
    Nop,
    Free(u32),
    /// Loads `registers` in ascending order from `offset` above SP, and then frees `frees` bytes.
    Load {
        registers: RegisterSet,
        offset: u32,
        frees: u32,
    },
    /// SP is `offset` below the integer register `register`.
    SpFrom {
        register: u8,
        offset: u32,
    },
    Unsign,
}

/// A code, with the length of the instruction that it stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::fix) struct Step {
    pub undo: Undo,
    pub width: u8,
}

impl Undo {
    pub(super) const fn step(self, width: u8) -> Step {
        Step { undo: self, width }
    }

    pub(super) fn load(registers: impl Into<RegisterSet>, offset: u32, frees: u32) -> Self {
        Self::Load {
            registers: registers.into(),
            offset,
            frees,
        }
    }

    pub(super) const fn loaded(self) -> RegisterSet {
        match self {
            Self::Load { registers, .. } => registers,
            _ => RegisterSet::EMPTY,
        }
    }
}

/// Whether running `steps` in order gives the caller's state.
pub(super) fn unwinds<'a>(
    arch: Arch,
    steps: impl IntoIterator<Item = &'a Step>,
    at: &Boundary<'_>,
) -> bool {
    // The unwinder's SP counts from the caller's if it is anchored, and else from the real one.
    let (mut is_anchored, mut sp) = (at.sp().is_some(), at.sp().unwrap_or(0));
    let (mut wrong, mut loaded, mut key) = (at.displaced, RegisterSet::EMPTY, at.lr_key);
    for step in steps {
        match step.undo {
            Undo::Nop => {}
            Undo::Free(bytes) => sp += i64::from(bytes),
            Undo::Load {
                registers,
                offset,
                frees,
            } => {
                let mut slot = sp + i64::from(offset);
                for register in registers.iter() {
                    let place = match is_anchored {
                        true => Place::Frame(slot),
                        false => Place::Relative(Register::Sp, slot),
                    };
                    match at.copy_at(saved_name(arch, register), place) {
                        Some(copy) if copy.register == Register::Pc => {
                            key = copy.key;
                            wrong -= register;
                        }
                        Some(_) => wrong -= register,
                        None => wrong |= register,
                    }
                    slot += register.size(arch) as i64;
                }
                loaded |= registers;
                sp += i64::from(frees);
            }
            Undo::SpFrom { register, offset } => {
                let register = Register::Int(register);
                let Some(value) = at.anchor(register).filter(|_| !loaded.contains(register)) else {
                    return false;
                };
                (is_anchored, sp) = (true, value - i64::from(offset));
            }
            Undo::Unsign if key == Some(Key::B) => key = None,
            Undo::Unsign => return false,
        }
    }
    is_anchored && sp == 0 && key.is_none() && (wrong & at.required).is_empty()
}

/// A saved register and its offset from some base.
pub(super) type Slot = (u32, Register);

/// The copies of `wanted` registers, by ascending offset. `offset_of` places a copy, or leaves it out.
pub(super) fn slots(
    arch: Arch,
    at: &Boundary<'_>,
    wanted: RegisterSet,
    offset_of: impl Fn(Place) -> Option<i64>,
) -> Vec<Slot> {
    let mut slots: Vec<Slot> = (wanted.iter())
        .flat_map(|register| {
            at.copies_of(saved_name(arch, register))
                .map(move |it| (it, register))
        })
        .filter_map(|(copy, register)| Some((offset_of(copy.place)?.try_into().ok()?, register)))
        .collect();
    slots.sort_unstable();
    slots
}

/// How far `place` lies above the real SP.
pub(super) fn above_sp(at: &Boundary<'_>, place: Place) -> Option<i64> {
    match place {
        Place::Frame(slot) => Some(slot - at.sp()?),
        Place::Relative(Register::Sp, offset) => Some(offset),
        _ => None,
    }
}
