//! A fault is found wherever it hides. The one that is planted is mostly a write to an unsaved
//! register, which goes wrong at the next boundary.

use super::{X64_EPILOG, X64_PROLOG, data, expect, framed, function, run, words};

#[test]
fn a_branch_is_taken_although_it_never_could_be() {
    let f = framed("xor eax, eax; jz over; xor esi, esi; over:");
    let checked = expect("x64", &[&f], &["f+0xb unsaved-register"]);
    assert_eq!(checked.report.findings[0].registers, ["rsi"]);
}

#[test]
fn a_conditional_move_goes_both_ways() {
    let f = framed("xor eax, eax; cmovnz rsi, rax");
    expect("x64", &[&f], &["f+0xb unsaved-register"]);
    let f = function("f", "cmp x0, x0; csel x19, x19, x1, eq; ret", "");
    expect("arm64", &[&f], &["f+0x8 unsaved-register"]);
    let f = function(
        "f",
        "cmp r0, r0; ite eq; moveq r1, #1; movne r4, #1; bx lr",
        "",
    );
    expect("arm", &[&f], &["f+0x8 unsaved-register"]);
}

#[test]
fn a_join_is_walked_again_with_another_sp() {
    let f = framed("jz uneven; join:; nop; jmp done; uneven:; push rax; jmp join; done:");
    let checked = run("x64", &[&f]);
    assert_eq!(checked.findings(), ["f+0x7 wrong-registers"]);
}

#[test]
fn a_join_is_walked_again_with_another_register_changed() {
    // The epilog throws rbx away, which only the later path shows.
    let asm = "push_reg rbx; .endprolog; jz change; join:; nop; pop rcx; ret;
        change:; xor ebx, ebx; jmp join";
    expect(
        "x64",
        &[&function("f", asm, "")],
        &["f+0x4 wrong-registers"],
    );
}

#[test]
fn an_unbounded_table_ends_where_the_next_one_starts() {
    // The second table's row would lead into the middle of an instruction.
    let f = framed(
        "lea rdx, [rip+0x1ff4]; movsxd rax, dword ptr [rdx+rcx*4]; add rax, rdx; jmp rax;
         mov eax, 0x5050f631; xor edi, edi; lea rdx, [rip+0x1fe5]",
    );
    let rows = [0x1015, 0x101a, 0x1016].map(|rva: u32| rva.wrapping_sub(0x3000));
    let checked = expect(
        "x64",
        &[&f, &data(0x3000, &words(&rows))],
        &["f+0x1c unsaved-register"],
    );
    assert_eq!(checked.report.findings[0].registers, ["rdi"]);
}

#[test]
fn a_table_in_the_code_is_data_and_is_bounded_through_a_copy() {
    let asm = "sub w8, w0, #5; cmp w8, #1; b.hi done; sub w10, w0, #5;
        adr x9, table; ldrsb x8, [x9, w10, uxtw]; add x8, x9, x8, lsl #2; br x8;
        ret; mov x19, #0; done:; ret; table:; .byte 0xfd, 0xfe, 0xf5, 0xf5";
    let checked = run("arm64", &[&function("f", asm, "packed = 0x00000031")]);
    assert_eq!(checked.findings(), ["f+0x28 unsaved-register"]);
    let bytes = checked.report.rows[0].bytes.as_ref().unwrap();
    assert_eq!(
        (bytes.judged, bytes.data.total(), bytes.not_reached.total()),
        (48, 2, 2)
    );
}

#[test]
fn a_bit_field_bounds_a_table() {
    let findings = |index: &str| {
        let asm = format!(
            "{index}; adr x9, table; ldrsb x8, [x9, w10, uxtw]; add x8, x9, x8, lsl #2; br x8;
            ret; mov x19, #0; ret; table:; .byte 0xfd, 0xfd, 0xfe, 0xfe"
        );
        run("arm64", &[&function("f", &asm, "packed = 0x00000021")]).findings()
    };
    for (two_rows, four_rows) in [
        ("ubfx w10, w0, #2, #1", "ubfx w10, w0, #2, #2"),
        ("lsr w10, w0, #31", "lsr w10, w0, #30"),
    ] {
        assert_eq!(findings(two_rows), [""; 0]);
        assert_eq!(findings(four_rows), ["f+0x1c unsaved-register"]);
    }
}

#[test]
fn an_unbounded_table_ends_at_a_row_that_leads_to_a_literal() {
    let status = |after_entry: &str| {
        let asm = format!(
            "sub sp, sp, #16; adr x9, table; ldrsb x8, [x9, w0, uxtw]; add x8, x9, x8, lsl #2; br x8;
            add sp, sp, #16; ret; {after_entry}; table:; .byte 0xfc, 0xfe, 0xfc, 0xfc"
        );
        run("arm64", &[&function("f", &asm, "packed = 0x0080001d")]).status
    };
    assert_eq!(status(".word 11; .word 5"), 0);
    assert_eq!(status("add sp, sp, #16; ret"), 1);
}

#[test]
fn data_that_reads_as_a_call_makes_no_function() {
    // The last five bytes read as a call of the function's own `pop`.
    let status = |first: &str| {
        let asm =
            format!("{X64_PROLOG}; {first}; {X64_EPILOG}; .byte 0xe8, 0xf9, 0xff, 0xff, 0xff");
        run("x64", &[&function("f", &asm, "rva = 0x1000")]).status
    };
    assert_eq!(status("mov eax, [rip+6]"), 0);
    assert_eq!(status(".byte 0x74, 6"), 1);
}

#[test]
fn a_table_may_have_a_row_before_the_address_that_names_it() {
    // As MSVC visits a `std::variant`: row -1 is for one that has no value.
    let f = |valueless: &str| {
        let asm = format!(
            "{X64_PROLOG}; lea rdx, [rip-0x100c]; movsx rax, cl; mov eax, [rdx+rax*4+0x1029];
            add rax, rdx; jmp rax; {X64_EPILOG}; {valueless}; int3; .byte 0x22, 0x10, 0, 0, 0x1c, 0x10, 0, 0"
        );
        run("x64", &[&function("f", &asm, "rva = 0x1000")])
    };
    let right = f("xor eax, eax").report;
    assert_eq!(right.rows[0].bytes.as_ref().unwrap().data.total(), 8);
    assert_eq!((right.findings.len(), right.not_proved.len()), (0, 0));
    assert_eq!(f("xor esi, esi").findings(), ["f+0x24 unsaved-register"]);
}

#[test]
fn an_unbounded_table_ends_at_the_next_entry() {
    // The next function's first byte, 0xfe, would lead to the `mov`.
    let findings = |last_row: &str| {
        let asm = format!(
            "adr x9, table; ldrsb x8, [x9, w0, uxtw]; add x8, x9, x8, lsl #2; br x8;
            ret; mov x19, #0; ret; table:; .byte 0xfd, 0xfd, 0xfd, {last_row}"
        );
        let f = function("f", &asm, "rva = 0x1000\npacked = 0x0000001d");
        let next = function(
            "next",
            "mov x30, x30; ret",
            "rva = 0x1020\npacked = 0x00000009",
        );
        run("arm64", &[&f, &next]).findings()
    };
    assert_eq!(findings("0xfd"), [""; 0]);
    assert_eq!(findings("0xfe"), ["f+0x18 unsaved-register"]);
}

#[test]
fn a_bound_outlives_the_copy_that_was_compared() {
    let findings = |limit: u8| {
        let asm = format!(
            "sub w8, w0, #5; cmp w8, #{limit}; mov x8, x1; b.hi done; sub w10, w0, #5;
            adr x9, table; ldrsb x8, [x9, w10, uxtw]; add x8, x9, x8, lsl #2; br x8;
            ret; mov x19, #0; done:; ret; table:; .byte 0xfd, 0xfd, 0xfe, 0xfe"
        );
        run("arm64", &[&function("f", &asm, "packed = 0x00000031")]).findings()
    };
    assert_eq!(findings(1), [""; 0]);
    assert_eq!(findings(2), ["f+0x2c unsaved-register"]);
}

#[test]
fn a_call_does_not_return_into_a_literal() {
    let not_proved = |first: &str| {
        let asm = format!(
            "str x30, [sp, #-16]!; {first}; bl callee; literal:; .word 0xffffffff; .word 0xffffffff"
        );
        let checked = run(
            "arm64",
            &[&function("f", &asm, "unwind = \"05 00 00 08 d5 61 e4 e3\"")],
        );
        checked.report.not_proved.len()
    };
    assert_eq!((not_proved("ldr x0, literal"), not_proved("nop")), (0, 1));
}

#[test]
fn dead_code_after_a_call_does_not_run_into_data() {
    // The data reads as `xor esi, esi; int3; int3`.
    let findings = |first: &str| {
        let asm = format!(
            "{X64_PROLOG}; {first}; call callee; mov eax, ecx; .byte 0x31, 0xf6, 0xcc, 0xcc"
        );
        run("x64", &[&function("f", &asm, "rva = 0x1000")]).findings()
    };
    assert_eq!(findings("mov eax, [rip+7]"), [""; 0]);
    assert_eq!(findings("nop"), ["f+0xf unsaved-register"]);
}

#[test]
fn a_thumb_table_branch_is_followed() {
    let asm = "tbb [pc, r0]; .byte 1, 2; bx lr; movs r4, #0; bx lr";
    expect(
        "arm",
        &[&function("f", asm, "")],
        &["f+0xa unsaved-register"],
    );
}

#[test]
fn a_chained_fragment_is_entered_with_its_parents_frame() {
    let f = function(
        "f",
        &format!("{X64_PROLOG}; jz cold; {X64_EPILOG}"),
        "rva = 0x1000\nunwind_rva = 0x3000",
    );
    let chain = words(&[0x21, 0x1000, 0x1011, 0x3000]);
    let keys = format!("rva = 0x2000\nrole = \"fragment\"\nunwind = \"{chain}\"");
    let cold = |body| function("cold", &format!("{body}; {X64_EPILOG}"), &keys);
    expect("x64", &[&f, &cold("xor ebx, ebx")], &[]);
    expect(
        "x64",
        &[&f, &cold("xor esi, esi")],
        &["cold+0x2 unsaved-register"],
    );
}

#[test]
fn code_past_the_end_of_its_entry_is_followed() {
    let f = function(
        "f",
        &format!("{X64_PROLOG}; call callee; nop; xor ebx, ebx"),
        "rva = 0x1000",
    );
    let rest = function("rest", X64_EPILOG, "rva = 0x100d\nrole = \"fragment\"");
    expect("x64", &[&f, &rest], &["f+0xd missing-entry"]);
}

#[test]
fn a_call_target_with_no_entry_or_symbol_is_checked() {
    let holder = function("holder", "ret; push rbx; pop rbx; ret", "rva = 0x2000");
    let checked = run("x64", &[&framed("call 0x2001"), &holder]);
    assert_eq!(checked.findings(), ["0x2001+0x1 missing-entry"]);
}

#[test]
fn what_unicorn_lacks_still_writes_its_registers() {
    // vpxord xmm7, xmm16, xmm17
    for instruction in [
        "vaddps ymm7, ymm0, ymm1",
        ".byte 0x62, 0xb1, 0x7d, 0x00, 0xef, 0xf9",
    ] {
        let checked = run("x64", &[&framed(instruction)]);
        assert_eq!(checked.report.findings[0].registers, ["xmm7"]);
    }
    let asm = "alloc_stack(24); vmovaps [rsp], xmm6; .savexmm128 xmm6, 0; .endprolog;
        vaddps ymm6, ymm0, ymm1; vmovaps xmm6, [rsp]; vzeroupper; add rsp, 24; ret";
    expect("x64", &[&function("f", asm, "")], &[]);
}

#[test]
fn code_after_a_breakpoint_is_run_and_code_after_a_trap_is_counted() {
    expect(
        "x64",
        &[&framed("int3; xor esi, esi")],
        &["f+0x8 unsaved-register"],
    );
    let checked = run("x64", &[&framed("ud2; xor esi, esi")]);
    assert_eq!(
        (checked.findings().len(), checked.report.totals.unchecked),
        (0, 4)
    );
}

#[test]
fn ten_thousand_branches_are_walked_in_linear_time() {
    // jz +2; xor ebx, ebx
    let hex = format!("53 {} 31 f6 5b c3", "74 02 31 db ".repeat(10_000));
    let f = format!(
        "[[function]]\nname = \"f\"\nhex = \"{hex}\"\nunwind = \"01 01 01 00 01 30 00 00\"\n"
    );
    let checked = expect("x64", &[&f], &["f+0x9c43 unsaved-register"]);
    assert_eq!(checked.report.totals.boundaries, 20_005);
}

#[test]
fn the_middle_of_an_instruction_is_not_taken_for_a_start() {
    // From 0x2000 on, `or eax, 1; ret; int3` reads as `enter`.
    let leaf = function("leaf", "or eax, 1; ret; int3", "rva = 0x1fff");
    let next = function(
        "next",
        &format!("{X64_PROLOG}; {X64_EPILOG}"),
        "rva = 0x2004",
    );
    let checked = run("x64", &[&framed("nop"), &leaf, &next]);
    assert!(checked.findings().is_empty(), "{:?}", checked.findings());
}

#[test]
fn a_comparison_that_other_paths_pass_by_does_not_bound_a_table() {
    let f = framed(
        "cmp ecx, 1; jbe guard; nop; guard:; cmp ecx, 2; ja done; lea rdx, [rip+0x1fe9];
         movsxd rax, dword ptr [rdx+rcx*4]; add rax, rdx; jmp rax; xor edi, edi; done:",
    );
    let rows = [0x1022, 0x1022, 0x1020].map(|rva: u32| rva.wrapping_sub(0x3000));
    let table = data(0x3000, &words(&rows));
    expect("x64", &[&f, &table], &["f+0x22 unsaved-register"]);
}

#[test]
fn a_function_under_anothers_entry_is_found_but_a_label_is_not_taken_for_one() {
    let f = |rest: &str| {
        let asm = format!("{X64_PROLOG}; lea rax, [rip+7]; {X64_EPILOG}; int3; {rest}");
        run("x64", &[&function("f", &asm, "rva = 0x1000")])
    };
    assert_eq!(f("xor eax, eax; ret").status, 1);
    let label = f(X64_EPILOG);
    assert_eq!((label.status, label.report.totals.unchecked), (0, 3));
}

#[test]
fn a_routine_that_calls_its_own_with_no_frame_is_found() {
    let holder = "ret; push rbx; call own; pop rbx; call own; ret; own:; ret";
    let holder = function("holder", holder, "rva = 0x2000");
    let checked = run("x64", &[&framed("lea rax, [rip+0xff5]"), &holder]);
    assert_eq!(checked.findings(), ["0x2001+0x1 missing-entry"]);
}

#[test]
fn a_branch_that_skips_the_prolog_is_the_culprit() {
    let asm = format!("jz stub; {X64_PROLOG}; {X64_EPILOG}; stub:; nop; ret");
    let checked = run("x64", &[&function("f", &asm, "rva = 0x1000")]);
    let finding = &checked.report.findings[0];
    assert_eq!(
        finding.group,
        "A branch leads into the body without its frame"
    );
    assert!(finding.message.starts_with("`je "), "{}", finding.message);
}
