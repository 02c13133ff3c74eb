//! Stepping over a call: whatever the callee may change, it does. And whether the function goes on
//! after it, which only its compiler knew.

use winunwind_model::Arch;

use super::{CallNote, Deferred, InstructionId, Interpreter, Moment};
use crate::{
    Hazard,
    callees::{CallEffect, Callee},
    decode::{Flow, Operation, Sum, Unit, Units, Usage},
    domain::{Base, State, Value},
    image::{Returns, range_at},
};

/// Code that has shown nothing of its frame after this many instructions is no function's rest.
const LONGEST_LOOKAHEAD: usize = 256;

impl Interpreter<'_, '_> {
    /// Says whether the function goes on after the call.
    pub(super) fn call(
        &mut self,
        flow: Flow,
        state: &mut State,
        observe: &mut impl FnMut(&Self, InstructionId, &mut State, Moment),
    ) -> bool {
        let callee = match (flow, state.get(Unit::TARGET).as_rva()) {
            (Flow::Call(target), _) => Callee::Direct(target),
            (_, Some(target)) => Callee::Indirect(self.index.without_thumb_bit(target)),
            (_, None) => Callee::Unknown,
        };
        let mut effect = self
            .callees
            .cached_effect(self.rva, callee, &mut self.effects);
        if self.is_solving() {
            self.note_call(callee, effect, state);
        }
        // A contract can say that a callee is a helper, but not that it is the stack probe.
        if effect.is_helper && !effect.is_probe && effect.moves_sp == 0 && self.allocation_follows()
        {
            effect.is_probe = true;
            effect.clobbers -= self.callees.conventions.probe_argument;
        }
        self.enter_callee(&effect, state);
        // While a helper that moves SP runs, the frame is its to describe.
        if effect.moves_sp == 0 {
            observe(self, self.id, state, Moment::InCallee(effect));
        }
        if self.code[self.id].is_guarded {
            self.throw(state);
        }
        self.leave_callee(&effect, state);
        match effect.returns {
            Returns::Never => self.resumes(state),
            returns => self.goes_on_after_call(returns),
        }
    }

    fn allocation_follows(&mut self) -> bool {
        let (size, next) = (
            self.callees.conventions.probe_argument,
            self.code[self.id].end(),
        );
        let mut code = self
            .index
            .instructions_from(&mut self.code.decoder, next)
            .take(3);
        code.any(|(_, instruction, operations)| {
            let moves_sp = operations.iter().any(|it| it.writes().contains(Unit::SP));
            moves_sp && (instruction.reads.contains(size) || self.arch != Arch::Arm)
        })
    }

    fn note_call(&mut self, callee: Callee, effect: CallEffect, state: &State) {
        let conventions = self.callees.conventions;
        let (sp, mut saved, mut loses_save) = (state.sp(), Units::EMPTY, false);
        for slot in state.slots.iter() {
            let unit = match slot.value.base() {
                Base::Entry(unit) => unit,
                Base::ReturnAddress(_) => Unit::TARGET,
                _ => continue,
            };
            let is_covered = match slot.address.distance_from(sp) {
                Some(above @ 0..32) => effect.home_words >> (above / 8) & 1 == 1,
                Some(_) => false,
                None => {
                    effect.home_words != 0
                        && self
                            .symbols
                            .most_above(sp.plus(32), slot.address)
                            .is_some_and(|by| by > 0)
                }
            };
            match is_covered {
                true => loses_save = true,
                false => saved |= unit,
            }
        }
        let mut loses_copy = false;
        for unit in (effect.clobbers & conventions.volatile & state.known_integers()).integers() {
            let value = state.get(unit);
            if value.is_of_frame() {
                if conventions.arguments.contains(unit) {
                    self.note_escape(value);
                }
                loses_copy |= self.is_owed_to_caller(value)
                    && Some(unit) != conventions.link
                    && !state.has_saved(value);
            }
        }
        let (alignment, excess) = self.symbols.alignment(sp);
        let needed = self.arch.call_alignment() as u32;
        if !effect.is_helper {
            self.notes.needs_aligned_sp = true;
            self.notes.lacks_frame |= sp == Value::ENTRY_SP && effect.needs_aligned_sp;
        }
        self.note_direction(state);
        self.notes.calls.push(CallNote {
            site: self.rva,
            return_address: self.code[self.id].end(),
            callee,
            effect,
            saved,
            has_small_frame: sp
                .distance_from(Value::ENTRY_SP)
                .is_some_and(|height| height > -32),
            is_destructive: loses_copy || loses_save,
            misalignment: if alignment < needed {
                0
            } else {
                (excess % needed) as u8
            },
        });
    }

    /// What a function need not keep is one more argument, of which Go's have many.
    fn is_owed_to_caller(&self, value: Value) -> bool {
        match value.base() {
            Base::Entry(unit) => self.kept.contains(unit),
            _ => value.is_callers(),
        }
    }

    pub(super) fn note_direction(&mut self, state: &State) {
        if state.get(Unit::DIRECTION) != Value::ZERO {
            self.notes
                .hazards
                .push((self.rva, Hazard::LeavesDirectionFlagSet));
        }
    }

    fn enter_callee(&mut self, effect: &CallEffect, state: &mut State) {
        let conventions = self.callees.conventions;
        let mut clobbers = effect.clobbers;
        // A callee may keep a volatile register, and only a caller that knows so would jump by an
        // address in one. No fact rests on such an address.
        let candidates = (clobbers & conventions.volatile) - conventions.arguments - Unit::int(0);
        for unit in (candidates & state.known_integers()).integers() {
            if matches!(state.get(unit).base(), Base::Image | Base::Targets(_)) {
                clobbers -= unit;
            }
        }
        self.clobber(state, clobbers);
        if let Some(link) = conventions.link {
            state.set(link, Value::UNKNOWN);
        }
        let sp = state.sp();
        self.destroy_below(state, 0);
        if effect.home_words == crate::callees::WHOLE_HOME_AREA && !sp.has_base_of(Value::ENTRY_SP)
        {
            // An allocation may be empty, so it is no room for the home area.
            self.destroy_below(state, 32);
        }
        match effect.home_words {
            crate::callees::WHOLE_HOME_AREA => self.overwrite(state, sp, 32),
            _ => home_words(effect, sp).for_each(|word| self.overwrite(state, word, 8)),
        }
        self.touch(state, sp);
    }

    fn leave_callee(&mut self, effect: &CallEffect, state: &mut State) {
        let released = i64::from(effect.moves_sp) + i64::from(effect.pops);
        if released != 0 {
            self.move_sp(state, state.sp().plus(released));
        }
        if !effect.is_probe {
            return;
        }
        let argument = self.callees.conventions.probe_argument;
        let shift = match self.arch {
            Arch::X64 => 0,
            Arch::Arm64 => 4,
            Arch::Arm => 2,
        };
        let size = self.shift_left(state.get(argument), shift);
        if self.arch == Arch::Arm {
            self.assign(state, argument, size);
        }
        match size.as_number() {
            Some(bytes) => drop(self.touch(state, state.sp().plus(-bytes))),
            None => state.touched = i64::MIN / 2,
        }
        self.has_probed = true;
    }

    /// Whether control passes the present instruction, which is a breakpoint or a call that never
    /// returns. It does only if that is the one way to the code after it.
    pub(super) fn resumes(&mut self, state: &mut State) -> bool {
        let (index, next) = (self.index, self.code[self.id].end());
        let Some(entry) = index
            .entry_at(self.rva)
            .filter(|entry| next < entry.range.end)
        else {
            return false;
        };
        let target = index.after_padding(&mut self.code.decoder, next, entry.range.end);
        let edge = Deferred {
            from: self.id,
            target,
        };
        if self.forced.contains(&edge) {
            state.doubt = Some(self.rva);
            return true;
        }
        if self.is_solving()
            && target < entry.range.end
            && !self.cuts.contains(&self.rva)
            && !self.is_data(target)
        {
            self.resumable.push(edge);
        }
        false
    }

    fn is_data(&self, rva: u32) -> bool {
        let index = self.index;
        let is_named = || index.references.binary_search(&rva).is_ok();
        index.landmarks.contains(rva)
            && (range_at(index.input.data, rva).is_some()
                || index.text_end(rva).is_some() && is_named())
    }

    fn goes_on_after_call(&mut self, returns: Returns) -> bool {
        let code = (!self.cuts.contains(&self.rva))
            .then(|| self.code_after_call())
            .flatten();
        match code {
            _ if !self.is_solving() => {}
            Some(code) if returns == Returns::Doubtful => self.doubtful.push((self.rva, code)),
            Some(_) => {}
            None => self.notes.dead_ends.push(self.rva),
        }
        code.is_some()
    }

    /// The first instruction after the call and its nops, if that is part of this function.
    fn code_after_call(&mut self) -> Option<u32> {
        let index = self.index;
        let (mut rva, mut has_left, mut is_padded) = (self.code[self.id].end(), false, false);
        loop {
            if index.landmarks.contains(rva) {
                let (from, to) = (index.entry_at(self.rva), index.entry_at(rva));
                if self.is_data(rva)
                    || index.is_entered_by_call(rva) && (from.is_none() || from != to)
                {
                    return None;
                }
                has_left |= match (from, to) {
                    (Some(from), Some(to)) => {
                        from.primary != to.primary && to.primary == to.range.start
                    }
                    _ => true,
                };
            }
            let Some(next) = self.code.at(index, rva).map(|id| self.code[id].instruction) else {
                return (!has_left && index.is_executable(rva)).then_some(rva);
            };
            if next.usage != Usage::Padding || next.flow != Flow::Next {
                break;
            }
            (rva, is_padded) = (rva + u32::from(next.length), true);
        }
        let may_be_start = has_left || is_padded && rva % 16 == 0 && index.entry_at(rva).is_none();
        (!may_be_start || self.continues_a_frame(rva)).then_some(rva)
    }

    /// Whether the code at `rva` releases more stack than it has taken, or calls or jumps into the
    /// middle of a function while it has none, as no function's start does.
    fn continues_a_frame(&mut self, mut rva: u32) -> bool {
        let index = self.index;
        // A call that ends its entry may never return.
        let is_followed = |at: u32, length: u8| {
            let entry = index.entry_at(at);
            entry.is_none_or(|entry| at + u32::from(length) < entry.range.end)
        };
        let mut taken = 0;
        for _ in 0..LONGEST_LOOKAHEAD {
            let next = index.instructions_from(&mut self.code.decoder, rva).next();
            let Some((at, instruction, operations)) = next else {
                break;
            };
            rva += u32::from(instruction.length);
            for operation in operations
                .iter()
                .filter(|it| it.writes().contains(Unit::SP))
            {
                match *operation {
                    _ if self.arch == Arch::X64 && instruction.flow == Flow::Return => {}
                    Operation::Set { sum, .. } if sum == Sum::offset(Unit::SP, sum.offset) => {
                        taken -= sum.offset;
                        if taken < 0 {
                            return true;
                        }
                    }
                    Operation::Set { sum, .. } => {
                        return taken == 0 && !Unit::TEMPORARY.contains(&sum.base);
                    }
                    _ => return false,
                }
            }
            match instruction.flow {
                Flow::Next | Flow::Branch(..) | Flow::IfThen(_) => {}
                Flow::Call(callee) if index.helpers.contains_key(&callee) => {}
                Flow::Call(_) | Flow::IndirectCall if taken == 0 => return true,
                Flow::Call(_) | Flow::IndirectCall if is_followed(at, instruction.length) => {}
                Flow::Jump(target) if index.is_executable(target) && !index.is_start(target) => {
                    if index.entry_at(target).is_some()
                        || index.territory(self.rva).contains(&target)
                    {
                        return taken == 0;
                    }
                    rva = target;
                }
                _ => return false,
            }
        }
        false
    }
}

/// The words of its home area that a callee may write.
fn home_words(effect: &CallEffect, sp: Value) -> impl Iterator<Item = Value> + use<> {
    let words = effect.home_words;
    (0..4)
        .filter(move |word| words >> word & 1 == 1)
        .map(move |word| sp.plus(8 * word))
}
