//! One step of a path: its boundary is judged, and then control is sent every way that it can go.

use std::hash::BuildHasher;

use rustc_hash::FxBuildHasher;
use winunwind_model::{Register, RegisterSet};

use super::{
    Next, Run,
    path::{Arrival, overlaps},
};
use crate::{
    binary::range_at,
    explore::{
        decode::{Condition, Flow, Operation},
        survey::code_rva,
    },
};

/// How far the other outcome of a conditional move is followed, if it changes nothing that counts.
const GRACE: u8 = 24;
/// The longest loop, in bytes, that is taken for an inline stack probe.
const LONGEST_PROBE_LOOP: u32 = 48;
/// Enough turns to probe 4 GiB.
const MOST_LOOP_TURNS: u32 = 1 << 20;

impl Run<'_, '_> {
    pub(super) fn step(&mut self) -> Next {
        let rva = self.rva();
        let site = self
            .may_enter(rva)
            .then(|| self.sites.reach(rva, self.decoder));
        let Some(site) = site.flatten() else {
            return Next::End;
        };
        (self.site, self.instruction) = (site, self.sites.all[site].instruction);
        let is_judged = self.frame().seeks.is_none();
        let is_newly_wrong = is_judged && self.judge();
        let path = &self.path;
        let is_new = self
            .sites
            .admit(site, self.frame_summary(), path.changed, path.saved);
        if !is_new && !is_newly_wrong && self.path.grace == 0 {
            return Next::End;
        }
        self.path.grace = self.path.grace.saturating_sub(1);
        self.path.arrival = Arrival::Straight;
        if is_new && is_judged && !self.unit.triggers.is_empty() {
            self.raise(rva);
        }
        let ends_entry = self.instruction.end(rva) >= self.stretch.range.end;
        let is_dead_tail = ends_entry && self.survey.dead_tails.contains(&rva);
        if is_dead_tail && self.instruction.flow == Flow::Next {
            return Next::End;
        }
        let condition = self.path.block.condition();
        if condition.is_some_and(|condition| !self.holds(condition)) {
            return self.skip();
        }
        self.steer(rva)
    }

    /// Another function is entered only with a frame standing, and another unit never.
    fn may_enter(&mut self, rva: u32) -> bool {
        let survey = self.survey;
        let has_left = !self.stretch.range.contains(&rva);
        if has_left {
            self.stretch = survey.atlas.pieces.stretch_at(rva);
        }
        let frame = self.frame();
        let may_be_start = self.stretch.piece.is_none() || rva == self.stretch.range.start;
        let is_call = self.path.arrival == Arrival::Straight && rva == frame.start;
        let is_tail_call = (may_be_start || self.path.arrival == Arrival::Jump)
            && !is_call
            && survey.starts.contains(&rva)
            && (self.path.registers.sp == frame.entry.sp || frame.expected.next.is_some());
        let is_own = frame.seeks.is_some()
            || match self.stretch.piece {
                Some(piece) => survey.owners[piece] == self.unit.index,
                None => range_at(&self.unit.loose, rva).is_some(),
            };
        is_own && !is_tail_call
    }

    /// What makes two paths' frames different ones.
    fn frame_summary(&self) -> u64 {
        let path = &self.path;
        let pointers = path.origins.frame_pointers(self.arch).iter();
        let pointers = pointers.fold(0, |all: u64, fp| {
            all.rotate_left(32) ^ path.registers.get(fp) as u64
        });
        let block = path
            .block
            .condition()
            .map(|condition| (path.block, self.holds(condition)));
        FxBuildHasher.hash_one((path.frame, path.registers.sp, pointers, path.saved, block))
    }

    fn holds(&self, condition: Condition) -> bool {
        condition.holds(self.arch, self.path.registers.flags)
    }

    fn steer(&mut self, rva: u32) -> Next {
        match self.instruction.flow {
            Flow::Next => self.execute(),
            Flow::Select(condition) => {
                if self.select_matters()
                    && !std::mem::replace(&mut self.sites.all[self.site].has_forked, true)
                {
                    self.postpone_with_flipped(condition, GRACE);
                }
                self.execute()
            }
            Flow::IfThen(block) => {
                self.skip();
                self.path.block = block;
                if let Some(condition) = block.condition() {
                    self.postpone_with_flipped(condition, 0);
                }
                Next::Boundary
            }
            Flow::Jump(target) => self.jump(target),
            Flow::Branch(target, condition) => self.branch(rva, target, condition),
            Flow::IndirectJump => self.dispatch(rva),
            Flow::Call(_) | Flow::IndirectCall => self.call(rva),
            Flow::Return => {
                self.continue_after_catch();
                Next::End
            }
            Flow::Breakpoint if self.survey.resumed.contains(&rva) => self.skip(),
            Flow::Breakpoint | Flow::Trap => Next::End,
        }
    }

    /// Goes on after the instruction.
    pub(super) fn skip(&mut self) -> Next {
        self.path.registers.pc = self.pc_of(self.instruction.end(self.rva()));
        self.path.block.advance();
        Next::Boundary
    }

    fn jump(&mut self, target: u32) -> Next {
        self.path.registers.pc = self.pc_of(target);
        (self.path.arrival, self.path.block) = (Arrival::Jump, Default::default());
        self.trail.push(target);
        Next::Boundary
    }

    /// A choice between two made-up values, for a register that is already lost, shows nothing.
    fn select_matters(&self) -> bool {
        let (path, instruction) = (&self.path, &self.instruction);
        let settled = path.changed & path.saved;
        overlaps(instruction.writes, self.frame().kept - settled)
            || instruction.computes_sp()
            || path
                .origins
                .holds_stack_address(instruction.reads - Register::Flags)
    }

    fn postpone_with_flipped(&mut self, condition: Condition, grace: u8) {
        if let Some(flags) = condition.flipped(self.arch, self.path.registers.flags) {
            let mut other = self.path.clone();
            (other.registers.flags, other.grace) = (flags, grace);
            self.postpone(other);
        }
    }

    fn branch(&mut self, rva: u32, target: u32, condition: Option<Condition>) -> Next {
        if let Some(condition) = condition.filter(|_| self.is_probe_loop(rva, target)) {
            if !self.holds(condition) {
                return self.skip();
            }
            self.loop_turns += 1;
            self.path.grace = GRACE;
            self.path.registers.pc = self.pc_of(target);
            return Next::Boundary;
        }
        self.path.origins.pass_branch(self.arch);
        self.path.grace = 0;
        self.postpone_at(self.path.clone(), target, Arrival::Jump);
        self.skip()
    }

    /// A loop that moves SP to a known address must run its course, or SP ends where no real run
    /// leaves it.
    fn is_probe_loop(&mut self, rva: u32, target: u32) -> bool {
        self.path.origins.compares_stack_addresses()
            && rva.wrapping_sub(target) <= LONGEST_PROBE_LOOP
            && self.loop_turns < MOST_LOOP_TURNS
            && (self.decoder.from(target).take_while(|&(at, _)| at < rva))
                .any(|(_, instruction)| instruction.sp_step < 0)
    }

    fn dispatch(&mut self, rva: u32) -> Next {
        self.path.origins.pass_branch(self.arch);
        self.path.block = Default::default();
        let known = self.survey.jumps.get(&rva).map(Vec::as_slice);
        let computed = self.computed_target().filter(|_| known.is_none());
        let targets = known.unwrap_or(computed.as_slice());
        for &target in targets.iter().rev() {
            self.postpone_at(self.path.clone(), target, Arrival::Jump);
        }
        let has_frame = self.path.registers.sp != self.frame().entry.sp;
        self.has_unresolved_jump |= targets.is_empty() && has_frame;
        Next::End
    }

    /// Where the jump would really go, if that is into this module's code.
    fn computed_target(&mut self) -> Option<u32> {
        let address = match self.instruction.operation {
            Operation::Set(_, sum) => self.evaluate(sum),
            Operation::Load(_, access) => {
                self.load(self.evaluate(access.address), self.arch.pointer_size())
            }
            _ => return None,
        };
        code_rva(self.module, address).filter(|&rva| self.module.is_executable(rva))
    }

    /// Gives `registers` junk, as code that is not run would.
    pub(super) fn clobber(&mut self, registers: RegisterSet) {
        let registers = registers - RegisterSet::PC_AND_SP;
        self.random
            .junk(self.arch, &mut self.path.registers, registers);
        self.path.origins.forget(registers);
        self.path.changed |= registers & self.frames[self.path.frame].kept;
        self.emulator_is_behind = true;
    }
}
