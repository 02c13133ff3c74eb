//! `cfi`: the text that it writes. `./run symbol-files` has an evaluator judge the rules.

use std::{fs, path::Path};

use crate::support::{Output, harness};

/// Runs `cfi` on an image of one function. Its table is that of `unwind`, right or wrong.
fn cfi(folder: &Path, arch: &str, asm: &str, unwind: &str) -> Output {
    let case = format!("arch = '{arch}'\n[[function]]\nasm = '''{asm}'''\n{unwind}\n[[path]]");
    fs::write(folder.join("case.toml"), case).unwrap();
    let exported = harness(folder, "export v --corpus case.toml --pe .".split(' '));
    assert_eq!(exported.status, 0, "{}", exported.stderr);
    harness(folder, ["cfi", "000001-0.dll"])
}

fn records(output: &Output) -> Vec<&str> {
    assert_eq!(output.status, 0, "{}", output.stderr);
    let lines = output.stdout.lines();
    Vec::from_iter(lines.filter_map(|line| line.strip_prefix("STACK CFI ")))
}

const PUSHES_RBX: &str = "unwind = '01 01 01 00 01 30 00 00'";

#[test]
fn the_rules_follow_the_code_and_not_a_wrong_table() {
    let folder = tempfile::tempdir().unwrap();
    let asm = "push rsi\nsub rsp, 32\nxor esi, esi\nadd rsp, 32\npop rsi\nret";
    let output = cfi(folder.path(), "x64", asm, PUSHES_RBX);
    let module = format!("MODULE windows x86_64 {} 000001-0.dll\n", "0".repeat(33));
    assert!(output.stdout.starts_with(&module), "{}", output.stdout);
    assert_eq!(
        records(&output),
        [
            "INIT 1000 d .cfa: $rsp 8 + .ra: .cfa 8 - ^ $rsi: $rsi $rdi: $rdi",
            "1001 .cfa: $rsp 16 + $rsi: .cfa 16 - ^",
            "1005 .cfa: $rsp 48 +",
            "100b .cfa: $rsp 16 +",
            "100c .cfa: $rsp 8 + $rsi: $rsi",
        ]
    );
    assert!(
        output
            .stderr
            .contains("13 with rules from the frame states, 0 from the table")
    );
}

#[test]
fn arm64_and_arm_use_their_evaluators_names() {
    let folder = tempfile::tempdir().unwrap();
    let asm = "str lr, [sp, #-16]!\nmov lr, #0\nldr lr, [sp], #16\nret";
    assert_eq!(
        records(&cfi(folder.path(), "arm64", asm, "packed = 0xa00011")),
        [
            "INIT 1000 10 .cfa: sp .ra: x30",
            "1004 .cfa: sp 16 + .ra: .cfa 16 - ^",
            "100c .cfa: sp .ra: x30",
        ]
    );
    let asm = "push {r4, lr}\nmovs r4, #0\npop {r4, pc}";
    assert_eq!(
        records(&cfi(folder.path(), "arm", asm, "packed = 0x10000d")),
        [
            "INIT 1000 6 .cfa: sp .ra: lr",
            "1002 .cfa: sp 8 + .ra: .cfa 4 - ^ r4: .cfa 8 - ^",
        ]
    );
}

#[test]
fn code_that_is_not_proved_gets_its_tables_rules_and_is_counted() {
    let folder = tempfile::tempdir().unwrap();
    let asm = "push rbx\nmov eax, 0x5b5bc3c3\nnop\npop rbx\nret";
    cfi(folder.path(), "x64", asm, PUSHES_RBX);
    let mut file = fs::read(folder.path().join("000001-0.dll")).unwrap();
    let nop = file.windows(3).position(|it| it == [0x90, 0x5b, 0xc3]);
    // x64 has no such opcode.
    file[nop.unwrap()] = 0x06;
    fs::write(folder.path().join("odd.dll"), file).unwrap();
    let output = harness(folder.path(), ["cfi", "odd.dll"]);
    assert_eq!(
        records(&output)[1..],
        [
            "1001 .cfa: $rsp 16 + $rbx: .cfa 16 - ^",
            "1008 .cfa: $rsp 8 + $rbx: $rbx"
        ]
    );
    for count in [
        "1 not proved",
        "1: an instruction cannot be decoded",
        "9 from the table",
    ] {
        assert!(output.stderr.contains(count), "{}", output.stderr);
    }
}

#[test]
fn the_output_never_replaces_the_image_and_is_not_left_half_done() {
    let folder = tempfile::tempdir().unwrap();
    let printed = cfi(folder.path(), "x64", "push rbx\npop rbx\nret", PUSHES_RBX).stdout;
    let run = |line: &str| harness(folder.path(), line.split(' '));
    assert_eq!(run("cfi 000001-0.dll -o a.sym").status, 0);
    let empty_object = [&[0x64, 0x86][..], &[0; 18]].concat();
    fs::write(folder.path().join("a.obj"), empty_object).unwrap();
    for (line, said) in [
        ("cfi 000001-0.dll -o ./000001-0.dll", "would replace it"),
        ("cfi missing.dll -o a.sym", "missing.dll"),
        ("cfi case.toml -o a.sym", "case.toml"),
        ("cfi a.obj -o a.sym", "needs a linked image"),
    ] {
        let output = run(line);
        assert_eq!(output.status, 2, "{line}");
        assert!(output.stderr.contains(said), "{line}: {}", output.stderr);
    }
    assert_eq!(
        fs::read_to_string(folder.path().join("a.sym")).unwrap(),
        printed
    );
}
