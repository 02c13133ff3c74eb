//! Code that has no right table is left as it was, with the instruction to blame.

use winunwind_model::Arch::{self, Arm, Arm64, X64};

use crate::compilers::workshop::{Workshop, triple};

/// The code, a part of the reason, the culprit, and a part of the remedy.
#[rustfmt::skip]
const CASES: &[(Arch, &str, &str, &str, &str)] = &[
    (X64, "nop; mov rbx, rcx; ret", "changed and not saved", "mov rbx, rcx", "save rbx on the stack"),
    (X64, "mov r8, rbx; xor ebx, ebx; mov rbx, r8; ret", "in another register", "xor ebx, ebx", "not in r8"),
    (X64, "mov rax, rsp; and rsp, -32; sub rsp, 32; mov rsp, rax; ret", "no code can name", "and rsp", "instead of in rax"),
    (X64, "mov r8, rsp; and rsp, -32; push r8; xor r8d, r8d; pop rsp; ret", "only in memory", "xor r8d", "save rbp"),
    (X64, "push rbp; mov rbp, rsp; and rsp, -32; sub rsp, 32; movaps [rsp], xmm6; xorps xmm6, xmm6; movaps xmm6, [rsp]; leave; ret",
        "realigned", "[rsp], xmm6", "move this store of xmm6"),
    (Arm64, "mov x15, x30; bl callee; ret x15", "return address", "bl callee", "save lr on the stack"),
    (Arm64, "mov x7, sp; and sp, x7, #-64; mov sp, x7; ret", "no code can name", "and sp", "save x29"),
    (Arm64, "movi v8.16b, #0; ret", "changed and not saved", "movi v8", "save d8"),
    (Arm, "push {r4, lr}; movs r5, #0; pop {r4, pc}", "changed and not saved", "movs r5", "save r5"),
];

#[test]
fn each_has_its_reason() {
    let shop = Workshop::new();
    for &(arch, code, reason, culprit, remedy) in CASES {
        let mode = if arch == X64 {
            ".intel_syntax noprefix"
        } else {
            ""
        };
        shop.write(
            "f.s",
            &format!("{mode}\n.globl f\nf:\n{}\n", code.replace(';', "\n")),
        );
        shop.assemble(triple(arch), "f.s", "f.o");
        let ran = shop.fix(&["f.o", "-o", "out.o"]);
        let lines: Vec<&str> = ran.stdout.lines().collect();
        let says_all = [reason, culprit, remedy]
            .iter()
            .zip(&lines)
            .all(|(part, line)| line.contains(part));
        assert!(
            ran.status == 1 && lines.len() > 3 && says_all,
            "{code}: {ran:#?}"
        );
        assert!(shop.read("out.o") == shop.read("f.o"), "{code}");
    }
}

#[test]
fn the_others_are_fixed_all_the_same() {
    let shop = Workshop::new();
    shop.write("f.s", ".globl bad, good\nbad: mov %rcx, %rbx; ret\ngood: push %rbx; mov %rcx, %rbx; pop %rbx; ret\n");
    shop.assemble(triple(X64), "f.s", "f.o");
    assert_eq!(shop.fix(&["f.o", "-o", "out.o"]).status, 1);
    let findings = shop.check(&["out.o"]).findings();
    assert!(
        matches!(&findings[..], [only] if only.starts_with("bad+")),
        "{findings:?}"
    );
    assert_eq!(shop.fix(&["f.o", "--function", "go*"]).status, 0);
    assert_eq!(
        shop.fix(&["f.o", "--convention", "bad: changes=rbx"])
            .status,
        0
    );
}
