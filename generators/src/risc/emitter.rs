//! Writes steps into a program, labels them, and keeps the entry of the piece that they go into.

use winunwind_encoder::xdata::ALWAYS;
use winunwind_model::{Feature, Region, RegisterSet};

use super::{
    Branch, Code, Isa, RecordPlan, Step, codes_of,
    entry::{Entry, Scope},
    routine,
};
use crate::program::{CodeLabel, Line, Piece, Program, Switch};

pub(super) struct StepEmitter<'a> {
    pub program: &'a mut Program,
    pub isa: &'static dyn Isa,
    /// `None` in code that has no entry.
    pub entry: Option<Entry>,
    /// The target of a branch over an exit: the next line, whichever piece that is in.
    pub pending: Option<CodeLabel>,
    /// Registers that an interrupted context holds, so that their saves count for nothing.
    pub held: RegisterSet,
    /// The handler of an interrupt, and how many more steps come before it.
    pub countdown: Option<(Piece, usize)>,
    /// The switch of that interrupt, once it is placed.
    pub interrupt: Option<Switch>,
}

impl<'a> StepEmitter<'a> {
    pub fn new(program: &'a mut Program, isa: &'static dyn Isa) -> Self {
        Self {
            program,
            isa,
            entry: None,
            pending: None,
            held: RegisterSet::EMPTY,
            countdown: None,
            interrupt: None,
        }
    }

    /// Goes on in `piece`, which gets an entry.
    pub fn open(&mut self, piece: Piece, plan: &RecordPlan, inherited: Option<Vec<Code>>) {
        self.close();
        self.program.switch_to(piece);
        self.entry = Some(Entry {
            piece,
            plan: plan.clone(),
            own: Vec::new(),
            inherited,
            scopes: Vec::new(),
            packing: None,
            coded: Vec::new(),
        });
    }

    /// Has the entry encoded once the code is placed.
    pub fn close(&mut self) {
        if let Some(entry) = self.entry.take() {
            let isa = self.isa;
            self.program
                .after_layout(move |layout| entry.encode(isa, layout));
        }
    }

    /// Counts the current piece for these rows of the coverage matrix.
    pub fn add_layouts(&mut self, names: &[&'static str]) {
        let layouts = &mut self.program.function(self.program.current()).layouts;
        layouts.extend(names.iter().copied().map(Feature::Borrowed));
    }

    /// Makes ready for a line in `region`, and returns its place.
    pub fn begin(&mut self, region: Region) -> CodeLabel {
        if let Some(pending) = self.pending.take() {
            self.program.bind(pending);
        }
        let (region, handler) = match &self.entry {
            Some(entry) => (
                region,
                region == Region::Body && entry.plan.handler.is_some(),
            ),
            None => (Region::Leaf, false),
        };
        self.program.set_region(region, handler);
        self.program.here()
    }

    /// Writes a step, which lies in `region` if it has a code and in the body if not. With a
    /// `target`, it is the jump there.
    pub fn write(&mut self, step: &Step, region: Region, target: Option<CodeLabel>) -> &mut Line {
        let callee = step
            .calls
            .map(|it| routine::declare(self.program, self.isa, it));
        let is_coded = !step.codes.is_empty();
        let at = self.begin(if is_coded { region } else { Region::Body });
        if let Some(entry) = &mut self.entry {
            let names = step.codes.iter().map(|code| (at, step.size, code.name));
            entry.coded.extend(names);
        }
        match &mut self.countdown {
            Some((handler, 0)) => {
                self.interrupt = Some(self.program.interrupt(*handler));
                self.countdown = None;
            }
            Some((_, steps)) => *steps -= 1,
            None => {}
        }
        let callee = callee.map(|piece| self.program.start(piece));
        let line = match (callee, target, step.word) {
            (Some(to), ..) => self.isa.branch(self.program, Branch::Call, to),
            (_, Some(to), _) => self.isa.branch(self.program, Branch::Jump, to),
            (.., Some(word)) => self.program.emit_bytes(&step.text, &word.to_le_bytes()),
            _ => self.program.emit(&step.text),
        };
        line.label.spends_slots = step.loads && is_coded;
        line.saves(step.saves - self.held)
            .restores(step.restores - self.held)
    }

    pub fn body(&mut self, step: &Step) -> &mut Line {
        self.write(step, Region::Body, None)
    }

    pub fn filler(&mut self) -> &mut Line {
        self.body(&self.isa.filler())
    }

    pub fn branch(&mut self, branch: Branch, to: CodeLabel) -> &mut Line {
        self.begin(Region::Body);
        self.isa.branch(self.program, branch, to)
    }

    /// Writes the prolog of the current entry.
    pub fn prolog<'s>(&mut self, steps: impl DoubleEndedIterator<Item = &'s Step> + Clone) {
        for step in steps.clone() {
            self.write(step, Region::Prolog, None);
        }
        if let Some(entry) = &mut self.entry {
            entry.own = codes_of(steps.rev());
        }
    }

    /// Writes an epilog by `write`, and gives the steps that have codes a scope. The codes
    /// `beyond` follow theirs.
    pub fn epilog(
        &mut self,
        steps: &[Step],
        beyond: Vec<Code>,
        mut write: impl FnMut(&mut Self, usize, &Step),
    ) -> Option<&mut Scope> {
        let mut start = None;
        for (index, step) in steps.iter().enumerate() {
            if start.is_none() && !step.codes.is_empty() {
                start = Some(self.begin(Region::Epilog));
            }
            write(self, index, step);
        }
        let mut codes = codes_of(steps);
        codes.extend(beyond);
        let scope = Scope {
            start: start?,
            end: Some(self.program.here()),
            codes,
            condition: ALWAYS,
            canonical: false,
        };
        Some(self.entry.as_mut()?.scopes.push_mut(scope))
    }

    /// An epilog whose steps need nothing but writing.
    pub fn plain_epilog(&mut self, steps: &[Step], beyond: Vec<Code>) -> Option<&mut Scope> {
        self.epilog(steps, beyond, |emitter, _, step| {
            emitter.write(step, Region::Epilog, None);
        })
    }

    /// Jumps over padding, so that `rest` more bytes bring the piece to `length`.
    pub fn pad(&mut self, length: u32, rest: u32) {
        if length > rest {
            let after = self.program.new_code_label();
            self.branch(Branch::Jump, after);
            let start = self.program.start(self.program.current());
            self.program.gap_until(start, length - rest);
            self.program.bind(after);
        }
    }
}
