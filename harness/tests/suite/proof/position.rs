//! Literals, and addresses that count from pc.

use super::{data, expect, function, words};

/// `compute` leaves zero in a scratch register and adds that to one that the caller keeps.
#[track_caller]
fn expect_zero(arch: &str, compute: &str) {
    let ret = if arch == "arm" { "bx lr" } else { "ret" };
    expect(
        arch,
        &[&function("f", &format!("{compute}; {ret}"), "")],
        &[],
    );
}

#[test]
fn a_literal_is_read_from_where_the_instruction_stands() {
    let add = "add ecx, dword ptr [rip+0x1ffa]";
    let asm = format!("xor ecx, ecx; {add}; add rbx, rcx; {add}; add rbx, rcx; ret");
    let f = function("f", &asm, "rva = 0x1000");
    let literals = data(0x3000, &words(&[0, 0, 0x0100_0000, 0]));
    expect("x64", &[&f, &literals], &["f+0x14 unsaved-register"]);

    let asm = "ldr w9, zero; add x19, x19, x9; ldr w9, one; add x19, x19, x9; ret;
        zero:; .word 0; .word 0; one:; .word 1";
    let f = function("f", asm, "");
    expect("arm64", &[&f], &["f+0x10 unsaved-register"]);

    for (load, offset) in [("ldr", 0x8), ("ldr.w", 0x10)] {
        let asm = format!(
            "{load} r0, [pc, #0x100]; {add} r4, r4, r0; {load} r0, [pc, #0x100]; {add} r4, r4, r0; bx lr",
            add = load.replace("ldr", "add"),
        );
        let f = function("f", &asm, "rva = 0x1000");
        let literals = data(0x1104, &words(&[0, 1, 1]));
        let finding = format!("f+{offset:#x} unsaved-register");
        expect("arm", &[&f, &literals], &[&finding]);
    }
}

#[test]
fn an_address_counts_from_where_the_instruction_stands() {
    expect_zero(
        "x64",
        "lea rax, [rip]; lea rcx, [rip]; sub rcx, rax; sub rcx, 7; add rbx, rcx",
    );
    expect_zero(
        "arm64",
        "a:; adr x9, a; b:; adr x10, b; sub x9, x10, x9; sub x9, x9, #4; add x19, x19, x9",
    );
    for take in ["mov r0, pc", "adr r0, #0"] {
        let twice = format!("{take}; mov r1, r0; {take}; subs r0, r0, r1; subs r0, #4");
        expect_zero("arm", &format!("{twice}; add r4, r0"));
    }
}
