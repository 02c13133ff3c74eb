//! The system's own `RtlVirtualUnwind`, as an unwinder under test. It reads memory directly, so
//! each vector's images and stack are put at their own addresses in this process.

#![expect(unsafe_code, reason = "this module is the edge of the system")]

mod call;
mod mapping;

use winunwind_judge::{
    Candidate, Facts, Memory, PcKind, Refusal, Unwinder,
    trace::Trace,
    unwinders::{Visitor, Walker, stepwise::Stepwise, windows},
};
use winunwind_model::{Arch, RegisterSet, Registers};

use self::{call::Routine, mapping::Mapping};

const ARCH: Arch = if cfg!(target_arch = "aarch64") {
    Arch::Arm64
} else {
    Arch::X64
};

pub fn candidate() -> Result<Candidate, String> {
    Ok(Candidate::of_walker("host", || {
        Ok(Box::new(Host {
            steps: Stepwise::new(Routine::new()?),
            mapping: None,
        }))
    }))
}

struct Host {
    steps: Stepwise<Routine>,
    mapping: Option<Mapping>,
}

impl Walker for Host {
    fn restores(&self, arch: Arch) -> RegisterSet {
        self.steps.restores(arch)
    }

    fn reads_version_3(&self) -> bool {
        self.steps.reads_version_3()
    }

    fn prepare(&mut self, trace: &Trace) -> Result<(), Refusal> {
        // The next case may want the same addresses.
        self.mapping = None;
        let is_taken =
            || Refusal::Unsupported("a case at addresses that cannot be mapped here".into());
        self.mapping = Some(Mapping::of(trace).ok_or_else(is_taken)?);
        self.steps.prepare(trace)
    }

    fn walk(
        &mut self,
        trace: &Trace,
        index: usize,
        memory: &Memory<'_>,
        visit: &mut Visitor<'_>,
    ) -> Result<(), Refusal> {
        if let Some(mapping) = &mut self.mapping {
            mapping.show_stack(&trace.stack, trace.boundaries[index].mark);
        }
        self.steps.walk(trace, index, memory, visit)
    }
}

impl Unwinder for Routine {
    fn restores(&self, arch: Arch) -> RegisterSet {
        if arch == ARCH {
            RegisterSet::ALL
        } else {
            RegisterSet::EMPTY
        }
    }

    fn step(
        &mut self,
        registers: &mut Registers,
        pc_kind: PcKind,
        memory: &Memory<'_>,
    ) -> Result<Facts, Refusal> {
        windows::step(registers, pc_kind, memory, |call| self.call(call))
    }
}
