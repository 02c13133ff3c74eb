use winunwind_model::Kind;
use winunwind_reports::{Status, merge};

use super::files::{Folder, image, leaf, library, object, right, wrong};

/// `xor esi, esi; ret`
const CHANGES_RSI: &[u8] = &[0x31, 0xF6, 0xC3];
const WRONG_CASE: &str = "arch = 'x64'\n[[function]]\nname = 'f'\nhex = '53 31 db 5b c3'\nunwind = '01 01 01 00 01 60 00 00'\n";
const EXPECTATION: &str = "[[expect]]\nkind = 'wrong-registers'\nfunction = 'f'\noffset = 1\n";

fn mixed() -> Folder {
    let routines = [
        right("first"),
        wrong("_ZN4util6secondEv"),
        right("third"),
        wrong("fourth"),
    ];
    Folder::with(&[
        ("a.obj", &object(&routines)),
        ("a.dll", &image(&routines, 0)),
    ])
}

#[test]
fn a_right_object_passes_with_every_instruction_judged() {
    let checked = Folder::with(&[("a.obj", &object(&[right("f")]))]).check(&["a.obj"]);
    let totals = checked.report.totals;
    assert_eq!(checked.status, 0, "{}", checked.stderr);
    assert_eq!(
        (totals.functions, totals.boundaries, totals.unchecked),
        (1, 4, 0)
    );
    assert_eq!(
        checked.report.rows[0].bytes.as_ref().unwrap().percent(),
        Some(100.0)
    );
}

#[test]
fn a_finding_goes_by_its_demangled_name_or_its_rva() {
    let folder = mixed();
    let named = folder.check(&["a.obj"]);
    assert_eq!(named.status, 1);
    assert_eq!(
        named.findings(),
        [
            "util::second+0x1 wrong-registers",
            "fourth+0x1 wrong-registers"
        ]
    );
    assert_eq!(
        folder.check(&["a.dll"]).findings()[0],
        "0x1020+0x1 wrong-registers"
    );
}

#[test]
fn function_selects_by_glob_by_mangled_name_and_by_rva() {
    let folder = mixed();
    for (file, pattern, functions, status) in [
        ("a.obj", "*ir*", 2, 0),
        ("a.obj", "util::*", 1, 1),
        ("a.obj", "_ZN4util6secondEv", 1, 1),
        ("a.dll", "0x1023", 1, 1),
        ("a.obj", "fifth", 0, 2),
    ] {
        let checked = folder.check(&[file, "--function", pattern]);
        assert_eq!(
            (checked.report.totals.functions, checked.status),
            (functions, status),
            "{pattern}"
        );
    }
}

#[test]
fn allow_registers_and_at_calls_only_each_narrow_what_fails() {
    let folder = mixed();
    let allowed = folder.check(&["a.obj", "--allow", "wrong-registers"]);
    assert_eq!(
        (allowed.status, allowed.report.findings[0].status),
        (0, Status::Allowed)
    );
    assert_eq!(folder.check(&["a.obj", "--registers", "pc,sp"]).status, 0);
    assert_eq!(folder.check(&["a.obj", "--registers", "rsi"]).status, 1);

    // push rbx; sub rsp, 32; call rcx; nop; add rsp, 32; pop rbx; ret
    let code = b"\x53\x48\x83\xEC\x20\xFF\xD1\x90\x48\x83\xC4\x20\x5B\xC3";
    let early = ("early", &code[..], &[1, 5, 2, 0, 1, 0x32, 1, 0x30][..]);
    let small = ("small", &code[..], &[1, 5, 2, 0, 5, 0x22, 1, 0x30][..]);
    folder.write("b.obj", &object(&[early, small]));
    assert_eq!(folder.check(&["b.obj"]).report.findings.len(), 2);
    let at_calls = folder.check(&["b.obj", "--at-calls-only"]);
    assert_eq!(at_calls.findings(), ["small+0x7 wrong-registers"]);
}

#[test]
fn code_that_is_never_reached_counts_against_min_coverage() {
    // ret, and then `mov eax, 1; ret`, to which nothing leads
    let file = object(&[leaf("f", &[0xC3, 0xB8, 1, 0, 0, 0, 0xC3])]);
    let folder = Folder::with(&[("a.obj", &file)]);
    let checked = folder.check(&["a.obj", "--min-coverage", "50"]);
    assert_eq!(checked.status, 1);
    assert_eq!(
        checked.report.rows[0]
            .bytes
            .as_ref()
            .unwrap()
            .not_reached
            .total(),
        6
    );
    assert_eq!(folder.check(&["a.obj", "--min-coverage", "10%"]).status, 0);
    assert_eq!(folder.check(&["a.obj", "--min-coverage", "101"]).status, 2);
}

#[test]
fn a_convention_excuses_only_what_it_names() {
    let folder = Folder::with(&[("a.obj", &object(&[leaf("vm_step", CHANGES_RSI)]))]);
    assert_eq!(
        folder.check(&["a.obj"]).report.findings[0].kind,
        Kind::UnsavedRegister
    );
    for (convention, status) in [
        ("vm_*: changes=rsi,rdi", 0),
        ("vm_*: keeps=rbx,rbp", 0),
        ("vm_*: changes=rdi", 1),
        ("vm_*: changes=xsi", 2),
        ("vm_*: chnages=rsi", 2),
        ("other: changes=rsi", 2),
    ] {
        assert_eq!(
            folder.check(&["a.obj", "--convention", convention]).status,
            status,
            "{convention}"
        );
    }
}

#[test]
fn threads_and_shards_do_not_change_the_result() {
    let folder = mixed();
    folder.write(
        "a.lib",
        &library(&[
            ("one.obj", &object(&[wrong("f")])),
            ("two.obj", &object(&[right("g")])),
        ]),
    );
    folder.write("notes.txt", b"not code");
    let expecting = format!(
        "{WRONG_CASE}{EXPECTATION}[[function]]
hex = 'c3'
"
    );
    folder.write("known.toml", expecting.as_bytes());
    let whole = folder.check_whole(&[".", "--jobs", "1"]);
    assert_eq!((whole.totals.functions, whole.skipped.len()), (12, 1));
    assert_eq!(folder.check_whole(&[".", "--jobs", "4"]), whole);
    assert_eq!(folder.check_in_shards(&["."]), whole);
}

#[test]
fn a_flag_that_names_a_function_of_a_case_does_so_in_every_shard() {
    let folder = Folder::with(&[("a.toml", WRONG_CASE.as_bytes())]);
    for (flag, text) in [
        ("--function", "f"),
        ("--function", "0x1000"),
        ("--convention", "f: changes=rdi"),
    ] {
        let whole = folder.check_whole(&["a.toml", flag, text]);
        assert_eq!(whole.exit_status(), 1, "{text}");
        assert_eq!(folder.check_in_shards(&["a.toml", flag, text]), whole);
    }
}

#[test]
fn a_job_that_checks_nothing_fails_in_shards_too() {
    let folder = Folder::with(&[
        ("a/notes.txt", b"not code"),
        ("b.obj", &object(&[right("f")])),
    ]);
    for job in [
        &["a"][..],
        &["b.obj", "--registers", "x19"],
        &["b.obj", "--at-calls-only"],
    ] {
        let whole = folder.check_whole(job);
        assert_eq!(whole.exit_status(), 2, "{job:?}");
        assert_eq!(folder.check_in_shards(job), whole);
    }
}

#[test]
fn shards_of_different_builds_do_not_merge() {
    let folder = mixed();
    let first = folder.check(&["a.obj", "--shard", "1/2"]).report;
    folder.write("a.obj", &object(&[right("first")]));
    let second = folder.check(&["a.obj", "--shard", "2/2"]).report;
    let refusal = merge(vec![("old".into(), first), ("new".into(), second)]).unwrap_err();
    assert!(refusal.to_string().contains("hash of the checked code"));
}

#[test]
fn another_unwinder_is_judged_where_the_table_is_right() {
    let checked = mixed().check(&["a.obj", "--unwinder", "pe-unwind-info"]);
    let row = &checked.report.rows[0];
    assert_eq!((checked.status, &*row.unwinder), (0, "pe-unwind-info"));
    assert_eq!((row.totals.boundaries, row.totals.unchecked), (14, 2));
}

#[test]
fn a_malformed_record_is_one_finding() {
    let file = object(&[("f", &[0x90, 0xC3], &[1, 0, 1, 0, 0, 0x0B, 0, 0])]);
    let checked = Folder::with(&[("a.obj", &file)]).check(&["a.obj"]);
    assert_eq!(
        (checked.status, checked.findings()),
        (1, vec!["f+0x0 malformed-table".into()])
    );
}

#[test]
fn a_case_with_no_paths_is_explored() {
    let folder = Folder::with(&[
        ("one.toml", WRONG_CASE.as_bytes()),
        ("Cargo.toml", b"[package]\n"),
    ]);
    for path in [".", "one"] {
        assert_eq!(folder.check(&[path]).findings(), ["f+0x1 wrong-registers"]);
    }
    let path = folder.0.path().join("one");
    let replayed = winunwind_harness::replay(&path, &winunwind_harness::Candidate::winunwind());
    assert_eq!((replayed.exit_status(), replayed.viewers.len()), (1, 1));

    folder.write("one.toml", format!("{WRONG_CASE}{EXPECTATION}").as_bytes());
    assert_eq!(folder.check(&["one"]).status, 0);
}
