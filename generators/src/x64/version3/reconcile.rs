//! Settles the wishes of a plan that cannot all hold, and lays out its frame.

use winunwind_encoder::x64::version3::{LARGEST_PAYLOAD, MOST_EPILOGS, MOST_OPERATIONS};
use winunwind_model::{Arch, Contract, Register, RegisterSet};

use super::plan::{FunctionPlan, Push};
use crate::x64::{
    frame::Frame,
    instructions::{R10, RAX, RBP},
    plan::{self as older, Entry, FramePlan, Position, Save},
    reconcile::claim,
};

/// From here up a frame may grow enough to need a probe.
const NEAR_A_PAGE: u32 = 2048;
/// A fragment lowers rsp, and the primary's slots must stay within 32 bits of it.
const LARGEST_UNDER_FRAGMENTS: u32 = 0xFFFF_0000;

pub(super) fn is_kept(register: Register) -> bool {
    Contract::default().kept(Arch::X64).contains(register)
}

impl FunctionPlan {
    /// The nearest plan whose wishes all hold together.
    pub fn reconciled(mut self) -> Self {
        self.settle_frame_register();
        self.settle_registers();
        self.settle_fragments();
        let operations = self.fit_operations();
        self.fit_epilogs(operations);
        self
    }

    /// The slots and sizes of the primary's frame, which lie as under the older versions.
    pub fn frame(&self) -> Frame {
        let fragment = |saves: &Vec<Save>| older::Fragment {
            saves: saves.clone(),
            ..older::Fragment::default()
        };
        Frame::new(&FramePlan {
            entry: self.entry,
            pushes: self.pushes.iter().map(|push| push.register).collect(),
            spills: self.spills,
            allocation: older::Allocation {
                size: self.allocation,
                ..older::Allocation::default()
            },
            frame_register: self.frame_register,
            saves: self.saves.clone(),
            calls: self.makes_calls(),
            fragments: (self.fragments.iter().map(|it| fragment(&it.saves))).collect(),
            ..FramePlan::default()
        })
    }

    fn makes_calls(&self) -> bool {
        self.calls || self.fragments.iter().any(|fragment| fragment.calls)
    }

    fn settle_frame_register(&mut self) {
        let mut sizes = (self.saves.iter().map(|save| save.offset)).chain([self.allocation]);
        // Calls, probes, branches and far addresses all change volatile registers.
        let keeps_volatiles = sizes.all(|size| size < NEAR_A_PAGE)
            && !self.calls
            && self.exits.is_empty()
            && self.fragments.is_empty();
        let Some(frame) = &mut self.frame_register else {
            return;
        };
        frame.before_pushes = false;
        let may_be_volatile = keeps_volatiles && frame.later_allocation < NEAR_A_PAGE;
        if frame.register >= 16 || !(may_be_volatile || is_kept(Register::Int(frame.register))) {
            frame.register = RBP;
        }
        let register = frame.register;
        let is_pushed = self.pushes.iter().any(|push| push.register == register);
        if is_kept(Register::Int(register)) && !is_pushed {
            let push = Push {
                register,
                ..Push::default()
            };
            self.pushes.insert(0, push);
        }
    }

    /// Each register is saved once, and only while it still holds its first value.
    fn settle_registers(&mut self) {
        let mut taken = RegisterSet::EMPTY;
        (self.pushes).retain(|push| claim(&mut taken, Register::Int(push.register)));
        if let Some(frame) = self.frame_register {
            taken |= Register::Int(frame.register);
        }
        let mut sizes = self.saves.iter().map(|save| save.offset).chain([
            self.allocation,
            self.frame_register.map_or(0, |it| it.later_allocation),
        ]);
        if sizes.any(|size| size >= NEAR_A_PAGE) || !self.fragments.is_empty() {
            taken = taken | Register::Int(RAX) | Register::Int(R10);
        }
        let has_home = self.entry == Entry::Call;
        (self.saves).retain(|save| (has_home || !save.home) && claim(&mut taken, save.register));
        let mut is_free = |register| is_kept(register) && claim(&mut taken, register);
        for fragment in &mut self.fragments {
            (fragment.pushes).retain(|push| is_free(Register::Int(push.register)));
            (fragment.saves).retain(|save| !save.home && is_free(save.register));
        }
    }

    fn settle_fragments(&mut self) {
        if self.fragments.is_empty() {
            return;
        }
        self.allocation = self.allocation.min(LARGEST_UNDER_FRAGMENTS);
        let mut saves: Vec<&mut Save> = self.saves.iter_mut().collect();
        for fragment in &mut self.fragments {
            saves.extend(&mut fragment.saves);
            if fragment.comes_back.is_some() && fragment.position == Position::Touching {
                fragment.position = Position::Above;
            }
        }
        for save in saves {
            save.offset = save.offset.min(LARGEST_UNDER_FRAGMENTS);
        }
    }

    /// Drops what an epilog of the last fragment could not list, and gives the most operations that
    /// a prolog or an epilog then has.
    fn fit_operations(&mut self) -> usize {
        let allocates = self.allocation > 0
            || self.calls
            || !self.saves.is_empty()
            || !self.fragments.is_empty();
        let machine_frame = match self.entry {
            Entry::Call => 0,
            Entry::Interrupt => 1,
            Entry::InterruptWithErrorCode => 2,
        };
        let fixed = machine_frame
            + usize::from(allocates)
            + 2 * usize::from(self.frame_register.is_some())
            + self.fragments.len();
        let mut room = MOST_OPERATIONS - fixed;
        let mut fits = || room.checked_sub(1).map(|left| room = left).is_some();
        // The frame register's push is among them, and so many always fit.
        self.pushes.retain(|_| fits());
        self.saves.retain(|_| fits());
        for fragment in &mut self.fragments {
            fragment.pushes.retain(|_| fits());
            fragment.saves.retain(|_| fits());
        }
        self.spills = self.spills.min(room as u32);
        MOST_OPERATIONS - room + self.spills as usize
    }

    /// Drops exits until the primary's record is sure to hold their descriptors.
    fn fit_epilogs(&mut self, operations: usize) {
        // Five bytes in the pool at most, and two for the offset.
        let sequence = 7 * operations;
        let most = ((LARGEST_PAYLOAD - 1 - sequence) / (7 + sequence)).min(MOST_EPILOGS);
        self.exits.truncate(most - 1);
        if most < 2 {
            self.fragments.iter_mut().for_each(|it| it.exit = None);
        }
    }
}
