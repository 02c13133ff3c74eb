//! Frame states: what stores, loops, allocations and switches of stacks do to them.

use super::{expect, framed, function, run};

#[test]
fn a_store_by_an_index_that_is_not_known_is_taken_to_stay_in_bounds() {
    expect("x64", &[&framed("mov qword ptr [rsp+rcx*8], 0")], &[]);
    let known = "mov ecx, 4; jz over; mov qword ptr [rsp+rcx*8], 0; over:";
    expect("x64", &[&framed(known)], &["f+0x14 wrong-registers"]);
    let through_pointer = "lea rax, [rsp+24]; jz over; mov qword ptr [rax+8], 0; over:";
    expect(
        "x64",
        &[&framed(through_pointer)],
        &["f+0x14 wrong-registers"],
    );
}

/// Why each function of an x64 case with no finding is not proved.
fn not_proved(parts: &[&str]) -> Vec<String> {
    let checked = run("x64", parts);
    assert_eq!(checked.findings(), [""; 0]);
    checked
        .report
        .not_proved
        .iter()
        .map(|it| it.reason.clone())
        .collect()
}

#[test]
fn a_loop_that_starts_on_a_save_is_wrong_if_it_is_counted_and_else_not_proved() {
    let clear = |count: &str| {
        framed(&format!(
            "lea rax, [rsp+32]; {count}; again:; mov [rax], rdx; sub rax, 8; dec ecx; jnz again"
        ))
    };
    let counted = run("x64", &[&clear("mov ecx, 3")]).findings();
    // The loop's head is the lowest address that is wrong, from the second turn on.
    assert_eq!(counted, ["f+0xf wrong-registers"]);
    assert!(not_proved(&[&clear("nop")])[0].contains("a loop of unknown count"));
}

#[test]
fn a_test_for_the_first_turn_does_not_make_a_loop_counted() {
    let fill = |count: &str| {
        let f = framed(&format!(
            "xor eax, eax; again:; test eax, eax; jnz later; xor edx, edx; later:;
             mov [rsp+rax*8], rdx; inc eax; cmp eax, {count}; jl again"
        ));
        run("x64", &[&f])
    };
    let unknown = fill("ecx").report;
    assert_eq!((unknown.not_proved.len(), unknown.findings.len()), (0, 0));
    assert_eq!(fill("4").status, 0);
    assert_eq!(fill("5").findings(), ["f+0x11 wrong-registers"]);
}

#[test]
fn a_frame_that_depends_on_the_path_is_judged_on_the_paths_that_can_happen() {
    let f = |second_test: &str| {
        let asm = format!(
            "push_reg rbp; set_frame rbp, 0; .endprolog; test ecx, ecx; jz a; push rax; a:; nop;
            {second_test}; jz b; pop rax; b:; nop; pop rbp; ret"
        );
        function("f", &asm, "")
    };
    assert!(not_proved(&[&f("test ecx, ecx")])[0].contains("no single path"));
    assert_eq!(run("x64", &[&f("test edx, edx")]).status, 1);
}

#[test]
fn a_variable_allocation_may_be_released_by_the_same_size() {
    let f = |size: &str| {
        let asm = format!(
            "push_reg rbp; set_frame rbp, 0; .endprolog; shl rcx, 4; sub rsp, rcx; add rsp, {size}; nop; pop rbp; ret"
        );
        function("f", &asm, "")
    };
    assert_eq!(not_proved(&[&f("rcx")]), [""; 0]);
    assert!(not_proved(&[&f("rdx")])[0].contains("no single path"));
    assert_eq!(run("x64", &[&f("16")]).status, 1);
}

#[test]
fn a_context_load_excuses_only_the_registers_that_come_from_that_context() {
    let f = |first: &str| {
        function(
            "f",
            &format!("{first}; mov rsp, [rcx+16]; jmp [rcx+24]"),
            "",
        )
    };
    expect("x64", &[&f("mov rbx, [rcx]")], &["f+0x3 stack-switch"]);
    assert_eq!(run("x64", &[&f("mov rbx, [rdx]")]).status, 1);
    assert_eq!(run("x64", &[&f("mov rbx, [rcx]; xor esi, esi")]).status, 1);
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

#[test]
fn a_table_that_counts_in_vectors_is_judged_at_every_length() {
    let f = |allocation: &str| {
        // One epilog at the end, which shares the prolog's codes.
        let unwind = format!(r#"unwind = "04 00 20 08  {allocation}""#);
        function("f", "sub sp, sp, #16; nop; add sp, sp, #16; ret", &unwind)
    };
    expect("arm64", &[&f("01 e4 e4 e4")], &[]);
    let in_vectors = run("arm64", &[&f("df 01 e4 e4")]);
    assert_eq!(in_vectors.findings()[0], "f+0x4 wrong-registers");
}

#[test]
fn a_fault_on_one_arm_inside_a_loop_has_a_path() {
    let f = |on_one_arm: &str| {
        framed(&format!(
            "again:; nop; nop; nop; nop; nop; nop; nop; nop; test edx, edx; jz over; {on_one_arm};
            over:; dec ecx; jnz again"
        ))
    };
    expect("x64", &[&f("xor esi, esi")], &["f+0x5 unsaved-register"]);
    expect("x64", &[&f("xor ebx, ebx")], &[]);
}

#[test]
fn a_trap_frame_need_not_hold_the_vector_registers() {
    let f = |body: &str| {
        let keys = "unwind = '02 00 00 08  e8 e4 00 00'\ncontract = { frame = 'trap' }";
        function("f", &format!("{body}; brk #1"), keys)
    };
    expect("arm64", &[&f("nop")], &[]);
    assert_eq!(run("arm64", &[&f("mvn v8.8b, v8.8b")]).status, 1);
}
