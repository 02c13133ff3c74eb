//! What the emulator saw: every boundary, with the truth that unwinding must give back there.
//! No unwinder has a part in making it.

use std::sync::Arc;

use winunwind_model::{Facts, PcKind, RegisterSet, Registers};

use crate::{
    process::Process,
    stack::{Stack, StackSnapshot},
};

#[derive(Clone, Debug)]
pub struct Trace {
    pub process: Arc<Process>,
    pub stack: Stack,
    pub boundaries: Vec<Boundary>,
    /// The states of callers, which [`Expected::caller`] indexes.
    pub callers: Vec<Registers>,
    /// The steps through outer frames, which [`Expected::next`] indexes.
    pub outer_steps: Vec<Expected>,
    /// For each boundary, the saved registers that hold junk although the code has not changed
    /// them. Empty if nothing is scrambled.
    pub scrambled: Vec<RegisterSet>,
}

/// One visit to an instruction boundary.
#[derive(Clone, Debug)]
pub struct Boundary {
    /// What the unwinder is given. pc has the Thumb bit on ARM.
    pub registers: Registers,

    pub pc_kind: PcKind,
    /// The stack as it stood.
    pub mark: StackSnapshot,
    /// An exception thrown by a callee would be unwound from here.
    pub at_call: bool,
    /// The first step of the walk.
    pub expected: Expected,
}

/// What one unwind step must give.
#[derive(Clone, Copy, Debug)]
pub struct Expected {
    pub caller: u32,
    /// The registers of the caller's state that count.
    pub compared: RegisterSet,
    pub facts: Facts,
    pub next: Option<u32>,
}

impl Trace {
    pub fn new(process: Arc<Process>, stack: Stack) -> Self {
        Self {
            process,
            stack,
            boundaries: Vec::new(),
            callers: Vec::new(),
            outer_steps: Vec::new(),
            scrambled: Vec::new(),
        }
    }

    pub fn add_caller(&mut self, state: Registers) -> u32 {
        self.callers.push(state);
        self.callers.len() as u32 - 1
    }

    pub fn caller(&self, expected: &Expected) -> &Registers {
        &self.callers[expected.caller as usize]
    }

    /// The steps of the walk from `boundary`, innermost first.
    pub fn steps<'a>(&'a self, boundary: &'a Boundary) -> impl Iterator<Item = &'a Expected> {
        std::iter::successors(Some(&boundary.expected), |step| {
            step.next.map(|next| &self.outer_steps[next as usize])
        })
    }

    /// The address of `boundary`, without the Thumb bit.
    pub fn address(&self, boundary: &Boundary) -> u64 {
        boundary.registers.pc & !self.process.arch.thumb_bit()
    }
}
