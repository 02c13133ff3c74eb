//! Stepping over a call. Whatever the callee may change, it does.

use winunwind_model::{Arch, Kind, Register};

use super::{Next, Run, path::Arrival};
use crate::{
    explore::survey::{Callee, probe_argument},
    frames::X64_HOME_AREA,
};

impl Run<'_, '_> {
    pub(super) fn call(&mut self, site: u32) -> Next {
        let ordinary = || (Callee::of(self.arch, Default::default()), None);
        let (callee, target) = self
            .survey
            .calls
            .get(&site)
            .copied()
            .unwrap_or_else(ordinary);
        if !callee.is_helper() {
            self.check_alignment();
        }
        self.skip();
        if let Some(helper) = self.frame().seeks.filter(|&helper| Some(helper) == target) {
            self.pending.clear();
            self.enter(helper, callee.contract, Some(self.frame().expected));
            return Next::Boundary;
        }
        self.imitate_callee(&callee);
        let returns = !self.survey.dead_ends.contains(&site);
        // While such a helper runs, the frame is its to describe.
        if callee.contract.moves_sp == 0 {
            self.path.arrival = Arrival::Return;
            if self.frame().seeks.is_none() {
                self.judge_before_pop(callee.contract.pops);
                self.judge_return(returns);
            }
        }
        if returns { Next::Boundary } else { Next::End }
    }

    fn check_alignment(&mut self) {
        let alignment = self.arch.call_alignment();
        let excess = self.path.registers.sp % alignment;
        // A helper cannot tell how its caller left SP.
        if excess != 0 && !self.survey.contract(self.frame().start).helper {
            let message =
                format!("SP is {excess} bytes off a multiple of {alignment} at this call");
            self.warn(Kind::MisalignedCall, message);
        }
    }

    /// The path's pc is the return address.
    fn imitate_callee(&mut self, callee: &Callee) {
        let arch = self.arch;
        self.clobber(callee.clobbers | Register::Flags);
        let path = &mut self.path;
        let (registers, stack) = (&mut path.registers, &mut self.trace.stack);
        if let Some(lr) = arch.link_register() {
            registers.set(lr, registers.pc.into());
            path.changed |= lr;
        }
        stack.junk_below(registers.sp);
        if arch == Arch::X64 && !callee.is_helper() {
            stack.junk(registers.sp, X64_HOME_AREA as usize);
        }
        if callee.probes && arch == Arch::Arm {
            let words = probe_argument(arch);
            registers.set(
                words,
                (registers.get(words) * 4) & u128::from(arch.pointer_mask()),
            );
        }
        let released = i64::from(callee.contract.moves_sp) + i64::from(callee.contract.pops);
        registers.sp = registers.sp.wrapping_add_signed(released) & arch.pointer_mask();
        path.touched = path.touched.min(registers.sp);
        path.has_probed = callee.probes;
        path.has_released = released > 0;
    }
}
