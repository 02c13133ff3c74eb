//! Tests of the program `winunwind`, on every host. `./run windows` runs them under Wine.

mod baseline;
mod files;
mod folders;
mod host;
mod packages;
mod portable;
mod renewal;
mod report_folder;
mod run;
mod settings;

use support_check::PROGRAM;

/// Under the name that the harness's tests have it by, since `files` serves those too.
mod support_check {
    pub use crate::run::*;

    pub const PROGRAM: &str = env!("CARGO_BIN_EXE_winunwind");
}

/// A file that the release wrote on Linux.
fn stored(name: &str) -> Vec<u8> {
    let folder = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/../harness/tests/suite/release/stored"
    );
    std::fs::read(format!("{folder}/{name}")).unwrap()
}
