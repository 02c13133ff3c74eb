//! Judges an unwinder that handles only return addresses, as a runtime's exception dispatcher may.
//!
//! A walk starts in a callee's first instruction, which such an unwinder cannot step from. So that
//! step is taken for it, from the truth, and it is given the caller as a thrown exception finds it.

use winunwind_model::{Arch, RegisterSet};

use super::{Facts, PcKind, Refusal, Visitor, Walker};
use crate::{
    Memory,
    trace::{Boundary, Trace},
};

const NO_RETURN_ADDRESS: &str = "a pc that is no return address";

pub(super) struct FromReturnAddresses {
    inner: Box<dyn Walker>,
    /// The prepared trace, with only boundaries whose pc is a return address.
    callers: Option<Trace>,
    /// For each boundary of the prepared trace, the index of its own among those.
    indexes: Vec<Option<usize>>,
}

impl FromReturnAddresses {
    pub(super) fn new(inner: Box<dyn Walker>) -> Self {
        Self {
            inner,
            callers: None,
            indexes: Vec::new(),
        }
    }
}

/// The first frame of the walk from `boundary` that stands at a return address, if all later ones
/// do too.
fn first_caller(trace: &Trace, boundary: &Boundary) -> Option<Boundary> {
    let mut inner_steps = trace.steps(boundary).filter(|step| step.next.is_some());
    // A helper that moves SP chooses the kind of its caller's pc, so the truth does not state it.
    if inner_steps.any(|step| step.facts.pc_kind != Some(PcKind::ReturnAddress)) {
        return None;
    }
    if boundary.pc_kind == PcKind::ReturnAddress {
        return Some(boundary.clone());
    }
    let expected = *trace.steps(boundary).nth(1).filter(|_| boundary.at_call)?;
    Some(Boundary {
        registers: trace.caller(&boundary.expected).clone(),
        pc_kind: PcKind::ReturnAddress,
        expected,
        ..boundary.clone()
    })
}

impl Walker for FromReturnAddresses {
    fn restores(&self, arch: Arch) -> RegisterSet {
        self.inner.restores(arch)
    }

    fn reads_version_3(&self) -> bool {
        self.inner.reads_version_3()
    }

    fn ignores_tables(&self) -> bool {
        self.inner.ignores_tables()
    }

    fn prepare(&mut self, trace: &Trace) -> Result<(), Refusal> {
        let mut boundaries = Vec::new();
        let indexes = trace.boundaries.iter().map(|boundary| {
            boundaries.push(first_caller(trace, boundary)?);
            Some(boundaries.len() - 1)
        });
        self.indexes = indexes.collect();
        let callers = self.callers.insert(trace.clone());
        callers.boundaries = boundaries;
        if callers.boundaries.is_empty() {
            return Ok(());
        }
        self.inner.prepare(callers)
    }

    fn walk(
        &mut self,
        trace: &Trace,
        index: usize,
        memory: &Memory<'_>,
        visit: &mut Visitor<'_>,
    ) -> Result<(), Refusal> {
        let (Some(callers), Some(&Some(own))) = (&self.callers, self.indexes.get(index)) else {
            return Err(Refusal::Unsupported(NO_RETURN_ADDRESS.to_owned()));
        };
        let starts_in_callee = trace.boundaries[index].pc_kind == PcKind::Interrupted;
        if starts_in_callee && !visit(&callers.boundaries[own].registers, &Facts::default()) {
            return Ok(());
        }
        self.inner.walk(callers, own, memory, visit)
    }
}
