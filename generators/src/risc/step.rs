//! One instruction beside the unwind codes that stand for it.

use winunwind_encoder::xdata::Code;
use winunwind_model::{Register, RegisterSet};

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
