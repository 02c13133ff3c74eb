//! The few facts of a state that a table is meant to rest on.
//!
//! If unwinding is right with only these known, it is right in every state that has them. Most of a
//! function's body has the same ones, so a judge need not unwind at each of its instructions.

use std::rc::Rc;

use super::Boundary;
use crate::{
    decode::{Instruction, Unit, Units},
    domain::{Base, Losses, State, Value},
};

/// SP, the frame pointer, the saves, and the caller's values that were not saved.
pub struct Essentials {
    state: State,
    /// The integer registers among them, and SP.
    registers: Units,
    vectors: u64,
    /// What a state must not lose if it is to go on having them.
    at_stake: Losses,
}

impl<'b> Boundary<'b> {
    pub fn essentials(&self) -> Essentials {
        let mut state = self.state.clone();
        state.remove_slots(|slot| !slot.value.is_callers());
        let unit_of = |value: Value| match value.base() {
            Base::Entry(unit) => Some(unit),
            _ => self.link,
        };
        let saved: Units = state
            .slots
            .iter()
            .filter_map(|slot| unit_of(slot.value))
            .collect();
        let is_essential = |unit: Unit, value: Value| match value.base() {
            Base::Stack(_) => unit == Unit::SP || self.frame_pointers.contains(unit),
            Base::Entry(_) | Base::ReturnAddress(_) => {
                unit_of(value) == Some(unit) && !saved.contains(unit)
            }
            _ => false,
        };
        let (mut registers, mut others) = (Units::EMPTY, saved | state.copied_vectors());
        let mut at_stake = Losses::OTHER;
        for unit in state.known_integers().integers().chain([Unit::SP]) {
            match state.get(unit) {
                value if is_essential(unit, value) => {
                    registers |= unit;
                    at_stake.add(Losses::of(unit));
                }
                value if value.is_of_frame() => others |= unit,
                _ => {}
            }
        }
        state.clobber(others - registers);
        Essentials {
            vectors: state.intact_vectors() & self.kept.vectors,
            state,
            registers,
            at_stake,
        }
    }

    /// This instruction and those after it up to the next join, each with its RVA, and with whether
    /// a state that has `essentials` before it certainly has them during it and after it.
    #[inline]
    pub fn rest_of_run(
        &self,
        essentials: &Essentials,
    ) -> impl Iterator<Item = (u32, &'b Instruction, bool)> + use<'b> {
        let (run, at_stake) = (
            self.code.run_from(self.point.instruction),
            essentials.at_stake,
        );
        run.map(move |it| (it.rva, &it.instruction, !it.losses.overlaps(at_stake)))
    }

    #[inline]
    pub fn has(&self, essentials: &Essentials) -> bool {
        let (own, theirs) = (self.state, &essentials.state);
        let has_slots = || {
            let mut slots = own.slots.iter();
            theirs.slots.iter().all(|slot| slots.any(|it| it == slot))
        };
        let is_same = |unit| own.get(unit) == theirs.get(unit);
        is_same(Unit::SP)
            && essentials.registers.integers().all(is_same)
            && essentials.vectors & !own.intact_vectors() == 0
            && (own.vector_length(), own.overwritten_context)
                == (theirs.vector_length(), theirs.overwritten_context)
            && (Rc::ptr_eq(&own.slots, &theirs.slots) || has_slots())
    }

    /// This boundary, with only `essentials` known.
    pub fn with_only(&self, essentials: &'b Essentials) -> Self {
        Self {
            state: &essentials.state,
            ..*self
        }
    }
}
