//! `host`. Off Windows, this project's unwinder stands in for the system's.

use std::{process::Command, sync::Arc};

use winunwind_model::{
    Arch, Kind,
    vector::{self, Case, Reader},
};

use crate::{
    PROGRAM,
    files::Folder,
    run::{Checked, outcome_of},
    stored,
};

const IS_SYSTEM: bool = cfg!(all(windows, target_arch = "x86_64"));

fn cases() -> Vec<Case> {
    Reader::new(&stored("vectors.jsonl")[..])
        .map(Result::unwrap)
        .collect()
}

fn x64_case() -> Case {
    cases().into_iter().find(|it| it.arch == Arch::X64).unwrap()
}

fn host(folder: &Folder, cases: &[Case], flags: &[&str]) -> Checked {
    let lines = String::from_iter(cases.iter().map(Case::to_line));
    folder.write("v.jsonl", (vector::header() + &lines).as_bytes());
    let mut command = Command::new(PROGRAM);
    command
        .current_dir(folder.path(""))
        .args(["host", "v.jsonl", "--format", "json"])
        .args(flags);
    if !IS_SYSTEM {
        command.args(["--unwinder", "winunwind"]);
    }
    outcome_of(&mut command)
}

#[test]
fn right_vectors_pass_and_other_architectures_are_counted() {
    let checked = host(&Folder::with(&[]), &cases(), &[]);
    let totals = checked.report.totals;
    assert_eq!(
        (checked.status, totals.functions, totals.wrong),
        (0, 3, 0),
        "{}",
        checked.stderr
    );
    assert!(totals.boundaries > 0);
    assert_eq!(totals.unsupported > 0, IS_SYSTEM);
}

#[test]
fn a_disagreement_is_a_finding_that_a_baseline_can_hold() {
    let (folder, mut wrong) = (Folder::with(&[]), x64_case());
    Arc::make_mut(&mut wrong.boundaries[0].steps[0].caller).sp += 8;
    wrong.name = "family, changed".to_owned();
    let cases = [x64_case(), wrong];
    let checked = host(&folder, &cases, &["--report", "r"]);
    assert_eq!((checked.status, checked.report.totals.wrong), (1, 1));
    let finding = &checked.report.findings[0];
    assert_eq!(
        (finding.kind, &finding.registers[..]),
        (Kind::WrongRegisters, &["sp".to_owned()][..])
    );
    assert!(
        finding
            .replay
            .starts_with("winunwind host v.jsonl --case 'family, changed'")
    );
    assert_eq!(host(&folder, &cases, &["--case", &cases[0].name]).status, 0);
    assert_eq!(host(&folder, &cases, &["--case", "typo"]).status, 2);
    host(&folder, &cases, &["--write-baseline", "known.toml"]);
    assert_eq!(
        host(&folder, &cases, &["--baseline", "known.toml"]).status,
        0
    );
}

#[test]
fn a_fault_in_the_unwinder_is_a_finding_and_the_next_case_still_runs() {
    let mut wild = x64_case();
    for image in &mut wild.images {
        let table = image.table.start as usize..image.table.end as usize;
        for entry in Arc::make_mut(&mut image.bytes)[table].chunks_mut(12) {
            entry[8..].copy_from_slice(&0x7000_0000_u32.to_le_bytes());
        }
    }
    let folder = Folder::with(&[]);
    let alone = host(&folder, &[wild.clone()], &[]).report;
    assert!(
        alone.totals.wrong > 0
            && alone
                .findings
                .iter()
                .all(|it| it.kind == Kind::UnwindFailed)
    );
    let both = host(&folder, &[wild, x64_case()], &[]).report.totals;
    assert_eq!(
        (both.wrong, both.boundaries),
        (alone.totals.wrong, 2 * alone.totals.boundaries)
    );
}

#[cfg(all(windows, target_arch = "x86_64"))]
#[test]
fn a_case_that_cannot_be_mapped_is_counted_and_is_no_pass() {
    let mut case = x64_case();
    // Every process has the kernel's shared page there.
    case.images[0].base = 0x7FFE_0000;
    let checked = host(&Folder::with(&[]), &[case], &[]);
    assert_eq!((checked.status, checked.report.totals.boundaries), (2, 0));
    assert!(
        checked.stderr.contains("cannot be mapped"),
        "{}",
        checked.stderr
    );
}

#[cfg(not(windows))]
#[test]
fn another_system_has_no_unwinder_to_judge() {
    let checked = outcome_of(Command::new(PROGRAM).args(["host", "v.jsonl"]));
    assert_eq!(checked.status, 2);
    assert!(checked.stderr.contains("only Windows"));
}
