//! Runs a subject along its paths, and records every boundary with its truth.

mod activation;
mod decode;
mod expect;
mod path;
mod validity;

use std::sync::Arc;

use winunwind_model::{Contract, Function, Instruction, Region, RegisterSet, Role, Subject};

use crate::{
    machine::{MachineError, Machines},
    process::{Layout, Process},
    random::Random,
    stack::Stack,
    trace::{Expected, Trace},
};

/// An instruction of a subject, by index.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct InstructionSite {
    pub(crate) function: usize,
    pub(crate) instruction: usize,
}

impl InstructionSite {
    pub(crate) fn of(self, subject: &Subject) -> (&Function, &Instruction) {
        let function = &subject.functions[self.function];
        (function, &function.code[self.instruction])
    }
}

/// Where a boundary of the trace is.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Visit {
    pub(crate) site: InstructionSite,
    pub(crate) region: Option<Region>,
    /// An IT block passed over the instruction.
    pub(crate) skipped: bool,
}

/// A way in which the code is not what its subject says it is.
#[derive(Clone, Debug)]
pub(crate) struct ContractViolation {
    pub(crate) site: InstructionSite,
    /// The rule, in words that hold no address or value.
    pub(crate) rule: &'static str,
    pub(crate) registers: RegisterSet,
}

/// All the paths of a subject, run.
#[derive(Debug)]
pub(crate) struct RecordedRun {
    pub(crate) trace: Trace,
    pub(crate) layout: Layout,
    /// One for each boundary of the trace.
    pub(crate) visits: Vec<Visit>,
    /// One for each outer step of the trace: the instruction that its frame stands at.
    outer_sites: Vec<Option<InstructionSite>>,
    /// The instructions that have no boundary in the trace, and why.
    pub(crate) unjudged: Vec<(InstructionSite, &'static str)>,
    pub(crate) breach: Option<ContractViolation>,
}

impl RecordedRun {
    /// Step `depth` of the walk from the boundary at `index`, and where that frame stands.
    pub(crate) fn step(&self, index: usize, depth: usize) -> (&Expected, Option<InstructionSite>) {
        let mut step = (
            &self.trace.boundaries[index].expected,
            Some(self.visits[index].site),
        );
        for _ in 0..depth {
            if let Some(next) = step.0.next.map(|next| next as usize) {
                step = (&self.trace.outer_steps[next], self.outer_sites[next]);
            }
        }
        step
    }
}

/// How far the paths got with an instruction.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Reach {
    Never,
    /// It ran in a helper that moves SP, with no caller to judge it through.
    WithoutCaller,
    Judged,
}

/// What the paths of a subject add to.
struct Recording<'a> {
    subject: &'a Subject,
    run: RecordedRun,
    random: Random,
    /// The subject has an APX instruction. Only then do r16 to r31 get junk and count, so a case
    /// without one keeps the values that its seed has always given.
    has_apx: bool,
    /// Saved registers and spent slots get junk, so that an unwinder cannot be right by luck.
    scrambles: bool,
    /// By function and instruction.
    reach: Vec<Vec<Reach>>,
    /// By the function that a frame was entered at.
    saves: Vec<validity::Saves>,
}

/// Runs every path of `subject`, which has passed [`Subject::validate`] or was generated.
pub(crate) fn run(subject: &Subject, machines: &mut Machines) -> Result<RecordedRun, MachineError> {
    record(subject, machines, true)
}

/// The same, with each register and slot as the code left it.
#[cfg(test)]
pub(crate) fn run_unscrambled(
    subject: &Subject,
    machines: &mut Machines,
) -> Result<RecordedRun, MachineError> {
    record(subject, machines, false)
}

fn record(
    subject: &Subject,
    machines: &mut Machines,
    scrambles: bool,
) -> Result<RecordedRun, MachineError> {
    let mut random = Random::new(subject.seed.into());
    let layout = Layout::new(subject.arch, &mut random);
    let process = Arc::new(Process::of_subject(subject, &layout));
    let machine = machines.get(subject.arch)?;
    machine.load(process.clone())?;

    let reach = subject.functions.iter();
    let reach = reach.map(|function| vec![Reach::Never; function.code.len()]);
    let mut trace = Trace::new(process, Stack::new(layout.stack.clone(), random.next()));
    let instructions: usize = subject.functions.iter().map(|f| f.code.len()).sum();
    trace.boundaries.reserve(2 * instructions);
    let mut recording = Recording {
        subject,
        run: RecordedRun {
            trace,
            layout,
            visits: Vec::with_capacity(2 * instructions),
            outer_sites: Vec::new(),
            unjudged: Vec::new(),
            breach: None,
        },
        random,
        scrambles,
        has_apx: (subject.functions.iter().flat_map(|function| &function.code))
            .any(|instruction| decode::is_apx(subject.arch, &instruction.bytes)),
        reach: reach.collect(),
        saves: vec![validity::Saves::default(); subject.functions.len()],
    };
    for path in &subject.paths {
        path::follow(&mut recording, machine, path);
    }
    Ok(recording.finish())
}

impl Recording<'_> {
    /// The extended registers, if the subject has a use for them.
    fn extended(&self) -> RegisterSet {
        match self.has_apx {
            true => self.subject.arch.extended_registers(),
            false => RegisterSet::EMPTY,
        }
    }

    /// The registers that a function must give back, pc and sp among them.
    fn kept_by(&self, contract: &Contract) -> RegisterSet {
        let arch = self.subject.arch;
        let absent = arch.extended_registers() - self.extended();
        (contract.kept(arch) - absent) | RegisterSet::PC_AND_SP
    }

    /// The instruction that starts at `address`, which has no Thumb bit.
    fn site_at(&self, address: u64) -> Option<InstructionSite> {
        let mut functions = self.subject.functions.iter().enumerate();
        functions.find_map(|(index, function)| {
            let offset = address.checked_sub(self.run.layout.address(function))?;
            let offset = u32::try_from(offset)
                .ok()
                .filter(|&at| at < function.length)?;
            Some(InstructionSite {
                function: index,
                instruction: function.instruction_at(offset)?,
            })
        })
    }

    fn address_of(&self, site: InstructionSite) -> u64 {
        let (function, instruction) = site.of(self.subject);
        self.run.layout.address(function) + u64::from(instruction.offset)
    }

    fn reached(&mut self, site: InstructionSite, how: Reach) {
        let reach = &mut self.reach[site.function][site.instruction];
        *reach = how.max(*reach);
    }

    /// Keeps the first breach; the later ones tend to follow from it.
    fn breach(&mut self, site: InstructionSite, rule: &'static str, registers: RegisterSet) {
        self.run.breach.get_or_insert(ContractViolation {
            site,
            rule,
            registers,
        });
    }

    fn finish(mut self) -> RecordedRun {
        for (function, reach) in self.reach.iter().enumerate() {
            if self.subject.functions[function].role == Role::Decoy {
                continue;
            }
            for (instruction, how) in reach.iter().enumerate() {
                let reason = match how {
                    Reach::Never => "no path reaches it",
                    Reach::WithoutCaller => "a helper that moves SP was run with no caller",
                    Reach::Judged => continue,
                };
                let site = InstructionSite {
                    function,
                    instruction,
                };
                self.run.unjudged.push((site, reason));
            }
        }
        if self.subject.strict {
            validity::check_whole(&mut self);
        }
        self.run
    }
}
