//! Assembly as people paste it: each text gives the right bytes, or says what to write.

use std::fs;

use winunwind_harness::Candidate;
use winunwind_model::{hex, vector::Reader};

use crate::support::{harness, replay_bytes};

fn case(arch: &str, text: &str) -> String {
    let callee = if arch == "arm" { "bx lr" } else { "ret" };
    format!(
        "arch = '{arch}'\n[[function]]\nname = 'f'\nrva = 0x1000\nasm = '''\n{text}\n'''\n\
        [[function]]\nname = '?g@@YAXXZ'\nrva = 0x1100\nasm = '{callee}'\n"
    )
}

/// Checks that `text` passes, and that its function starts with `code`.
fn assert_gives(arch: &str, text: &str, code: &str) {
    let folder = tempfile::tempdir().unwrap();
    let case = case(arch, text) + "contract.helper = true\n[[path]]\nentry = 'f'";
    fs::write(folder.path().join("case.toml"), case).unwrap();
    let replayed = harness(folder.path(), ["replay", "case"]);
    assert_eq!(
        replayed.status, 0,
        "{text}\n{}{}",
        replayed.stdout, replayed.stderr
    );
    harness(
        folder.path(),
        ["export", "v.jsonl", "--corpus", "case.toml"],
    );
    let vectors = fs::read(folder.path().join("v.jsonl")).unwrap();
    let image = &Reader::new(&vectors[..]).next().unwrap().unwrap().images[0];
    let code = hex::decode(code).unwrap();
    assert_eq!(image.bytes[0x1000..][..code.len()], code, "{text}");
}

#[test]
fn one_function_reads_the_same_in_each_dialect() {
    let code = "53 4883ec20 31c9 7400 48c74424080a000000 ffc1 78fc e8e5000000 90 4883c420 5b c3";
    let masm = "PUBLIC f\n_TEXT SEGMENT\nf PROC FRAME\npush rbx\n.pushreg rbx\nsub\u{a0}rsp, 20h\n\
        .allocstack 20h\n.endprolog\nxor ecx, ecx\nje SHORT $LN2@f\n$LN2@f:\n\
        mov QWORD PTR [rsp+8], 0Ah\n@@: inc ecx\njs @B\ncall ?g@@YAXXZ ; g\ndb 90h\nadd rsp, 32\n\
        pop rbx\nret\nf ENDP\n_TEXT ENDS\nEND";
    let nasm = "[bits 64]\nsection .text\nglobal f\nf:\npush_reg rbx\nalloc_stack(32)\n.endprolog\n\
        xor ecx, ecx\nje short .on\n.on: mov qword [rsp+8], 10\n@@:\ninc ecx\njs @b\n\
        call near ?g@@YAXXZ\nnop\nadd rsp, 32\npop rbx\nret";
    let gnu = ".text\n.globl f\n.def f; .scl 2; .type 32; .endef\n.seh_proc f\nf:\npushq %rbx\n\
        .seh_pushreg %rbx\nsubq $32, %rsp\n.seh_stackalloc 32\n.seh_endprologue\nxorl %ecx, %ecx\n\
        je 1f\n1: movq $10, 8(%rsp) # ten\n1: incl %ecx\njs 1b\ncallq \"?g@@YAXXZ\"\nnop\n\
        .seh_startepilogue\naddq $32, %rsp\npopq %rbx\n.seh_endepilogue\nretq\n.seh_endproc";
    let objdump = "0000000000000000 <f>:\n0:\t53\tpush %rbx\n.pushreg rbx\n\
        1:\t48 83 ec 20 \tsub $0x20,%rsp\n.allocstack 32\n.endprolog\n5: xor ecx,ecx\n\
        7: je 9 <f+0x9>\n9:\t48 c7 44 24 08 0a 00 \tmovq $0xa,0x8(%rsp)\n10:\t00 00 \n12: inc ecx\n\
        14: js 0x12 <f+0x12>\n16: call 100 <?g@@YAXXZ>\n1b: nop\n1c: add rsp,0x20\n20: pop rbx\n21: ret";
    for text in [masm, nasm, gnu, objdump] {
        assert_gives("x64", text, code);
    }
}

#[test]
fn what_keystone_lacks_is_encoded() {
    assert_gives(
        "x64",
        "ENDBR64\nlea rax, [rcx\u{2212}8]\nret",
        "f30f1efa 488d41f8 c3",
    );
    assert_gives(
        "arm64",
        "bti  c\n4: d503201f nop\nb 1f\n1: ret",
        "5f2403d5 1f2003d5 01000014",
    );
    assert_gives(
        "arm",
        ".syntax unified\n.thumb\n0: f04f 0001 mov.w r0, #1\nbx lr",
        "4ff00100 7047",
    );
    let signed = case("arm64", "pacibsp\nautibsp\nret").replacen(
        "rva",
        "unwind = '03002008 fce4e3e3'\nrva",
        1,
    );
    let report = replay_bytes(signed.as_bytes(), &Candidate::winunwind());
    assert_eq!((report.exit_status(), report.totals.boundaries), (0, 4));
}

#[test]
fn what_cannot_be_read_says_what_to_write() {
    for (arch, line, advice) in [
        ("x64", "mov [rsp+8], 10", "write `qword ptr"),
        ("x64", "inc [rcx]", "write `qword ptr"),
        ("x64", "%define X 1", "`.set NAME, VALUE`"),
        ("x64", "X EQU 1", "`.set NAME, VALUE`"),
        ("x64", "jnz @B", "`@B` is neither a label"),
        ("x64", "call ?h@@YAXXZ", "`?h@@YAXXZ` is neither a label"),
        ("x64", "mov eax, \u{201c}a\u{201d}", "U+201C"),
        (
            "x64",
            "<f>",
            "neither a label, an instruction nor a directive",
        ),
        ("x64", "push2 rbx, rbp", "write its bytes with `.byte`"),
        ("x64", ".seh_unwindversion 2", "run `check` on the object"),
        ("arm64", ".seh_save_fplr_x 16", "run `check` on the object"),
    ] {
        let text = case(arch, &format!("nop\n{line}\nret"));
        let report = replay_bytes(text.as_bytes(), &Candidate::winunwind());
        let said = &report.problems[0].message;
        let start = format!("line 7: cannot assemble `{line}`: ");
        assert!(said.starts_with(&start) && said.contains(advice), "{said}");
        assert!(
            !said.contains("KS_ERR") && !said.contains("IT block"),
            "{said}"
        );
    }
}

#[test]
fn a_leading_zero_is_refused_only_where_it_would_be_read_in_two_ways() {
    for directive in [".allocstack 040", ".allocstack 40", ".ALLOCSTACK 28h"] {
        let text = format!("f PROC FRAME\nsub rsp, 040\n{directive}\n.endprolog\nadd rsp, 40\nret");
        let report = replay_bytes(case("x64", &text).as_bytes(), &Candidate::winunwind());
        let said = &report.problems[0].message;
        let advice = "line 7: cannot assemble `sub rsp, 040`: `040` is octal to GNU as";
        assert!(said.starts_with(advice), "{said}");
    }
    for (text, code) in [
        ("mov eax, 010\nret", "b808000000 c3"),
        (
            "f PROC FRAME\nsub rsp, 040\n.allocstack 32\n.endprolog\nadd rsp, 32\nret",
            "4883ec20",
        ),
        (
            "f PROC FRAME\nsub rsp, 40\n.allocstack 040\n.endprolog\nadd rsp, 40\nret",
            "4883ec28",
        ),
        (
            ".seh_proc f\nsubq $040, %rsp\n.seh_stackalloc 040\n.seh_endprologue\naddq $32, %rsp\nretq",
            "4883ec20",
        ),
    ] {
        assert_gives("x64", text, code);
    }
}
