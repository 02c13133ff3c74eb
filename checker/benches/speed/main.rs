//! The speed of `check`, `fix` and `cfi`, each beside its baseline on the same input.
//!
//! `./run bench [check] [commands] [growth]` fetches the real files and runs this.

mod commands;
mod growth;
mod shipped;
mod support;

const PROGRAM: &str = env!("CARGO_BIN_EXE_winunwind");

fn main() {
    support::run_parts(&[
        ("check", shipped::measure),
        ("commands", commands::measure),
        ("growth", growth::measure),
    ]);
}
