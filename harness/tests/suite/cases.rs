//! Case files: as the tool writes them, as people type them, and when they are wrong.

use std::fs;

use proptest::{strategy::Strategy, test_runner::TestRunner};
use winunwind_generators::{Assembler, families};
use winunwind_harness::Candidate;
use winunwind_model::{Subject, case, text};

use crate::support::{findings, replay_bytes, workspace};

const CLEAN: &str = r#"format = 1
title = "Café"
arch = "x64"

[[function]]
code = [
  { hex = "53", region = "prolog", saves = "rbx" },
  { hex = "31 db" },
  { hex = "5b", restores = "rbx" },
  { hex = "c3" },
]
unwind = "01 01 01 00 01 30 00 00"

[[path]]
"#;

fn read(bytes: &[u8]) -> Subject {
    case::parse(&text::decode(bytes).unwrap(), &mut case::NoAssembler).unwrap()
}

fn problem(case: &str) -> String {
    let report = replay_bytes(case.as_bytes(), &Candidate::winunwind());
    assert_eq!(report.exit_status(), 2, "{case}");
    assert!(report.problems[0].file.ends_with("case.toml"));
    report.problems[0].message.clone()
}

#[test]
fn generated_subjects_are_valid_and_survive_a_case_file() {
    let (mut runner, mut assembler) = (TestRunner::deterministic(), Assembler::new());
    for family in families() {
        for _ in 0..4 {
            let plan = family.strategy().new_tree(&mut runner).unwrap().current();
            let mut subject = plan.build(&mut assembler).unwrap();
            subject.title += "\"\\\n\t\u{7f}\u{1b}[0m'''é";
            assert_eq!(
                read(case::write(&subject).as_bytes()),
                subject,
                "{}",
                family.name()
            );
        }
    }
}

#[test]
fn a_case_reads_the_same_however_it_was_saved() {
    let crlf = CLEAN.replace('\n', "\r\n");
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
    let hex = |hex: &str| {
        CLEAN
            .replace("\"01 01 01 00 01 30 00 00\"", hex)
            .into_bytes()
    };
    let variants: [Vec<u8>; 12] = [
        crlf.clone().into(),
        format!("\u{feff}{CLEAN}").into(),
        utf16(&format!("\u{feff}{crlf}"), u16::to_le_bytes),
        utf16(&format!("\u{feff}{crlf}"), u16::to_be_bytes),
        utf16(CLEAN, u16::to_le_bytes),
        CLEAN.to_uppercase().replace("CAFÉ", "Café").into(),
        CLEAN.replace("x64", "AMD64").into(),
        CLEAN.replace("x64", "x86_64").into(),
        CLEAN.replace("format = 1", "").into(),
        hex("'0x01, 0x01, 0x1, 0x00, 0x01, 0x30, 0x00, 0x00,'"),
        hex("'''\n01010100 # the header\n0130 0000\n'''"),
        hex(r"'\x01\x01\x01\x00\x01\x30\x00\x00'"),
    ];
    for variant in variants {
        assert_eq!(read(&variant), read(CLEAN.as_bytes()));
    }
    for (alias, name) in [("aarch64", "arm64"), ("Thumb", "arm")] {
        let case = |arch| format!("arch = '{arch}'\n[[function]]\nhex = '00000000'");
        assert_eq!(read(case(alias).as_bytes()), read(case(name).as_bytes()));
    }
}

#[test]
fn a_mistake_is_named_with_its_line() {
    for (right, wrong, message) in [
        (
            "format = 1",
            "format = 2\nnew = 1",
            "this case has format 2, and the newest",
        ),
        ("title =", "title\u{A0}=", "no-break space"),
        ("title", "titel", "line 2: unknown field `titel`"),
        ("unwind", "unwnd", "line 12: unknown field `unwnd`"),
        ("saves", "save", "line 7: unknown field `save`"),
        (
            "\"x64\"",
            "\"mips\"",
            "line 3: unknown architecture \"mips\"",
        ),
        ("arch = \"x64\"", "", "missing field `arch`"),
        (
            "\"prolog\"",
            "\"prologue\"",
            "line 7: unknown variant `prologue`",
        ),
        ("\"rbx\"", "\"x19\"", "line 7: x64 has no register \"x19\""),
        (
            "31 db",
            "31 d",
            "line 8: \"d\" is not a run of bytes in hex",
        ),
        (
            "01 01 01 00",
            "0x00010101",
            "line 12: \"0x00010101\" could be a little-endian",
        ),
        (
            "code =",
            "hex = 'c3'\ncode =",
            "line 5: a function needs exactly one of",
        ),
        (
            "code =",
            "rva = 0xffffffff\ncode =",
            "does not lie between 0x1000 and 0x1000000",
        ),
        (
            "code =",
            "length = 2\ncode =",
            "subject has 0x5 bytes of code, more than its length",
        ),
        (
            "code =",
            "unwind_rva = 0x1004\ncode =",
            "subject at 0x1000 overlaps the record of",
        ),
        (
            "[[path]]",
            "[[path]]\nentry = 'main'",
            "there is no function named \"main\"",
        ),
        ("[[path]]", "[[path]", "line 14: "),
        ("31 db", "31; db", "line 8: `;` starts a comment"),
        (
            "code =",
            "unwind_means = 'a push'\ncode =",
            "line 5: `unwind_means` explains `unwind_word`",
        ),
        (
            "[[path]]",
            "[[function]]\nhex = 'c3'\nunwind_rva = 0x3000\n#",
            "line 14: `unwind_rva` places a record",
        ),
    ] {
        let said = problem(&CLEAN.replacen(right, wrong, 1));
        assert!(said.contains(message), "{said}");
    }
}

#[test]
fn assembly_that_keystone_mishandles_is_named_with_its_line() {
    for (arch, line, why) in [
        ("arm64", "sub sp, sp, #4097", "out of range"),
        ("arm64", "stp x19, x20, [sp, #-520]!", "out of range"),
        ("arm64", "mov x15, #0x12345", "out of range"),
        ("arm64", "add x29, sp, #5000", "out of range"),
        ("arm64", ".inst 0xd503237f", "no bytes"),
        ("arm", ".inst.w 0xe92d4010", "no bytes"),
        ("arm", "moveq r0, #1", "no bytes"),
        (
            "x64",
            "mov rax, [rsp+0x100000008]",
            "does not fit in 32 bits",
        ),
        ("x64", "call nobody", "symbol"),
        ("x64", "psuh rbx", "mnemonic"),
    ] {
        let case = format!("arch = '{arch}'\n[[function]]\nasm = '''\nnop\n{line}\nnop\n'''");
        let said = problem(&case);
        let start = format!("line 5: cannot assemble `{line}`");
        assert!(said.starts_with(&start) && said.contains(why), "{said}");
    }
}

#[test]
fn assembly_reaches_labels_and_other_functions() {
    for (arch, call, jump, returns, save, restore, unwind) in [
        (
            "x64",
            "call",
            "jmp",
            "ret",
            "push rbx",
            "pop rbx",
            "unwind = '01 01 01 00 01 30 00 00'",
        ),
        (
            "arm64",
            "bl",
            "b",
            "ret",
            "str lr, [sp, #-16]!",
            "ldr lr, [sp], #16",
            "packed = 0xa00019",
        ),
        (
            "arm",
            "bl",
            "b",
            "bx lr",
            "push {r4, lr}",
            "pop {r4, pc}",
            "packed = 0x10001d",
        ),
    ] {
        let leaf = |name| {
            format!("[[function]]\nname = '{name}'\nasm = '{returns}'\ncontract.helper = true")
        };
        let end = if arch == "arm" { "" } else { returns };
        let code = format!(
            "{save} // first\n{jump} on\non: {call} before\n\n{call} after\n{restore}\n{end}"
        );
        let (before, after) = (leaf("before"), leaf("after"));
        let case = format!(
            "arch = '{arch}'\n{before}\n[[function]]\nname = 'f'\nasm = '''{code}'''\n{unwind}\n{after}\n\
            [[path]]\nentry = 'f'"
        );
        assert_eq!(findings(&case, &Candidate::winunwind()), [""; 0], "{arch}");
        assert_eq!(
            replay_bytes(case.as_bytes(), &Candidate::winunwind())
                .totals
                .unchecked,
            0
        );
    }
}

#[test]
fn the_manuals_example_passes() {
    let page = fs::read_to_string(workspace().join("docs/cases.md")).unwrap();
    let example = page
        .split("```toml\n")
        .nth(1)
        .unwrap()
        .split("```")
        .next()
        .unwrap();
    assert_eq!(findings(example, &Candidate::winunwind()), [""; 0]);
}
