//! Drives an [`Unwinder`] one step at a time, and turns its panics into findings.

use std::{
    cell::Cell,
    panic::{self, AssertUnwindSafe, catch_unwind},
    sync::{Arc, Once},
};

use winunwind_model::{Arch, RegisterSet};

use super::{PcKind, Refusal, Unwinder, Visitor, Walker};
use crate::{Memory, Process, trace::Trace};

pub struct Stepwise<U> {
    unwinder: U,
    loaded: Option<Arc<Process>>,
}

impl<U> Stepwise<U> {
    pub fn new(unwinder: U) -> Self {
        silence_its_panics();
        Self {
            unwinder,
            loaded: None,
        }
    }
}

impl<U: Unwinder> Walker for Stepwise<U> {
    fn restores(&self, arch: Arch) -> RegisterSet {
        self.unwinder.restores(arch)
    }

    fn reads_version_3(&self) -> bool {
        self.unwinder.reads_version_3()
    }

    fn prepare(&mut self, trace: &Trace) -> Result<(), Refusal> {
        let same = |loaded: &mut Arc<Process>| Arc::ptr_eq(loaded, &trace.process);
        if !self.loaded.take().as_mut().is_some_and(same) {
            guarded(|| self.unwinder.load(&trace.process))?;
        }
        self.loaded = Some(trace.process.clone());
        Ok(())
    }

    fn walk(
        &mut self,
        trace: &Trace,
        index: usize,
        memory: &Memory<'_>,
        visit: &mut Visitor<'_>,
    ) -> Result<(), Refusal> {
        let boundary = &trace.boundaries[index];
        let (mut registers, mut pc_kind) = (boundary.registers.clone(), boundary.pc_kind);
        for expected in trace.steps(boundary) {
            let facts = guarded(|| self.unwinder.step(&mut registers, pc_kind, memory))?;
            if !visit(&registers, &facts) {
                break;
            }
            // An unwinder that does not tell the kinds of pc apart is not judged on them.
            let known = facts.pc_kind.or(expected.facts.pc_kind);
            pc_kind = known.unwrap_or(PcKind::ReturnAddress);
        }
        Ok(())
    }
}

thread_local! {
    static IN_UNWINDER: Cell<bool> = const { Cell::new(false) };
}

/// An unwinder's panic becomes a finding, and would otherwise be printed at every boundary too.
fn silence_its_panics() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        let usual = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            if !IN_UNWINDER.get() {
                usual(info);
            }
        }));
    });
}

fn guarded<T>(call: impl FnOnce() -> Result<T, Refusal>) -> Result<T, Refusal> {
    IN_UNWINDER.set(true);
    let outcome = catch_unwind(AssertUnwindSafe(call));
    IN_UNWINDER.set(false);
    outcome.unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let text = text.or_else(|| panic.downcast_ref::<&str>().copied());
        let text = text.unwrap_or("no message");
        Err(Refusal::Crashed(format!("it panicked: {text}")))
    })
}
