//! Frame states in the terms that unwind data has: what holds before an instruction on every path.

use std::sync::Arc;

use winunwind_model::{Arch, Register, RegisterSet};

use crate::decode::{Flow, Key};

/// What holds before one instruction, on every path to it.
///
/// The caller's SP is the one that unwinding must give: on x64, 8 above the return address.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FrameFacts {
    pub rva: u32,
    pub length: u8,
    pub flow: Flow,
    /// The instruction leaves the function: it is a return or a tail call.
    pub leaves: bool,
    /// The registers that lie at a fixed distance from the caller's SP, SP first if it is one.
    pub anchors: Arc<Vec<Anchor>>,
    /// The registers that still hold what the caller passed. lr is one while it holds the return
    /// address, signed or not.
    pub kept: RegisterSet,
    /// Every other place that holds one of the caller's values, and that an interrupt spares.
    pub copies: Arc<Vec<SavedCopy>>,
    /// The key that the return address in lr is signed with.
    pub lr_key: Option<Key>,
}

impl FrameFacts {
    /// Those of the caller's `registers` that lie nowhere, so that no unwinder could give them back.
    pub fn lost(&self, arch: Arch, registers: RegisterSet) -> RegisterSet {
        let has_sp = !self.anchors.is_empty();
        let copies = self.copies.iter();
        let found = copies.filter(|it| {
            has_sp || it.register != Register::Sp || !matches!(it.place, Place::Frame(_))
        });
        let mut held = self.kept | found.map(|copy| copy.register).collect::<RegisterSet>();
        if has_sp {
            held |= Register::Sp;
        }
        if arch
            .link_register()
            .is_some_and(|lr| self.kept.contains(lr))
        {
            held |= Register::Pc;
        }
        registers - held
    }
}

/// `register` is the caller's SP plus `offset`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Anchor {
    pub register: Register,
    pub offset: i64,
}

/// `place` holds the caller's `register` plus `addend`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SavedCopy {
    /// `Pc` for the return address. A vector register is a `Quad` if both halves lie there in
    /// order, and else a `Double`.
    pub register: Register,
    /// Only a copy of SP has one that is not zero.
    pub addend: i64,
    /// The key that a return address is signed with.
    pub key: Option<Key>,
    pub place: Place,
}

/// Where a value lies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    /// On the stack, at this offset from the caller's SP.
    Frame(i64),
    /// In a realigned or variable part of the frame, at this offset from a register's value.
    Relative(Register, i64),
    /// In another register.
    Register(Register),
}
