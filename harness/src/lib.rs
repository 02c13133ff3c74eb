//! Checks Windows unwind data and unwinders at every instruction, by running the code.

mod assess;
#[cfg(test)]
mod audit;
mod case;
mod child;
mod cli;
mod confirm;
mod corpus;
mod export;
mod machine;
#[cfg(test)]
mod proofs;
mod quantity;
mod replay;
mod run;
mod sweep;
mod trials;
mod unwinders;

#[doc(hidden)]
pub use cli::main;
pub use replay::replay;
pub use sweep::Sweep;
pub use unwinders::Candidate;
pub use winunwind_checker::Jit;
pub use winunwind_checker::JitUnwind;
use winunwind_checker::{binary, interrupt, output, progress, threads};
pub use winunwind_judge::{
    ActiveHandler, Facts, Image, Memory, PcKind, Process, Refusal, Unwinder, Winunwind,
};
use winunwind_judge::{baseline, explain, focus, frames, judge, process, random, stack, trace};
pub use winunwind_model::{Arch, Kind, Region, Register, RegisterSet, Registers};
pub use winunwind_reports::Report;
