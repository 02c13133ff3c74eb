//! What a finding rests on: one path, and a trace of the part of it that a reader needs.

use winunwind_analysis::{Arrival, CallEffect, Moment, Path};
use winunwind_judge::trace::Trace;
use winunwind_model::{Contract, Kind, RegisterSet};

use super::{examine::Trial, tracer::Instance};

/// A trace keeps this many boundaries at its path's start, and on either side of the finding.
const CONTEXT: usize = 24;

/// One cause of wrong boundaries, or one warning. Addresses are RVAs.
#[derive(Clone, Debug)]
pub struct ProofFinding {
    pub kind: Kind,
    /// The first of `spoiled`, or the instruction that is warned of.
    pub rva: u32,
    pub registers: RegisterSet,
    /// What tells it from others of its kind, where `registers` does not.
    pub cause: &'static str,
    /// The boundaries that it concerns, in order.
    pub spoiled: Vec<u32>,
    /// It shows while a callee runs, so an exception meets it.
    pub at_call: bool,
    pub message: String,
    /// For another unwinder: the cause, by the name that a sweep gives it.
    pub group: String,
    pub evidence: Evidence,
}

#[derive(Clone, Debug)]
pub struct Evidence {
    pub witness: Witness,
    /// The start of that path, and the part around its end.
    pub trace: Trace,
    /// The index in `trace` of the boundary at that end.
    pub at: usize,
}

/// A path from a function's start to a boundary, for an emulator to follow.
#[derive(Clone, Debug)]
pub struct Witness {
    pub contract: Contract,
    /// The SVE vector length, in bytes.
    pub vector_length: u16,
    /// Every instruction on the way, and last the boundary's own.
    pub steps: Vec<PathStep>,
    /// That instruction is a call, and the boundary is the one at which its callee runs.
    pub ends_in_callee: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct PathStep {
    pub rva: u32,
    pub length: u8,
    pub arrival: Arrival,
    /// What the callee was taken to do, if the instruction is a call.
    pub call: Option<CallEffect>,
    /// SP before it, counted from the function's start, if that is the same on every run.
    pub sp_offset: Option<i64>,
    /// The non-volatile registers that do not hold the caller's values before it.
    pub changed: RegisterSet,
}

impl Witness {
    /// Where the path starts, and then where each jump or exception takes it.
    pub fn jumps(&self) -> impl Iterator<Item = u32> {
        let later = self
            .steps
            .iter()
            .skip(1)
            .filter(|step| step.arrival != Arrival::RunOn);
        self.steps
            .first()
            .into_iter()
            .chain(later)
            .map(|step| step.rva)
    }
}

impl Trial<'_, '_, '_> {
    pub(super) fn witness(&mut self, path: &Path) -> Witness {
        let mut witness = Witness {
            contract: self.function.contract,
            vector_length: 16,
            steps: Vec::new(),
            ends_in_callee: false,
        };
        let mut has_ended = false;
        self.frames.follow(path, |boundary, arrival, is_end| {
            match (boundary.moment, witness.steps.last_mut()) {
                _ if has_ended => return,
                (Moment::InCallee(effect), Some(call)) => call.call = Some(effect),
                _ => witness.steps.push(PathStep {
                    rva: boundary.rva,
                    length: boundary.instruction.length,
                    arrival,
                    call: None,
                    sp_offset: boundary.sp_offset(),
                    changed: boundary.changed(),
                }),
            }
            (witness.vector_length, witness.ends_in_callee) =
                (boundary.vector_length(), boundary.is_in_callee());
            has_ended = is_end;
        });
        let program = &self.proof.program;
        for step in witness.steps.iter_mut().filter(|step| step.call.is_none()) {
            // A helper that moves SP has no boundary of its own in its caller.
            let calls = &self.function.calls;
            let call = calls
                .binary_search_by_key(&step.rva, |call| call.site)
                .ok()
                .map(|it| calls[it]);
            step.call = call
                .and_then(|call| Some(program.call_effect(call.site, call.target?)))
                .filter(|it| it.moves_sp != 0);
        }
        witness
    }

    /// `instance` is the one in which the fault shows.
    pub(super) fn evidence(&mut self, path: &Path, instance: Instance) -> Evidence {
        let witness = self.witness(path);
        let (state_judge, last) = (&mut self.state_judge, witness.steps.len());
        state_judge.restart();
        let (mut number, mut at) = (0, 0);
        self.frames.follow(path, |boundary, _, is_end| {
            number += usize::from(!boundary.is_in_callee());
            let is_near = number <= CONTEXT || number.abs_diff(last) <= CONTEXT;
            if is_end || is_near && (state_judge.scope.at_calls_only || !boundary.is_in_callee()) {
                let index = state_judge
                    .tracer
                    .push(boundary, instance.at(state_judge.arch, boundary));
                at = if is_end { index } else { at };
            }
        });
        Evidence {
            witness,
            trace: state_judge.tracer.trace.clone(),
            at,
        }
    }
}
