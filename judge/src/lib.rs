//! Holds an unwinder against the truth at each instruction, and explains what it got wrong.
//!
//! A [`trace`] is the truth, whether an emulator or an analysis made it. The [`judge`] runs one of
//! the [`unwinders`] on it, [`explain`] draws the result, and a [`baseline`] excuses what is known.
//!
//! This crate serves `winunwind-checker` and `winunwind-harness`. It promises no stable interface,
//! beyond the documented items that those two export again.

pub mod baseline;
pub mod cause;
pub mod explain;
pub mod files;
pub mod focus;
pub mod frames;
pub mod judge;
pub mod memory;
pub mod process;
pub mod random;
pub mod stack;
pub mod trace;
pub mod unwinders;
pub mod vector;

pub use memory::Memory;
pub use process::{Image, Process};
pub use unwinders::{ActiveHandler, Candidate, Facts, PcKind, Refusal, Unwinder, Winunwind};
