//! Runs `harness check`, for the tests of both test binaries.

#[path = "../../../checker/tests/program/run.rs"]
mod run;

pub use run::*;

pub const PROGRAM: &str = env!("CARGO_BIN_EXE_harness");
