//! The report's folder, and what goes to the terminal.

use std::{fs, io, path::Path, process::Stdio};

use winunwind_harness::Report;

use crate::{
    explain,
    support::{command, harness, workspace},
};

fn faulty_case() -> String {
    explain::folder()
        .join("x64-slot.toml")
        .display()
        .to_string()
}

fn names(folder: &Path) -> Vec<String> {
    let entries = fs::read_dir(folder).unwrap();
    let mut names: Vec<_> = entries.map(|it| it.unwrap().file_name()).collect();
    names.sort();
    names.iter().map(|it| it.display().to_string()).collect()
}

#[test]
fn the_folder_holds_each_format_and_a_case_that_replays() {
    let folder = tempfile::tempdir().unwrap();
    let run = |arguments: &[&str]| harness(folder.path(), arguments);
    let check = [
        "check",
        &faulty_case(),
        "--format",
        "json",
        "--report",
        "a/b",
    ];
    let (first, second) = (run(&check).report(), run(&check));
    let written = folder.path().join("a/b");
    let all = [
        "cases",
        "index.html",
        "junit.xml",
        "report.json",
        "report.sarif",
        "summary.md",
    ];
    assert_eq!(names(&written), all);
    assert_eq!(names(&written.join("cases")).len(), first.findings.len());
    assert_eq!(
        fs::read_to_string(written.join("report.json")).unwrap(),
        second.stdout
    );
    let words: Vec<&str> = first.findings[0].replay.split(' ').collect();
    assert!(words[2].starts_with("a/b/cases/case-"), "{words:?}");
    assert_eq!(run(&words[1..]).status, 1);
}

#[test]
fn a_folder_that_cannot_be_written_is_said_and_the_case_is_printed() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("file"), "").unwrap();
    let no_entry = "arch = 'x64'\n[[function]]\nhex = '53 5b c3'";
    fs::write(folder.path().join("code.toml"), no_entry).unwrap();
    let output = harness(
        folder.path(),
        ["check", "code.toml", "--report", "file/report"],
    );
    assert_eq!(output.status, 2);
    assert!(
        output
            .stderr
            .contains("file/report: cannot write the report there")
    );
    let end = output.stdout.find("# End of").unwrap();
    fs::write(folder.path().join("saved.toml"), &output.stdout[..end]).unwrap();
    assert_eq!(harness(folder.path(), ["replay", "saved"]).status, 1);
}

#[test]
fn colour_follows_the_terminal_and_no_color() {
    let is_coloured = |variables: &[&str]| {
        let mut replay = command(&explain::folder());
        replay
            .args(["replay", "x64-slot"])
            .env_remove("NO_COLOR")
            .env_remove("CLICOLOR_FORCE");
        let output = replay
            .envs(variables.iter().map(|name| (name, "1")))
            .output();
        output.unwrap().stdout.contains(&0x1B)
    };
    assert!(!is_coloured(&[]));
    assert!(is_coloured(&["CLICOLOR_FORCE"]));
    assert!(!is_coloured(&["CLICOLOR_FORCE", "NO_COLOR"]));
}

#[test]
fn a_closed_pipe_ends_quietly_with_the_verdict() {
    for (arguments, status) in [(["replay", "x64-slot"], 1), (["export", "-"], 0)] {
        let (reader, writer) = io::pipe().unwrap();
        drop(reader);
        let mut harness = command(&explain::folder());
        harness
            .args(arguments)
            .stdout(writer)
            .stderr(Stdio::piped());
        let output = harness.output().unwrap();
        assert_eq!(
            (output.status.code(), output.stderr),
            (Some(status), Vec::new())
        );
    }
}

#[test]
fn the_page_of_a_passing_sweep_is_small_and_its_examples_hold_their_cells() {
    let folder = tempfile::tempdir().unwrap();
    let sweep = ["sweep", "--cases", "200", "--format", "json"];
    let mut report = harness(folder.path(), sweep).report();
    for cell in report.coverage.iter().filter(|it| it.count > 0).step_by(60) {
        let name = cell.example.strip_prefix("harness replay ").unwrap();
        let example: Report = harness(folder.path(), ["replay", name, "--format", "json"]).report();
        let mut cells = example.coverage.iter();
        assert!(cells.any(|it| (&it.feature, it.region) == (&cell.feature, cell.region)));
    }
    // A longer run differs only in its numbers.
    for _ in 0..12 {
        report.add(report.clone());
    }
    assert!(report.totals.functions > 1_000_000);
    assert!(report.to_html().len() < 1_000_000);
}

#[test]
fn the_docs_list_every_kind_with_its_severity() {
    let page = fs::read_to_string(workspace().join("docs/reports.md")).unwrap();
    for kind in winunwind_model::Kind::ALL {
        let row = format!("| `{kind}` | {} |", kind.severity());
        assert!(page.contains(&row), "{row}");
    }
}
