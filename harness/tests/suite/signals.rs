//! A CI time-out stops a long command as Ctrl-C does.

use std::{
    fs, io,
    path::Path,
    process::{Child, Command, Stdio},
    thread,
    time::Duration,
};

use winunwind_reports::Report;

use crate::support::command;

/// Starts `line`, and sends SIGTERM twice over, as `timeout` does, once it has its handler.
fn terminated(folder: &Path, line: &str) -> Child {
    let child = command(folder)
        .args(line.split(' '))
        .stdout(Stdio::null())
        .spawn()
        .unwrap();
    let catches_sigterm = || {
        let status = fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap();
        let mask = status.lines().find_map(|line| line.strip_prefix("SigCgt:"));
        u64::from_str_radix(mask.unwrap().trim(), 16).unwrap() & 1 << 14 != 0
    };
    for _ in (0..1000).take_while(|_| !catches_sigterm()) {
        thread::sleep(Duration::from_millis(20));
    }
    let kill = format!("kill {0}; kill {0}", child.id());
    Command::new("sh").args(["-c", &kill]).status().unwrap();
    child
}

#[test]
fn sigterm_leaves_a_report_and_no_stray_file() {
    let folder = tempfile::tempdir().unwrap();
    let status = |line| terminated(folder.path(), line).wait().unwrap().code();
    assert_eq!(status("sweep --time 600s -j1 --report r"), Some(2));
    let json = fs::read_to_string(folder.path().join("r/report.json")).unwrap();
    assert!(Report::from_json(&json).unwrap().interrupted);
    assert!(status("export e/v.jsonl --time 600s").is_some());
    let names = fs::read_dir(folder.path().join("e")).unwrap();
    assert!(
        names
            .map(|it| it.unwrap().file_name())
            .all(|it| it == "v.jsonl")
    );
}

#[test]
fn a_closed_standard_error_costs_export_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let (reader, writer) = io::pipe().unwrap();
    drop(reader);
    let mut export = command(folder.path());
    export
        .args(["export", "v.jsonl", "--cases", "1"])
        .stderr(writer);
    assert!(export.status().unwrap().success());
}
