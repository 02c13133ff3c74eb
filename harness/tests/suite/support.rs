//! What the tests share: the binary, cases from text, and unwinders with a planted fault.

use std::{
    ffi::OsStr,
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use winunwind_harness::{
    Arch, Candidate, Facts, Memory, PcKind, Refusal, RegisterSet, Registers, Report, Unwinder,
    Winunwind, replay,
};

pub struct Output {
    pub status: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Output {
    pub fn report(&self) -> Report {
        serde_json::from_str(&self.stdout).unwrap_or_else(|_| panic!("{}", self.stderr))
    }
}

pub fn command(folder: &Path) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_harness"));
    command.current_dir(folder);
    command
}

/// Runs the binary in `folder`.
pub fn harness(folder: &Path, arguments: impl IntoIterator<Item: AsRef<OsStr>>) -> Output {
    let output = command(folder).args(arguments).output().unwrap();
    Output {
        status: output.status.code().expect("it was killed by a signal"),
        stdout: String::from_utf8(output.stdout).unwrap(),
        stderr: String::from_utf8(output.stderr).unwrap(),
    }
}

pub fn timeless(mut report: Report) -> Report {
    report.seconds = 0.0;
    report
}

pub fn workspace() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..")
}

pub fn replay_bytes(case: &[u8], unwinder: &Candidate) -> Report {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("case.toml");
    fs::write(&path, case).unwrap();
    replay(&path, unwinder)
}

/// Each finding of a case that can be read, as `kind function+offset registers`.
pub fn findings(case: &str, unwinder: &Candidate) -> Vec<String> {
    let report = replay_bytes(case.as_bytes(), unwinder);
    assert_eq!(report.problems, []);
    assert!(report.totals.boundaries > 0);
    let lines = report.findings.iter().map(|it| {
        let registers = it.registers.join(",");
        format!("{} {}+{:#x} {registers}", it.kind, it.function, it.offset)
    });
    lines.map(|line| line.trim_end().to_owned()).collect()
}

pub type Stepped = Result<Facts, Refusal>;

/// The step that a faulty unwinder builds on.
pub fn right_step(registers: &mut Registers, pc_kind: PcKind, memory: &Memory) -> Stepped {
    Winunwind.step(registers, pc_kind, memory)
}

struct Faulty<F>(F);

impl<F: FnMut(&mut Registers, PcKind, &Memory) -> Stepped> Unwinder for Faulty<F> {
    fn restores(&self, _: Arch) -> RegisterSet {
        RegisterSet::ALL
    }

    fn reads_version_3(&self) -> bool {
        true
    }

    fn step(&mut self, registers: &mut Registers, pc_kind: PcKind, memory: &Memory) -> Stepped {
        (self.0)(registers, pc_kind, memory)
    }
}

/// An unwinder that steps by `step`. It goes by our own name, as ours would with that fault in it.
pub fn faulty(
    step: impl FnMut(&mut Registers, PcKind, &Memory) -> Stepped + Clone + Send + Sync + 'static,
) -> Candidate {
    Candidate::new("winunwind", move || Faulty(step.clone()))
}
