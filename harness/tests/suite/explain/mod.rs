//! What `replay` and `check` say of the faulty cases in this folder.

use std::path::{Path, PathBuf};

use insta::assert_snapshot;
use winunwind_harness::{Candidate, Memory, PcKind, Registers, replay};

use crate::support::{self, harness};

pub fn folder() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/suite/explain")
}

/// The output of a command that finds an error, without the time that it took.
fn failing(arguments: &str) -> String {
    let output = harness(&folder(), arguments.split(' '));
    assert_eq!((output.status, output.stderr.as_str()), (1, ""));
    let timeless = |line: &str| match line.rsplit_once(", ") {
        Some((start, time)) if time.ends_with(" s)") => format!("{start})\n"),
        _ => format!("{line}\n"),
    };
    output.stdout.lines().map(timeless).collect()
}

#[test]
fn listings() {
    for case in ["x64-slot", "arm64-size", "arm-unsaved"] {
        assert_snapshot!(case, failing(&format!("replay {case}")));
    }
}

#[test]
fn one_boundary() {
    let by_hex = failing("replay x64-slot --at 0x22");
    assert_eq!(by_hex, failing("replay x64-slot --at subject+34"));
    assert_snapshot!(by_hex);
}

#[test]
fn an_offset_that_is_no_boundary_is_refused() {
    for (at, message) in [
        (
            "0x3",
            "no instruction of subject starts at 0x3; try 0x2 or 0x6",
        ),
        (
            "main+0",
            "the case has no function \"main\"; it has subject, callee",
        ),
        ("here", "\"here\" is not an offset"),
    ] {
        let output = harness(&folder(), ["replay", "x64-slot", "--at", at]);
        assert_eq!(output.status, 2);
        assert!(output.stderr.contains(message), "{}", output.stderr);
    }
}

#[test]
fn a_diagnostic() {
    let report = replay(&folder().join("arm64-size"), &Candidate::winunwind());
    let mut finding = report.findings[0].clone();
    (finding.file, finding.replay) = ("case.toml".into(), "harness replay case".into());
    assert_snapshot!(winunwind_reports::text::finding(&finding));
}

#[test]
fn a_long_function_is_shown_round_its_finding() {
    let filler = "nop\n".repeat(3000);
    let case = format!(
        "arch = 'x64'\n[[function]]\nunwind = '01 01 01 00  01 30'\nasm = '''\n\
         push rbx\n{filler}push rax\npop rax\n{filler}pop rbx\nret\n'''"
    );
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("long.toml"), case).unwrap();
    let report = harness(folder.path(), ["check", "long.toml", "--format", "json"]).report();
    let lines = &report.findings[0].viewer.as_ref().unwrap().listings[0].lines;
    assert!(lines.len() < 100, "{}", lines.len());
    assert_eq!(
        (lines[0].text.as_str(), lines[0].codes.len()),
        ("push rbx", 1)
    );
    let focus = lines.iter().find(|line| line.focus).unwrap();
    assert_eq!((focus.offset, focus.text.as_str()), (3002, "pop rax"));
    assert_eq!(focus.step.as_ref().unwrap().wrong_since, Some(3001));
}

#[test]
fn another_unwinder_is_explained_by_its_values() {
    let swapping = support::faulty(|registers: &mut Registers, kind: PcKind, memory: &Memory| {
        let facts = support::right_step(registers, kind, memory);
        registers.int.swap(4, 5);
        facts
    });
    let report = replay(&folder().join("arm-unsaved"), &swapping);
    let line = &report.viewers[0].listings[0].lines[2];
    let step = line.step.as_ref().unwrap();
    assert_eq!(
        step.cause,
        "r4 is at [sp+0xc], but unwinding reads [sp+0x10]"
    );
    assert_eq!(step.blamed, [0usize; 0]);
}
