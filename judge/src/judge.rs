//! The one judge, for generated functions, stored cases and real code alike.
//!
//! The truth at a boundary is the state that the emulator held when the function was entered: the
//! return address, SP and the non-volatile registers. It never comes from unwind data or from an
//! unwinder. The unwinder gets the live registers and read-only memory, and each step of its walk
//! must give that state back, without reading below SP. Where the code is labelled, the region,
//! the handler and the establisher frame must be the labelled ones too.
//!
//! The judge cannot see a boundary that no path reached, or a register that the unwinder or the
//! user leaves out. Its callers count those.

use winunwind_model::{Kind, RegisterSet, Registers};

use crate::{
    Facts, Memory, PcKind, Refusal,
    memory::StackRead,
    trace::{Expected, Trace},
    unwinders::{ActiveHandler, Walker, builtin::meets_version_3},
};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    Right,
    Wrong(Fault),
    /// The unwinder says that it lacks a feature.
    Unsupported(String),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fault {
    pub kind: Kind,
    /// The step of the walk that went wrong, from 0.
    pub depth: usize,
    /// The registers that came back wrong.
    pub registers: RegisterSet,
    /// What went wrong, where `registers` does not say it.
    pub detail: String,
}

/// A verdict with the evidence for it.
#[derive(Clone, Debug)]
pub struct Examination {
    pub verdict: Verdict,
    /// The steps that the unwinder completed, up to the first wrong one.
    pub steps: Vec<(Registers, Facts)>,
    pub reads: Vec<StackRead>,
}

/// Judges one unwinder on one trace.
pub struct Judge<'a> {
    trace: &'a Trace,
    walker: &'a mut dyn Walker,
    registers: RegisterSet,
    prepared: Result<(), Refusal>,
}

impl<'a> Judge<'a> {
    /// Compares only those of `registers` that the unwinder says it restores.
    pub fn new(trace: &'a Trace, walker: &'a mut dyn Walker, registers: RegisterSet) -> Self {
        let arch = trace.process.arch;
        let mut restored = walker.restores(arch);
        if !walker.reads_version_3() {
            restored -= arch.extended_registers();
        }
        let prepared = if restored.is_empty() {
            Err(Refusal::Unsupported(format!("the {arch} architecture")))
        } else if (registers & restored).is_empty() {
            Err(Refusal::Unsupported(format!("those registers on {arch}")))
        } else if !walker.reads_version_3() && meets_version_3(trace) {
            Err(Refusal::Unsupported("x64 version 3".to_owned()))
        } else {
            walker.prepare(trace)
        };
        Self {
            trace,
            walker,
            registers: registers & restored,
            prepared,
        }
    }

    /// The registers that count.
    pub fn registers(&self) -> RegisterSet {
        self.registers
    }

    /// The verdict on the boundary at `index`.
    pub fn verdict(&mut self, index: usize) -> Verdict {
        let memory = Memory::at(self.trace, &self.trace.boundaries[index]);
        self.walk(index, &memory, |_, _| {})
    }

    /// The same verdict, and what led to it.
    pub fn examine(&mut self, index: usize) -> Examination {
        let memory = Memory::at(self.trace, &self.trace.boundaries[index]).recording();
        let mut steps = Vec::new();
        let verdict = self.walk(index, &memory, |registers, facts| {
            steps.push((registers.clone(), *facts));
        });
        Examination {
            verdict,
            steps,
            reads: memory.take_reads(),
        }
    }

    fn walk(
        &mut self,
        index: usize,
        memory: &Memory<'_>,
        mut record: impl FnMut(&Registers, &Facts),
    ) -> Verdict {
        let (trace, judged) = (self.trace, self.registers);
        let boundary = &trace.boundaries[index];
        let is_left_out = |step: &Expected| (step.compared & judged).is_empty();
        if self.prepared.is_ok()
            && judged != RegisterSet::ALL
            && trace.steps(boundary).all(is_left_out)
        {
            let arch = trace.process.arch;
            return Verdict::Unsupported(format!(
                "those registers on {arch}, which need not be kept"
            ));
        }
        let mut steps = trace.steps(boundary).peekable();
        let (mut depth, mut fault) = (0, None);
        let mut visit = |registers: &Registers, facts: &Facts| {
            let Some(expected) = steps.next() else {
                return false;
            };
            record(registers, facts);
            let wrong = registers.differences(trace.caller(expected), expected.compared & judged);
            let stale = memory.stale_read();
            let below_sp = stale.map(|address| boundary.registers.sp - address);
            fault = first_fault(wrong, below_sp, facts, expected).map(|(kind, detail)| Fault {
                kind,
                depth,
                registers: wrong,
                detail,
            });
            depth += 1;
            fault.is_none() && steps.peek().is_some()
        };
        let prepared = self.prepared.clone();
        let walked = prepared.and_then(|()| self.walker.walk(trace, index, memory, &mut visit));
        if let Some(fault) = fault {
            return Verdict::Wrong(fault);
        }
        let (kind, detail) = match walked {
            Ok(()) if steps.peek().is_none() => return Verdict::Right,
            Ok(()) => (Kind::UnwindFailed, "the walk ended too soon".to_owned()),
            Err(Refusal::Unsupported(feature)) => return Verdict::Unsupported(feature),
            Err(Refusal::Failed(why)) => (Kind::UnwindFailed, why),
            Err(Refusal::Crashed(why)) => (Kind::UnwinderCrashed, why),
        };
        Verdict::Wrong(Fault {
            kind,
            depth,
            registers: RegisterSet::EMPTY,
            detail,
        })
    }
}

/// The gravest thing that is wrong with a step.
fn first_fault(
    wrong: RegisterSet,
    read_below_sp: Option<u64>,
    actual: &Facts,
    expected: &Expected,
) -> Option<(Kind, String)> {
    let expected = &expected.facts;
    if !wrong.is_empty() {
        Some((Kind::WrongRegisters, String::new()))
    } else if let Some(distance) = read_below_sp {
        let detail = format!("the unwinder reads [sp-{distance:#x}], below the stack");
        Some((Kind::StaleRead, detail))
    } else if let Some((_, truth)) = mismatch(actual.pc_kind, expected.pc_kind) {
        let detail = match truth {
            PcKind::Interrupted => "an interrupted pc is taken for a return address",
            PcKind::ReturnAddress => "a return address is taken for an interrupted pc",
        };
        Some((Kind::WrongPcKind, detail.to_owned()))
    } else if let Some((claim, truth)) = mismatch(actual.handler, expected.handler) {
        let (claim, truth) = (describe(claim), describe(truth));
        let detail = format!("Windows reports {truth}, but the unwinder reports {claim}");
        Some((Kind::WrongHandler, detail))
    } else if let Some((claim, truth)) = mismatch(actual.establisher, expected.establisher) {
        let detail = format!("the establisher frame is {truth:#x}, not {claim:#x}");
        Some((Kind::WrongHandler, detail))
    } else {
        let (claim, truth) = mismatch(actual.region, expected.region)?;
        let detail = format!("this is {truth} code, but the unwinder takes it for {claim} code");
        Some((Kind::WrongRegion, detail))
    }
}

fn mismatch<T: PartialEq>(claim: Option<T>, truth: Option<T>) -> Option<(T, T)> {
    claim.zip(truth).filter(|(claim, truth)| claim != truth)
}

fn describe(handler: Option<ActiveHandler>) -> String {
    let Some(handler) = handler else {
        return "no handler".to_owned();
    };
    let passes = match (handler.search, handler.unwind) {
        (true, true) => "both passes",
        (true, false) => "the search pass",
        (false, true) => "the unwind pass",
        (false, false) => "neither pass",
    };
    let ActiveHandler { address, data, .. } = handler;
    format!("the handler {address:#x} with data at {data:#x} for {passes}")
}
