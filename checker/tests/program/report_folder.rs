//! The folder of `--report` always tells of the last run, and costs a user no file.

use std::{fs, process::Command};

use winunwind_reports::Report;

use super::files::{Folder, object, right, wrong};
use crate::support_check::{PROGRAM, outcome_of};

fn status_in(folder: &Folder, name: &str) -> u8 {
    let json = folder.read(&format!("{name}/report.json"));
    Report::from_json(&json).unwrap().exit_status()
}

fn program(folder: &Folder, line: &str) -> Command {
    let mut command = Command::new(PROGRAM);
    command
        .current_dir(folder.path(""))
        .args(line.split(' '))
        .args(["--format", "json"]);
    command
}

#[test]
fn a_run_that_fails_early_leaves_no_earlier_pass() {
    let folder = Folder::with(&[("a.obj", &object(&[right("f")]))]);
    for (line, complaint) in [
        (
            "check a.obj --baseline missing.toml --report r",
            "missing.toml",
        ),
        ("check a.obj --allow typo --report=r", "typo"),
        (
            "check a.obj --config missing.toml --report r",
            "missing.toml",
        ),
        ("merge missing --report r", "missing"),
    ] {
        folder.run("a.obj --report r");
        assert_eq!(status_in(&folder, "r"), 0);
        assert_eq!(outcome_of(&mut program(&folder, line)).status, 2);
        assert_eq!(status_in(&folder, "r"), 2, "{line}");
        let summary = folder.read("r/summary.md");
        assert!(
            !summary.contains("Passed") && summary.contains(complaint),
            "{summary}"
        );
    }
}

#[test]
fn a_merge_that_fails_spares_the_shard_that_it_would_have_replaced() {
    let folder = Folder::with(&[("a.obj", &object(&[wrong("f")]))]);
    folder.run("a.obj --shard 1/2 --report 1");
    let status = |line| outcome_of(&mut program(&folder, line)).status;
    assert_eq!(status("merge 1 --report 1"), 2);
    assert_eq!(status("merge 1/report.json --report ./1"), 2);
    folder.run("a.obj --shard 2/2 --report 2");
    assert_eq!(status("merge ? --report 1"), 1);
}

#[test]
fn a_users_own_files_are_kept_under_other_names_and_ours_are_not() {
    let folder = Folder::with(&[("a.obj", &object(&[wrong("f")]))]);
    let names = || fs::read_dir(folder.path("site")).unwrap().count();
    folder.run("a.obj --report site");
    let ours = names();
    assert_eq!(
        (&*folder.run("a.obj --report site").stderr, names()),
        ("", ours)
    );
    for (name, text, kept) in [
        (
            "index.html",
            "<!doctype html><title>winunwind</title>",
            "index.kept.html",
        ),
        ("index.html", "again", "index.kept-2.html"),
        ("summary.md", "## How we use winunwind", "summary.kept.md"),
        ("report.json", "{\"schema\":1}", "report.kept.json"),
    ] {
        folder.write(&format!("site/{name}"), text.as_bytes());
        let checked = folder.run("a.obj --report site");
        assert_eq!(checked.status, 1);
        assert!(checked.stderr.contains(kept), "{}", checked.stderr);
        assert_eq!(folder.read(&format!("site/{kept}")), text);
    }
    assert_eq!(names(), ours + 4);
}

#[test]
fn a_report_inside_the_checked_folder_is_not_checked() {
    for (report, later) in [
        ("build/r", "build/r"),
        ("build/r", "elsewhere"),
        ("build", "build"),
    ] {
        let folder = Folder::with(&[("build/a.obj", &object(&[wrong("f")]))]);
        assert_eq!(folder.run(&format!("build --report {report}")).status, 1);
        folder.write("build/a.obj", &object(&[right("f")]));
        let mended = folder.run(&format!("build --report {later}"));
        assert_eq!((mended.status, mended.report.skipped), (0, vec![]));
        assert_eq!(folder.run(&format!("{report}/cases")).status, 1);
        folder.write(&format!("{report}/b.obj"), &object(&[wrong("g")]));
        let checked = folder.run(&format!("build --report {later}"));
        assert_eq!(checked.findings(), ["g+0x1 wrong-registers"]);
    }
}

/// Starts `line`, which must read the pipe `pipe`, and signals it once it has opened that.
#[cfg(unix)]
fn signalled(folder: &Folder, line: &str, signal: &str) -> Option<i32> {
    Command::new("mkfifo")
        .arg(folder.path("pipe"))
        .status()
        .unwrap();
    let mut child = program(folder, line).spawn().unwrap();
    let _writer = fs::File::create(folder.path("pipe")).unwrap();
    let kill = format!("kill -{signal} {}", child.id());
    Command::new("sh").args(["-c", &kill]).status().unwrap();
    child.wait().unwrap().code()
}

#[cfg(unix)]
#[test]
fn a_run_that_is_killed_leaves_no_earlier_pass() {
    for (line, signal, status) in [
        ("merge pipe --report r", "TERM", Some(2)),
        ("merge pipe --report r", "INT", Some(2)),
        ("check a.obj --baseline pipe --report r", "KILL", None),
    ] {
        let folder = Folder::with(&[("a.obj", &object(&[right("f")]))]);
        folder.run("a.obj --report r");
        assert_eq!(signalled(&folder, line, signal), status, "{signal}");
        assert_eq!(status_in(&folder, "r"), 2);
    }
}
