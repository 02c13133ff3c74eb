//! Writes a function from its plan: the prolog, and the fragments that follow it.

use winunwind_model::{Arch, FrameKind, Region, Register, RegisterSet, Role};

use super::{
    Branch, Code, Ending, Event, Frame, FramePlan, FunctionPlan, RecordPlan, Shape, Split,
    WrapPlan, codes_of, emitter::StepEmitter, entry::Scope,
};
use crate::{
    BuildError,
    chain::{Transfer, Ways},
    plan::Recipe,
    program::{Piece, Program},
};

/// What a function's place in a stack asks of it.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Duties {
    pub next: Option<(Transfer, Piece)>,
    /// It has a branch that ends the path.
    pub must_stop: bool,
    /// Non-volatile registers that it may change unsaved.
    pub may_change: RegisterSet,
    /// How many steps come before the interrupt, if that is how it gets to the next frame.
    pub interrupt_after: usize,
}

/// The state of a function as it is written.
pub(super) struct Writer<'a> {
    pub emitter: StepEmitter<'a>,
    pub frame: Frame,
    pub duties: Duties,
    /// The code that reads the interrupted context, if the function starts on one.
    pub custom: Option<Code>,
    /// The body has moved SP.
    pub moved: bool,
    /// Control can reach the next line from the last one.
    pub falls: bool,
    pub ways: Ways,
    name: String,
    fragments: usize,
}

impl<F: FramePlan> Recipe for FunctionPlan<F> {
    fn arch(&self) -> Arch {
        F::ISA.arch()
    }

    fn emit(&self, program: &mut Program) -> Result<(), BuildError> {
        let piece = program.declare("subject", Role::Function);
        program.switch_to(piece);
        let frame = self.build_frame(self.shape.body.calls, RegisterSet::EMPTY);
        program.subject.vector_length = frame.vector_length as u16;
        program.subject.title = title(&frame, &self.shape);
        let emitter = StepEmitter::new(program, F::ISA);
        for way in Writer::write(emitter, frame, &self.shape, Duties::default()).through {
            program.path(piece, way);
        }
        Ok(())
    }
}

fn title(frame: &Frame, shape: &Shape) -> String {
    let saved = match frame.saved.names(frame.arch).join(", ") {
        names if names.is_empty() => "nothing".to_owned(),
        names => names,
    };
    let on = shape
        .interrupted
        .map_or("", |_| ", on an interrupted context");
    format!("A frame of {} bytes that saves {saved}{on}", frame.depth)
}

/// The volatile registers but lr, which any function may save.
pub(super) fn scratch_registers(arch: Arch) -> RegisterSet {
    arch.volatile() - arch.link_register().into_iter().collect::<RegisterSet>()
}

impl<F: FramePlan> FunctionPlan<F> {
    pub(super) fn build_frame(&self, calls: bool, unsavable: RegisterSet) -> Frame {
        let arch = F::ISA.arch();
        let mut frame = Frame::new(arch);
        frame.spoiled = unsavable | (arch.registers() - arch.volatile() - arch.non_volatile());
        frame.interrupted = self.shape.interrupted;
        match frame.interrupted {
            // Whether a trap frame holds these depends on what is in it.
            Some(FrameKind::Trap) => frame.spoiled |= RegisterSet::from_masks(0, 0, u32::MAX),
            Some(_) => frame.spoiled |= scratch_registers(arch),
            None => {}
        }
        self.frame.build(&mut frame, calls);
        if self.shape.body.cut_prolog && frame.cut_after_anchor() {
            frame.layouts.push("prolog cut after the SP copy");
        }
        frame
    }
}

impl<'a> Writer<'a> {
    /// Writes the function from the start of the program's current piece.
    pub fn write(
        mut emitter: StepEmitter<'a>,
        frame: Frame,
        shape: &Shape,
        duties: Duties,
    ) -> Ways {
        let piece = emitter.program.current();
        let custom = frame.interrupted.map(|kind| emitter.isa.custom(kind));
        emitter.held = custom
            .as_ref()
            .map_or(RegisterSet::EMPTY, |(_, held)| *held);
        if let Some((Transfer::Interrupt, handler)) = duties.next {
            emitter.countdown = Some((handler, duties.interrupt_after));
        }
        let function = emitter.program.function(piece);
        function.contract.frame = frame.interrupted;
        function.contract.changes = duties.may_change;
        function.contract.also_keeps = frame.also_keeps;
        let mut writer = Self {
            name: function.name.to_string(),
            emitter,
            frame,
            duties,
            custom: custom.map(|(code, _)| code),
            moved: false,
            falls: true,
            ways: Ways::default(),
            fragments: 0,
        };
        writer.ways.through.push(Vec::new());
        writer.prolog(shape);
        writer.body(shape);
        let detour = writer.branch_to_detour();
        for event in &shape.events {
            writer.event(event);
        }
        writer.last_exit(shape.last, shape.end);
        writer.detour(detour);
        writer.emitter.close();
        writer.ways.detour = writer.ways.detour.or(writer.emitter.interrupt);
        writer.ways
    }

    fn prolog(&mut self, shape: &Shape) {
        let end_c = self.emitter.isa.format().end_c;
        let mut piece = self.emitter.program.current();
        self.frame
            .layouts
            .extend(self.custom.as_ref().map(|code| code.name));
        if shape.late {
            self.emitter.filler();
            piece = self.declare_fragment(false);
        }
        self.open(piece, &shape.record, None);
        self.emitter.prolog(self.frame.prolog());
        let entry = self.emitter.entry.as_mut().expect("it was just opened");
        entry.own.extend(self.custom.clone());
        if shape.late {
            // MSVC ends such a prolog as a fragment's, with a parent that has no frame.
            entry.own.extend(end_c.map(|end_c| end_c()));
            entry.packing = None;
            self.emitter.add_layouts(&["late frame"]);
        }
    }

    pub fn declare_fragment(&mut self, apart: bool) -> Piece {
        self.fragments += 1;
        let name = format!("{}.{}", self.name, self.fragments);
        let program = &mut self.emitter.program;
        match apart {
            true => program.declare(name, Role::Fragment),
            false => program.declare_after(program.current(), name, Role::Fragment),
        }
    }

    /// Goes on in `piece`, under an entry that is packed if the frame and the plan allow it.
    pub fn open(&mut self, piece: Piece, plan: &RecordPlan, inherited: Option<Vec<Code>>) {
        self.emitter.open(piece, plan, inherited);
        self.emitter.add_layouts(&self.frame.layouts);
        let packing = self
            .frame
            .packing
            .as_ref()
            .filter(|_| self.custom.is_none());
        if let Some(entry) = &mut self.emitter.entry {
            entry.packing = packing.map(|packing| (packing.word, packing.layouts.clone()));
        }
    }

    /// Goes on in a fragment where the whole frame stands.
    fn open_fragment(&mut self, piece: Piece, plan: &RecordPlan) {
        let mut codes = self.frame.codes();
        codes.extend(self.custom.clone());
        self.open(piece, plan, Some(codes));
    }

    fn event(&mut self, event: &Event) {
        match event {
            Event::Exit(exit) => return self.guarded_exit(*exit),
            Event::Split(split) => self.split(split),
            Event::Cold(record) => self.cold_fragment(record),
            Event::Wrap(plan, record) => self.wrap(*plan, record),
            Event::NeverScopes(count) => (0..*count).for_each(|_| self.never_scope()),
        }
        self.falls = self.emitter.pending.is_none();
    }

    fn split(&mut self, split: &Split) {
        let is_empty = self.emitter.program.last().is_none();
        if split.length > 0 || is_empty {
            let jump = if split.apart { 4 } else { 0 };
            self.emitter
                .pad(split.length, self.emitter.isa.filler().size + jump);
            self.emitter.filler();
            self.falls = true;
        }
        let piece = self.declare_fragment(split.apart);
        if split.apart && self.falls {
            self.emitter
                .branch(Branch::Jump, self.emitter.program.start(piece));
        }
        self.open_fragment(piece, &split.record);
    }

    fn cold_fragment(&mut self, plan: &RecordPlan) {
        let (home, cold) = (self.emitter.program.current(), self.declare_fragment(true));
        self.emitter
            .branch(Branch::Jump, self.emitter.program.start(cold));
        let back = self.emitter.program.here();
        let entry = self.emitter.entry.take();
        self.open_fragment(cold, plan);
        self.emitter.branch(Branch::Jump, back);
        self.emitter.close();
        self.emitter.program.switch_to(home);
        self.emitter.entry = entry;
        // The way back must not lead past the end of the piece.
        self.emitter.filler();
    }

    fn wrap(&mut self, plan: WrapPlan, record: &RecordPlan) {
        let mut wrap = self.emitter.isa.wrap(&self.frame, plan);
        let saves = wrap.before.iter().chain(&wrap.enter).map(|step| step.saves);
        let saved = saves.fold(RegisterSet::EMPTY, |all, saves| all | saves);
        self.emitter.filler();
        if saved.is_empty() {
            return;
        }
        for step in &wrap.before {
            self.emitter.body(step);
        }
        wrap.inherited.extend(self.custom.clone());
        let region = self.declare_fragment(false);
        self.emitter
            .open(region, record, Some(wrap.inherited.clone()));
        self.emitter.add_layouts(&["shrink-wrapped"]);
        self.emitter.prolog(wrap.enter.iter());
        self.overwrite(saved);
        let format = self.emitter.isa.format();
        let end_c = format.end_c.map(|end_c| end_c());
        let is_whole = codes_of(&wrap.leave).last() == end_c.as_ref();
        let beyond = end_c
            .filter(|_| !is_whole)
            .into_iter()
            .chain(wrap.inherited);
        let beyond = beyond.chain([(format.end)()]).collect();
        if let Some(scope) = self.emitter.plain_epilog(&wrap.leave, beyond) {
            scope.end = scope.end.filter(|_| is_whole);
        }
        let rest = self.declare_fragment(false);
        self.open_fragment(rest, record);
    }

    /// Whoever ignores the condition takes the frame for gone.
    fn never_scope(&mut self) {
        let start = self.emitter.begin(Region::Body);
        self.emitter.filler().feature("scope that never applies");
        let codes = self.emitter.isa.ending(Ending::Return).codes;
        if let Some(entry) = &mut self.emitter.entry {
            entry.scopes.push(Scope {
                start,
                end: None,
                codes,
                condition: 15,
                canonical: false,
            });
        }
    }

    /// A volatile register that holds nothing in the body.
    pub fn scratch(&self) -> u8 {
        u8::from(self.frame.anchor_register().contains(Register::Int(0)))
    }
}
