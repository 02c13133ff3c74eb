//! The cross-built `winunwind` under Wine, beside `harness`. `./run windows` sets both up.

use std::{
    env, fs,
    os::unix::fs::PermissionsExt,
    path::Path,
    process::{Command, Stdio},
    thread,
    time::Duration,
};

use winunwind_model::Kind;
use winunwind_reports::Report;

use crate::support_check::{PROGRAM, outcome_of};

fn variable(name: &str) -> String {
    env::var(name).unwrap_or_else(|_| panic!("`./run windows` sets {name}"))
}

fn under_wine(folder: &Path) -> Command {
    let mut wine = Command::new("wine");
    wine.current_dir(folder).arg(variable("WINUNWIND_EXE"));
    wine
}

fn stored() -> &'static Path {
    Path::new(concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/tests/suite/release/stored"
    ))
}

/// The reports of `winunwind` under Wine, and of `harness` with `more` flags.
fn on_both(folder: &Path, line: &str, more: &[&str]) -> [Report; 2] {
    [(under_wine(folder), &[][..]), (Command::new(PROGRAM), more)].map(|(mut command, more)| {
        command
            .current_dir(folder)
            .args(line.split(' '))
            .args(more)
            .args(["--format", "json"]);
        let checked = outcome_of(&mut command);
        assert_eq!(checked.status, 1, "{}", checked.stderr);
        checked.report
    })
}

#[test]
fn host_agrees_with_the_same_ntdll_in_the_emulator() {
    let folder = tempfile::tempdir().unwrap();
    let mut export = Command::new(PROGRAM);
    export
        .current_dir(&folder)
        .args(["export", "v.jsonl", "--arch", "x64", "--cases", "200"]);
    assert!(export.status().unwrap().success());
    let ntdll = format!(
        "ntdll:{}/drive_c/windows/system32/ntdll.dll",
        variable("WINEPREFIX")
    );
    let [host, emulated] = on_both(folder.path(), "host v.jsonl", &["--unwinder", &ntdll]);
    println!("{:?}", host.totals);
    assert!(host.totals.boundaries > 10 * host.totals.wrong && host.totals.unsupported == 0);
    assert_eq!(host.rows.len(), emulated.rows.len());
    for (host, row) in host.rows.iter().zip(&emulated.rows) {
        // Only an emulator sees a read below SP that spoils no register. It stops there, so the
        // host may still find that boundary wrong, for its handler or at a later step.
        let findings = emulated.findings.iter();
        let unseen = findings.filter(|it| it.kind == Kind::StaleRead && it.family == row.family);
        let unseen = unseen.map(|it| it.boundaries).sum::<u64>();
        let (found, most) = (host.totals, row.totals);
        assert_eq!(
            (&host.family, found.boundaries),
            (&row.family, most.boundaries)
        );
        let agreed = most.wrong - unseen..=most.wrong;
        assert!(agreed.contains(&found.wrong), "{host:?} {row:?}");
    }
}

#[test]
fn check_finds_the_same_on_both_hosts() {
    let [windows, linux] =
        on_both(stored(), "check objects stripped.dll", &[]).map(|mut report| {
            for finding in &mut report.findings {
                (finding.file, finding.replay) = (finding.file.replace('\\', "/"), String::new());
            }
            (report.totals, report.findings)
        });
    assert_eq!(windows, linux);
}

#[test]
fn ctrl_c_leaves_a_report_of_what_was_done() {
    const COPIES: u64 = 5000;
    let folder = tempfile::tempdir().unwrap();
    fs::create_dir(folder.path().join("many")).unwrap();
    for number in 0..COPIES {
        let copy = folder.path().join(format!("many/{number}.dll"));
        fs::copy(stored().join("stripped.dll"), copy).unwrap();
    }
    let mut check = under_wine(folder.path());
    check.args(["check", "many", "--jobs", "1", "--report", "r"]);
    let mut child = check.stdout(Stdio::null()).spawn().unwrap();
    // The program listens before it starts a thread, or reads a file.
    let threads = || fs::read_dir(format!("/proc/{}/task", child.id())).map_or(0, Iterator::count);
    for _ in (0..3000).take_while(|_| threads() < 3) {
        thread::sleep(Duration::from_millis(10));
    }
    // Wine turns SIGINT into the console's Ctrl-C event.
    let kill = format!("kill -INT {}", child.id());
    Command::new("sh").args(["-c", &kill]).status().unwrap();
    assert_eq!(child.wait().unwrap().code(), Some(2));
    let json = fs::read_to_string(folder.path().join("r/report.json")).unwrap();
    let report = Report::from_json(&json).unwrap();
    assert!(report.interrupted && (report.rows.len() as u64) < COPIES);
}

#[test]
fn powershell_runs_the_commands_that_are_printed() {
    let folder = tempfile::tempdir().unwrap();
    let shim = folder.path().join("winunwind");
    fs::write(&shim, "#!/bin/sh\nexec wine \"$WINUNWIND_EXE\" \"$@\"\n").unwrap();
    fs::set_permissions(&shim, fs::Permissions::from_mode(0o755)).unwrap();
    let path = format!("{}:{}", folder.path().display(), variable("PATH"));
    let name = "-it's $a `b` (c), d; @e.dll";
    fs::copy(stored().join("stripped.dll"), folder.path().join(name)).unwrap();

    let mut check = under_wine(folder.path());
    check.args([
        "check",
        "--format=json",
        "--registers=pc,sp,rbx",
        "--",
        name,
    ]);
    let report = outcome_of(&mut check).report;
    let first = &report.findings[0];
    for line in [&report.repeat, &first.replay] {
        let script = format!("{line} --format json; exit $LASTEXITCODE");
        let mut shell = Command::new("pwsh");
        shell.current_dir(&folder).env("PATH", &path);
        let again = outcome_of(shell.args(["-NoProfile", "-Command", &script]));
        assert_eq!(again.status, 1, "{line}: {}", again.stderr);
        assert_eq!(again.report.findings[0].message, first.message);
    }
}
