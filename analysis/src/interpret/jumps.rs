//! Jumps, direct and indirect: which stay in the function, and which leave it.

use std::hash::{BuildHasher, Hash, Hasher};

use rustc_hash::{FxBuildHasher, FxHashMap};
use winunwind_model::Arch;

use super::{Arrival, Destination, Exit, Interpreter};
use crate::{
    Hazard, Obstacle, PadKind,
    decode::{Flow, Unit, Units},
    domain::{Base, State, Value},
    image::range_at,
};

/// The lists of targets that a function's indirect jumps have.
#[derive(Debug, Default)]
pub(crate) struct Hubs {
    pub targets: Vec<Vec<u32>>,
    /// The hub of the labels whose address is taken, once some jump needs it.
    pub labels: Option<u32>,
    /// How many of the addresses that the function names have been tried as labels.
    pub named_tried: usize,
    pub(super) by_table: FxHashMap<super::jump_tables::TableKey, Option<u32>>,
    /// What each jump has been found to lead to. A later state may know less, and lead to more.
    pub(super) by_site: FxHashMap<u32, Vec<Destination>>,
    /// The jumps that go to the labels although they have a frame, and so cannot be tail calls.
    pub framed_jumps: Vec<u32>,
    /// What each value stands for.
    by_value: FxHashMap<Value, Option<Destination>>,
}

impl Hubs {
    pub(super) fn add(&mut self, targets: Vec<u32>) -> u32 {
        self.targets.push(targets);
        self.targets.len() as u32 - 1
    }
}

impl Interpreter<'_, '_> {
    #[inline]
    pub(super) fn jump(&mut self, target: u32, state: &State) {
        let state = self.spares.copy(state);
        self.jump_with(target, state, false);
    }

    #[inline]
    pub(super) fn jump_with(&mut self, target: u32, mut state: Box<State>, is_impossible: bool) {
        if !self.may_jump_to(target, &mut state) {
            return self.spares.keep(state);
        }
        self.exits.push(Exit {
            to: Destination::Code(target),
            arrival: Arrival::Jump,
            is_impossible,
            state,
        });
    }

    /// Sends `state` from the hub with this number to each of its targets.
    pub fn leave_hub(&mut self, hub: u32, from: super::InstructionId, state: &State) {
        (self.id, self.rva) = (from, self.code[from].rva);
        for number in 0..self.hubs.targets[hub as usize].len() {
            self.jump(self.hubs.targets[hub as usize][number], state);
        }
    }

    /// The same, for some of its targets.
    pub fn leave_hub_for(&mut self, targets: &[u32], from: super::InstructionId, state: &State) {
        (self.id, self.rva) = (from, self.code[from].rva);
        targets.iter().for_each(|&target| self.jump(target, state));
    }

    #[inline]
    fn may_jump_to(&mut self, target: u32, state: &mut State) -> bool {
        let index = self.index;
        if !index.is_executable(target) || self.is_tail_call_of_lead_in(target, state) {
            self.leave(state, Some(Some(target)));
            return false;
        }
        !index.landmarks.contains(target) || self.may_enter(target, state, Arrival::Jump)
    }

    /// Assembly may start an entry a few instructions into its routine. Then nothing marks the start
    /// of a routine that only another's lead-in jumps to, but that an entry lies between the two.
    fn is_tail_call_of_lead_in(&self, target: u32, state: &State) -> bool {
        let index = self.index;
        state.sp() == Value::ENTRY_SP
            && index.entry_at(self.rva).is_none()
            && index.entry_at(target).is_none()
            && index.has_entry_between(self.rva, target)
            && target != self.start
            && index.may_start_function(target)
            && self.is_as_at_entry(state)
            && (0..32)
                .map(Unit::int)
                .all(|unit| unit == Unit::SP || !state.get(unit).is_on_stack())
    }

    /// Whether control runs on into the landmark at `rva`.
    pub(super) fn may_run_into(&mut self, rva: u32, state: &mut State) -> bool {
        let index = self.index;
        if range_at(index.input.data, rva).is_some() {
            self.note_unknown_instruction(rva, state);
            return false;
        }
        let ends_entry = index
            .entry_at(self.rva)
            .is_some_and(|entry| entry.range.end <= rva);
        if ends_entry && index.entry_at(rva).is_none_or(|next| next.primary == rva) {
            // Compilers leave a little dead code at the end, after a call that never returns.
            let territory = index.territory(rva);
            let is_filler = index.entry_at(rva).is_none()
                && (index.after_padding(&mut self.code.decoder, rva, territory.end)
                    == territory.end
                    || self
                        .code
                        .at(index, rva)
                        .is_some_and(|id| self.code[id].instruction.flow == Flow::Breakpoint));
            if is_filler || state.doubt.is_some() {
                return false;
            }
        }
        self.may_enter(rva, state, Arrival::RunOn)
    }

    fn may_enter(&mut self, rva: u32, state: &mut State, arrival: Arrival) -> bool {
        let index = self.index;
        let (from, to) = (index.entry_at(self.rva), index.entry_at(rva));
        let is_as_at_entry = self.is_as_at_entry(state);
        if index.is_start(rva) && state.sp() == Value::ENTRY_SP {
            let is_label = to.is_some_and(|to| to.range.start != rva) && from == to;
            // Assembly often starts an entry after the instructions that note SP.
            let is_lead_in = arrival == Arrival::RunOn && from.is_none() && to.is_some();
            let is_tail_call = match index.is_entered_by_call(rva) && rva != self.start {
                _ if is_label => false,
                true => true,
                false => is_as_at_entry && !is_lead_in,
            };
            if is_tail_call {
                self.leave(state, Some(Some(rva)));
                return false;
            }
        }
        if index.shared_targets.contains(&rva) && !self.owns_shared(rva, state) {
            return false;
        }
        if self.is_solving() && rva != self.start && (to.is_none() || index.is_start(rva)) {
            self.notes
                .entered
                .push((rva, is_as_at_entry && to.is_none()));
        }
        true
    }

    /// Whether a function that starts here would find what this one found at its own start.
    fn is_as_at_entry(&self, state: &State) -> bool {
        let return_address = match self.callees.conventions.link {
            Some(link) => state.get(link),
            None => state.slot(Value::ENTRY_SP, 8),
        };
        state.sp() == Value::ENTRY_SP
            && self.contract.moves_sp == 0
            && return_address == Value::RETURN_ADDRESS
            && (self.kept - state.intact()).is_empty()
    }

    /// Code that many functions enter with the same frame is analysed by one of them alone.
    fn owns_shared(&mut self, rva: u32, state: &mut State) -> bool {
        let index = self.index;
        let Some(digest) = self
            .digest(state)
            .filter(|_| !index.territory(self.start).contains(&rva))
        else {
            return true;
        };
        if self.is_solving() {
            self.notes.shared.push((rva, digest));
        }
        match self.callees.knowledge.owners.get(&(rva, digest)) {
            Some(&owner) if owner == self.start => {}
            owner => {
                if self.is_solving() {
                    self.notes.tail_calls.push((self.rva, owner.copied()));
                    self.notes.changed |= self.callees.conventions.volatile;
                }
                return false;
            }
        }
        // The owner stands for the others, so it may know no more than they all do.
        let private = (0..32)
            .map(Unit::int)
            .filter(|&unit| !self.is_in_digest(state.get(unit)));
        state.clobber(private.collect::<Units>() | Unit::FLAGS);
        state.remove_slots(|slot| !self.is_in_digest(slot.value));
        true
    }

    fn is_in_digest(&self, value: Value) -> bool {
        value.is_of_frame()
            || value
                .as_rva()
                .is_some_and(|rva| self.index.is_executable(rva))
    }

    /// `None` if the state means something only within this function.
    fn digest(&self, state: &State) -> Option<u64> {
        let mut hasher = FxBuildHasher.build_hasher();
        let registers = (0..32)
            .map(Unit::int)
            .chain([Unit::SP])
            .chain(self.kept.iter());
        let values = registers.map(|unit| (Value::ZERO.plus(unit.index() as i64), state.get(unit)));
        for (place, value) in
            values.chain(state.slots.iter().map(|slot| (slot.address, slot.value)))
        {
            let is_local =
                |value: Value| value.symbol().is_some() && !value.has_base_of(Value::ENTRY_SP);
            if is_local(place) || is_local(value) || matches!(value.base(), Base::Targets(_)) {
                return None;
            }
            if self.is_in_digest(value) {
                (place, value).hash(&mut hasher);
            }
        }
        self.contract.hash(&mut hasher);
        Some(hasher.finish())
    }

    /// The function ends here, by a return or by a tail call with its target.
    fn leave(&mut self, state: &State, tail_call: Option<Option<u32>>) {
        if !self.is_solving() {
            return;
        }
        let is_return = tail_call.is_none();
        let popped = if is_return && self.arch == Arch::X64 {
            8
        } else {
            0
        };
        let expected = Value::ENTRY_SP.plus(
            popped
                + if is_return {
                    self.contract.pops.into()
                } else {
                    0
                },
        );
        let never_returns = tail_call
            .flatten()
            .is_some_and(|to| self.index.returns(to) == crate::image::Returns::Never);
        if state.sp() != expected && !never_returns && !self.symbols.is_on_other_stack(state.sp()) {
            self.notes
                .unbalanced_exits
                .push(state.sp().distance_from(expected));
        }
        let conventions = self.callees.conventions;
        if !never_returns {
            self.notes.changed |= (conventions.volatile | self.kept) - state.intact();
        }
        self.notes
            .tail_calls
            .extend(tail_call.map(|target| (self.rva, target)));
        self.notes.has_return |= is_return;
        self.notes.exits.push(self.rva);
        self.note_direction(state);
        if state.get(Unit::FP_CONTROL) != State::passed_in(Unit::FP_CONTROL, false) {
            self.notes
                .hazards
                .push((self.rva, Hazard::LeavesFpControlChanged));
        }
        if is_return && self.index.funclets.get(&self.start) == Some(&PadKind::Catch) {
            let returned = self.targets.alternatives(state.get(Unit::int(0)));
            let addresses = returned.into_iter().filter_map(Value::as_rva);
            let index = self.index;
            self.notes
                .continuations
                .extend(addresses.map(|rva| index.without_thumb_bit(rva)));
        }
    }

    pub(super) fn jump_indirectly(&mut self, flow: Flow, state: &mut State) {
        let target = state.get(Unit::TARGET);
        let is_known_code = matches!(target.base(), Base::Targets(_) | Base::Image);
        if matches!(target.base(), Base::ReturnAddress(_))
            || flow == Flow::Return && !(is_known_code && self.arch == Arch::X64)
        {
            return self.leave(state, None);
        }
        if self.is_solving() {
            for value in self.targets.alternatives(target) {
                let found = match self.hubs.by_value.get(&value) {
                    Some(&Some(known)) => Some(known),
                    _ => self.resolve(value, state),
                };
                self.hubs
                    .by_value
                    .insert(value, found.filter(|_| is_known_code));
                let found = found.or_else(|| self.fall_back_on_labels(state));
                let known = self.hubs.by_site.entry(self.rva).or_default();
                if let Some(new) = found.filter(|it| !known.contains(it)) {
                    known.push(new);
                }
            }
        }
        for destination in self
            .hubs
            .by_site
            .get(&self.rva)
            .cloned()
            .unwrap_or_default()
        {
            match destination {
                Destination::Code(target) => self.jump(target, state),
                hub => {
                    let state = self.spares.copy(state);
                    self.exit(hub, Arrival::Jump, state);
                }
            }
        }
    }

    /// A jump of which nothing is known goes to a label whose address is taken, or is a tail call.
    fn fall_back_on_labels(&mut self, state: &State) -> Option<Destination> {
        let has_frame =
            state.sp() != Value::ENTRY_SP && !self.symbols.is_on_other_stack(state.sp());
        if has_frame {
            self.hubs.framed_jumps.push(self.rva);
        } else {
            self.leave(state, Some(None));
            self.notes.guessed_jumps.push(self.rva);
            let has_had_frame = state.touched < 0 || state.sp() != Value::ENTRY_SP;
            if has_had_frame || self.index.entry_at(self.rva).is_none() {
                return None;
            }
        }
        if self.hubs.labels.is_none() {
            self.hubs.labels = Some(self.hubs.add(Vec::new()));
        }
        self.hubs.labels.map(Destination::Hub)
    }

    pub(super) fn note_unresolved_jump(&mut self) {
        self.notes
            .obstacles
            .push((self.rva, Obstacle::UnresolvedJump));
    }
}
