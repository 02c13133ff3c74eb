//! The sweep and the corpus, one test for each family and each case.

use std::{env, path::Path, process::ExitCode};

use winunwind_harness::{Candidate, Sweep};

fn main() -> ExitCode {
    // From the workspace's root, the replay commands in failures are the ones to type.
    env::set_current_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("..")).unwrap();
    let target = env::var_os("CARGO_TARGET_DIR").unwrap_or("target".into());
    Sweep::new(Candidate::winunwind())
        .corpus("corpus")
        .run_as_tests(Path::new(&target).join("reports"))
}
