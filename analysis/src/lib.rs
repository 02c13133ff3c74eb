//! Computes the state of a function's frame before each instruction, on every path and for every
//! input: where the caller's SP, return address and registers are.
//!
//! This crate serves the other crates of winunwind, and promises no stable interface. It never sees
//! an unwinder or an emulator, so it shares no mistake with either.
//!
//! # Why it is sound
//!
//! **The claim.** If a run comes to an instruction, then some state that [`Frames::visit`] shows
//! for that instruction is true of the run.
//!
//! **States.** A state gives each [register unit](decode::Unit), and some slots of the stack, a
//! value: *unknown*, or a base plus a constant. The bases are zero, the image, the return address,
//! what the caller passed in a register, the entry SP, and symbols. A symbol stands for an address
//! that one instruction or join makes by rounding, by a variable allocation, or by loading SP, and
//! lies at or below a ceiling. A state is true of a run if values for the bases exist under which
//! every value that is not unknown is right.
//!
//! **The start.** Before the first instruction each register holds its own base, and the return
//! address lies where a call leaves it. That is true of every run.
//!
//! **Instructions.** Each is reduced to a few [operations](decode::Operation), which name every
//! unit and byte that it may change. An operation gives a value only if every run of which the
//! state is true gives that value, and else gives unknown. A store forgets each slot that it may
//! overlap. A call forgets all that its callee may change. Making a symbol again forgets the
//! earlier uses of it. So a state that is true before an instruction leads to one that is true
//! after it.
//!
//! **Branches.** Both sides get the state, unless it decides the branch. Even then the other side
//! gets it if nothing else leads there, since compilers describe dead code too.
//!
//! **Joins.** A value survives a join only if it is the same on both sides, so the result is true
//! of every run of which either side is. A few states are kept apart instead of joined, which loses
//! nothing. Values only ever become less known, and few states are kept apart, so a fixed point
//! comes. By induction on the length of a run, the claim holds there.
//!
//! **From states to a verdict.** A [`Valuation`] gives the bases unrelated values, and junk to all
//! that is unknown. An unwinder that only adds and loads, and then gives the caller's values back,
//! does so on every run. If it does not, the state may merely know too little, so a fault is
//! reported only with a [`Path`] on which it shows with no join at all.
//!
//! # What it assumes
//!
//! - *Stores stay in bounds.* One whose address is not known, or that goes into a variable
//!   allocation, misses the saves. So do the stores of callees and of funclets.
//! - *Callers and callees keep their conventions.* SP is aligned at the start. A callee changes
//!   only what its code, its contract or else the platform's convention allows.
//! - *Control goes where the code says.* Code and jump tables are not written to. A table with no
//!   bound ends at the next address that code names. Any other indirect jump goes to a label whose
//!   address is taken, or leaves the function. If such a guess leaves code unreached, the function
//!   has an [`Obstacle`].
//! - *The model of each instruction is right.* The harness holds it against an emulator.
//!
//! Whatever else a function's states rest on is one of its [`Assumption`]s.

mod callees;
pub mod decode;
mod domain;
mod facts;
mod frames;
mod function;
mod image;
mod input;
mod interpret;
pub mod parallel;
mod program;

pub use callees::CallEffect;
pub use facts::{Anchor, FrameFacts, Place, SavedCopy};
pub use frames::{Boundary, Essentials, Frames, Path, Point, Spread, Valuation};
pub use function::{Assumption, Call, Function, Hazard, Obstacle, Origin, StackSwitch};
pub use image::{merge_ranges, range_at, sorted};
pub use input::{EntryHint, Input, Pad, PadKind, Profile};
pub use interpret::{Arrival, Moment};
pub use program::{Analyser, Leftover, LeftoverKind, Program, Unreached};
