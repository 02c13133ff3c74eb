//! Puts one frame state to the judge, and says what lies behind a mismatch.

use winunwind_analysis::{Boundary, Function, Point};
use winunwind_judge::{
    Winunwind,
    judge::{self, Fault, Judge},
    unwinders::Walker,
};
use winunwind_model::{Arch, Kind, Region, Register, RegisterSet};

use super::{
    Scope,
    tracer::{Instance, Tracer},
};

/// A state in which the unwinder does not give the truth.
#[derive(Clone, Debug)]
pub(super) struct Mismatch {
    pub point: Point,
    /// The instruction.
    pub site: u32,
    /// What the unwinder was given, which is the return address while a callee runs.
    pub pc: u32,
    pub is_in_callee: bool,
    /// The boundary that is visited before it is a mismatch too, and runs on into it.
    pub follows_mismatch: bool,
    pub fault: Fault,
    /// Where the unwinder takes it to be.
    pub region: Option<Region>,
    /// Those of the wrong registers that were changed, and neither saved nor restored.
    pub unsaved: RegisterSet,
    /// The switch of stacks that explains it.
    pub switch: Option<u32>,
}

/// What it takes to put one state to the judge.
pub(super) struct StateJudge<'t, 'a> {
    pub tracer: &'t mut Tracer<'a>,
    /// The tracer as it stands before the function's first instruction.
    pub start: Tracer<'a>,
    pub arch: Arch,
    pub scope: Scope,
}

impl StateJudge<'_, '_> {
    pub fn restart(&mut self) {
        self.tracer.clone_from(&self.start);
    }

    /// The worst verdict on the instances of `boundary`, and the instance that has it. That one is
    /// the trace's last boundary then.
    pub fn judge(
        &mut self,
        boundary: &Boundary<'_>,
        walker: &mut dyn Walker,
    ) -> (judge::Verdict, Instance) {
        let mut last = (judge::Verdict::Right, Instance::default());
        for instance in Instance::all_of(self.arch, boundary) {
            let index = self.tracer.replace(boundary, instance);
            last = (
                Judge::new(&self.tracer.trace, walker, self.scope.registers).verdict(index),
                instance,
            );
            if last.0 != judge::Verdict::Right {
                break;
            }
        }
        last
    }

    /// What is behind `fault`, which shows at the trace's last boundary.
    pub fn mismatch(&self, function: &Function, boundary: &Boundary<'_>, fault: Fault) -> Mismatch {
        let trace = &self.tracer.trace;
        let index = trace.boundaries.len() - 1;
        let steps = Judge::new(trace, &mut Winunwind, self.scope.registers)
            .examine(index)
            .steps;
        let (step, live) = (steps.first(), &trace.boundaries[index].registers);
        let lost = (fault.registers & boundary.changed()) - boundary.saved();
        let reloaded = step.map_or(lost, |(claim, _)| claim.differences(live, lost));
        let has_own_sp =
            step.is_some_and(|(claim, _)| self.tracer.valuation().is_on_own_stack(claim.sp));
        Mismatch {
            point: boundary.point,
            site: boundary.rva,
            pc: boundary.pc(),
            is_in_callee: boundary.is_in_callee(),
            follows_mismatch: false,
            region: step.and_then(|(_, facts)| facts.region),
            unsaved: lost - reloaded,
            switch: self.switch_behind(function, boundary, &fault, has_own_sp),
            fault,
        }
    }

    /// A switch explains what unwinding derives from an SP on the other stack, and the registers
    /// that have come from the other context. It explains nothing that a frame register leads to.
    fn switch_behind(
        &self,
        function: &Function,
        boundary: &Boundary<'_>,
        fault: &Fault,
        has_own_sp: bool,
    ) -> Option<u32> {
        let switches = &function.stack_switches;
        if boundary.is_on_other_stack() && !has_own_sp {
            let latest = switches
                .iter()
                .rev()
                .find(|switch| switch.site < boundary.rva);
            return latest.or(switches.first()).map(|switch| switch.site);
        }
        let explains = |&(rva, loaded): &(u32, RegisterSet)| {
            let has_lr = self
                .arch
                .link_register()
                .is_some_and(|lr| loaded.contains(lr));
            let explained = if has_lr {
                loaded | Register::Pc
            } else {
                loaded
            };
            rva == boundary.rva
                && (!has_own_sp
                    && !loaded.is_empty()
                    && boundary.sp_offset().is_some()
                    && fault.registers.contains(Register::Sp)
                    || fault.kind == Kind::WrongRegisters
                        && (fault.registers - explained).is_empty())
        };
        let switch = switches
            .iter()
            .find(|switch| switch.context_loads.iter().any(explains));
        switch.map(|switch| switch.site)
    }
}
