//! Computes the state of the frame before each instruction, from the code alone.
//!
//! This crate serves the other crates of winunwind, and promises no stable interface.

pub mod decode;
mod facts;
mod input;

pub use self::{facts::*, input::*};
