//! Loads and stores.
//!
//! A store to a known place in the frame destroys every slot that it may overlap. Any other store
//! is taken to stay in bounds, and so to miss the saves.

use winunwind_model::Arch;

use super::Interpreter;
use crate::{
    decode::{Operand, Sum, Unit},
    domain::{Base, Losses, Rows, Slot, State, Value},
    image::range_at,
};

/// With this many slots, only the caller's values get more. A large frame holds many pointers to
/// its own locals, and every state would carry them all.
const MOST_OTHER_SLOTS: usize = 48;

impl Interpreter<'_, '_> {
    #[inline]
    pub(super) fn load(
        &mut self,
        state: &mut State,
        to: Unit,
        sum: Sum,
        size: u8,
        is_signed: bool,
    ) {
        let address = self.load_address(state, sum);
        let value = match address.base() {
            Base::Stack(_) => {
                if self.touch(state, address) {
                    self.note_walk(state, sum);
                }
                state.slot(address, size)
            }
            Base::SomewhereOnStack => {
                // A probe loop that is too long to unroll reads the stack like this.
                state.touched = i64::MIN / 2;
                Value::UNKNOWN
            }
            Base::Image => self.load_from_image(state, sum, address, (size, is_signed)),
            Base::Indexed(_) | Base::Targets(_) => self.load_row(address, size, is_signed),
            _ => Value::UNKNOWN,
        };
        self.assign(state, to, value);
    }

    /// An index that is a constant here is still one choice among a table's rows.
    #[inline]
    fn load_address(&mut self, state: &State, sum: Sum) -> Value {
        let is_row = sum.index != Unit::ZERO
            && state.get(sum.index).as_number().is_some()
            && (sum.base == Unit::ZERO || state.get(sum.base).base() == Base::Image);
        let index = if is_row { Unit::UNKNOWN } else { sum.index };
        self.evaluate(state, Sum { index, ..sum })
    }

    fn load_from_image(
        &mut self,
        state: &State,
        sum: Sum,
        address: Value,
        (size, is_signed): (u8, bool),
    ) -> Value {
        let (index, Some(rva)) = (self.index, address.as_rva()) else {
            return Value::UNKNOWN;
        };
        let is_literal = index.is_executable(rva);
        if is_literal && self.is_solving() {
            self.notes.data.push(rva..rva.saturating_add(size.into()));
            let pointer = state.get(sum.base).as_rva();
            let is_page = |&rva: &u32| self.arch == Arch::Arm64 && rva % 0x1000 == 0;
            let array = pointer.filter(|it| sum.base != Unit::IMAGE && !is_page(it));
            self.notes
                .arrays
                .extend(array.map(|pointer| pointer.min(rva)));
        }
        let is_fixed = range_at(index.input.read_only, rva).is_some()
            || index.input.imports.contains_key(&rva);
        let Some(content) = index.read(rva, size, is_signed).filter(|_| is_fixed) else {
            return Value::UNKNOWN;
        };
        let value = self.constant(content as i64);
        if is_literal {
            self.note_address(value);
        }
        value
    }

    fn load_row(&mut self, address: Value, size: u8, is_signed: bool) -> Value {
        let (table, shift) = match (address.base(), self.targets.rows(address)) {
            (Base::Indexed(shift), _) => (address.offset() as u32, shift),
            // MSVC reaches a sparse switch's table through a table of bytes.
            (
                _,
                Some(
                    indexes @ Rows {
                        origin: Some(table),
                        ..
                    },
                ),
            ) => {
                self.index_tables.insert(self.rva, indexes);
                (table, indexes.shift)
            }
            _ => return Value::UNKNOWN,
        };
        if self.is_solving() && self.index.is_executable(table) {
            self.notes.arrays.push(table);
        }
        if size > 8 || u64::from(size) != 1 << shift {
            return Value::UNKNOWN;
        }
        self.targets.of_rows(Rows {
            table,
            row_size: size,
            is_signed,
            shift: 0,
            is_negated: false,
            origin: None,
            load: self.rva,
        })
    }

    #[inline]
    pub(super) fn store(&mut self, state: &mut State, from: Unit, sum: Sum, size: Operand) {
        let (address, value) = (self.evaluate(state, sum), state.get(from));
        self.note_escape(value);
        let is_outside_unrolled_loop = self.is_solving() && state.unrolling.turn == 0;
        if address == Value::SOMEWHERE_ON_STACK && is_outside_unrolled_loop {
            self.notes.varying_stores.push(self.rva);
        }
        if address.symbol().is_none() || self.array_stores.contains(&self.rva) {
            return;
        }
        let size = match size {
            Operand::Constant(size) => size,
            Operand::Unit(unit) => {
                self.notes.is_scalable |= unit == Unit::PREDICATE_SIZE;
                state.get(unit).as_number().unwrap_or(0)
            }
        };
        if size <= 0 {
            return;
        }
        self.touch(state, address);
        self.note_walk(state, sum);
        if is_outside_unrolled_loop
            && state.unrolling.walked_at == self.rva
            && sum != Sum::offset(Unit::SP, sum.offset)
        {
            let mut saves = state.slots.iter().filter(|slot| slot.value.is_callers());
            if saves.any(|slot| {
                self.symbols
                    .may_overlap((address, size), (slot.address, slot.size.into()))
            }) {
                self.notes.destructive_stores.push(self.rva);
            }
        }
        let slot = Slot {
            address,
            size: size.min(u8::MAX.into()) as u8,
            value,
        };
        let is_kept = self.is_worth_a_slot(state, from, slot);
        if !is_kept || state.slot(address, slot.size) != value {
            self.overwrite(state, address, size);
            if is_kept {
                state.add_slot(slot);
            }
        }
    }

    /// Destroys `size` bytes at `address`.
    pub(super) fn overwrite(&mut self, state: &mut State, address: Value, size: i64) {
        let symbols = &self.symbols;
        let is_hit =
            |slot: &Slot| symbols.may_overlap((address, size), (slot.address, slot.size.into()));
        if state.slots_near(address, size).iter().any(is_hit) {
            state.remove_slots(is_hit);
        }
        let Some(offset) = address
            .distance_from(Value::ENTRY_SP)
            .filter(|offset| offset + size > 0)
        else {
            return;
        };
        let word = self.arch.pointer_size() as i64;
        let [first, end] =
            [offset / word, (offset + size + word - 1) / word].map(|it| it.clamp(0, 127));
        let words = (1u128 << end) - (1 << first);
        self.notes.home_words |= (words >> 1) as u8 & crate::callees::WHOLE_HOME_AREA;
        if self.contract.frame.is_some() {
            state.overwritten_context |= words;
            state.has_changed = true;
            state.losses.add(Losses::OTHER);
        }
    }

    /// A number is not kept, since a callee may change it through a pointer. Nor is an address in
    /// the image, unless a jump can have a use for it.
    #[inline]
    fn is_worth_a_slot(&self, state: &State, from: Unit, slot: Slot) -> bool {
        let whole = if from.is_vector() {
            8
        } else {
            self.arch.pointer_size()
        };
        let is_whole = usize::from(slot.size) == whole;
        let has_room = state.slots.len() < MOST_OTHER_SLOTS;
        match slot.value.base() {
            Base::Entry(_) | Base::ReturnAddress(_) => is_whole,
            Base::Stack(_) => is_whole && (has_room || slot.value == state.sp()),
            Base::Named(_) if slot.value == State::passed_in(Unit::FP_CONTROL, false) => {
                (4..=8).contains(&slot.size)
            }
            Base::Named(_) | Base::SomewhereOnStack => {
                is_whole && has_room && slot.value.offset() == 0
            }
            Base::Targets(_) => has_room && slot.size <= 8,
            Base::Image => {
                is_whole
                    && has_room
                    && slot
                        .value
                        .as_rva()
                        .is_some_and(|rva| self.may_lead_to_label(rva))
            }
            _ => false,
        }
    }

    /// Whether `rva` is a label, the image's base, or a table whose first row leads to a label.
    fn may_lead_to_label(&self, rva: u32) -> bool {
        const NEARBY: u32 = 1 << 20;
        let index = self.index;
        let is_label = |rva: u32| {
            rva.abs_diff(self.rva) < NEARBY && index.is_executable(rva) && !index.is_start(rva)
        };
        let relative = index
            .read(rva, 4, true)
            .map(|row| rva.wrapping_add(row as u32));
        let absolute = index.pointer_at(rva).and_then(|row| index.rva_of(row));
        rva == 0
            || [Some(rva), relative, absolute]
                .into_iter()
                .flatten()
                .any(is_label)
    }

    /// A pointer to the home area lets others write it.
    #[inline]
    pub(super) fn note_escape(&mut self, value: Value) {
        if value
            .distance_from(Value::ENTRY_SP)
            .is_some_and(|offset| (8..40).contains(&offset))
        {
            self.notes.home_words = crate::callees::WHOLE_HOME_AREA;
        }
    }

    /// Says whether `address` is lower than any that was touched before.
    #[inline]
    pub(super) fn touch(&self, state: &mut State, address: Value) -> bool {
        let lower = self
            .symbols
            .height(address)
            .filter(|&height| height < state.touched);
        state.touched = lower.unwrap_or(state.touched);
        lower.is_some()
    }

    #[inline]
    fn note_walk(&self, state: &mut State, sum: Sum) {
        let fixed = self.callees.conventions.frame_pointers | Unit::SP;
        if sum.index != Unit::ZERO || !fixed.contains(sum.base) {
            state.unrolling.walked_at = self.rva;
        }
    }

    /// Forgets the slots that may lie below SP plus `bytes`, as a callee or the runtime may write
    /// there.
    pub(super) fn destroy_below(&self, state: &mut State, bytes: i64) {
        let (symbols, limit) = (&self.symbols, state.sp().plus(bytes));
        let is_above = |slot: &Slot| slot.address.has_base_of(limit) && slot.address >= limit;
        let ends = [state.slots.first(), state.slots.last()];
        if ends.into_iter().flatten().all(is_above) {
            return;
        }
        state.remove_slots(|slot| match limit.distance_from(slot.address) {
            Some(above) => above > 0,
            None => match symbols.most_above(limit, slot.address) {
                Some(above) => above > 0,
                None => symbols.is_on_other_stack(limit) == symbols.is_on_other_stack(slot.address),
            },
        });
    }
}
