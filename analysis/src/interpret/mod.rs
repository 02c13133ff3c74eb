//! The transfer function: what one instruction does to a state, and where it sends it.
//!
//! The fixed point, the visit of its results and the search for a path all go through
//! [`Interpreter::step`], so they cannot disagree on what an instruction does.

mod arithmetic;
mod bounds;
mod branches;
mod calls;
mod code;
mod jump_tables;
mod jumps;
mod memory;
mod notes;
mod stack_pointer;

use std::{ops::Range, rc::Rc};

use rustc_hash::{FxHashMap, FxHashSet};
use winunwind_model::{Arch, Contract};

pub(crate) use self::{
    code::{Code, InstructionId},
    jumps::Hubs,
    notes::{CallNote, Notes},
};
use crate::{
    Obstacle,
    callees::{CallEffect, Callees, Effects},
    decode::{Condition, Flow, ItBlock, Operation, Unit, Units},
    domain::{Rows, Spares, State, Symbols, Targets, Value},
    image::ImageIndex,
};

/// Where an edge leads.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Destination {
    Code(u32),
    /// The one join for all indirect jumps with these targets, so that N jumps to N targets cost 2N.
    Hub(u32),
}

/// How control comes to an instruction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Arrival {
    /// From the instruction before it.
    RunOn,
    Jump,
    /// It is a landing pad, and the instruction before it on the path has thrown.
    Exception,
}

/// A state on its way to a join.
pub(crate) struct Exit {
    pub to: Destination,
    pub arrival: Arrival,
    /// What the path knows rules the edge out. Only a [`Mode::Path`] has such exits.
    pub is_impossible: bool,
    pub state: Box<State>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    /// The function is being discovered, and notes are taken.
    Solve,
    /// The fixed point has been reached, and nothing new may come up.
    Visit,
    /// The same, and only the states before instructions are of interest, not the exits.
    Observe,
    /// One path is followed, whatever its branches say.
    Path,
}

/// A moment at which the stack can be unwound.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Moment {
    /// The instruction is next to run.
    Before,
    /// The instruction is a call whose callee is running, and has changed all that it may.
    InCallee(CallEffect),
}

/// An edge that is followed only if nothing else leads to its target.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Deferred {
    pub from: InstructionId,
    pub target: u32,
}

pub(crate) struct Interpreter<'k, 'a> {
    pub callees: Callees<'k, 'a>,
    pub index: &'k ImageIndex<'a>,
    pub arch: Arch,
    pub mode: Mode,
    pub start: u32,
    pub contract: Contract,
    /// The units whose values at the entry are followed as the caller's.
    pub kept: Units,
    pub code: Code,
    pub symbols: Symbols,
    pub targets: Targets,
    pub hubs: Hubs,
    pub notes: Notes,
    pub exits: Vec<Exit>,
    pub spares: Spares,

    /// Branches that the known flags rule out. Compilers describe dead code too.
    pub ruled_out: Vec<Deferred>,
    /// Code after a breakpoint, or after a call that never returns.
    pub resumable: Vec<Deferred>,
    /// The edges of those two lists that are followed after all.
    pub forced: FxHashSet<Deferred>,
    /// Calls that are followed although their callees may never return, with the code after them.
    pub doubtful: Vec<(u32, u32)>,
    /// Calls and breakpoints after which an earlier attempt found no rest of the function.
    pub cuts: FxHashSet<u32>,
    /// New ones of those.
    pub new_cuts: Vec<u32>,
    /// The stores that an earlier attempt found to step through an array, from over a save.
    pub array_stores: Vec<u32>,
    /// The landing pads of each guarded instruction.
    pub landings: FxHashMap<InstructionId, Vec<u32>>,
    /// What each known callee does. That stays the same for as long as `callees` does.
    effects: Effects,
    /// For a load from a table: the table that its index was loaded from.
    index_tables: FxHashMap<u32, Rows>,
    /// Where jump tables can lead in code with no entry. Hundreds of routines may share a territory.
    blocks_by_territory: FxHashMap<Range<u32>, Rc<[u32]>>,

    /// On a path: the comparisons that its branches have settled.
    settled: Vec<([Value; 2], Condition)>,
    /// On a path: it has run on where what it knows says that it jumps.
    pub is_impossible: bool,
    names: u32,
    /// A probe has run since SP last moved.
    has_probed: bool,
    /// The instruction that is being interpreted.
    id: InstructionId,
    rva: u32,
}

impl<'k, 'a> Interpreter<'k, 'a> {
    pub fn new(callees: Callees<'k, 'a>) -> Self {
        let arch = callees.index.input.arch;
        Self {
            callees,
            index: callees.index,
            arch,
            mode: Mode::Solve,
            start: 0,
            contract: Contract::default(),
            kept: Units::EMPTY,
            code: Code::new(arch),
            symbols: Symbols::default(),
            targets: Targets::default(),
            hubs: Hubs::default(),
            notes: Notes::default(),
            exits: Vec::new(),
            spares: Spares::default(),
            ruled_out: Vec::new(),
            resumable: Vec::new(),
            forced: FxHashSet::default(),
            doubtful: Vec::new(),
            cuts: FxHashSet::default(),
            new_cuts: Vec::new(),
            array_stores: Vec::new(),
            landings: FxHashMap::default(),
            effects: Effects::default(),
            index_tables: FxHashMap::default(),
            blocks_by_territory: FxHashMap::default(),
            settled: Vec::new(),
            is_impossible: false,
            names: 0,
            has_probed: false,
            id: 0,
            rva: 0,
        }
    }

    /// Forgets all but what earlier attempts have found, to start on the function at `start`.
    pub fn begin(&mut self, start: u32, contract: Contract) {
        (self.start, self.contract, self.mode) = (start, contract, Mode::Solve);
        self.kept = self.callees.conventions.kept;
        if !contract.also_keeps.is_empty() {
            self.kept |= contract.also_keeps;
        }
        let word = self.arch.pointer_size() as u32;
        let (alignment, residue) = match (self.arch, contract.frame) {
            _ if contract.helper => (word, 0),
            (Arch::X64, None | Some(winunwind_model::FrameKind::Machine)) => (16, word),
            _ => (self.arch.call_alignment() as u32, 0),
        };
        self.symbols.reset(alignment, residue);
        self.code.clear();
        self.targets.clear();
        self.hubs = Hubs::default();
        self.notes.clear();
        self.exits.clear();
        self.ruled_out.clear();
        self.resumable.clear();
        self.forced.clear();
        self.doubtful.clear();
        self.new_cuts.clear();
        self.landings.clear();
        self.index_tables.clear();
        self.has_probed = false;
    }

    /// The state before the function's first instruction.
    pub fn entry_state(&self, vector_length: u16) -> State {
        let mut state = State::at_entry(self.kept);
        if self.contract.frame.is_none() || self.arch != Arch::X64 {
            state.enter_by_call(self.arch);
        }
        state.set(
            Unit::PREDICATE_SIZE,
            Value::number((vector_length / 8).into()),
        );
        state
    }

    /// Starts a path that knows nothing yet.
    pub fn begin_path(&mut self) {
        (self.mode, self.is_impossible, self.names) = (Mode::Path, false, 0);
        self.settled.clear();
    }

    fn is_solving(&self) -> bool {
        self.mode == Mode::Solve
    }

    /// Interprets the instruction at `id`. Whatever does not simply run on goes to `exits`, and
    /// the result is the instruction that `state` runs on into.
    #[inline]
    pub fn step(
        &mut self,
        id: InstructionId,
        state: &mut State,
        observe: &mut impl FnMut(&Self, InstructionId, &mut State, Moment),
    ) -> Option<InstructionId> {
        let decoded = self.code.reach(id);
        let (flow, is_guarded) = (decoded.instruction.flow, decoded.is_guarded);
        (self.id, self.rva) = (id, decoded.rva);
        observe(self, id, state, Moment::Before);
        if is_guarded && !flow.is_call() {
            self.throw(state);
        }
        if state.it_block != ItBlock::default() {
            self.step_in_it_block(flow, state, observe);
            return None;
        }
        self.execute(state);
        self.steer(flow, state, observe)
            .then(|| self.run_on(state))?
    }

    #[inline]
    fn execute(&mut self, state: &mut State) {
        for number in self.code.operation_ids(self.id) {
            self.apply(self.code.operation(number), state);
        }
    }

    /// Says whether control may run on to the next instruction.
    #[inline]
    fn steer(
        &mut self,
        flow: Flow,
        state: &mut State,
        observe: &mut impl FnMut(&Self, InstructionId, &mut State, Moment),
    ) -> bool {
        match flow {
            Flow::Next => return true,
            Flow::Branch(target, test) => return self.branch(target, test, state),
            Flow::Call(_) | Flow::IndirectCall => return self.call(flow, state, observe),
            Flow::Breakpoint => return self.resumes(state),
            Flow::IfThen(block) => {
                state.it_block = block;
                self.split_on_condition(state);
            }
            _ if self.mode == Mode::Observe => {}
            Flow::Jump(target) => self.jump(target, state),
            Flow::IndirectJump | Flow::Return => self.jump_indirectly(flow, state),
            Flow::ReturnFromInterrupt | Flow::Trap => {}
        }
        false
    }

    /// The states of an IT block are kept apart by whether its condition holds.
    fn step_in_it_block(
        &mut self,
        flow: Flow,
        state: &mut State,
        observe: &mut impl FnMut(&Self, InstructionId, &mut State, Moment),
    ) {
        let own = state.it_block.condition().unwrap_or(Condition::ALWAYS);
        let is_run = state.condition != Some(own.negated());
        state.it_block = state.it_block.advanced();
        if is_run {
            let (flags, condition) = (state.flags, state.condition);
            self.execute(state);
            let written = self.code.writes(self.id);
            let only_compares =
                (written - Unit::FLAGS - Unit::TEMPORARY[0] - Unit::TEMPORARY[1]).is_empty();
            if self.code[self.id].instruction.length == 2 && !only_compares {
                (state.flags, state.condition) = (flags, condition);
            }
            if flow != Flow::Next {
                state.it_block = ItBlock::default();
            }
            if !self.steer(flow, state, observe) {
                return;
            }
        }
        self.split_on_condition(state);
    }

    fn split_on_condition(&mut self, state: &State) {
        let next = self.code[self.id].end();
        let outcomes = match state.it_block.condition() {
            Some(own) if own.0 >= Condition::ALWAYS.0 => [Some(None), None],
            Some(own)
                if state
                    .condition
                    .is_none_or(|known| known.0 >> 1 != own.0 >> 1) =>
            {
                [Some(Some(own)), Some(Some(own.negated()))]
            }
            _ => [Some(state.condition), None],
        };
        for condition in outcomes.into_iter().flatten() {
            let mut state = self.spares.copy(state);
            state.condition = condition;
            self.exit(Destination::Code(next), Arrival::RunOn, state);
        }
    }

    #[inline]
    fn run_on(&mut self, state: &mut State) -> Option<InstructionId> {
        let rva = self.code[self.id].end();
        if self.index.landmarks.contains(rva) && !self.may_run_into(rva, state) {
            return None;
        }
        let Some(next) = self.code.after(self.index, self.id) else {
            self.note_unknown_instruction(rva, state);
            return None;
        };
        if self.code.link(self.id, next) && !self.code[next].is_join {
            return Some(next);
        }
        if self.mode != Mode::Observe {
            let state = self.spares.copy(state);
            self.exit(Destination::Code(rva), Arrival::RunOn, state);
        }
        None
    }

    #[inline]
    fn exit(&mut self, to: Destination, arrival: Arrival, state: Box<State>) {
        self.exits.push(Exit {
            to,
            arrival,
            is_impossible: false,
            state,
        });
    }

    pub fn note_unknown_instruction(&mut self, rva: u32, state: &State) {
        match state.doubt {
            Some(site) => self.new_cuts.push(site),
            None if self.index.is_executable(rva) => {
                self.notes
                    .obstacles
                    .push((rva, Obstacle::UnknownInstruction));
            }
            None => {}
        }
    }

    /// Sends `state` to the landing pads of the present instruction.
    fn throw(&mut self, state: &State) {
        if self.mode == Mode::Observe {
            return;
        }
        let mut state = self.spares.copy(state);
        state.clobber(self.callees.conventions.volatile);
        state.it_block = ItBlock::default();
        self.destroy_below(&mut state, 0);
        for pad in self.landings.get(&self.id).cloned().unwrap_or_default() {
            let copy = self.spares.copy(&state);
            self.exit(Destination::Code(pad), Arrival::Exception, copy);
        }
        self.spares.keep(state);
    }

    #[inline]
    fn apply(&mut self, operation: Operation, state: &mut State) {
        match operation {
            Operation::Clobber(units) => self.clobber(state, units),
            Operation::Set { to, sum, bits } => self.set(state, to, sum, bits),
            Operation::Compute {
                to,
                operator,
                left,
                right,
                bits,
            } => {
                self.compute(state, to, (left, operator, right), bits);
            }
            Operation::Load {
                to,
                address,
                size,
                signed,
            } => self.load(state, to, address, size, signed),
            Operation::Store {
                from,
                address,
                size,
            } => self.store(state, from, address, size),
            Operation::Select { to, choices } => {
                let [first, second] = choices.map(|unit| state.get(unit));
                let value = first.join(second, |first, second| self.either(first, second));
                self.assign(state, to, value);
            }
            Operation::Compare {
                left,
                right,
                bits,
                exact,
            } => self.compare(state, left, right, bits, exact),
            Operation::CompareIf { .. } => state.clobber(Unit::FLAGS.into()),
            Operation::Sign { unit, key } => self.sign(state, unit, Some(key)),
            Operation::Unsign { unit } => self.sign(state, unit, None),
        }
    }

    #[inline]
    fn assign(&mut self, state: &mut State, unit: Unit, value: Value) {
        if unit == Unit::SP {
            return self.move_sp(state, value);
        }
        self.notes.written |= unit;
        self.note_overwrite(state, unit, value);
        state.set(unit, value);
    }

    #[inline]
    fn clobber(&mut self, state: &mut State, units: Units) {
        self.notes.written |= units;
        let at_risk = Units {
            vectors: units.vectors & state.intact_vectors(),
            ..units & state.known_integers()
        } & self.kept;
        if !at_risk.is_empty() {
            at_risk
                .iter()
                .for_each(|unit| self.note_overwrite(state, unit, Value::UNKNOWN));
        }
        state.clobber(units - Unit::SP);
        if units.contains(Unit::SP) {
            self.move_sp(state, Value::UNKNOWN);
        }
    }

    #[inline]
    fn note_overwrite(&mut self, state: &State, unit: Unit, with: Value) {
        let callers = State::passed_in(unit, true);
        if state.get(unit) == callers && with != callers && !state.has_saved(callers) {
            self.notes.unsaved |= unit;
        }
    }
}
