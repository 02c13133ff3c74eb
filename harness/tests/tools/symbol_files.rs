//! `cfi`'s symbol files, as `breakpad-symbols` evaluates them. `./run symbol-files` runs these.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use winunwind_reports::{Report, shell_quote, text};

use crate::support_check::outcome_of;

const HARNESS: &str = env!("CARGO_BIN_EXE_harness");

/// The families of ordinary functions; `docs/cfi.md` says why the others are left out.
const ORDINARY: &str = "{x64::[!ms]*,x64::{many-codes,mixed,saves,small-frames},\
    arm*::{packed,fragments,ec}::*,arm*::xdata::{encodings,handler,many-epilogs},\
    arm64::xdata::{any-reg,canonical,frame-pointer,probe,reserved,save-next,saves,signed},\
    arm::xdata::{doubles,frame-register,pushes}}";

const LIBRARIES: [&str; 5] = [
    "dav1d-arm64.dll",
    "dav1d-x64.dll",
    "vcruntime140-arm64.dll",
    "vcruntime140-x64.dll",
    "wintun-arm.dll",
];

fn target() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../target")
}

/// Runs the harness with our symbol files as its unwinder, and requires just `wrong` wrong boundaries.
fn judge(arguments: &[&str], wrong: u64) -> Report {
    let adapter = target().join("crash-tools/debug/breakpad-unwinder");
    let [adapter, writer] = [adapter.to_str().unwrap(), HARNESS].map(shell_quote);
    let unwinder = format!("exec:{adapter} --ignores-tables {writer} cfi");
    let mut command = Command::new(HARNESS);
    command
        .args(arguments)
        .args(["--format", "json", "--unwinder", &unwinder]);
    let outcome = outcome_of(command.env("WINUNWIND_EXEC_TIMEOUT", "2m"));
    let findings: String = outcome
        .report
        .findings
        .iter()
        .take(5)
        .map(text::finding)
        .collect();
    assert_eq!(
        (outcome.status, outcome.report.totals.wrong),
        (i32::from(wrong > 0), wrong),
        "{arguments:?}: {}{findings}",
        outcome.stderr
    );
    println!("{}: {:?}", arguments[1], outcome.report.totals);
    outcome.report
}

#[test]
fn the_rules_are_judged_at_every_instruction_of_generated_functions() {
    // The two are those of the limit that `docs/cfi.md` gives.
    let totals = judge(&["sweep", "--cases=100", "--family", ORDINARY], 2).totals;
    assert_eq!(totals.functions, 300);
    assert!(totals.unsupported * 100 < totals.boundaries);
}

#[test]
fn the_rules_are_right_where_the_table_is_wrong_or_missing() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("case.toml");
    let case = "arch = 'x64'\n\
        [[function]]\nunwind = '01 01 01 00 01 30 00 00'\nasm = '''\n\
        push rsi\nsub rsp, 32\nxor esi, esi\ncall bare\nadd rsp, 32\npop rsi\nret'''\n\
        [[function]]\nname = 'bare'\nasm = '''\n\
        push rbx\nmov rax, rsp\nand rsp, -32\nsub rsp, 64\nmov [rsp+32], rax\nxor eax, eax\n\
        xor ebx, ebx\nmov rsp, [rsp+32]\npop rbx\nret'''\n[[path]]";
    fs::write(&path, case).unwrap();
    let by_table = Command::new(HARNESS).arg("replay").arg(&path).output();
    assert_eq!(by_table.unwrap().status.code(), Some(1));
    assert_eq!(
        judge(&["replay", path.to_str().unwrap()], 0)
            .totals
            .boundaries,
        17
    );
}

#[test]
fn the_rules_of_shipped_code_are_right_and_never_overlap() {
    for name in LIBRARIES {
        let path = target().join("real-world/files").join(name);
        let mut arguments = vec!["check", path.to_str().unwrap()];
        // Without this, the truth has the false path of `docs/real-world.md`'s one false error.
        arguments.extend((name == "wintun-arm.dll").then_some("--convention=RtlUnwindEx:noreturn"));
        let totals = judge(&arguments, 0).totals;
        assert!(totals.boundaries > 10 * totals.unchecked, "{name}");

        let written = Command::new(HARNESS)
            .arg("cfi")
            .arg(&path)
            .output()
            .unwrap();
        let (mut last, mut end) = (0, 0);
        for line in String::from_utf8(written.stdout).unwrap().lines().skip(2) {
            let words = Vec::from_iter(line.split(' '));
            let hex = |at: usize| u32::from_str_radix(words[at], 16).unwrap();
            if words[2] == "INIT" {
                assert!(hex(3) >= end && hex(4) > 0, "{name}: {line}");
                (last, end) = (hex(3), hex(3) + hex(4));
            } else {
                assert!((last + 1..end).contains(&hex(2)), "{name}: {line}");
                last = hex(2);
            }
        }
        assert!(end > 0, "{name}");
    }
}
