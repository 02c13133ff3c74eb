//! Holds a function table against the rules of its format, without running anything.
//!
//! These faults need no execution to be seen, and some would never show in it: an entry that is
//! out of order may still be found by this unwinder's search, and missed by Windows'.

mod arm;
mod arm64;
mod rule;
mod table;
#[cfg(test)]
mod tests;
mod x64;
mod x64_version3;
mod xdata;

use std::fmt::Display;

use winunwind::{Arm, Arm64, Error, Handler, Image, X64};
use winunwind_model::Arch;

use crate::binary::{Form, Module, range_at};
pub use rule::Rule;

/// A rule that one table entry breaks.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LintViolation {
    /// Where the entry's code starts.
    pub rva: u32,
    pub rule: Rule,
    pub message: String,
}

/// Every rule that an entry of `module` breaks, once for each entry, in the table's order.
pub fn check_table(module: &Module) -> Vec<LintViolation> {
    let mut linter = Linter {
        module,
        image: Image::mapped(module.bytes()),
        rva: 0,
        breaches: Vec::new(),
    };
    match module.arch {
        Arch::X64 => table::check::<X64>(&mut linter, x64::check),
        Arch::Arm64 => table::check::<Arm64>(&mut linter, arm64::check),
        Arch::Arm => table::check::<Arm>(&mut linter, arm::check),
    }
    linter.breaches
}

struct Linter<'a> {
    module: &'a Module,
    image: Image<'a>,
    /// The start of the entry that is being checked.
    rva: u32,
    breaches: Vec<LintViolation>,
}

impl Linter<'_> {
    fn report(&mut self, rule: Rule, message: impl Display) {
        let rva = self.rva;
        let mut of_entry = self.breaches.iter().rev().take_while(|b| b.rva == rva);
        if !of_entry.any(|breach| breach.rule == rule) {
            let message = message.to_string();
            self.breaches.push(LintViolation { rva, rule, message });
        }
    }

    /// Reports what the decoders refuse, and passes on what they accept.
    fn decoded<T>(&mut self, result: Result<T, Error>) -> Option<T> {
        let error = match result {
            Ok(value) => return Some(value),
            Err(error) => error,
        };
        let rule = match error {
            _ if error.is_unsupported() => Rule::Unsupported,
            Error::InvalidPayload { .. } => Rule::Payload,
            Error::UnsupportedVersion { .. } => Rule::Version,
            Error::InvalidPacked { .. } => Rule::PackedWord,
            Error::InvalidCode { .. } | Error::TruncatedCode { .. } => Rule::InvalidCode,
            Error::ChainTooLong { .. } => Rule::ChainLength,
            _ => Rule::CutOff,
        };
        self.report(rule, error);
        None
    }

    fn is_code(&self, begin: u32, end: u32) -> bool {
        range_at(&self.module.executable, begin).is_some_and(|code| end <= code.end)
    }

    fn check_handler(&mut self, handler: Result<Option<Handler>, Error>) {
        let Some(Handler { rva, .. }) = self.decoded(handler).flatten() else {
            return;
        };
        let module = self.module;
        let thumb_bit = module.arch.thumb_bit() as u32;
        let start = rva & !thumb_bit;
        // A case need not hold its handler, and an object leaves that to the linker.
        if module.form == Form::Case || module.externals.contains_key(&start) {
            return;
        }
        if !module.is_executable(start) && range_at(&module.other_code, start).is_none() {
            let message = format_args!("the handler's RVA, {rva:#x}, is not in code");
            self.report(Rule::Handler, message);
        } else if rva & thumb_bit != thumb_bit {
            let message = format_args!("the handler's RVA, {rva:#x}, lacks the Thumb bit");
            self.report(Rule::Handler, message);
        }
    }
}
