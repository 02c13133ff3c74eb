//! What ARM64 and ARM share. On both, each instruction of a prolog or epilog has one unwind code,
//! and an entry is a packed word or an `.xdata` record of the same shape.
//!
//! An architecture turns a plan into a [`Frame`]. The code here writes a function around that
//! frame, cuts it into fragments, and encodes their entries.

mod body;
mod emitter;
mod entry;
mod exit;
pub(crate) mod features;
mod frame;
mod function;
mod isa;
mod plan;
mod routine;
pub(crate) mod shape;
mod stack;
mod step;
#[cfg(test)]
mod tests;

pub(crate) use frame::{Action, Effect, Ending, Frame, PAGE, Packing, Style, Teardown};
pub(crate) use isa::{Branch, FramePlan, Helper, Isa, Wrap};
pub(crate) use plan::{Event, Exit, FunctionPlan, Move, RecordPlan, Shape, Split, WrapPlan};
pub(crate) use stack::stacks;
pub(crate) use step::{Routine, Step, codes_of, int, ints};
pub(crate) use winunwind_encoder::xdata::{Code, Format};
