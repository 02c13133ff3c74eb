//! What both C++ formats say. Each instruction runs in a state; leaving a state runs its action and
//! leads to its parent; and a try block catches in a range of states.

use std::ops::Range;

use super::reader::Field;

/// The state in which nothing is to be caught or destroyed.
pub const NO_STATE: i32 = -1;

#[derive(Clone, Debug, Default)]
pub struct FuncInfo {
    /// The unwind map, by state.
    pub states: Vec<State>,
    pub tries: Vec<TryBlock>,
    /// One, unless the compressed format gives each entry its own. Then they are in their order.
    pub maps: Vec<StateMap>,
    /// It describes a catch funclet, which the compressed format numbers apart from its parent.
    pub is_catch: bool,
    /// It was built with `/EHs`: only calls throw, and a fault of the hardware passes it by.
    pub is_synchronous: bool,
    /// An exception that nothing here catches ends the program.
    pub is_noexcept: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct State {
    /// The state that its action leads to. `None` if a compressed link points to no row.
    pub parent: Field<Option<i32>>,
    pub action: Action,
}

/// What leaving a state runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Nothing,
    Funclet(Field),
    /// An ordinary function, which the handler calls on an object in the frame.
    Destructor(Field),
}

#[derive(Clone, Debug)]
pub struct TryBlock {
    /// The first and the last state that it guards.
    pub low: Field<i32>,
    pub high: Field<i32>,
    /// The last state of its catch blocks.
    pub catch_high: Field<i32>,
    pub catches: Vec<Catch>,
}

#[derive(Clone, Debug)]
pub struct Catch {
    /// The RVA of the caught type's descriptor. `catch (...)` has none.
    pub caught_type: Option<Field>,
    pub funclet: Field,
    /// Where the function goes on afterwards, if the table says so and not the funclet's code.
    pub continuations: Vec<Field>,
}

/// An IP-to-state map.
#[derive(Clone, Debug, Default)]
pub struct StateMap {
    /// The start of the one entry that it is for, if each has its own.
    pub segment: Option<Field>,
    pub changes: Vec<StateChange>,
}

/// From `ip` on, the code runs in `state`.
#[derive(Clone, Copy, Debug)]
pub struct StateChange {
    pub ip: Field,
    pub state: Field<i32>,
}

impl FuncInfo {
    /// The map that holds for the entry that starts at `start`.
    pub fn map_for(&self, start: u32) -> Option<&StateMap> {
        let segment = |map: &StateMap| map.segment.map_or(start, |segment| segment.value);
        Some(&self.maps[self.maps.binary_search_by_key(&start, segment).ok()?])
    }
}

impl StateMap {
    /// Each row with the code that it holds for. The last has no end.
    pub fn ranges(&self) -> impl Iterator<Item = (&StateChange, Range<u32>)> {
        let ends = self.changes.iter().skip(1).map(|change| change.ip.value);
        let rows = self.changes.iter().zip(ends.chain([u32::MAX]));
        rows.map(|(change, end)| (change, change.ip.value..end))
    }
}

/// Whether `state` could be one of any function's.
pub(super) fn is_state(state: i32) -> bool {
    (NO_STATE..1 << 20).contains(&state)
}
