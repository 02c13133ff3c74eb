//! Forced execution: reaches every instruction of real code without knowing its inputs.
//!
//! A [`Survey`] follows the control flow without running it, and divides a module into units. An
//! [`Explorer`] then runs each function of a unit in the emulator, from an entry state that it
//! made up and so knows, takes both sides of every branch, and puts each boundary to the judge.
//! Compilers describe a frame by address alone, so a table must be right on every path through
//! the code, whether or not any input would take it.

mod case;
mod causes;
mod coverage;
mod decode;
pub(crate) mod engine;
mod handlers;
mod pieces;
mod run;
mod survey;

use std::collections::BTreeMap;

use winunwind_model::{Arch, Kind, RegisterSet};

pub(crate) use self::survey::{Survey, Unit};
use self::{decode::Decoder, run::Run};
use crate::{
    focus::Focus,
    machine::{Machine, MachineError, Slots},
    trace::Trace,
    unwinders::Walker,
};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Options {
    /// The registers that are compared.
    pub registers: RegisterSet,
    pub at_calls_only: bool,
}

impl Options {
    pub(crate) fn new(focus: &Focus, arch: Arch) -> Self {
        Self {
            registers: focus.registers(arch),
            at_calls_only: focus.at_calls_only,
        }
    }
}

/// An unwinder to judge in place of the table, with its name. It is asked only where the table is
/// right.
pub(crate) type Rival<'a> = (&'a str, &'a mut dyn Walker);

/// The result of one unit. The results of a module's units add up to the module's.
#[derive(Clone, Debug, Default)]
pub(crate) struct Outcome {
    /// The functions and funclets that were run.
    pub functions: u64,
    pub boundaries: u64,
    pub wrong: u64,
    /// The instructions that were not judged, by reason.
    pub unchecked: BTreeMap<&'static str, u64>,
    pub bytes: Bytes,
    /// How often each statement of a contract was relied on.
    pub statements: BTreeMap<&'static str, u64>,
    /// The functions that were abandoned, and why.
    pub gave_up: Vec<(u32, String)>,
    pub findings: Vec<Found>,
}

/// What became of the bytes under table entries.
#[derive(Clone, Debug, Default)]
pub(crate) struct Bytes {
    pub judged: u64,
    pub data: u64,
    pub padding: u64,
    pub unreached: BTreeMap<&'static str, u64>,
}

/// One cause of wrong boundaries, or one warning. Addresses are RVAs.
#[derive(Clone, Debug)]
pub(crate) struct Found {
    pub kind: Kind,
    /// The function or fragment that `rva` counts from.
    pub function: u32,
    /// The lowest of `spoiled`.
    pub rva: u32,
    pub registers: RegisterSet,
    /// In order.
    pub spoiled: Vec<u32>,
    pub message: String,
    /// Where the path to `rva` started, and then where each jump or exception took it.
    pub path: Vec<u32>,
    /// The start of that path, and the part around `rva`.
    pub trace: Trace,
    /// The index in `trace` of the boundary at `rva`.
    pub at: usize,
}

/// Runs the units of one module. Each thread needs its own.
pub(crate) struct Explorer<'a> {
    survey: &'a Survey<'a>,
    options: Options,
    machine: Machine,
    slots: Slots,
    decoder: Decoder<'a>,
}

impl<'a> Explorer<'a> {
    pub(crate) fn new(survey: &'a Survey<'a>, options: Options) -> Result<Self, MachineError> {
        let module = survey.module();
        let (machine, slots) = Machine::with_slots(module.process.clone())?;
        Ok(Self {
            survey,
            options,
            machine,
            slots,
            decoder: Decoder::new(module),
        })
    }

    /// The outcome depends on the unit alone, and not on what ran before it.
    pub(crate) fn run(&mut self, unit: &Unit, rival: Option<Rival<'_>>) -> Outcome {
        self.run_observed(unit, rival, &mut |_| {})
    }

    /// Shows `observer` the trace of each path, when that has ended.
    pub(crate) fn run_observed(
        &mut self,
        unit: &Unit,
        rival: Option<Rival<'_>>,
        observer: &mut dyn FnMut(&Trace),
    ) -> Outcome {
        let rival = rival.map(|(name, walker)| -> Rival<'_> { (name, walker) });
        let setting = (self.survey, unit, self.options);
        let tools = (&mut self.decoder, &mut self.slots);
        Run::new(setting, tools, rival, observer).explore(&mut self.machine)
    }
}
