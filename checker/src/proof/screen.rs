//! The quick judgement, which only says whether a function is right throughout.

use winunwind_analysis::{Frames, Function};
use winunwind_judge::{
    Winunwind,
    judge::{Judge, Verdict},
};
use winunwind_model::RegisterSet;

use super::tracer::{Instance, Tracer};
use crate::binary::Module;

pub(super) struct Screener<'a> {
    module: &'a Module,
    tracer: Tracer<'a>,
    registers: RegisterSet,
}

impl<'a> Screener<'a> {
    pub fn new(module: &'a Module, registers: RegisterSet) -> Self {
        Self {
            module,
            tracer: Tracer::new(module),
            registers,
        }
    }

    /// The count of the function's instructions, if unwinding is right at all of them.
    pub fn screen(&mut self, function: &Function, frames: &mut Frames<'_, '_>) -> Option<u32> {
        if function.contract.moves_sp != 0 {
            return None;
        }
        let (arch, tracer) = (self.module.arch, &mut self.tracer);
        tracer.begin(function.contract);
        let (mut is_right, mut last) = (true, None);
        frames.visit(|boundary| {
            for instance in Instance::all_of(arch, boundary) {
                if !is_right {
                    return;
                }
                let index =
                    match last.replace(instance) == Some(instance) && boundary.is_like_previous() {
                        true => tracer.move_to(boundary),
                        false => tracer.replace(boundary, instance),
                    };
                is_right = Judge::new(&tracer.trace, &mut Winunwind, self.registers).verdict(index)
                    == Verdict::Right;
            }
        });
        is_right.then_some(function.instruction_count)
    }
}
