//! States that are no longer needed, kept for their memory.
//!
//! Every edge takes a copy of a state, which is half a kilobyte. In a box it is copied once, however
//! often it is then handed on.

use std::rc::Rc;

use super::{Slot, State};

#[derive(Debug, Default)]
pub(crate) struct Spares {
    #[expect(clippy::vec_box, reason = "the boxes are what is kept")]
    states: Vec<Box<State>>,
    no_slots: Rc<Vec<Slot>>,
}

impl Spares {
    #[inline]
    pub fn copy(&mut self, state: &State) -> Box<State> {
        let Some(mut spare) = self.states.pop() else {
            return Box::new(state.clone());
        };
        spare.copy_from(state);
        spare
    }

    #[inline]
    pub fn keep(&mut self, mut state: Box<State>) {
        // A state that shares its slots has to copy them before it changes one.
        state.slots.clone_from(&self.no_slots);
        self.states.push(state);
    }
}
