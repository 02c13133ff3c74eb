//! Runs one unit, depth first.
//!
//! Unicorn runs the instructions that compute. Those that steer are never run: the harness takes
//! them itself, one way now and the other later, from a copy of the registers and a mark in the
//! stack's log.

mod calls;
mod effects;
mod flow;
mod frames;
mod judging;
mod path;
mod sites;

use rustc_hash::FxHashSet;
use winunwind_model::Arch;

pub(super) use self::sites::{Judgement, Sites};
use self::{frames::Frame, path::Path};
use super::{
    Options, Outcome, Rival, Survey, Unit,
    causes::Causes,
    coverage,
    decode::{Decoder, Execution, Instruction},
    pieces::Stretch,
};
use crate::{
    binary::Module,
    machine::{Cpu, Driver, Exit, Machine, Slots},
    process::Layout,
    random::Random,
    stack::Stack,
    trace::{Boundary, Trace},
};

/// A function is abandoned when this many of its branches wait at once, at 1 KB each.
const MOST_PENDING_PATHS: usize = 250_000;

/// What comes after a step.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Next {
    /// Unicorn is to run the instruction.
    Emulate,
    /// The path is at its next boundary.
    Boundary,
    End,
}

pub(super) struct Run<'r, 'a> {
    survey: &'a Survey<'a>,
    module: &'a Module,
    arch: Arch,
    unit: &'r Unit,
    options: Options,
    decoder: &'r mut Decoder<'a>,
    slots: &'r mut Slots,
    rival: Option<Rival<'r>>,
    observer: &'r mut dyn FnMut(&Trace),

    layout: Layout,
    random: Random,
    /// The boundaries of the present path.
    trace: Trace,
    /// Where it started, and where each jump took it.
    trail: Vec<u32>,
    path: Path,
    pending: Vec<Path>,
    frames: Vec<Frame>,
    /// The instruction at the path's pc, and its index in `sites`.
    instruction: Instruction,
    site: usize,
    stretch: Stretch,
    sites: Sites,
    /// The words of the stack that a store through a made-up pointer must leave alone.
    guarded: FxHashSet<u64>,
    started_funclets: FxHashSet<u32>,
    loop_turns: u32,

    /// The emulator's registers, pc aside, are not the path's.
    emulator_is_behind: bool,
    /// The next call of the hook is for an instruction that has had its step.
    is_primed: bool,
    is_finished: bool,

    causes: Causes,
    /// The boundaries that the rival is still to be asked about, each with its site.
    unasked: Vec<(usize, Boundary)>,
    has_unresolved_jump: bool,
    outcome: Outcome,
}

impl<'r, 'a> Run<'r, 'a> {
    pub(super) fn new(
        (survey, unit, options): (&'a Survey<'a>, &'r Unit, Options),
        (decoder, slots): (&'r mut Decoder<'a>, &'r mut Slots),
        rival: Option<Rival<'r>>,
        observer: &'r mut dyn FnMut(&Trace),
    ) -> Self {
        let module = survey.module();
        let mut random = Random::new(unit.starts().next().unwrap_or(0).into());
        let layout = frames::layout_clear_of(module, &mut random);
        let stack = Stack::new(layout.stack.clone(), random.next());
        Self {
            survey,
            module,
            arch: module.arch,
            unit,
            options,
            decoder,
            slots,
            rival,
            observer,
            layout,
            random,
            trace: Trace::new(module.process.clone(), stack),
            trail: Vec::new(),
            path: Path::default(),
            pending: Vec::new(),
            frames: Vec::new(),
            instruction: Instruction::default(),
            site: 0,
            stretch: Stretch::default(),
            sites: Sites::for_code_of(unit.size()),
            guarded: FxHashSet::default(),
            started_funclets: FxHashSet::default(),
            loop_turns: 0,
            emulator_is_behind: true,
            is_primed: false,
            is_finished: false,
            causes: Causes::default(),
            unasked: Vec::new(),
            has_unresolved_jump: false,
            outcome: Outcome::default(),
        }
    }

    pub(super) fn explore(mut self, machine: &mut Machine) -> Outcome {
        let (survey, unit) = (self.survey, self.unit);
        for &start in &unit.functions {
            self.count_function(start);
            if survey.contract(start).moves_sp == 0 {
                self.start_function(start, None);
                self.drive(machine);
            }
        }
        for &(helper, caller) in &unit.callers {
            self.sites.forget_visits();
            self.start_function(caller, Some(helper));
            self.drive(machine);
        }
        let mut outcome = std::mem::take(&mut self.outcome);
        outcome.findings = self.findings();
        let seen = (&self.sites, self.has_unresolved_jump);
        coverage::count((survey, unit), self.decoder, seen, &mut outcome);
        outcome
    }

    /// Runs the present path, and all that branch off it.
    fn drive(&mut self, machine: &mut Machine) {
        self.is_finished = !self.advance();
        while !self.is_finished {
            machine.cpu().write_all(&self.path.registers);
            (self.emulator_is_behind, self.is_primed) = (false, true);
            let start = self.place_to_run(machine.cpu());
            let exit = machine.run(start, self);
            if exit != Exit::Stopped || !self.is_finished {
                self.note_statement("instruction that the emulator could not run");
                self.imitate();
                self.is_finished = !self.advance();
            }
        }
    }

    /// Where the emulator is to run the instruction at the path's pc.
    fn place_to_run(&mut self, cpu: &mut Cpu) -> u64 {
        let bytes = &self.module.bytes()[self.rva() as usize..][..self.instruction.length.into()];
        let is_movable = self.instruction.execution == Execution::Emulate;
        let copy = is_movable.then(|| self.slots.address_of(cpu, bytes));
        copy.flatten().unwrap_or_else(|| self.address())
    }

    /// Takes steps until the emulator is needed; `false` if no path is left.
    fn advance(&mut self) -> bool {
        loop {
            match self.step() {
                Next::Emulate => return true,
                Next::Boundary => {}
                Next::End if self.take_next_path() => {}
                Next::End => return false,
            }
        }
    }

    fn take_next_path(&mut self) -> bool {
        self.close_path();
        if self.pending.len() > MOST_PENDING_PATHS {
            let why = format!("it has more than {MOST_PENDING_PATHS} branches in a row");
            self.outcome.gave_up.push((self.frame().start, why));
            self.pending.clear();
        }
        let Some(path) = self.pending.pop() else {
            return false;
        };
        self.path = path;
        self.trace.stack.rewind(self.path.mark);
        self.trace.boundaries.truncate(self.path.boundaries);
        let last_boundary = self.path.last_boundary.take();
        self.trace.boundaries.extend(last_boundary.map(|it| *it));
        self.trail.truncate(self.path.jumps);
        self.emulator_is_behind = true;
        self.arrive();
        true
    }

    /// Keeps `path` for later. It branches off the present one, here.
    fn postpone(&mut self, mut path: Path) {
        path.mark = self.trace.stack.mark();
        path.boundaries = self.trace.boundaries.len().min(judging::LONGEST_TRACE);
        let beyond = &self.trace.boundaries[path.boundaries..];
        path.last_boundary = beyond.last().cloned().map(Box::new);
        path.jumps = self.trail.len();
        if self.pending.len() <= MOST_PENDING_PATHS {
            self.pending.push(path);
        }
    }

    fn frame(&self) -> &Frame {
        &self.frames[self.path.frame]
    }

    /// The path's pc, without the Thumb bit.
    fn address(&self) -> u64 {
        self.path.registers.pc & !self.arch.thumb_bit()
    }

    fn rva(&self) -> u32 {
        self.address().wrapping_sub(self.module.base()) as u32
    }

    fn pc_of(&self, rva: u32) -> u64 {
        self.module.base().wrapping_add(rva.into()) | self.arch.thumb_bit()
    }

    fn note_statement(&mut self, statement: &'static str) {
        if self.frame().seeks.is_none() {
            *self.outcome.statements.entry(statement).or_default() += 1;
        }
    }
}

impl Driver for Run<'_, '_> {
    fn before(&mut self, cpu: &mut Cpu, address: u64, _size: u32) {
        if self.is_finished {
            return cpu.stop();
        }
        if std::mem::take(&mut self.is_primed) {
            return;
        }
        let before = (self.path.registers.sp, self.path.registers.flags);
        cpu.read_all(&mut self.path.registers);
        self.complete(before);
        self.is_finished = !self.advance();
        if self.is_finished {
            return cpu.stop();
        }
        let is_behind = std::mem::take(&mut self.emulator_is_behind);
        if is_behind {
            cpu.write_all(&self.path.registers);
        }
        if is_behind || self.address() != address {
            let next = self.place_to_run(cpu);
            cpu.jump(next);
            self.is_primed = true;
        }
    }

    fn read(&mut self, address: u64, size: usize) -> u64 {
        self.load(address, size)
    }

    fn write(&mut self, address: u64, size: usize, value: u64) {
        self.store(address, size, value);
    }
}
