//! One frame of the running stack, as the harness knows it without any unwind data.

use winunwind_model::{Arch, Contract, Label, Register, RegisterSet, Registers};

use crate::{PcKind, trace::Expected};

#[derive(Clone, Debug)]
pub(super) struct Activation {
    /// The function that it was entered at.
    pub(super) function: usize,
    pub(super) contract: Contract,
    /// The registers at its first instruction.
    pub(super) entry: Registers,
    /// What a step out of it must give, before any label has a say.
    pub(super) step: Expected,
    /// The registers whose saves count.
    saved: RegisterSet,
    /// The saved registers that the code has not overwritten yet, and that so agree with their slots.
    intact: RegisterSet,
}

impl Activation {
    pub(super) fn new(
        kept: RegisterSet,
        (function, contract): (usize, Contract),
        entry: Registers,
        (caller, next): (u32, Option<u32>),
    ) -> Self {
        let mut step = Expected {
            caller,
            compared: kept,
            facts: Default::default(),
            next,
        };
        if contract.moves_sp == 0 {
            step.facts.pc_kind = Some(PcKind::ReturnAddress);
        } else {
            // Whether the call counts as done is the helper's choice. The next step judges it.
            step.compared -= Register::Sp;
        }
        Self {
            function,
            contract,
            entry,
            step,
            saved: RegisterSet::EMPTY,
            intact: RegisterSet::EMPTY,
        }
    }

    pub(super) fn saved(&self) -> RegisterSet {
        self.saved
    }

    pub(super) fn intact(&self) -> RegisterSet {
        self.intact
    }

    /// Takes in what the instruction with `label` did, and gives the registers that it claims to
    /// save although their first values are gone.
    pub(super) fn apply(&mut self, arch: Arch, label: &Label, live: &Registers) -> RegisterSet {
        self.saved = (self.saved - label.restores) | label.saves;
        self.intact = (self.intact - label.restores) | label.saves;
        // A signed lr is saved as it stands.
        if arch == Arch::Arm64 && label.saves.contains(Register::Int(30)) {
            self.entry.int[30] = live.int[30];
        }
        live.differences(&self.entry, label.saves)
    }

    /// Gives the saved registers that have now been overwritten.
    pub(super) fn note_overwrites(&mut self, live: &Registers) -> RegisterSet {
        let overwritten = live.differences(&self.entry, self.intact);
        self.intact -= overwritten;
        overwritten
    }
}
