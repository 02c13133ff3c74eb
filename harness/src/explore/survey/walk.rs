//! Follows one function's control flow without running it, with its fragments and funclets.

use std::ops::Range;

use rustc_hash::FxHashSet;
use winunwind_model::{Arch, Register, RegisterSet};

use super::{
    Atlas, tables,
    values::{Index, Value, Values},
};
use crate::explore::{
    decode::{Condition, Decoder, Flow, Instruction, ItBlock, Operation},
    handlers::{Pad, PadKind},
    pieces::Stretch,
};

/// A function, with the funclets that are checked from its states.
#[derive(Debug, Default)]
pub(super) struct Family {
    /// The function itself comes first.
    pub members: Vec<Member>,
    pub pieces: Vec<usize>,
    /// Its instructions under no table entry.
    pub loose: Vec<Range<u32>>,
    pub pads: Vec<Pad>,
    pub jumps: Vec<(u32, Vec<u32>)>,
    /// What its code reads from the image: tables and literals.
    pub data: Vec<Range<u32>>,
    /// Calls that nothing of the function follows.
    pub dead_ends: Vec<u32>,
    /// Breakpoints that are the only way to the code after them.
    pub resumed: Vec<u32>,
    /// What looked like the starts of other functions, until it fell or jumped into them.
    pub entered: Vec<u32>,
}

#[derive(Debug, Default)]
pub(super) struct Member {
    pub start: u32,
    pub writes: RegisterSet,
    /// The registers that it writes without having stored them.
    pub overwrites: RegisterSet,
    /// The registers that it computes with before writing them.
    pub takes: RegisterSet,
    pub calls: Vec<Call>,
    /// How far SP has moved at each return, where that is known.
    pub returns: Vec<Option<i32>>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Call {
    pub site: u32,
    pub end: u32,
    pub target: Option<u32>,
    pub is_tail: bool,
    /// The registers that the caller has stored by then.
    pub saved: RegisterSet,
}

#[derive(Clone, Debug, Default)]
struct State {
    rva: u32,
    member: usize,
    values: Values,
    saved: RegisterSet,
    written: RegisterSet,
    /// SP, counted from where it was at the entry.
    sp: Option<i32>,
    /// The IT block, and the condition that is taken to fail in it.
    block: (ItBlock, Option<Condition>),
}

pub(super) struct Walker<'a> {
    atlas: &'a Atlas<'a>,
    decoder: Decoder<'a>,
    /// One bit for each byte of the image.
    visited: Vec<u64>,
    visited_words: Vec<u32>,
    pending: Vec<State>,
    /// The states after breakpoints, which are tried last, each with its breakpoint.
    postponed: Vec<(u32, State)>,
    stretch: Stretch,
    seen_pieces: FxHashSet<usize>,
    seen_handlers: FxHashSet<usize>,
    family: Family,
}

/// What a walk needs to know of those before it.
pub(super) struct Starts {
    /// Where functions and funclets start: a jump there with no frame is a tail call.
    pub all: FxHashSet<u32>,
    /// Those that something calls, or may.
    pub certain: FxHashSet<u32>,
    /// The funclets that no family has taken yet.
    pub orphans: FxHashSet<u32>,
}

impl<'a> Walker<'a> {
    pub fn new(atlas: &'a Atlas<'a>) -> Self {
        Self {
            atlas,
            decoder: Decoder::new(atlas.module),
            visited: vec![0; atlas.module.bytes().len().div_ceil(64)],
            visited_words: Vec::new(),
            pending: Vec::new(),
            postponed: Vec::new(),
            stretch: Stretch::default(),
            seen_pieces: FxHashSet::default(),
            seen_handlers: FxHashSet::default(),
            family: Family::default(),
        }
    }

    pub fn walk(&mut self, start: u32, starts: &mut Starts) -> Family {
        self.add_member(start);
        while let Some(mut state) = self.pending.pop().or_else(|| self.resume()) {
            while self.step(&mut state, starts) {}
        }
        for word in self.visited_words.drain(..) {
            self.visited[word as usize] = 0;
        }
        self.stretch = Stretch::default();
        self.seen_handlers = FxHashSet::default();
        self.family
            .pieces
            .extend(std::mem::take(&mut self.seen_pieces));
        self.family.pieces.sort_unstable();
        std::mem::take(&mut self.family)
    }

    fn add_member(&mut self, start: u32) {
        self.pending.push(State {
            rva: start,
            member: self.family.members.len(),
            sp: Some(0),
            ..State::default()
        });
        self.family.members.push(Member {
            start,
            ..Member::default()
        });
    }

    /// Goes on at a landing pad or a continuation, with a frame of which nothing is known.
    fn land(&mut self, rva: u32) {
        let state = State {
            rva,
            saved: RegisterSet::ALL,
            written: RegisterSet::ALL,
            ..State::default()
        };
        // Last, so that the code that it joins has been seen with all that is known there.
        self.postponed.push((rva, state));
    }

    fn resume(&mut self) -> Option<State> {
        loop {
            let (breakpoint, state) = self.postponed.pop()?;
            if breakpoint == state.rva {
                return Some(state);
            }
            let piece = self.atlas.pieces.at(breakpoint);
            let rest = self
                .decoder
                .from(state.rva)
                .find(|(_, next)| !next.is_padding);
            if let (Some(piece), Some((rva, _))) = (piece, rest)
                && piece.range.contains(&rva)
                && !self.is_visited(rva)
                && !self.is_visited(state.rva)
                && !self.is_data(rva)
                && !self.postponed.iter().any(|(_, other)| other.rva == rva)
            {
                self.family.resumed.push(breakpoint);
                return Some(state);
            }
        }
    }

    fn is_visited(&self, rva: u32) -> bool {
        let word = self.visited.get(rva as usize / 64);
        word.is_none_or(|word| word >> (rva % 64) & 1 == 1)
    }

    fn is_data(&self, rva: u32) -> bool {
        self.family.data.iter().any(|data| data.contains(&rva))
    }

    /// Notes that the instruction at `rva` is part of the family.
    fn visit(&mut self, code: Range<u32>, starts: &mut Starts) {
        let rva = code.start;
        let word = &mut self.visited[rva as usize / 64];
        if *word == 0 {
            self.visited_words.push(rva / 64);
        }
        *word |= 1 << (rva % 64);
        if !self.stretch.range.contains(&rva) {
            self.stretch = self.atlas.pieces.stretch_at(rva);
            if let Some(piece) = self.stretch.piece.filter(|&p| self.seen_pieces.insert(p)) {
                self.add_pads(piece, starts);
            }
        }
        if self.stretch.piece.is_none() {
            self.family.loose.push(code);
        }
    }

    fn add_pads(&mut self, piece: usize, starts: &mut Starts) {
        let atlas = self.atlas;
        let handler = atlas.handler_of[piece].filter(|&index| self.seen_handlers.insert(index));
        for pad in handler
            .iter()
            .flat_map(|&index| &atlas.handlers[index].pads)
        {
            if pad.kind == PadKind::Landing {
                self.land(pad.target);
            } else if starts.orphans.remove(&pad.target) {
                self.add_member(pad.target);
            } else {
                continue;
            }
            self.family.pads.push(pad.clone());
        }
    }

    /// Takes in one instruction, and says whether `state` goes on.
    fn step(&mut self, state: &mut State, starts: &mut Starts) -> bool {
        let rva = state.rva;
        let condition = state.block.0.condition();
        if self.is_visited(rva) && condition.is_none() {
            return false;
        }
        let Some(instruction) = self.decoder.at(rva) else {
            return false;
        };
        let next = instruction.end(rva);
        self.visit(rva..next, starts);
        state.block.0.advance();
        if condition.is_some() && condition == state.block.1 {
            return self.fall(state, next, starts);
        }
        let value = self.take_effect(state, &instruction);
        match instruction.flow {
            Flow::Next | Flow::Select(_) => {}
            Flow::IfThen(_) if condition.is_some() => return false,
            Flow::IfThen(block) => {
                let first = block.condition();
                self.pending.push(State {
                    rva: next,
                    block: (block, first),
                    ..state.clone()
                });
                state.block = (block, first.map(Condition::negated));
            }
            Flow::Jump(target) => return self.jump(state, target, starts),
            Flow::Branch(target, condition) => {
                let mut taken = state.clone();
                taken.values.assume(condition);
                self.fork(taken, target, starts);
                state.values.assume(condition.map(Condition::negated));
            }
            Flow::IndirectJump => {
                self.dispatch(state, value, starts);
                return false;
            }
            Flow::Call(target) => return self.call(state, next, Value::Address(target), starts),
            Flow::IndirectCall => return self.call(state, next, value, starts),
            Flow::Return => {
                self.leave(state);
                return false;
            }
            Flow::Breakpoint => {
                let mut after = state.clone();
                after.rva = next;
                self.postponed.insert(0, (rva, after));
                return false;
            }
            Flow::Trap => return false,
        }
        self.fall(state, next, starts)
    }

    fn take_effect(&mut self, state: &mut State, instruction: &Instruction) -> Value {
        let module = self.atlas.module;
        let member = &mut self.family.members[state.member];
        let stored = instruction
            .store
            .map(|store| store.sources)
            .unwrap_or_default();
        state.saved |= stored - state.written;
        member.takes |= instruction.reads - stored - state.written;
        member.overwrites |= instruction.writes - state.saved;
        member.writes |= instruction.writes;
        state.written |= instruction.writes;
        state.sp = state.sp.filter(|_| !instruction.computes_sp());
        state.sp = state.sp.and_then(|sp| sp.checked_add(instruction.sp_step));
        if let Operation::Load(_, access) = instruction.operation {
            let (rva, size) = match state.values.sum(module, access.address) {
                Value::Address(rva) => (rva, Some(access.size.into())),
                Value::Indexed(Index {
                    origin: Some(rva),
                    shift,
                    count: Some(count),
                }) => (rva, count.checked_mul(1 << shift)),
                _ => (0, None),
            };
            if let Some(size) = size.filter(|_| module.is_executable(rva)) {
                self.family.data.push(rva..rva.saturating_add(size));
            }
        }
        state.values.apply(module, state.rva, instruction)
    }

    fn note_call(&mut self, state: &State, end: u32, target: Option<u32>) {
        let is_tail = end == state.rva;
        self.family.members[state.member].calls.push(Call {
            site: state.rva,
            end,
            target,
            is_tail,
            saved: if is_tail {
                RegisterSet::EMPTY
            } else {
                state.saved
            },
        });
    }

    fn fall(&mut self, state: &mut State, next: u32, starts: &Starts) -> bool {
        let leaves_entry = self.stretch.piece.is_none() || next >= self.stretch.range.end;
        if leaves_entry && starts.all.contains(&next) {
            if starts.certain.contains(&next) {
                return self.jump(state, next, starts);
            }
            self.family.entered.push(next);
        }
        state.rva = next;
        true
    }

    fn jump(&mut self, state: &mut State, target: u32, starts: &Starts) -> bool {
        let is_start = starts.all.contains(&target);
        let has_frame = state.sp.is_some_and(|sp| sp < 0);
        if is_start && !has_frame || !self.atlas.module.is_executable(target) {
            self.note_call(state, state.rva, Some(target));
            return false;
        }
        if is_start && target != self.family.members[state.member].start {
            self.family.entered.push(target);
        }
        state.rva = target;
        true
    }

    fn fork(&mut self, mut state: State, target: u32, starts: &Starts) {
        if self.jump(&mut state, target, starts) && !self.is_visited(target) {
            self.pending.push(state);
        }
    }

    fn dispatch(&mut self, state: &State, value: Value, starts: &Starts) {
        let found = tables::destinations(self.atlas, state.rva, value);
        if found.targets.is_empty() {
            return self.note_call(state, state.rva, None);
        }
        for &target in &found.targets {
            self.fork(state.clone(), target, starts);
        }
        self.family.data.push(found.table);
        self.family.jumps.push((state.rva, found.targets));
    }

    fn call(&mut self, state: &mut State, next: u32, target: Value, starts: &Starts) -> bool {
        let arch = self.atlas.module.arch;
        let target = match target {
            Value::Address(rva) => Some(rva & !(arch.thumb_bit() as u32)),
            _ => None,
        };
        self.note_call(state, next, target);
        state.values.pass_call();
        state.written |= arch.volatile();
        if !self.follows_call(next, starts) {
            self.family.dead_ends.push(state.rva);
            return false;
        }
        state.rva = next;
        true
    }

    /// Whether the function goes on at `next`. Only its compiler knew whether the callee returns,
    /// so this goes by what is there.
    fn follows_call(&mut self, next: u32, starts: &Starts) -> bool {
        let pieces = &self.atlas.pieces;
        let code = self.decoder.from(next).find(|(_, after)| !after.is_padding);
        let in_entry = |rva: u32| self.stretch.piece.is_some() && rva < self.stretch.range.end;
        let is_x64 = self.atlas.module.arch == Arch::X64;
        match code {
            Some((rva, _)) if in_entry(rva) => is_x64 || !self.is_data(next),
            Some((rva, _)) if rva == next && !starts.all.contains(&next) => {
                pieces.at(next).is_some() || self.stretch.piece.is_none() || self.ends_a_frame(next)
            }
            _ => {
                self.decoder
                    .at(next)
                    .is_some_and(|after| after.flow == Flow::Breakpoint)
                    && in_entry(next)
            }
        }
    }

    /// Whether the code at `rva` releases stack that it has not taken, as no function's start does.
    fn ends_a_frame(&mut self, rva: u32) -> bool {
        let mut sp = 0;
        for (_, instruction) in self.decoder.from(rva).take(256) {
            sp += i64::from(instruction.sp_step);
            if sp != 0 || matches!(instruction.flow, Flow::Call(_) | Flow::IndirectCall) {
                return sp >= 0;
            }
            if !matches!(
                instruction.flow,
                Flow::Next | Flow::Select(_) | Flow::Branch(..)
            ) {
                break;
            }
        }
        false
    }

    fn leave(&mut self, state: &State) {
        let member = &mut self.family.members[state.member];
        member.returns.push(state.sp);
        let start = member.start;
        let code_mask = !(self.atlas.module.arch.thumb_bit() as u32);
        if let Value::Address(continuation) = state.values.get(Register::Int(0))
            && self.atlas.catches.contains(&start)
        {
            self.land(continuation & code_mask);
        }
    }
}
