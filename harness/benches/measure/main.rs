//! The speed of the sweep and of the unwinder, each beside its baseline on the same input.
//!
//! `./run bench [sweep] [unwinder] [memory]` fetches the real files and runs this.

mod floor;
mod memory;
#[path = "../../../checker/benches/speed/support.rs"]
mod support;
mod sweep;
mod unwinder;

use support::{race, real_file, row, run_quietly};

const HARNESS: &str = env!("CARGO_BIN_EXE_harness");

fn main() {
    support::run_parts(&[
        ("sweep", sweep::measure),
        ("unwinder", unwinder::measure),
        ("memory", memory::measure),
    ]);
}
