//! What a `STACK CFI` line can say: how to compute each of the caller's registers.

use std::ops::Range;

use winunwind_model::{Arch, Register, RegisterSet};

/// What an [`Expression`] counts from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Base {
    /// A register of the frame that is being unwound.
    Register(Register),
    /// The canonical frame address, which is the caller's SP.
    Cfa,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Expression {
    /// `base + offset`
    Sum(Base, i64),
    /// `[base + offset] + addend`
    Load {
        base: Base,
        offset: i64,
        addend: i64,
    },
    /// The value is lost.
    Undefined,
}

impl Expression {
    pub(super) fn copy_of(register: Register) -> Self {
        Self::Sum(Base::Register(register), 0)
    }

    pub(super) fn slot(base: Base, offset: i64) -> Self {
        let addend = 0;
        Self::Load {
            base,
            offset,
            addend,
        }
    }
}

/// The most registers that [`saved_registers`] gives.
const MOST_REGISTERS: usize = 11;

/// The rules at one instruction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Rules {
    pub cfa: Expression,
    pub return_address: Expression,
    /// One for each of the [`saved_registers`], and then padding.
    pub registers: [Expression; MOST_REGISTERS],
}

impl Rules {
    /// The registers whose callers' values are nowhere.
    pub(super) fn lost(&self, arch: Arch) -> RegisterSet {
        let rules = saved_registers(arch).zip(self.registers);
        let lost = rules.filter(|&(_, rule)| rule == Expression::Undefined);
        lost.map(|(register, _)| register).collect()
    }

    pub(super) fn new(
        arch: Arch,
        cfa: Expression,
        return_address: Expression,
        mut rule_for: impl FnMut(Register) -> Expression,
    ) -> Self {
        let mut registers = [Expression::Undefined; MOST_REGISTERS];
        for (rule, register) in registers.iter_mut().zip(saved_registers(arch)) {
            *rule = rule_for(register);
        }
        Self {
            cfa,
            return_address,
            registers,
        }
    }
}

/// The non-volatile registers that evaluators know. They have no vector registers, nor APX's.
pub(super) fn saved_registers(arch: Arch) -> impl Iterator<Item = Register> {
    let numbers: &[u8] = match arch {
        Arch::X64 => &[3, 5, 6, 7, 12, 13, 14, 15],
        Arch::Arm64 => &[19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 29],
        Arch::Arm => &[4, 5, 6, 7, 8, 9, 10, 11],
    };
    numbers.iter().map(|&number| Register::Int(number))
}

/// A run of instructions with the same rules.
#[derive(Clone, Debug)]
pub(super) struct Row {
    pub code: Range<u32>,
    /// The start of its function or table entry.
    pub owner: u32,
    pub rules: Rules,
}

impl Row {
    /// Adds it to `rows`, as a part of the last one if it can be.
    pub(super) fn append_to(self, rows: &mut Vec<Self>) {
        match rows.last_mut() {
            Some(last) if last.is_followed_by(&self) && last.rules == self.rules => {
                last.code.end = self.code.end;
            }
            _ => rows.push(self),
        }
    }

    pub(super) fn is_followed_by(&self, next: &Self) -> bool {
        (self.code.end, self.owner) == (next.code.start, next.owner)
    }
}
