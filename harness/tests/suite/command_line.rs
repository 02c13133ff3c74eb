//! The binary's `sweep`, `replay` and `merge`, as scripts use them.

use std::{fs, process::Stdio, thread, time::Duration};

use winunwind_harness::Report;

use crate::support::{command, harness, timeless, workspace};

fn words(line: &str) -> Vec<&str> {
    line.split(' ').collect()
}

#[test]
fn the_seed_alone_decides_the_results() {
    let folder = tempfile::tempdir().unwrap();
    let sweep = |flags: &str| {
        let output = harness(
            folder.path(),
            words(&format!("sweep --format json --cases 150 {flags}")),
        );
        assert_eq!((output.status, output.stderr.as_str()), (0, ""));
        timeless(output.report())
    };
    let report = sweep("--seed 5 --jobs 1");
    assert_eq!(report.totals.functions, 450);
    assert_eq!(report, sweep("--seed 0x5 --jobs 3"));
    assert_ne!(report.totals, sweep("--seed 6").totals);
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 0);
}

#[test]
fn shards_merge_into_the_unsharded_result() {
    let folder = tempfile::tempdir().unwrap();
    let run = |line: &str| harness(folder.path(), words(line));
    // This unwinder has faults, so findings are merged too.
    let sweep = "sweep --family x64::epilogs --cases 90 --unwinder pe-unwind-info --format json";
    for shard in 1..=3 {
        run(&format!("{sweep} --shard {shard}/3 --report s{shard}"));
    }
    let whole = timeless(run(&format!("{sweep} --report out")).report());
    assert!(!whole.findings.is_empty());
    let merged = run("merge s3 s1 s2 --report out --format json");
    assert_eq!((merged.status, timeless(merged.report())), (1, whole));

    run(&format!("{sweep} --shard 3/3 --seed 2 --report other"));
    for (folders, named) in [
        ("s1 s3", "2/3"),
        ("s1 s2 s2 s3", "s2"),
        ("s1 s2 other", "other"),
    ] {
        let refused = run(&format!("merge {folders} --report out"));
        assert_eq!(refused.status, 2);
        assert!(refused.stderr.contains(named), "{}", refused.stderr);
    }
}

#[test]
fn a_sweep_can_be_narrowed_or_baselined_until_it_passes() {
    let folder = tempfile::tempdir().unwrap();
    let sweep = |flags: &str| {
        let line = format!("sweep --cases 60 --unwinder pe-unwind-info --format json {flags}");
        let output = harness(folder.path(), words(&line));
        (output.status, output.report().totals)
    };
    let (status, whole) = sweep("--family x64::epilogs");
    assert!(status == 1 && whole.wrong > 0);
    let (_, narrow) = sweep("--family x64::epilogs --registers xmm6");
    assert!(narrow.boundaries == whole.boundaries && narrow.wrong < whole.wrong);
    let (_, at_calls) = sweep("--family x64::epilogs --at-calls-only");
    assert!(at_calls.boundaries > 0 && at_calls.unchecked > at_calls.boundaries);
    assert_eq!(at_calls.boundaries + at_calls.unchecked, whole.boundaries);

    assert_eq!(sweep("--family x64::epilogs --write-baseline known").0, 0);
    assert_eq!(sweep("--family x64::epilogs --baseline known"), (0, whole));
    assert_eq!(sweep("--family x64::machine-frames --baseline known").0, 1);
}

#[test]
fn an_exhaustive_sweep_accounts_for_every_value() {
    let line = "sweep --exhaustive --family arm64::exhaustive::save_regp --format json";
    let output = harness(&workspace(), words(line));
    let space = &output.report().exhaustive[0];
    assert_eq!(output.status, 0);
    assert_eq!(space.ran + space.left_out.total(), 1 << 10);
    assert!(space.ran >= 9 * 64 && !space.left_out.is_empty());
}

#[test]
fn a_timed_sweep_ends() {
    let output = harness(
        &workspace(),
        words("sweep --time 300ms --arch ARM64 --format json"),
    );
    assert_eq!(output.status, 0);
    assert!(output.report().totals.functions > 0);
}

#[test]
fn ctrl_c_ends_a_sweep_with_its_report_and_its_failures() {
    let folder = tempfile::tempdir().unwrap();
    let line = "sweep --time 1h --family x64::epilogs --unwinder pe-unwind-info --report out";
    let mut sweep = command(folder.path())
        .args(words(line))
        .stdout(Stdio::null())
        .spawn()
        .unwrap();
    // Its main thread only starts and waits; once the others have used some time, cases have run.
    let id = sweep.id();
    let busy_ticks = || {
        let stat = fs::read_to_string(format!("/proc/{id}/stat")).unwrap();
        stat.split(' ').nth(13).unwrap().parse::<u32>().unwrap()
    };
    while busy_ticks() < 30 {
        assert_eq!(sweep.try_wait().unwrap(), None);
        thread::sleep(Duration::from_millis(20));
    }
    let mut signal = std::process::Command::new("sh");
    signal
        .args(["-c", &format!("kill -INT {id}")])
        .status()
        .unwrap();
    assert_eq!(sweep.wait().unwrap().code(), Some(2));
    let json = fs::read_to_string(folder.path().join("out/report.json")).unwrap();
    let report: Report = serde_json::from_str(&json).unwrap();
    assert!(report.interrupted && report.totals.functions > 0);
    let saved = &report.findings[0].case.as_ref().unwrap().path;
    assert!(folder.path().join(saved).is_file());
}

#[test]
fn bad_usage_is_named_and_exits_with_2() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(
        folder.path().join("broken.toml"),
        "arch = 'x64'\nfunktion = 1",
    )
    .unwrap();
    for (line, said) in [
        ("replay corpus/case999", "corpus/case999: cannot be read"),
        (
            "replay broken",
            "broken.toml: line 2: unknown field `funktion`",
        ),
        ("sweep --arch mips", "unknown architecture \"mips\""),
        (
            "sweep --arch arm --family x64::*",
            "no family matches \"x64::*\"",
        ),
        ("sweep --cases 0", "nothing to check"),
        ("sweep --cases 5 --time 1s", "cannot be used with"),
        ("sweep --time soon", "write it as 60s"),
        ("sweep --jobs 0", "--jobs"),
        ("sweep --shard 0/2", "K from 1 to N"),
        (
            "sweep --registers pc,rbq",
            "no architecture has a register \"rbq\"",
        ),
        (
            "sweep --arch arm --registers rbx --cases 5",
            "nothing was checked",
        ),
        ("sweep --allow everything", "the kinds are wrong-registers"),
        ("sweep --unwinder libunwind", "libunwind"),
        ("sweep --baseline absent.toml", "absent.toml"),
    ] {
        let output = harness(folder.path(), words(line));
        assert_eq!(output.status, 2, "{line}");
        assert!(output.stderr.contains(said), "{line}: {}", output.stderr);
    }
}

#[test]
fn paths_may_hold_spaces_accents_and_upper_case() {
    let folder = tempfile::tempdir().unwrap();
    fs::copy(
        workspace().join("corpus/case123.toml"),
        folder.path().join("mon cas é.TOML"),
    )
    .unwrap();
    for name in ["mon cas é", "mon cas é.TOML"] {
        assert_eq!(
            harness(folder.path(), ["replay", name, "--report", "le résumé"]).status,
            0
        );
    }
    assert!(folder.path().join("le résumé/index.html").is_file());
}

#[test]
fn a_sweep_or_a_replay_that_compares_no_register_is_no_pass() {
    let folder = crate::support::workspace();
    // ARM keeps r8, and x64 does not.
    for line in [
        "sweep --family x64::pushes --cases 5",
        "replay corpus/case040",
        "replay corpus/case097",
    ] {
        let output = harness(&folder, line.split(' ').chain(["--registers", "r8"]));
        assert_eq!(output.status, 2, "{line}: {}", output.stdout);
    }
}
