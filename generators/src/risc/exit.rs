//! The ways out of a function.

use winunwind_model::{Region, Register};

use super::{
    Branch, Effect, Ending, Exit, RecordPlan, Routine, Step, Teardown, codes_of,
    emitter::StepEmitter,
    function::Writer,
    plan::{Condition, End},
};
use crate::{chain::Transfer, program::Piece};

/// An exit, ready to be written.
struct Epilog {
    steps: Vec<Step>,
    /// The function that its last step jumps to, and how.
    tail_call: Option<(Ending, Piece)>,
    canonical: bool,
    /// The row of the coverage matrix for its first step.
    feature: Option<&'static str>,
    /// The path ends at its last step.
    stops: bool,
}

impl Epilog {
    fn size(&self) -> u32 {
        self.steps.iter().map(|step| step.size).sum()
    }

    fn fits_it_block(&self) -> bool {
        let is_indirect = matches!(self.tail_call, Some((Ending::JumpRegister, _)));
        let calls = self.steps.iter().any(|step| step.calls.is_some());
        self.steps.len() <= 4 && !calls && !is_indirect && !self.stops
    }

    fn write_step(&self, emitter: &mut StepEmitter, index: usize, condition: Option<Condition>) {
        let (step, is_last) = (&self.steps[index], index + 1 == self.steps.len());
        let tail_call = self.tail_call.filter(|_| is_last);
        let mut target = None;
        match tail_call {
            Some((Ending::Jump, callee)) => target = Some(emitter.program.start(callee)),
            Some((_, callee)) => emitter
                .program
                .input_address(emitter.isa.jump_register(), callee),
            None => {}
        }
        let name = tail_call.map(|(_, callee)| emitter.program.function(callee).name.clone());
        let line = emitter.write(step, Region::Epilog, target);
        line.label.stop = self.stops && is_last;
        let in_epilog = line.label.region == Some(Region::Epilog);
        let features = [
            self.feature.filter(|_| index == 0),
            tail_call.filter(|_| in_epilog).map(|_| "tail call"),
            condition.map(|_| "conditional epilog"),
        ];
        for feature in features.into_iter().flatten() {
            line.feature(feature);
        }
        if let Some(condition) = condition {
            let text = name.map_or(step.text.clone(), |name| format!("b.w {name}"));
            let (mnemonic, rest) = text.split_at(text.find(['.', ' ']).unwrap_or(text.len()));
            line.shown_as(format!("{mnemonic}{}{rest}", condition.name()));
        }
    }

    /// Writes the steps from `from` up to `to`, under one scope.
    fn write(
        &self,
        emitter: &mut StepEmitter,
        from: usize,
        to: usize,
        condition: Option<Condition>,
    ) {
        let beyond = codes_of(&self.steps[to..]);
        let write = |emitter: &mut StepEmitter, index, _: &Step| {
            self.write_step(emitter, from + index, condition)
        };
        if let Some(scope) = emitter.epilog(&self.steps[from..to], beyond, write) {
            scope.end = scope.end.filter(|_| to == self.steps.len());
            scope.canonical = self.canonical;
            scope.condition = condition.map_or(scope.condition, |it| it.code);
        }
    }
}

impl Condition {
    fn name(self) -> &'static str {
        const NAMES: [&str; 14] = [
            "eq", "ne", "cs", "cc", "mi", "pl", "vs", "vc", "hi", "ls", "ge", "lt", "gt", "le",
        ];
        NAMES[usize::from(self.code)]
    }

    fn holds(self, flags: u8) -> bool {
        let [n, z, c, v] = [8, 4, 2, 1].map(|bit| flags & bit != 0);
        let tests = [z, c, n, v, c && !z, n == v, !z && n == v];
        tests[usize::from(self.code / 2)] != (self.code % 2 == 1)
    }

    /// Values of APSR that fail it and that meet it.
    fn values(self) -> [u64; 2] {
        [false, true].map(|wanted| {
            let mut flags = (0..16).map(|more| (self.flags[usize::from(wanted)] + more) % 16);
            let found = flags.find(|&flags| self.holds(flags) == wanted);
            u64::from(found.expect("every condition can go both ways")) << 28
        })
    }

    /// The IT instruction for `count` instructions that all have the condition.
    fn it(self, count: usize) -> (String, [u8; 2]) {
        let last = 1 << (4 - count);
        let thens = if self.code % 2 == 1 {
            0x10 - last
        } else {
            last
        };
        let text = format!("i{} {}", "t".repeat(count), self.name());
        (text, [self.code << 4 | thens, 0xBF])
    }
}

impl Writer<'_> {
    /// The frame's packed epilog, if it has one that can end as it must.
    fn packed_teardown(&self, ending: &mut Ending, is_forced: bool) -> Option<Teardown> {
        let packing = self
            .frame
            .packing
            .as_ref()
            .filter(|_| self.custom.is_none())?;
        if !packing.endings.contains(ending) {
            *ending = *packing.endings.first().filter(|_| !is_forced)?;
        }
        let mut teardown = packing.teardown.clone();
        if self.moved {
            let anchor = self
                .frame
                .actions
                .iter()
                .find(|it| it.effect == Effect::Anchors);
            let mut restore = anchor?.leave[0].clone();
            restore.codes.clear();
            teardown.steps.insert(0, restore);
        }
        Some(teardown)
    }

    fn abort(&self) -> Epilog {
        let calls = self.frame.is_callable();
        Epilog {
            steps: vec![if calls {
                Step::call(Routine::Abort)
            } else {
                self.emitter.isa.trap()
            }],
            tail_call: None,
            canonical: false,
            feature: None,
            stops: !calls,
        }
    }

    fn epilog(&mut self, mut exit: Exit) -> Epilog {
        let next = match self.duties.next {
            Some((Transfer::TailCall, next)) => Some(next),
            _ => None,
        };
        match next {
            Some(next) if !self.is_near(next) => exit.ending = Ending::JumpRegister,
            Some(_) if exit.ending == Ending::Return => exit.ending = Ending::Jump,
            None if exit.aborts => return self.abort(),
            None if self.custom.is_some() => exit.ending = Ending::Return,
            _ => {}
        }
        let packed = self.packed_teardown(&mut exit.ending, next.is_some());
        let canonical = packed.is_some();
        exit.style.loads_pc &= exit.ending == Ending::Return && self.custom.is_none();
        let teardown = packed.unwrap_or_else(|| self.frame.teardown(exit.style, self.moved));
        let is_tail_call = exit.ending != Ending::Return;
        let callee = is_tail_call.then(|| next.unwrap_or_else(|| self.emitter.program.leaf()));
        let mut epilog = Epilog {
            steps: self.finish(teardown, exit.ending),
            tail_call: callee.map(|callee| (exit.ending, callee)),
            canonical,
            feature: None,
            stops: self.custom.is_some(),
        };
        // Outside a scope, unwinding reads the frame register, which so cannot hold a jump's target.
        let jumps_by_anchor = exit.ending == Ending::JumpRegister
            && epilog.steps.len() == 1
            && (self.frame.anchor_register()).contains(self.emitter.isa.jump_register());
        // While a cookie helper runs, only the code of its call says where SP is.
        if exit.trimmed && epilog.steps[0].calls.is_none() && !jumps_by_anchor {
            epilog.steps[0].codes.clear();
            epilog.canonical = false;
            let is_all = epilog.steps.len() == 1;
            epilog.feature = Some(if is_all {
                "undescribed epilog"
            } else {
                "trimmed epilog"
            });
        }
        epilog
    }

    /// Adds the last instruction and the end code.
    fn finish(&self, teardown: Teardown, ending: Ending) -> Vec<Step> {
        let (isa, mut steps) = (self.emitter.isa, teardown.steps);
        if let Some(last) = steps.last_mut().filter(|_| teardown.returns) {
            last.codes.push((isa.format().end)());
            return steps;
        }
        let mut last = isa.ending(ending);
        if let Some(custom) = &self.custom {
            // The trap stands for the return from the interrupt.
            last.text = isa.trap().text;
            last.codes.insert(0, custom.clone());
        }
        steps.push(last);
        steps
    }

    pub(super) fn guarded_exit(&mut self, exit: Exit) {
        let (epilog, scratch) = (self.epilog(exit), self.scratch());
        let (register, count) = (Register::Int(scratch), epilog.steps.len());
        // The path that takes the interrupt passes this exit by.
        let countdown = self.emitter.countdown.take();
        let condition = exit.condition.filter(|_| epilog.fits_it_block());
        self.emitter.begin(Region::Body);
        let (switch, after) = if let Some(condition) = condition {
            let switch = self
                .emitter
                .program
                .selector_of(register, condition.values());
            let (text, bytes) = condition.it(count);
            self.emitter
                .program
                .emit(format!("msr apsr_nzcvq, r{scratch}"));
            self.emitter.program.emit_bytes(text, &bytes);
            (switch, None)
        } else {
            let (switch, after) = (
                self.emitter.program.selector(register),
                self.emitter.program.new_code_label(),
            );
            self.emitter.branch(Branch::IfZero(scratch), after);
            (switch, Some(after))
        };
        epilog.write(&mut self.emitter, 0, count, condition);
        self.ways.through.push(vec![switch]);
        self.falls = after.is_none();
        (self.emitter.pending, self.emitter.countdown) = (after, countdown);
    }

    pub(super) fn last_exit(&mut self, exit: Exit, end: End) {
        let mut epilog = self.epilog(exit);
        let count = epilog.steps.len();
        if exit.aborts && !epilog.stops && epilog.tail_call.is_none() && !end.cold_code {
            epilog.feature = Some("final call");
        }
        if let Some((_, steps)) = &mut self.emitter.countdown {
            // No interrupt comes at a step that is never run.
            *steps = (*steps).min(count - usize::from(epilog.stops));
            self.emitter.filler();
        }
        let cut = usize::from(end.cut) % count;
        if cut > 0 && !epilog.steps[cut - 1].codes.is_empty() {
            return self.cut_epilog(epilog, cut);
        }
        if !end.cold_code {
            self.emitter.pad(end.length, epilog.size());
            return epilog.write(&mut self.emitter, 0, count, None);
        }
        self.emitter.pad(end.length, epilog.size() + 8);
        let cold = self.emitter.program.new_code_label();
        self.emitter.branch(Branch::Jump, cold);
        let back = self.emitter.program.here();
        epilog.write(&mut self.emitter, 0, count, None);
        self.emitter.program.bind(cold);
        self.emitter.branch(Branch::Jump, back);
    }

    /// Ends the entry in the midst of the epilog. A bare `ret` after it needs no entry.
    fn cut_epilog(&mut self, mut epilog: Epilog, cut: usize) {
        epilog.canonical = false;
        epilog.write(&mut self.emitter, 0, cut, None);
        self.emitter.add_layouts(&["epilog cut by the entry's end"]);
        let (rest, count) = (self.declare_fragment(false), epilog.steps.len());
        if cut + 1 < count || self.custom.is_some() {
            let mut inherited = codes_of(&epilog.steps[cut..]);
            inherited.pop();
            self.emitter
                .open(rest, &RecordPlan::default(), Some(inherited));
        } else {
            self.emitter.close();
            self.emitter.program.switch_to(rest);
        }
        epilog.write(&mut self.emitter, cut, count, None);
    }
}
