//! What is noticed about a function on the way to its fixed point.
//!
//! Every state on that way holds on some of the function's paths, so whatever one of them shows
//! can happen. An instruction is interpreted more than once, so the lists have repeats.

use std::ops::Range;

use super::InstructionId;
use crate::{
    Hazard, Obstacle,
    callees::{CallEffect, Callee},
    decode::Units,
};

#[derive(Debug, Default)]
pub(crate) struct Notes {
    pub calls: Vec<CallNote>,
    /// Each with its target, if that is known.
    pub tail_calls: Vec<(u32, Option<u32>)>,
    /// The returns that leave SP where the caller does not expect it, each with how far off.
    pub unbalanced_exits: Vec<Option<i64>>,
    pub has_return: bool,
    /// Its returns and tail calls.
    pub exits: Vec<u32>,
    /// The units that may differ when it leaves.
    pub changed: Units,
    /// The kept units that it overwrites without having saved them.
    pub unsaved: Units,
    /// The units, but for SP, that it or its callees write.
    pub written: Units,
    pub home_words: u8,
    pub needs_aligned_sp: bool,
    /// It releases stack that it has not taken, or calls with no frame at all.
    pub lacks_frame: bool,
    /// It releases stack that it has not taken.
    pub releases_callers_stack: bool,
    pub is_scalable: bool,
    /// What a catch funclet returns.
    pub continuations: Vec<u32>,

    /// The code whose address it takes, with the Thumb bit if that has one.
    pub named: Vec<u32>,
    pub data: Vec<Range<u32>>,
    /// Places among the code from which it reads on, by a pointer or an index.
    pub arrays: Vec<u32>,
    /// Possible starts that it runs through, each with whether its state there is a caller's.
    pub entered: Vec<(u32, bool)>,
    /// Shared code that it comes to, each with a digest of its state there.
    pub shared: Vec<(u32, u64)>,

    pub obstacles: Vec<(u32, Obstacle)>,
    pub hazards: Vec<(u32, Hazard)>,
    /// The calls that are taken never to return, on no evidence from their callees.
    pub dead_ends: Vec<u32>,
    /// The indirect jumps that were taken for tail calls, or whose tables have no bound.
    pub guessed_jumps: Vec<u32>,
    /// The stores by a pointer or an index that destroy a value of the caller's, outside an
    /// unrolled loop.
    pub destructive_stores: Vec<u32>,
    /// The stores to a place in the frame that varies from turn to turn of such a loop.
    pub varying_stores: Vec<u32>,
    pub stack_switches: Vec<InstructionId>,
}

impl Notes {
    /// Forgets everything, but keeps the room of the lists that nearly every function fills.
    pub fn clear(&mut self) {
        fn emptied<T>(list: &mut Vec<T>) -> Vec<T> {
            list.clear();
            std::mem::take(list)
        }
        *self = Self {
            calls: emptied(&mut self.calls),
            exits: emptied(&mut self.exits),
            ..Self::default()
        };
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct CallNote {
    pub site: u32,
    pub return_address: u32,
    pub callee: Callee,
    pub effect: CallEffect,
    /// The kept units whose values lie in slots.
    pub saved: Units,
    /// The call destroyed a value of the caller's, so knowing the callee better may matter.
    pub is_destructive: bool,
    /// How far SP is above a multiple of what calls need.
    pub misalignment: u8,
    /// The frame is too small to hold a home area, as it is where assembly calls its own routines.
    pub has_small_frame: bool,
}
