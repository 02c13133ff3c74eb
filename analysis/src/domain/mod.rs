//! What the analysis can know about a register or a word of the stack, and how two such pieces of
//! knowledge meet where paths join.

mod flags;
mod join;
mod spares;
mod state;
mod symbols;
mod targets;
mod value;

pub(crate) use self::{
    flags::Flags,
    spares::Spares,
    state::{Losses, Slot, State, Unrolling},
    symbols::{Symbol, SymbolId, SymbolKind, Symbols},
    targets::{Rows, Targets},
    value::{Base, Value},
};
