//! Checks Windows unwind data and unwinders at every instruction, by running the code.

mod assess;
mod baseline;
mod binary;
mod case;
mod check;
mod cli;
mod corpus;
mod explain;
mod explore;
mod export;
mod focus;
mod frames;
mod interrupt;
mod isolate;
mod judge;
mod lint;
mod machine;
mod memory;
mod merge;
mod output;
mod process;
mod progress;
#[cfg(test)]
mod proofs;
mod random;
mod replay;
mod run;
mod stack;
mod sweep;
mod tally;
mod threads;
mod trace;
#[cfg(test)]
mod transcript;
mod trials;
mod unwinders;

pub use check::{Jit, JitUnwind};
#[doc(hidden)]
pub use cli::main;
pub use memory::Memory;
pub use process::{Image, Process};
pub use replay::replay;
pub use sweep::Sweep;
pub use unwinders::{ActiveHandler, Candidate, Facts, PcKind, Refusal, Unwinder, Winunwind};
pub use winunwind_model::{Arch, Kind, Region, Register, RegisterSet, Registers};
pub use winunwind_reports::Report;
