//! `harness check`, on files that the tests write themselves.

mod bad_input;
#[path = "../../../../checker/tests/program/files.rs"]
mod files;
mod fix;
mod flags;
mod jit;
mod limits;
