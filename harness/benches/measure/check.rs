//! `harness check` against merely disassembling the same file.

use crate::{HARNESS, race, real_file, row, run_quietly};

pub fn measure() {
    for arch in ["x64", "arm64"] {
        let file = real_file(&format!("cryptography-{arch}.pyd"));
        let file = file.to_str().unwrap();
        let mut memory = 0.0;
        let mut check = || memory = run_quietly(HARNESS, &["check", "--jobs", "2", file]);
        let mut objdump = || _ = run_quietly("llvm-objdump-22", &["-d", file]);
        let [ours, theirs] = race(2, [&mut check, &mut objdump]);
        let what = format!("`check` of `_rust.pyd`, {arch}, two threads");
        row(&what, ours, theirs, "s", "at most 2");
        row(
            "Its peak memory, against the limit",
            memory,
            1000.0,
            "MB",
            "under 1",
        );
    }
}
