//! Junk, and paths that no input would take, must not fake a fault or hide one.

use super::{expect, framed, function};

#[test]
fn a_store_through_a_forced_index_or_pointer_spares_the_saved_registers() {
    let indexed = "mov ecx, 4; jz over; mov qword ptr [rsp+rcx*8], 0; over:";
    expect("x64", &[&framed(indexed)], &[]);
    let through_pointer = "lea rax, [rsp+24]; jz over; mov qword ptr [rax+8], 0; over:";
    expect("x64", &[&framed(through_pointer)], &[]);
}

#[test]
fn a_store_that_always_hits_a_saved_register_is_a_fault() {
    let direct = framed("mov qword ptr [rsp+32], 0");
    expect("x64", &[&direct], &["f+0xe wrong-registers"]);
    let through_pointer = framed("lea rax, [rsp+24]; mov qword ptr [rax+8], 0");
    expect("x64", &[&through_pointer], &["f+0x12 wrong-registers"]);
}

#[test]
fn an_allocation_of_any_size_needs_a_frame_register_and_no_more() {
    for size in ["mov rax, rcx", "mov rax, 0x0ffffffffffffff0"] {
        let asm = format!(
            "push_reg rbp; set_frame rbp, 0; .endprolog; {size}; sub rsp, rax; nop; mov rsp, rbp; pop rbp; ret"
        );
        expect("x64", &[&function("f", &asm, "")], &[]);
    }
    let asm = "push_reg rbp; .endprolog; mov rbp, rsp; sub rsp, rcx; mov rsp, rbp; pop rbp; ret";
    expect(
        "x64",
        &[&function("f", asm, "")],
        &["f+0x7 wrong-registers"],
    );
}

#[test]
fn division_and_repeats_on_junk_neither_fault_nor_spin() {
    let asm = "push_reg rdi; alloc_stack(16); .endprolog; xor ecx, ecx; div rcx; mov rcx, rdx;
        mov rdi, rsp; rep stosq; add rsp, 16; pop rdi; ret";
    expect("x64", &[&function("f", asm, "")], &[]);
}

#[test]
fn a_loop_that_probes_runs_its_course() {
    let asm = "push_reg rbp; set_frame rbp, 0; .endprolog; lea r11, [rsp-0x8000];
        again:; sub rsp, 0x1000; test [rsp], eax; cmp rsp, r11; jne again;
        add rsp, 0x8000; pop rbp; ret";
    expect("x64", &[&function("f", asm, "")], &[]);
}

#[test]
fn a_call_that_never_returns_does_not_fall_into_another_block() {
    let asm = "cbz x0, done; stp x29, x30, [sp, #-16]!; bl stop; done:; ret";
    // A nop code and a save in the prolog, and an epilog of the `ret` alone.
    let f = function("f", asm, r#"unwind = "04 00 a0 08  81 e3 e4 00""#);
    expect("arm64", &[&f, &function("stop", "brk #1", "")], &[]);
    expect(
        "arm64",
        &[&f, &function("stop", "ret", "")],
        &["f+0xc wrong-registers"],
    );
}
