//! Follows one function's control flow without running it, with its fragments and funclets.

use std::ops::Range;

use rustc_hash::FxHashSet;
use winunwind_model::{Register, RegisterSet};

use super::{
    Atlas,
    functions::Starts,
    tables,
    values::{Index, Value, Values},
};
use crate::explore::{
    decode::{Condition, Decoder, Flow, Instruction, ItBlock, Operation},
    handlers::{Pad, PadKind},
    pieces::{Piece, Stretch},
};

/// In instructions.
const LONGEST_PADDING: usize = 256;

/// A function, with the funclets that are checked from its states.
#[derive(Debug, Default)]
pub(super) struct Family {
    /// The function itself comes first.
    pub members: Vec<Member>,
    pub pieces: Vec<usize>,
    /// Its instructions under no table entry.
    pub loose: Vec<Range<u32>>,
    /// Each with the index of the member whose handler names it.
    pub pads: Vec<(usize, Pad)>,
    pub jumps: Vec<(u32, Vec<u32>)>,
    /// What its code reads from the image: tables and literals.
    pub data: Vec<Range<u32>>,
    /// Where jumps and exceptions lead.
    pub joins: FxHashSet<u32>,
    /// Calls that nothing of the function follows.
    pub dead_ends: Vec<u32>,
    /// The last instructions of entries that control does not really run off.
    pub dead_tails: Vec<u32>,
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
    pub has_return: bool,
    /// Some of its code is under a table entry.
    pub has_entry: bool,
    /// It may store at or above the SP that it was entered with.
    pub writes_above_frame: bool,
    /// It can return with SP moved by this much, without lr ever having changed.
    pub moves_sp: Option<i32>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Call {
    pub site: u32,
    pub end: u32,
    pub target: Option<u32>,
    pub is_tail: bool,
    /// The registers that the caller has stored by then.
    pub saved: RegisterSet,
    /// The caller's SP, counted from where it was at its entry.
    pub sp: Option<i32>,
}

#[derive(Clone, Debug, Default)]
struct State {
    rva: u32,
    member: usize,
    values: Values,
    saved: RegisterSet,
    written: RegisterSet,
    from_sp: RegisterSet,
    /// SP, counted from where it was at the entry.
    sp: Option<i32>,
    /// Only padding has run since a call.
    is_after_call: bool,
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
    /// These wait, so that the code that they join is seen with all that is known there.
    landings: Vec<State>,
    /// Each with the state after it.
    breakpoints: Vec<(u32, State)>,
    data_starts: FxHashSet<u32>,
    stretch: Stretch,
    seen_pieces: FxHashSet<usize>,
    seen_handlers: FxHashSet<usize>,
    family: Family,
}

impl<'a> Walker<'a> {
    pub fn new(atlas: &'a Atlas<'a>) -> Self {
        Self {
            atlas,
            decoder: Decoder::new(atlas.module),
            visited: vec![0; atlas.module.bytes().len().div_ceil(64)],
            visited_words: Vec::new(),
            pending: Vec::new(),
            landings: Vec::new(),
            breakpoints: Vec::new(),
            data_starts: FxHashSet::default(),
            stretch: Stretch::default(),
            seen_pieces: FxHashSet::default(),
            seen_handlers: FxHashSet::default(),
            family: Family::default(),
        }
    }

    pub fn walk(&mut self, start: u32, starts: &mut Starts) -> Family {
        self.add_member(start);
        while let Some(mut state) = self.next_state() {
            while self.step(&mut state, starts) {}
        }
        self.align_guards();
        for word in self.visited_words.drain(..) {
            self.visited[word as usize] = 0;
        }
        self.stretch = Stretch::default();
        self.seen_handlers = FxHashSet::default();
        self.data_starts = FxHashSet::default();
        self.family
            .pieces
            .extend(std::mem::take(&mut self.seen_pieces));
        self.family.pieces.sort_unstable();
        std::mem::take(&mut self.family)
    }

    fn next_state(&mut self) -> Option<State> {
        let waiting = self.pending.pop().or_else(|| self.landings.pop());
        waiting.or_else(|| self.resume())
    }

    /// LLVM counts a guarded range from the byte after its first instruction's start.
    fn align_guards(&mut self) {
        let mut pads = std::mem::take(&mut self.family.pads);
        for range in pads.iter_mut().flat_map(|(_, pad)| &mut pad.guarded) {
            let before = range.start.saturating_sub(1);
            if !self.is_visited(range.start) && self.is_visited(before) {
                range.start = before;
            }
        }
        self.family.pads = pads;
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
    fn land(&mut self, rva: u32, member: usize) {
        self.family.joins.insert(rva);
        self.landings.push(State {
            rva,
            member,
            saved: RegisterSet::ALL,
            written: RegisterSet::ALL,
            ..State::default()
        });
    }

    /// A breakpoint often stands where control never comes, before unrelated code or data. So it is
    /// passed only when all else is done, and nothing has led to what follows.
    fn resume(&mut self) -> Option<State> {
        loop {
            let (breakpoint, state) = self.breakpoints.pop()?;
            let entry = self
                .atlas
                .pieces
                .at(breakpoint)
                .map_or(0..0, |piece| piece.range.clone());
            if let Some(rva) = self.next_code(state.rva)
                && entry.contains(&rva)
                && ![state.rva, rva]
                    .iter()
                    .any(|&rva| self.is_visited(rva) || self.is_data(rva))
            {
                self.family.resumed.push(breakpoint);
                return Some(state);
            }
        }
    }

    /// The first instruction from `rva` on that is not padding.
    fn next_code(&mut self, rva: u32) -> Option<u32> {
        let mut code = self.decoder.from(rva).take(LONGEST_PADDING);
        code.find(|(_, next)| !next.is_padding).map(|(rva, _)| rva)
    }

    fn is_visited(&self, rva: u32) -> bool {
        let word = self.visited.get(rva as usize / 64);
        word.is_none_or(|word| word >> (rva % 64) & 1 == 1)
    }

    fn is_data(&self, rva: u32) -> bool {
        self.data_starts.contains(&rva)
    }

    fn add_data(&mut self, data: Range<u32>) {
        self.data_starts.insert(data.start);
        self.family.data.push(data);
    }

    /// Notes that the instruction at `rva` is part of the family.
    fn visit(&mut self, code: Range<u32>, member: usize, starts: &mut Starts) {
        let rva = code.start;
        let word = &mut self.visited[rva as usize / 64];
        if *word == 0 {
            self.visited_words.push(rva / 64);
        }
        *word |= 1 << (rva % 64);
        if !self.stretch.range.contains(&rva) {
            self.stretch = self.atlas.pieces.stretch_at(rva);
            if let Some(piece) = self.stretch.piece.filter(|&p| self.seen_pieces.insert(p)) {
                self.add_pads(piece, member, starts);
            }
        }
        match self.stretch.piece {
            Some(_) => self.family.members[member].has_entry = true,
            None => self.family.loose.push(code),
        }
    }

    fn add_pads(&mut self, piece: usize, member: usize, starts: &mut Starts) {
        let atlas = self.atlas;
        let handler = atlas.handler_of[piece].filter(|&index| self.seen_handlers.insert(index));
        for pad in handler
            .iter()
            .flat_map(|&index| &atlas.handlers[index].pads)
        {
            if pad.kind == PadKind::Landing {
                self.land(pad.target, member);
            } else if starts.orphans.remove(&pad.target) {
                self.add_member(pad.target);
            } else {
                continue;
            }
            self.family.pads.push((member, pad.clone()));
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
        self.visit(rva..next, state.member, starts);
        state.block.0.advance();
        if condition.is_some() && condition == state.block.1 {
            return self.fall(state, next, starts);
        }
        state.is_after_call &= instruction.is_padding;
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
                self.breakpoints.push((rva, after));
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
        let is_on_stack = |base| base == Register::Sp || state.from_sp.contains(base);
        let address = instruction.store.map(|store| store.address);
        if let Some(address) = address.filter(|it| it.base.is_some_and(is_on_stack)) {
            state.saved |= stored - state.written;
            let is_plain = address.base == Some(Register::Sp) && address.index.is_none();
            let sp = state.sp.filter(|_| is_plain).map(i64::from);
            member.writes_above_frame |=
                sp.is_none_or(|sp| sp.saturating_add(address.constant as i64) >= 0);
        }
        let copies_sp =
            !instruction.loads && !(instruction.reads & (state.from_sp | Register::Sp)).is_empty();
        state.from_sp -= instruction.writes;
        if copies_sp {
            state.from_sp |= instruction.writes;
        }
        member.takes |= instruction.reads - instruction.writes - stored - state.written;
        member.overwrites |= instruction.writes - state.saved;
        member.writes |= instruction.writes;
        state.written |= instruction.writes;
        state.sp = state.sp.filter(|_| !instruction.computes_sp());
        state.sp = state.sp.and_then(|sp| sp.checked_add(instruction.sp_step));
        if let Operation::Load(_, access) = instruction.operation {
            let (rva, size) = match state.values.address(module, access) {
                Value::Address(rva) => (rva, Some(access.size.into())),
                Value::Indexed(Index {
                    origin: Some(rva),
                    shift,
                    count: Some(count),
                }) => (rva, count.checked_mul(1 << shift)),
                _ => (0, None),
            };
            if let Some(size) = size.filter(|_| module.is_executable(rva)) {
                self.add_data(rva..rva.saturating_add(size));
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
            sp: state.sp,
        });
    }

    fn fall(&mut self, state: &mut State, next: u32, starts: &Starts) -> bool {
        let ends_entry = self.stretch.piece.is_some() && next >= self.stretch.range.end;
        if ends_entry && self.is_dead_tail(state, next) {
            self.family.dead_tails.push(state.rva);
            return false;
        }
        let may_be_start =
            ends_entry || self.stretch.piece.is_none() || starts.inner.binary_search(&next).is_ok();
        if may_be_start && starts.all.contains(&next) {
            if starts.certain.contains(&next) {
                return self.jump(state, next, starts);
            }
            self.family.entered.push(next);
        }
        state.rva = next;
        true
    }

    /// Whether control runs off an entry only because a call before was taken to return: compilers
    /// leave a `nop`, or a little dead code, after one that does not.
    fn is_dead_tail(&mut self, state: &State, next: u32) -> bool {
        let goes_on =
            |piece: &Piece| piece.is_chained || piece.is_fragment() && !state.is_after_call;
        let is_trap = |after: Instruction| matches!(after.flow, Flow::Trap | Flow::Breakpoint);
        let piece = self.atlas.pieces.at(next);
        !piece.is_some_and(goes_on)
            && (state.is_after_call || self.decoder.at(next).is_none_or(is_trap))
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
        self.family.joins.insert(target);
        state.rva = target;
        true
    }

    fn fork(&mut self, mut state: State, target: u32, starts: &Starts) {
        if self.jump(&mut state, target, starts) && !self.is_visited(target) {
            self.pending.push(state);
        }
    }

    fn dispatch(&mut self, state: &State, value: Value, starts: &Starts) {
        let mut found = tables::destinations(self.atlas, state.rva, value);
        let is_tail_call = state.sp == Some(0) && !state.saved.is_empty();
        if found.targets.is_empty() && !is_tail_call {
            found.targets = tables::labels(self.atlas, state.rva);
        }
        if found.targets.is_empty() {
            return self.note_call(state, state.rva, None);
        }
        for &target in &found.targets {
            self.fork(state.clone(), target, starts);
        }
        self.add_data(found.table);
        self.family.jumps.push((state.rva, found.targets));
    }

    fn call(&mut self, state: &mut State, next: u32, target: Value, starts: &Starts) -> bool {
        let arch = self.atlas.module.arch;
        let target = match target {
            Value::Address(rva) => Some(rva & !(arch.thumb_bit() as u32)),
            _ => None,
        };
        self.note_call(state, next, target);
        state.values.pass_call(arch);
        state.is_after_call = true;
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
        let entry_end = self.stretch.piece.map(|_| self.stretch.range.end);
        if entry_end.is_some_and(|end| next < end) {
            return !self.is_data(next);
        }
        self.next_code(next) == Some(next)
            && !starts.all.contains(&next)
            && (self.atlas.pieces.at(next).is_some()
                || entry_end.is_none()
                || self.ends_a_frame(next))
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
        let is_plain = self
            .atlas
            .module
            .arch
            .link_register()
            .is_some_and(|lr| !state.written.contains(lr));
        member.has_return = true;
        if let Some(by) = state.sp.filter(|&by| by != 0 && is_plain) {
            member.moves_sp = Some(by);
        }
        let start = member.start;
        let code_mask = !(self.atlas.module.arch.thumb_bit() as u32);
        if let Value::Address(continuation) = state.values.get(Register::Int(0))
            && self.atlas.catches.contains(&start)
        {
            let rva = continuation & code_mask;
            let owner = self.atlas.pieces.at(rva).map(|piece| piece.primary);
            let member = self
                .family
                .members
                .iter()
                .position(|member| Some(member.start) == owner);
            self.land(rva, member.unwrap_or(0));
        }
    }
}
