//! The quick judgement, which only says whether a function is right throughout.

use winunwind_analysis::{Boundary, Essentials, Frames, Function};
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
        frames.visit(|boundary| is_right = is_right && self.is_right(boundary, &mut sufficient));
        is_right.then_some(function.instruction_count)
    }

    #[inline]
    fn is_right(&mut self, boundary: &Boundary<'_>, sufficient: &mut Option<Sufficient>) -> bool {
        let body = self.bodies.of(boundary);
        if let Some(known) = sufficient {
            known.is_met =
                known.is_met && boundary.is_like_previous() || boundary.has(&known.essentials);
            if known.is_met && body == Some(known.body) {
                return true;
            }
        }
        if let Some(body) = body {
            let essentials = boundary.essentials();
            if self.judge(&boundary.with_only(&essentials)) {
                let is_met = true;
                *sufficient = Some(Sufficient {
                    body,
                    essentials,
                    is_met,
                });
                return true;
            }
        }
        self.judge(boundary)
    }

    fn judge(&mut self, boundary: &Boundary<'_>) -> bool {
        Instance::all_of(self.arch, boundary).all(|instance| {
            let index = self.tracer.replace(boundary, instance);
            Judge::new(&self.tracer.trace, &mut Winunwind, self.registers).verdict(index)
                == Verdict::Right
        })
    }
}
