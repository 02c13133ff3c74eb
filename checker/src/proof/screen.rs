//! The quick judgement, which only says whether a function is right throughout.

use std::ops::ControlFlow::{self, Break, Continue};

use winunwind_analysis::{Boundary, Essentials, Frames, Function, Point};
use winunwind_judge::{
    Winunwind,
    judge::{Judge, Verdict},
};
use winunwind_model::{Arch, RegisterSet};

use super::{
    body::Bodies,
    tracer::{Instance, Tracer},
};
use crate::binary::Module;

pub(super) struct Screener<'a> {
    arch: Arch,
    tracer: Tracer<'a>,
    bodies: Bodies<'a>,
    registers: RegisterSet,
}

/// Unwinding is right in the body that starts here, wherever the state has these facts.
struct Sufficient {
    body: u32,
    essentials: Essentials,
    /// The boundary before had them.
    is_met: bool,
    /// The run of this point stays in the body, and keeps them, up to this RVA.
    clear: (Point, u32),
}

impl<'a> Screener<'a> {
    pub fn new(module: &'a Module, bodies: Bodies<'a>, registers: RegisterSet) -> Self {
        Self {
            arch: module.arch,
            tracer: Tracer::new(module),
            bodies,
            registers,
        }
    }

    /// The count of the function's instructions, if unwinding is right at all of them.
    pub fn screen(&mut self, function: &Function, frames: &mut Frames<'_, '_>) -> Option<u32> {
        if function.contract.moves_sp != 0 {
            return None;
        }
        self.tracer.begin(function.contract);
        let (mut is_right, mut sufficient) = (true, None);
        frames.visit_runs(&mut |boundary| {
            let flow = is_right.then(|| self.look_at(boundary, &mut sufficient));
            is_right = flow.flatten().is_some();
            flow.flatten().unwrap_or(Break(()))
        });
        is_right.then_some(function.instruction_count)
    }

    /// `None` if unwinding is wrong at `boundary`. It breaks off if the rest of the run is right too.
    #[inline]
    fn look_at(
        &mut self,
        boundary: &Boundary<'_>,
        sufficient: &mut Option<Sufficient>,
    ) -> Option<ControlFlow<()>> {
        if let Some(Sufficient {
            clear: (run, end), ..
        }) = *sufficient
            && boundary.point.is_in_run_of(run)
            && boundary.rva < end
        {
            return Some(Continue(()));
        }
        let body = self.bodies.of(boundary);
        if let Some(known) = sufficient {
            known.is_met =
                known.is_met && boundary.is_like_previous() || boundary.has(&known.essentials);
            if known.is_met && body == Some(known.body) {
                return Some(self.look_ahead(boundary, known));
            }
        }
        if let Some(body) = body {
            let essentials = boundary.essentials();
            if self.judge(&boundary.with_only(&essentials)) {
                let known = sufficient.insert(Sufficient {
                    body,
                    essentials,
                    is_met: true,
                    clear: (boundary.point, 0),
                });
                return Some(self.look_ahead(boundary, known));
            }
        }
        self.judge(boundary).then_some(Continue(()))
    }

    /// Finds how far `known`, which holds at `boundary`, certainly goes on to.
    #[inline]
    fn look_ahead(&mut self, boundary: &Boundary<'_>, known: &mut Sufficient) -> ControlFlow<()> {
        for (rva, instruction, keeps_them) in boundary.rest_of_run(&known.essentials) {
            if !keeps_them || !self.bodies.holds(known.body, rva, instruction) {
                known.clear = (boundary.point, rva);
                return Continue(());
            }
        }
        Break(())
    }

    fn judge(&mut self, boundary: &Boundary<'_>) -> bool {
        Instance::all_of(self.arch, boundary).all(|instance| {
            let index = self.tracer.replace(boundary, instance);
            Judge::new(&self.tracer.trace, &mut Winunwind, self.registers).verdict(index)
                == Verdict::Right
        })
    }
}
