//! Entering and leaving frames: the moments at which the truth is noted, and a call junks.

use winunwind_model::{Arch, FrameKind, Register, RegisterSet, Registers};

use super::Follower;
use crate::{
    PcKind,
    frames::{self, X64_HOME_AREA},
    machine::{Cpu, Exit},
    run::{InstructionSite, Reach, RecordedRun, Recording, activation::Activation},
};

impl Follower<'_, '_> {
    pub(super) fn return_address(&self) -> u64 {
        self.recording.run.trace.caller(&self.top().step).pc
    }

    fn push_frame(
        &mut self,
        function: usize,
        caller: Registers,
        resumes_at: Option<InstructionSite>,
    ) {
        let outer = self.frames.last();
        let outer = outer.map(|frame| self.recording.expect((frame, caller.sp), resumes_at, false));
        let RecordedRun {
            trace, outer_sites, ..
        } = &mut self.recording.run;
        let next = outer.map(|step| {
            outer_sites.push(resumes_at.or(Some(self.site)));
            trace.outer_steps.push(step);
            trace.outer_steps.len() as u32 - 1
        });
        let links = (trace.add_caller(caller), next);
        let function = (function, self.subject.functions[function].contract);
        let kept = self.recording.kept_by(&function.1);
        let frame = Activation::new(kept, function, self.live.clone(), links);
        self.frames.push(frame);
    }

    pub(super) fn enter_from_outside(&mut self, function: usize) {
        let everything = self.arch.registers() | self.recording.extended() | RegisterSet::STATUS;
        let Recording { random, run, .. } = &mut *self.recording;
        random.junk(self.arch, &mut self.live, everything);
        self.live.pc = run.layout.return_address(random);
        self.live.sp = run.layout.caller_sp(random);
        if self.subject.functions[function].contract.frame.is_some() {
            let recorded = [PcKind::Interrupted, PcKind::ReturnAddress][random.below(2) as usize];
            return self.enter_interrupt(function, recorded);
        }
        let (caller_sp, return_address) = (self.live.sp, self.live.pc);
        match self.arch.link_register() {
            Some(lr) => self.live.set(lr, return_address.into()),
            None => {
                self.live.sp -= 8;
                run.trace
                    .stack
                    .store(self.live.sp, 8, return_address.into());
            }
        }
        let mut caller = self.live.clone();
        caller.sp = caller_sp;
        self.push_frame(function, caller, None);
    }

    pub(super) fn enter_callee(&mut self, function: usize) {
        let contract = self.subject.functions[function].contract;
        let after_call =
            self.recording.address_of(self.site) + self.instruction().bytes.len() as u64;
        let mut caller = self.live.clone();
        caller.pc = after_call | self.arch.thumb_bit();
        // x64 looks a return address up as it is; ARM and ARM64 step back into the call.
        let mut resumes_at = Some(self.site);
        if self.arch == Arch::X64 {
            caller.sp = caller.sp.wrapping_add(8);
            resumes_at = self.recording.site_at(after_call);
        }
        if let Some(site) = resumes_at {
            self.recording.reached(site, Reach::Judged);
        }
        let aligned = caller.sp.is_multiple_of(self.arch.call_alignment());
        self.require(aligned || contract.helper, "SP is misaligned at a call");
        let resumes_at = resumes_at.filter(|_| contract.moves_sp == 0);
        self.push_frame(function, caller, resumes_at);
    }

    pub(super) fn enter_interrupt(&mut self, function: usize, recorded: PcKind) {
        let kind = self.subject.functions[function].contract.frame;
        let kind = kind.unwrap_or(FrameKind::Machine);
        if let (FrameKind::InterruptedLr, Some(lr)) = (kind, self.arch.link_register()) {
            // What lr held before is lost, so a save of it gives back the pc.
            self.live.set(lr, self.live.pc.into());
        }
        let Recording { random, run, .. } = &mut *self.recording;
        let stack = &mut run.trace.stack;
        stack.junk_below(self.live.sp.saturating_sub(self.arch.red_zone()));
        let entered = frames::enter((self.arch, kind), &self.live, recorded, stack, random);
        let mut interrupted = std::mem::replace(&mut self.live, entered.live);
        (entered.lost.iter()).for_each(|register| interrupted.set(register, 0));
        self.push_frame(function, interrupted, Some(self.site));
        self.stop_comparing_in_outer_frames(entered.lost);
        if let Some(Activation { step, .. }) = self.frames.last_mut() {
            step.compared |= entered.held | entered.lost;
            step.facts.pc_kind = Some(entered.pc_kind);
            // An interrupted leaf has its return address in lr alone.
            if let (FrameKind::Machine, Some(lr)) = (kind, self.arch.link_register()) {
                step.compared |= lr;
            }
        }
    }

    /// The frame that was just entered has lost these registers for good. An outer frame gives one
    /// back only if it, or a frame between, has saved it.
    fn stop_comparing_in_outer_frames(&mut self, mut lost: RegisterSet) {
        let Some((top, outer)) = self.frames.split_last_mut().filter(|_| !lost.is_empty()) else {
            return;
        };
        let RecordedRun {
            trace, outer_sites, ..
        } = &mut self.recording.run;
        // Earlier boundaries share these steps, so the walks from here on get copies.
        let mut next = top.step.next;
        top.step.next = next.map(|_| trace.outer_steps.len() as u32);
        for frame in outer.iter().rev() {
            let Some(index) = next else { break };
            let mut step = trace.outer_steps[index as usize];
            lost -= frame.saved();
            step.compared -= lost;
            next = step.next;
            step.next = next.map(|_| trace.outer_steps.len() as u32 + 1);
            trace.outer_steps.push(step);
            outer_sites.push(outer_sites[index as usize]);
        }
    }

    fn check_return(&mut self) {
        let frame = self.top();
        let mut promised = self.recording.run.trace.caller(&frame.step).clone();
        let released = i64::from(frame.contract.moves_sp) + i64::from(frame.contract.pops);
        promised.sp = promised.sp.wrapping_add_signed(released);
        let kept = self.recording.kept_by(&frame.contract);
        let wrong = self.live.differences(&promised, kept);
        if !wrong.is_empty() {
            let rule = "it returns without its caller's registers";
            self.recording.breach(self.site, rule, wrong);
        }
    }

    /// Returns to the caller, and junks all that a call may change.
    pub(super) fn leave(&mut self) {
        self.check_return();
        let Some(callee) = self.frames.pop() else {
            return;
        };
        if !callee.contract.helper && callee.contract.frame.is_none() {
            let extended = self.recording.extended() & self.arch.extended_volatile();
            let volatile =
                (self.arch.volatile() | extended | Register::Flags) - callee.contract.also_keeps;
            let Recording {
                random,
                run,
                scrambles,
                ..
            } = &mut *self.recording;
            random.junk(self.arch, &mut self.live, volatile);
            run.trace.stack.junk_below(self.live.sp);
            if self.arch == Arch::X64 && *scrambles {
                let home = callee.entry.sp.wrapping_add(8);
                run.trace.stack.junk(home, X64_HOME_AREA as usize);
            }
        }
        if let Some(frame) = self.frames.last_mut() {
            self.recording.saves[frame.function].overwritten |= frame.note_overwrites(&self.live);
        }
    }

    pub(super) fn finish(mut self, exit: Exit, cpu: &Cpu) {
        match exit {
            _ if self.ended => {}
            Exit::LeftImages if self.frames.len() == 1 => {
                cpu.read_all(&mut self.live);
                self.live.pc = cpu.get(Register::Pc) as u64 | self.arch.thumb_bit();
                self.check_return();
            }
            Exit::LeftImages => self.abandon("control leaves the subject from a callee"),
            Exit::Stopped | Exit::Fault(_) => {
                self.abandon("the instruction faults, or the emulator lacks it");
            }
        }
    }
}
