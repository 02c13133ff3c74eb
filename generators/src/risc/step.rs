//! One instruction beside the unwind codes that stand for it.

use std::{
    fmt::{Display, Write},
    rc::Rc,
};

use winunwind_model::{Register, RegisterSet};

/// The bytes of the longest code, a reserved one of ARM64.
const LONGEST_CODE: usize = 5;

/// An encoded unwind code. It is copied into each epilog and record, so a copy allocates nothing.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Code {
    /// Its row in the coverage matrix.
    pub name: &'static str,
    bytes: [u8; LONGEST_CODE],
    length: usize,
    /// Its registers in full, then its size or offset in bytes.
    operands: Option<Rc<String>>,
}

impl Code {
    /// The code whose bytes are the low `length` of `value`. Codes are big-endian.
    pub fn new(name: &'static str, value: u32, length: usize) -> Self {
        Self::of_bytes(name, &value.to_be_bytes()[4 - length..])
    }

    pub fn of_bytes(name: &'static str, own: &[u8]) -> Self {
        let mut bytes = [0; LONGEST_CODE];
        bytes[..own.len()].copy_from_slice(own);
        Self {
            name,
            bytes,
            length: own.len(),
            operands: None,
        }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes[..self.length]
    }

    pub fn with(mut self, operand: impl Display) -> Self {
        let operands = Rc::make_mut(self.operands.get_or_insert_default());
        let separator = if operands.is_empty() { "" } else { ", " };
        write!(operands, "{separator}{operand}").expect("a string takes any text");
        self
    }

    pub fn with_all(self, operands: Vec<String>) -> Self {
        operands.into_iter().fold(self, Self::with)
    }

    /// The name, then the operands: `save_regp x19, x20, 16`.
    pub fn meaning(&self) -> String {
        match &self.operands {
            Some(operands) => [self.name, " ", operands].concat(),
            None => self.name.to_owned(),
        }
    }
}

/// A routine that generated functions call.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Routine {
    /// A leaf that never returns.
    Abort,
    Probe,
    PushCookie,
    PopCookie,
}

impl Routine {
    pub fn name(self) -> &'static str {
        match self {
            Routine::Abort => "abort",
            Routine::Probe => "__chkstk",
            Routine::PushCookie => "__security_push_cookie",
            Routine::PopCookie => "__security_pop_cookie",
        }
    }
}

/// An instruction.
#[derive(Clone, Debug, Default)]
pub(crate) struct Step {
    /// Its text. A call gets its own when it is written.
    pub text: String,
    /// Its size in bytes, which is checked against what the assembler makes of it.
    pub size: u32,
    /// Its encoding, if Keystone does not know it.
    pub word: Option<u32>,
    pub calls: Option<Routine>,
    /// Its own code, and any that follow it and stand for no instruction. With none, Windows takes
    /// it for part of the body.
    pub codes: Vec<Code>,
    pub saves: RegisterSet,
    pub restores: RegisterSet,
    /// It loads from the stack.
    pub loads: bool,
}

impl Step {
    /// A 32-bit instruction.
    pub fn wide(text: impl Into<String>) -> Self {
        Self {
            text: text.into(),
            size: 4,
            ..Self::default()
        }
    }

    /// A 16-bit instruction.
    pub fn narrow(text: impl Into<String>) -> Self {
        Self {
            size: 2,
            ..Self::wide(text)
        }
    }

    pub fn call(routine: Routine) -> Self {
        Self {
            calls: Some(routine),
            ..Self::wide("bl")
        }
    }

    pub fn coded(mut self, code: Code) -> Self {
        self.codes.push(code);
        self
    }

    pub fn saving(self, saves: impl Into<RegisterSet>) -> Self {
        let saves = saves.into();
        Self { saves, ..self }
    }

    pub fn restoring(self, restores: impl Into<RegisterSet>) -> Self {
        Self {
            restores: restores.into(),
            loads: true,
            ..self
        }
    }
}

/// The codes of `steps`, in the order given.
pub(crate) fn codes_of<'a>(steps: impl IntoIterator<Item = &'a Step>) -> Vec<Code> {
    let codes = steps.into_iter().flat_map(|step| &step.codes);
    codes.cloned().collect()
}

/// The integer registers whose numbers are set in `mask`.
pub(crate) const fn ints(mask: u32) -> RegisterSet {
    RegisterSet::from_masks(mask, 0, 0)
}

/// The set of one integer register.
pub(crate) const fn int(number: u8) -> RegisterSet {
    RegisterSet::of(Register::Int(number))
}
