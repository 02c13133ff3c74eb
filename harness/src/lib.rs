//! Checks Windows unwind data and unwinders at every instruction, by running the code.

mod baseline;
mod binary;
mod explain;
mod frames;
mod judge;
mod lint;
mod machine;
mod memory;
mod output;
mod process;
mod progress;
mod random;
mod run;
mod stack;
mod trace;
mod unwinders;

pub use memory::Memory;
pub use process::{Image, Process};
pub use unwinders::{ActiveHandler, Candidate, Facts, PcKind, Refusal, Unwinder, Winunwind};
