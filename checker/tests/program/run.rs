//! Runs `check`. The harness's tests use this too, on their own program.

use std::{path::Path, process::Command};

use winunwind_reports::Report;

use super::PROGRAM;

pub struct Checked {
    pub status: i32,
    pub stderr: String,
    pub report: Report,
}

impl Checked {
    /// The files that have a finding, with `/` between folders.
    #[allow(dead_code, reason = "not every test binary needs it")]
    pub fn files(&self) -> Vec<String> {
        let findings = self.report.findings.iter();
        findings.map(|it| it.file.replace('\\', "/")).collect()
    }

    /// Each finding as `function+offset kind`.
    pub fn findings(&self) -> Vec<String> {
        let findings = self.report.findings.iter();
        findings
            .map(|f| format!("{}+{:#x} {}", f.function, f.offset, f.kind))
            .collect()
    }
}

pub fn check(folder: &Path, arguments: &[&str]) -> Checked {
    let mut command = Command::new(PROGRAM);
    command
        .current_dir(folder)
        .args(["check", "--format", "json"])
        .args(arguments);
    outcome_of(&mut command)
}

/// The report is empty if the command printed none, as after bad usage.
pub fn outcome_of(command: &mut Command) -> Checked {
    let output = command.output().unwrap();
    let stderr = String::from_utf8_lossy(&output.stderr).into_owned();
    let report = match String::from_utf8(output.stdout).unwrap().as_str() {
        "" => Report::default(),
        json => Report::from_json(json).unwrap(),
    };
    let status = output.status.code();
    Checked {
        status: status.unwrap_or_else(|| panic!("{}: {stderr}", output.status)),
        stderr,
        report,
    }
}
