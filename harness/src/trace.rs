//! What the emulator saw: every boundary, with the truth that unwinding must give back there.
//! No unwinder has a part in making it.

use std::sync::Arc;

use winunwind_model::{RegisterSet, Registers};

use crate::{
    process::Process,
    stack::{Mark, Stack},
    unwinders::{Facts, PcKind},
};

#[derive(Clone, Debug)]
pub(crate) struct Trace {
    pub(crate) process: Arc<Process>,
    pub(crate) stack: Stack,
    pub(crate) boundaries: Vec<Boundary>,
    /// The states of callers, which [`Expected::caller`] indexes.
    pub(crate) callers: Vec<Registers>,
    /// The steps through outer frames, which [`Expected::next`] indexes.
    pub(crate) outer_steps: Vec<Expected>,
}

/// One visit to an instruction boundary.
#[derive(Clone, Debug)]
pub(crate) struct Boundary {
    /// What the unwinder is given. pc has the Thumb bit on ARM.
    pub(crate) registers: Registers,

    pub(crate) pc_kind: PcKind,
    /// The stack as it stood.
    pub(crate) mark: Mark,
    /// An exception thrown by a callee would be unwound from here.
    pub(crate) at_call: bool,
    /// The first step of the walk.
    pub(crate) expected: Expected,
}

/// What one unwind step must give.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Expected {
    pub(crate) caller: u32,
    /// The registers of the caller's state that count.
    pub(crate) compared: RegisterSet,
    pub(crate) facts: Facts,
    pub(crate) next: Option<u32>,
}

impl Trace {
    pub(crate) fn new(process: Arc<Process>, stack: Stack) -> Self {
        Self {
            process,
            stack,
            boundaries: Vec::new(),
            callers: Vec::new(),
            outer_steps: Vec::new(),
        }
    }

    pub(crate) fn add_caller(&mut self, state: Registers) -> u32 {
        self.callers.push(state);
        self.callers.len() as u32 - 1
    }

    pub(crate) fn caller(&self, expected: &Expected) -> &Registers {
        &self.callers[expected.caller as usize]
    }

    /// The steps of the walk from `boundary`, innermost first.
    pub(crate) fn steps<'a>(
        &'a self,
        boundary: &'a Boundary,
    ) -> impl Iterator<Item = &'a Expected> {
        std::iter::successors(Some(&boundary.expected), |step| {
            step.next.map(|next| &self.outer_steps[next as usize])
        })
    }

    /// The address of `boundary`, without the Thumb bit.
    pub(crate) fn address(&self, boundary: &Boundary) -> u64 {
        boundary.registers.pc & !self.process.arch.thumb_bit()
    }
}
