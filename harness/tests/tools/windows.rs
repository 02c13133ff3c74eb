//! The cross-built `winunwind` under Wine, beside `harness`. `./run windows` sets both up.

use std::{env, path::Path, process::Command};

use winunwind_model::Kind;
use winunwind_reports::Report;

use crate::support_check::{PROGRAM, outcome_of};

fn variable(name: &str) -> String {
    env::var(name).unwrap_or_else(|_| panic!("`./run windows` sets {name}"))
}

/// The reports of `winunwind` under Wine, and of `harness` with `more` flags.
fn on_both(folder: &Path, line: &str, more: &[&str]) -> [Report; 2] {
    let mut wine = Command::new("wine");
    wine.arg(variable("WINUNWIND_EXE"));
    [(wine, &[][..]), (Command::new(PROGRAM), more)].map(|(mut command, more)| {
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
    let stored = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/suite/release/stored");
    let [windows, linux] = on_both(&stored, "check objects stripped.dll", &[]).map(|mut report| {
        for finding in &mut report.findings {
            (finding.file, finding.replay) = (finding.file.replace('\\', "/"), String::new());
        }
        (report.totals, report.findings)
    });
    assert_eq!(windows, linux);
}
