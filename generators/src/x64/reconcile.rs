//! Settles the wishes of a plan that cannot all hold.

use winunwind_model::{Arch, Register, RegisterSet};

use super::{
    instructions::{R9, R10, RAX, RBP, RCX, is_volatile},
    plan::{Ending, Entry, FramePlan, Link, Position, Save},
};

/// Windows follows this many chained records, and no more.
pub(super) const CHAIN_LIMIT: usize = 32;

/// How an interrupt handler gets to its `iretq`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum InterruptReturn {
    /// After the pops of a version 2 epilog.
    InEpilog,
    /// It restores by loads, releases all at once, and falls into an entry that holds the `iretq`.
    InOwnEntry,
    /// It cannot: a load would lose the frame register while Windows still needs it.
    Never,
}

impl FramePlan {
    /// The nearest plan whose wishes all hold together.
    pub fn reconciled(mut self) -> Self {
        self.settle_self_call();
        self.settle_frame_register();
        self.settle_registers();
        self.settle_interrupt();
        self.settle_fragments();
        if self.version2 {
            self.settle_version2();
        }
        self.fit_prolog();
        self
    }

    pub fn interrupt_return(&self) -> Option<InterruptReturn> {
        // A version 2 epilog knows of no error code, so there the release must drop it.
        let pops_reach_frame = self.entry == Entry::Interrupt || self.pushes.is_empty();
        match self.entry {
            Entry::Call => None,
            _ if self.version2 && pops_reach_frame => Some(InterruptReturn::InEpilog),
            _ if self.frame_register.is_none() => Some(InterruptReturn::InOwnEntry),
            _ => Some(InterruptReturn::Never),
        }
    }

    pub fn makes_calls(&self) -> bool {
        self.calls || self.fragments.iter().any(|fragment| fragment.calls)
    }

    fn forbid_calls(&mut self) {
        self.calls = false;
        self.fragments.iter_mut().for_each(|it| it.calls = false);
    }

    pub fn forbid_volatile_saves(&mut self) {
        self.pushes.retain(|&it| !is_volatile(Register::Int(it)));
        self.saves.retain(|save| !is_volatile(save.register));
    }

    /// Keeps the saves, in the primary and in the fragments, that `keep` accepts.
    fn retain_saves(&mut self, mut keep: impl FnMut(&Save) -> bool) {
        self.saves.retain(&mut keep);
        for fragment in &mut self.fragments {
            fragment.saves.retain(&mut keep);
        }
    }

    /// A function that calls itself remembers in r9 that it has done so.
    fn settle_self_call(&mut self) {
        let in_fragments = self.fragments.iter().filter_map(|it| it.exit.as_ref());
        let mut exits = self.exits.iter().chain(in_fragments);
        if exits.any(|exit| exit.ending == Ending::JumpToOwnStart) {
            self.forbid_calls();
            self.forbid_volatile_saves();
            if let Some(frame) = self.frame_register.as_mut().filter(|it| it.register == R9) {
                frame.register = RBP;
            }
        }
    }

    fn settle_frame_register(&mut self) {
        let Some(frame) = &mut self.frame_register else {
            return;
        };
        let register = Register::Int(frame.register);
        // Version 2 needs all pushes in one run of codes.
        frame.before_pushes &= !self.version2 && !is_volatile(register);
        let frame = *frame;
        self.chains_allocation = false;
        if is_volatile(register) {
            self.forbid_calls();
        } else if frame.before_pushes || !self.pushes.contains(&frame.register) {
            self.pushes.insert(0, frame.register);
        }
        if frame.before_pushes {
            self.spills = 0;
        }
        // No save can lie below the frame base.
        self.retain_saves(|save| save.register != register && (save.home || !frame.before_pushes));
    }

    /// Each register is saved once, and only while it still holds its first value.
    fn settle_registers(&mut self) {
        let mut taken = RegisterSet::EMPTY;
        if self.early_exit.is_some() || self.homes_through_rax {
            taken |= Register::Int(RAX);
        }
        self.pushes
            .retain(|&number| claim(&mut taken, Register::Int(number)));
        // `pop rcx` drops the flags, which a scan of the epilog takes for the restore of rcx.
        let scanned = !self.version2 || self.cold_part.is_some();
        self.pushes_flags &= !(scanned && self.pushes.contains(&RCX));
        let later = self.frame_register.map_or(0, |it| it.later_allocation);
        let in_fragments = self.fragments.iter().flat_map(|it| &it.saves);
        let offsets = self.saves.iter().chain(in_fragments).map(|it| it.offset);
        let mut sizes = offsets.chain([self.allocation.size, later]);
        if sizes.any(|size| size >= 2048) {
            // The frame may grow enough to need a probe.
            taken |= RegisterSet::from_masks(1 << RAX | 1 << R10, 0, 0);
        }
        self.saves.retain(|save| claim(&mut taken, save.register));
        taken |= Arch::X64.volatile();
        for fragment in &mut self.fragments {
            if matches!(fragment.link, Link::Indirect(_)) {
                fragment.saves.clear();
            }
            fragment.saves.retain(|it| claim(&mut taken, it.register));
        }
    }

    fn settle_interrupt(&mut self) {
        let Some(how) = self.interrupt_return() else {
            return;
        };
        self.retain_saves(|save| !save.home);
        (self.early_exit, self.cold_part) = (None, None);
        if how != InterruptReturn::InEpilog {
            self.exits.clear();
            self.fragments.iter_mut().for_each(|it| it.exit = None);
        }
    }

    fn settle_fragments(&mut self) {
        if self.chains_allocation {
            self.early_exit = None;
        }
        self.fragments
            .truncate(CHAIN_LIMIT - usize::from(self.chains_allocation));
        for fragment in &mut self.fragments {
            if self.version2 && matches!(fragment.link, Link::Indirect(_)) {
                // Epilog codes count back from the end of the entry that holds them.
                (fragment.exit, fragment.comes_back) = (None, true);
            }
            if fragment.comes_back && fragment.position == Position::Touching {
                fragment.position = Position::Above;
            }
        }
        // The part that control comes back to holds an exit, which an indirect entry may not.
        let mut after_indirect = false;
        for fragment in &mut self.fragments {
            let indirect = matches!(fragment.link, Link::Indirect(_));
            fragment.comes_back &= !(self.version2 && after_indirect && !indirect);
            after_indirect = indirect;
        }
    }

    fn settle_version2(&mut self) {
        (self.obsolete, self.split_last_exit) = (None, None);
        if let Some(early) = &mut self.early_exit {
            // All epilogs of an entry have one size.
            early.frameless = false;
        }
        // The first of them must lie within 4095 bytes of the end.
        self.exits.truncate(3200 / (90 + 14 * self.saves.len()));
    }

    /// Drops saves and spills until the prolog is sure to fit in 255 bytes, and its codes in 255
    /// slots. No operation takes more slots than bytes.
    fn fit_prolog(&mut self) {
        let pushes = 2 * self.pushes.len() as u32;
        let homes = self.saves.iter().filter(|save| save.home).count().min(4) as u32;
        let allocates = self.allocation.size > 0 || !self.saves.is_empty();
        let costs = [
            (true, pushes + u32::from(self.pushes_flags)),
            (homes > 0, 3 + 6 * homes),
            (allocates || self.calls || !self.fragments.is_empty(), 13),
            (self.frame_register.is_some(), 8 + 13),
            (self.early_exit.is_some(), 44 + 14 * homes + pushes),
            (self.prolog_size.is_some(), 5),
            (self.obsolete.is_some(), 3),
            (self.entry != Entry::Call, 1),
            (self.version2, self.exits.len() as u32 + 4),
        ];
        let used: u32 = costs.iter().filter(|it| it.0).map(|it| it.1).sum();
        let mut room = 255_u32.saturating_sub(used);
        self.saves.retain(|save| {
            let cost = match save.offset {
                _ if save.home => 0,
                0x7FFF_0000.. => 15,
                _ => 10,
            };
            room.checked_sub(cost).map(|left| room = left).is_some()
        });
        self.spills = self.spills.min(room);
    }
}

/// Adds `register` to the set, and says whether it was new.
pub(super) fn claim(taken: &mut RegisterSet, register: Register) -> bool {
    let free = !taken.contains(register);
    *taken |= register;
    free
}
