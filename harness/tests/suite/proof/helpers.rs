//! Callees with conventions of their own. A case's functions are all public, so a local one is
//! written as the rest of `holder`, after a return.

use super::{expect, framed, function, run};

#[test]
fn a_probe_is_known_by_its_name_or_its_code_and_not_by_the_allocation_after_it() {
    let f = |probe: &str| {
        let asm = format!(
            "push_reg rbx; mov eax, 0x2000; call {probe}; sub rsp, rax; .allocstack 0x2000;
            .endprolog; xor ebx, ebx; add rsp, 0x2000; pop rbx; ret"
        );
        function("f", &asm, "")
    };
    expect(
        "x64",
        &[&f("__chkstk"), &function("__chkstk", "ret", "")],
        &[],
    );
    let touches_pages = "mov r10, rsp; sub r10, rax; mov r11, rsp;
        again:; sub r11, 0x1000; test [r11], eax; cmp r11, r10; ja again; ret";
    expect("x64", &[&f("g"), &function("g", touches_pages, "")], &[]);
    expect("x64", &[&f("callee")], &["f+0xe wrong-registers"]);
    let asm = "push {r4, lr}; movw r4, #0x800; bl __chkstk; sub.w sp, sp, r4; nop; udf #0xfe";
    let unwind = r#"unwind = "09 00 00 20  f9 08 00 fc fc d4 ff 00""#;
    let probe = function("__chkstk", "lsls r4, r4, #2; bx lr", "");
    expect("arm", &[&function("f", asm, unwind), &probe], &[]);
}

#[test]
fn a_local_helper_may_change_what_its_callers_have_saved() {
    let holder = |change| function("holder", &format!("ret; {change}; ret"), "rva = 0x2000");
    let f = framed("call 0x2001");
    expect("x64", &[&f, &holder("xor ebx, ebx")], &[]);
    let findings = ["0x2001+0x2 unsaved-register"];
    expect("x64", &[&f, &holder("xor esi, esi")], &findings);
}

#[test]
fn a_callers_save_for_a_helper_must_be_described() {
    let holder = function("holder", "ret; xor ebx, ebx; ret", "rva = 0x2000");
    let asm = "push rbx; .allocstack 8; .endprolog; call 0x2001; nop; pop rbx; ret";
    expect(
        "x64",
        &[&function("f", asm, ""), &holder],
        &["f+0x6 wrong-registers"],
    );
}

/// A caller of ARM64's cookie routines, whose codes count each call as 16 bytes.
fn with_cookie(push_codes: &str) -> [String; 3] {
    let asm = "stp x29, x30, [sp, #-16]!; mov x29, sp; bl __security_push_cookie; nop;
        bl __security_pop_cookie; ldp x29, x30, [sp], #16; ret";
    let push = "sub sp, sp, #16; str x17, [sp, #8]; ret";
    let pop = "ldr x16, [sp, #8]; add sp, sp, #16; ret";
    [
        function(
            "f",
            asm,
            r#"unwind = "07 00 20 11  01 e3 81 e4  01 81 e4 00""#,
        ),
        function(
            "__security_push_cookie",
            push,
            &format!("unwind = \"{push_codes}\""),
        ),
        function(
            "__security_pop_cookie",
            pop,
            r#"unwind = "03 00 60 08  e4 01 ec e4""#,
        ),
    ]
}

#[test]
fn a_helper_that_moves_sp_is_judged_through_its_caller() {
    let right = with_cookie("03 00 00 08  01 e4 00 00");
    let checked = expect("arm64", &right.each_ref().map(String::as_str), &[]);
    assert_eq!(checked.report.totals.boundaries, 14);
    let moved = checked
        .report
        .contracts
        .iter()
        .find(|it| it.0.contains("moves SP"));
    assert_eq!(moved.map(|it| it.1), Some(2));
    // As Microsoft ships it: an epilog on the `ret` that undoes nothing.
    let shipped = with_cookie("03 00 60 08  01 e4 00 00");
    let checked = run("arm64", &shipped.each_ref().map(String::as_str));
    assert_eq!(
        checked.findings(),
        ["__security_push_cookie+0x8 wrong-registers"]
    );
}

#[test]
fn a_first_caller_with_a_frame_pointer_hides_no_fault_of_the_helper() {
    let [plain, push, pop] = with_cookie("03 00 60 08  01 e4 00 00");
    let framed = plain
        .replace("\"f\"", "\"g\"")
        .replace("01 e3 81", "01 e1 81");
    let plain = plain.replace("mov x29, sp", "nop");
    let checked = run("arm64", &[&framed, &plain, &push, &pop]);
    assert_eq!(
        checked.findings(),
        ["__security_push_cookie+0x8 wrong-registers"]
    );
}

#[test]
fn a_frame_pointer_in_a_callers_body_hides_no_fault_that_its_epilog_meets() {
    let findings = |pop_codes: &str| {
        let [_, push, pop] = with_cookie("03 00 00 08  01 e4 00 00");
        let asm = "stp x29, x30, [sp, #-16]!; mov x29, sp; bl __security_push_cookie;
            bl __security_pop_cookie; bl __security_push_cookie; nop;
            bl __security_pop_cookie; ldp x29, x30, [sp], #16; ret";
        let f = function(
            "f",
            asm,
            r#"unwind = "09 00 20 11  01 e1 81 e4  01 81 e4 00""#,
        );
        run("arm64", &[&f, &push, &pop.replace("e4 01 ec", pop_codes)]).findings()
    };
    assert_eq!(findings("e4 01 ec"), [""; 0]);
    assert!(findings("e4 00 ec")[0].starts_with("__security_pop_cookie+0x4"));
}

#[test]
fn a_caller_with_no_home_area_needs_a_callee_that_uses_none() {
    let f = function(
        "f",
        "alloc_stack(8); .endprolog; call g; nop; add rsp, 8; ret",
        "",
    );
    expect("x64", &[&f, &function("g", "mov [rcx], rdx; ret", "")], &[]);
    let homes = function("g", "mov [rsp+16], rdx; ret", "");
    expect("x64", &[&f, &homes], &["f+0x9 wrong-registers"]);
}

#[test]
fn what_a_private_helper_restores_its_caller_keeps() {
    let holder = function(
        "holder",
        "ret; push rsi; mov rsi, rbx; pop rsi; xor ebx, ebx; ret",
        "rva = 0x2000",
    );
    let f = framed("mov [rsp+48], rsi; call 0x2001; nop");
    expect("x64", &[&f, &holder], &["0x2001+0x1 missing-entry"]);
}

#[test]
fn vzeroupper_makes_no_function_a_helper() {
    let holder = function("holder", "ret; vzeroupper; ret", "rva = 0x2000");
    let checked = expect("x64", &[&framed("call 0x2001"), &holder], &[]);
    assert!(checked.report.contracts.is_empty());
}

#[test]
fn a_call_that_is_stepped_over_junks_volatile_registers_and_the_stack_below_sp() {
    let in_r10 =
        "alloc_stack(40); set_frame r10, 0; .endprolog; call callee; nop; add rsp, 40; ret";
    let below_sp = "str lr, [sp, #-16]!; stur x19, [sp, #-8]; bl callee; ldur x19, [sp, #-8];
        ldr lr, [sp], #16; ret";
    for (arch, asm, keys, offset) in [
        ("x64", in_r10, "", "f+0xc "),
        ("arm64", below_sp, "packed = 0x00a00019", "f+0x10 "),
    ] {
        let found = run(arch, &[&function("f", asm, keys)]).findings();
        assert!(found[0].starts_with(offset), "{found:?}");
        let call = if arch == "x64" {
            "call callee"
        } else {
            "bl callee"
        };
        expect(
            arch,
            &[&function("f", &asm.replace(call, "nop"), keys)],
            &[],
        );
    }
}

#[test]
fn a_callee_may_pop_its_arguments_if_its_contract_says_so() {
    let asm = "push rbp; .pushreg rbp; set_frame rbp, 0; .endprolog; sub rsp, 48; call g; nop;
        add rsp, 32; pop rbp; ret";
    let (f, unstated) = (function("f", asm, ""), function("g", "ret 16", ""));
    let popping = function("g", "ret 16", "contract = { pops = 16 }");
    // Windows plays this epilog out while the callee runs, with the arguments not yet popped.
    let hasty = function("f", &asm.replace("nop;", ""), "");
    for paths in ["", "[[path]]\n"] {
        let checked = run("x64", &[paths, &f, &popping]);
        assert_eq!((checked.status, checked.report.contracts.total()), (0, 1));
        assert_eq!(run("x64", &[paths, &f, &unstated]).status, 1, "{paths}");
        assert_eq!(run("x64", &[paths, &hasty, &popping]).status, 1, "{paths}");
    }
}
