//! The few facts of a state that a table is meant to rest on.
//!
//! If unwinding is right with only these known, it is right in every state that has them. Most of a
//! function's body has the same ones, so a judge need not unwind at each of its instructions.

use std::rc::Rc;

use super::Boundary;
use crate::{
    decode::{Unit, Units},
    domain::{Base, State, Value},
};

/// SP, the frame pointer, the saves, and the caller's values that were not saved.
pub struct Essentials {
    state: State,
    /// The integer registers among them, with their values.
    registers: Vec<(Unit, Value)>,
    vectors: u64,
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
        let (mut registers, mut others) = (Vec::with_capacity(16), saved | state.copied_vectors());
        for unit in (0..=Unit::SP.index()).map(Unit::from_index) {
            match state.get(unit) {
                value if is_essential(unit, value) => registers.push((unit, value)),
                value if value.is_of_frame() => others |= unit,
                _ => {}
            }
        }
        registers.iter().for_each(|&(unit, _)| others -= unit);
        state.clobber(others);
        Essentials {
            vectors: state.intact_vectors() & self.kept.vectors,
            state,
            registers,
        }
    }

    #[inline]
    pub fn has(&self, essentials: &Essentials) -> bool {
        let (own, theirs) = (self.state, &essentials.state);
        let has_slots = || {
            let mut slots = own.slots.iter();
            theirs.slots.iter().all(|slot| slots.any(|it| it == slot))
        };
        essentials
            .registers
            .iter()
            .all(|&(unit, value)| own.get(unit) == value)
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
