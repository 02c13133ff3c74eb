//! Turns labels into what an unwind step must say.

use winunwind_model::{Arch, Region};

use super::{InstructionSite, Recording, activation::Activation};
use crate::{ActiveHandler, trace::Expected};

impl Recording<'_> {
    /// The step out of `frame`, whose SP is `sp`, from the boundary before `site`. With no site,
    /// nothing is stated but the registers.
    pub(super) fn expect(
        &self,
        (frame, sp): (&Activation, u64),
        site: Option<InstructionSite>,
        skipped: bool,
    ) -> Expected {
        let mut step = frame.step;
        step.compared |= frame.saved();
        let Some((function, instruction)) = site.map(|site| site.of(self.subject)) else {
            return step;
        };
        let (region, has_handler) = match instruction.label.region {
            None => return step,
            // The epilog's condition does not hold, so Windows passes over its scope.
            Some(Region::Epilog) if skipped => (Region::Body, true),
            Some(region) => (region, instruction.label.handler),
        };
        let base = self.run.layout.base(function.image);
        let handler = function.handler.as_ref().filter(|_| has_handler);
        step.facts.region = Some(region);
        step.facts.handler = Some(handler.map(|handler| ActiveHandler {
            address: base + u64::from(handler.rva),
            data: base + u64::from(handler.data),
            search: handler.search,
            unwind: handler.unwind,
        }));
        step.facts.establisher = if self.subject.arch == Arch::X64 {
            let base = function
                .establisher
                .map(|it| frame.entry.sp.wrapping_sub(it));
            // A chained prolog has its handler while it may still be allocating the frame.
            base.filter(|&base| region == Region::Body || has_handler && sp <= base)
        } else {
            let defined = region != Region::Leaf && frame.contract.moves_sp == 0;
            defined.then(|| self.run.trace.caller(&step).sp)
        };
        step
    }
}
