//! The emulator audits the analysis, since a wrong model would give a wrong proof.
//!
//! Plain `cargo test` runs a small share of each audit. `./run audit` runs the ignored tests, which
//! have the full counts.

mod findings;
mod generated;
mod instructions;
mod support;
