//! The state of a frame before one instruction: what each register unit and each slot holds.

use std::rc::Rc;

use winunwind_model::Arch;

use super::{Base, Flags, Symbols, Value};
use crate::decode::{Condition, ItBlock, Unit, Units};

/// A run of bytes on the stack, and what it holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Slot {
    pub address: Value,
    pub size: u8,
    pub value: Value,
}

#[derive(Clone, Debug)]
pub(crate) struct State {
    pub(super) scalars: [Value; Unit::SCALARS],
    /// One bit for each scalar. Those with none are unknown, and most loops can pass them by.
    pub(super) known: u64,
    /// The vector units that hold what the caller passed in them.
    pub(super) intact_vectors: u64,
    /// Those that hold something else that is known. Saves go to the stack, so there are few.
    pub(super) vector_copies: Vec<(Unit, Value)>,
    /// The vector units that the caller gets back.
    kept_vectors: u64,
    /// In the order of their addresses. All else on the stack is unknown.
    pub slots: Rc<Vec<Slot>>,
    /// In a function that starts on an interrupted context: the words of it that were written.
    pub overwritten_context: u128,
    pub flags: Flags,
    /// On ARM: a condition that the flags are known to meet, since unwinding can depend on it.
    pub condition: Option<Condition>,
    pub it_block: ItBlock,
    /// A [value of the frame](Value::is_of_frame) has come or gone since this was last cleared.
    pub has_changed: bool,
    /// What has lost a value of the frame since this was last cleared.
    pub losses: Losses,

    // The rest steers the analysis, and no fact depends on it.
    /// The lowest address that was touched, counted from the entry SP.
    pub touched: i64,
    /// The kept units that were saved on the way here, whatever has become of their slots.
    pub ever_saved: Units,
    pub unrolling: Unrolling,
    /// The last call or breakpoint on the way here that control may never really pass.
    pub doubt: Option<u32>,
}

/// Scalars that have lost a value of the frame, and whether anything else has lost one of the
/// caller's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Losses(u64);

impl Losses {
    /// A slot, a vector unit, or a word of an interrupted context.
    pub const OTHER: Self = Self(1 << Unit::SCALARS);

    #[inline]
    pub fn of(unit: Unit) -> Self {
        Self(Units::of(unit).scalars)
    }

    #[inline]
    pub fn add(&mut self, other: Self) {
        self.0 |= other.0;
    }

    #[inline]
    pub fn overlaps(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }
}

/// How far a loop with a constant count has been unrolled.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Unrolling {
    pub turn: u8,
    /// The RVAs of the loop's first instruction and of the branch back to it.
    pub span: (u32, u32),
    /// The latest branches whose outcomes were known, each with where its other side leads.
    pub decided: [(u32, u32); 2],
    /// The latest instruction that moved SP, or reached the stack through a pointer.
    pub walked_at: u32,
}

impl State {
    /// The state before a function's first instruction. The caller gets `kept` back.
    pub fn at_entry(kept: Units) -> Self {
        let mut state = Self {
            scalars: [Value::UNKNOWN; Unit::SCALARS],
            known: 0,
            intact_vectors: u64::MAX,
            vector_copies: Vec::new(),
            kept_vectors: kept.vectors,
            slots: Rc::default(),
            overwritten_context: 0,
            flags: Flags::Unknown,
            condition: None,
            it_block: ItBlock::default(),
            has_changed: true,
            losses: Losses::default(),
            touched: 0,
            ever_saved: Units::EMPTY,
            unrolling: Unrolling::default(),
            doubt: None,
        };
        for unit in (0..32).map(Unit::int).chain([Unit::FP_CONTROL]) {
            state.set(unit, Self::passed_in(unit, kept.contains(unit)));
        }
        state.set(Unit::SP, Value::ENTRY_SP);
        state.set(Unit::DIRECTION, Value::ZERO);
        state.set(Unit::IMAGE, Value::in_image(0));
        state.scalars[Unit::ZERO.index()] = Value::ZERO;
        state
    }

    /// `clone_from`, with no copy on the way.
    #[inline]
    pub(super) fn copy_from(&mut self, other: &Self) {
        self.scalars = other.scalars;
        self.slots.clone_from(&other.slots);
        if !(self.vector_copies.is_empty() && other.vector_copies.is_empty()) {
            self.vector_copies.clone_from(&other.vector_copies);
        }
        Self {
            scalars: _,
            slots: _,
            vector_copies: _,
            known: self.known,
            intact_vectors: self.intact_vectors,
            kept_vectors: self.kept_vectors,
            overwritten_context: self.overwritten_context,
            flags: self.flags,
            condition: self.condition,
            it_block: self.it_block,
            has_changed: self.has_changed,
            losses: self.losses,
            touched: self.touched,
            ever_saved: self.ever_saved,
            unrolling: self.unrolling,
            doubt: self.doubt,
        } = *other;
    }

    /// The integer registers that may hold something known.
    #[inline]
    pub fn known_integers(&self) -> Units {
        Units {
            scalars: self.known & u64::from(u32::MAX),
            vectors: 0,
        }
    }

    /// Puts the return address where a call leaves it.
    pub fn enter_by_call(&mut self, arch: Arch) {
        match arch.link_register().map(Units::from) {
            Some(lr) => lr.iter().for_each(|lr| self.set(lr, Value::RETURN_ADDRESS)),
            None => self.add_slot(Slot {
                address: Value::ENTRY_SP,
                size: 8,
                value: Value::RETURN_ADDRESS,
            }),
        }
    }

    /// What the caller passed in `unit`.
    #[inline]
    pub fn passed_in(unit: Unit, is_kept: bool) -> Value {
        Value::of(match is_kept {
            true => Base::Entry(unit),
            false => Base::Named(unit.index() as u32),
        })
    }

    fn passed_in_vector(&self, unit: Unit) -> Value {
        Self::passed_in(unit, self.kept_vectors & Units::of(unit).vectors != 0)
    }

    #[inline]
    pub fn get(&self, unit: Unit) -> Value {
        match self.scalars.get(unit.index()) {
            Some(&value) => value,
            None => self.get_vector(unit),
        }
    }

    fn get_vector(&self, unit: Unit) -> Value {
        if self.intact_vectors & Units::of(unit).vectors != 0 {
            return self.passed_in_vector(unit);
        }
        let copy = self.vector_copies.iter().find(|copy| copy.0 == unit);
        copy.map_or(Value::UNKNOWN, |copy| copy.1)
    }

    #[inline]
    pub fn sp(&self) -> Value {
        self.get(Unit::SP)
    }

    #[inline]
    pub fn set(&mut self, unit: Unit, value: Value) {
        match self.scalars.get_mut(unit.index()) {
            Some(_) if unit == Unit::ZERO => {}
            Some(held) => {
                let number = unit.index();
                self.has_changed |= held.is_of_frame() | value.is_of_frame();
                self.losses.0 |= u64::from(held.is_of_frame() & (*held != value)) << number;
                self.known &= !(1 << number);
                self.known |= u64::from(value != Value::UNKNOWN) << number;
                *held = value;
            }
            None => self.set_vector(unit, value),
        }
    }

    fn set_vector(&mut self, unit: Unit, value: Value) {
        let bit = Units::of(unit).vectors;
        self.clobber_vectors(bit);
        if value == self.passed_in_vector(unit) {
            self.intact_vectors |= bit;
        } else if value.is_of_frame() {
            self.vector_copies.push((unit, value));
        }
        self.has_changed |= value.is_of_frame();
    }

    #[inline]
    pub fn clobber(&mut self, units: Units) {
        let mut scalars = units.scalars & self.known;
        while scalars != 0 {
            self.set(
                Unit::from_index(scalars.trailing_zeros() as usize),
                Value::UNKNOWN,
            );
            scalars &= scalars - 1;
        }
        if units.contains(Unit::FLAGS) {
            self.set_flags(Flags::Unknown);
        }
        if units.vectors != 0 {
            self.clobber_vectors(units.vectors);
        }
    }

    fn clobber_vectors(&mut self, vectors: u64) {
        let copies = self.vector_copies.len();
        self.vector_copies
            .retain(|&(unit, _)| Units::of(unit).vectors & vectors == 0);
        let loses_kept = self.intact_vectors & self.kept_vectors & vectors != 0;
        self.has_changed |= loses_kept || copies != self.vector_copies.len();
        if loses_kept {
            self.losses.add(Losses::OTHER);
        }
        self.intact_vectors &= !vectors;
    }

    #[inline]
    pub fn set_flags(&mut self, flags: Flags) {
        self.flags = flags;
        self.has_changed |= self.condition.take().is_some();
    }

    /// The SVE vector length, in bytes.
    pub fn vector_length(&self) -> u16 {
        self.get(Unit::PREDICATE_SIZE).offset() as u16 * 8
    }

    /// In an IT block: the condition that is taken to hold.
    pub fn it_outcome(&self) -> Option<Condition> {
        self.condition
            .filter(|_| self.it_block != ItBlock::default())
    }

    pub fn intact_vectors(&self) -> u64 {
        self.intact_vectors
    }

    pub fn copied_vectors(&self) -> Units {
        self.vector_copies.iter().map(|&(unit, _)| unit).collect()
    }

    pub fn vector_copies(&self) -> &[(Unit, Value)] {
        &self.vector_copies
    }

    /// The units that hold what the caller passed in them.
    pub fn intact(&self) -> Units {
        let is_intact = |unit: Unit| {
            let value = self.get(unit);
            (value == Self::passed_in(unit, true)) | (value == Self::passed_in(unit, false))
        };
        Units {
            scalars: (self.known_integers().integers()).fold(0, |all, unit| {
                all | u64::from(is_intact(unit)) << unit.index()
            }),
            vectors: self.intact_vectors,
        }
    }

    /// The registers, SP among them, that hold a value of the frame other than their own.
    pub fn frame_values(&self) -> impl Iterator<Item = (Unit, Value)> {
        let scalars =
            (0..=Unit::SP.index()).map(|index| (Unit::from_index(index), self.scalars[index]));
        scalars
            .filter(|&(unit, value)| value.is_of_frame() && value != Self::passed_in(unit, true))
            .chain(self.vector_copies.iter().copied())
    }

    /// What the `size` bytes at `address` hold.
    #[inline]
    pub fn slot(&self, address: Value, size: u8) -> Value {
        let found = self
            .slots
            .binary_search_by_key(&address, |slot| slot.address);
        let slot = found.ok().map(|index| self.slots[index]);
        slot.filter(|slot| slot.size == size)
            .map_or(Value::UNKNOWN, |slot| slot.value)
    }

    /// No slot may overlap `slot`.
    pub fn add_slot(&mut self, slot: Slot) {
        let slots = self.own_slots();
        let index = slots.partition_point(|other| other.address < slot.address);
        slots.insert(index, slot);
        if let Base::Entry(unit) = slot.value.base() {
            self.ever_saved |= unit;
        }
        self.has_changed |= slot.value.is_of_frame();
    }

    /// The slots, no longer shared with other states.
    fn own_slots(&mut self) -> &mut Vec<Slot> {
        /// A state that gets one slot mostly gets more.
        const ROOM: usize = 8;
        if Rc::strong_count(&self.slots) > 1 {
            let mut slots = Vec::with_capacity(self.slots.len() + ROOM);
            slots.extend_from_slice(&self.slots);
            self.slots = Rc::new(slots);
        }
        Rc::make_mut(&mut self.slots)
    }

    /// The slots that may share a byte with `size` bytes at `address`, or more.
    #[inline]
    pub fn slots_near(&self, address: Value, size: i64) -> &[Slot] {
        /// No slot is larger.
        const WORD: i64 = 8;
        let is_comparable = |slot: &Slot| slot.address.has_base_of(address);
        let ends = [self.slots.first(), self.slots.last()];
        if !ends.into_iter().flatten().all(is_comparable) {
            return &self.slots;
        }
        let offset = address.offset();
        let before = |limit: i64| self.slots.partition_point(|it| it.address.offset() < limit);
        let rest = &self.slots[before(offset - WORD + 1)..];
        let within = |slot: &&Slot| slot.address.offset() - offset < size;
        &rest[..rest.iter().take_while(within).count()]
    }

    /// Forgets the slots of which `is_lost` holds.
    #[inline]
    pub fn remove_slots(&mut self, is_lost: impl Fn(&Slot) -> bool) {
        if self.slots.iter().any(&is_lost) {
            let mut loses_save = false;
            self.own_slots().retain(|slot| {
                let is_lost = is_lost(slot);
                loses_save |= is_lost && slot.value.is_callers();
                !is_lost
            });
            self.has_changed = true;
            if loses_save {
                self.losses.add(Losses::OTHER);
            }
        }
    }

    /// Whether some slot holds `value`.
    pub fn has_saved(&self, value: Value) -> bool {
        self.slots.iter().any(|slot| slot.value == value)
    }

    /// Forgets every use of the base of `stale`, which is about to stand for something new.
    pub fn forget(&mut self, stale: Value, symbols: &Symbols) {
        let is_stale = |value: Value| {
            value.has_base_of(stale) || symbols.ceilings(value).any(|it| it.has_base_of(stale))
        };
        for unit in (0..Unit::SCALARS).map(Unit::from_index) {
            match self.get(unit) {
                value if !is_stale(value) => {}
                value if value.is_on_stack() => self.set(unit, Value::SOMEWHERE_ON_STACK),
                _ => self.set(unit, Value::UNKNOWN),
            }
        }
        self.vector_copies.retain(|copy| !is_stale(copy.1));
        self.remove_slots(|slot| is_stale(slot.address) || is_stale(slot.value));
        if matches!(self.flags, Flags::Compared(pair) if pair.into_iter().any(is_stale)) {
            self.flags = Flags::Unknown;
        }
        self.has_changed = true;
    }

    /// Whether unwinding finds the same in both.
    pub fn has_frame_of(&self, other: &Self) -> bool {
        let registers = ..=Unit::SP.index();
        let mut pairs = self.scalars[registers]
            .iter()
            .zip(&other.scalars[registers]);
        pairs.all(|(own, theirs)| own == theirs || !own.is_of_frame() && !theirs.is_of_frame())
            && (self.intact_vectors ^ other.intact_vectors) & self.kept_vectors == 0
            && self.vector_copies == other.vector_copies
            && (Rc::ptr_eq(&self.slots, &other.slots) || self.slots == other.slots)
            && (self.condition, self.overwritten_context)
                == (other.condition, other.overwritten_context)
    }
}
