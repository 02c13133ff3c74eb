//! `fix` and `cfi` against `check` of the same file.

use crate::{
    PROGRAM,
    support::{race, real_file, row, run_quietly},
};

pub fn measure() {
    let folder = tempfile::tempdir().unwrap();
    let output = folder.path().join("output");
    for name in ["dav1d", "x264", "openblas"] {
        for arch in ["x64", "arm64"] {
            let path = real_file(&format!("{name}-{arch}.dll"));
            let [file, output] = [&path, &output].map(|it| it.to_str().unwrap());
            let mut check = || _ = run_quietly(PROGRAM, &["check", file]);
            let mut fix = || _ = run_quietly(PROGRAM, &["fix", file, "-o", output]);
            let mut cfi = || _ = run_quietly(PROGRAM, &["cfi", file, "-o", output]);
            let [check, fix, cfi] = race(2, [&mut check, &mut fix, &mut cfi]);
            let what = |command| format!("`{command}` of {name}, {arch}, against `check`");
            row(&what("fix"), fix, check, "s", "at most 3");
            row(&what("cfi"), cfi, check, "s", "at most 2");
        }
    }
}
