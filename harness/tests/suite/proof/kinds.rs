//! Each kind of finding, once for each cause.

use super::{X64_PROLOG, expect, framed, function};

#[test]
fn a_wrong_slot_is_one_finding_with_the_truth_beside_the_claim() {
    let asm = "alloc_stack(56); mov [rsp+40], rbx; .savereg rbx, 32; .endprolog;
        mov ebx, 1; jz skip; call callee; skip:; mov rbx, [rsp+40]; add rsp, 56; ret";
    let checked = expect(
        "x64",
        &[&function("f", asm, "")],
        &["f+0x9 wrong-registers"],
    );
    let finding = &checked.report.findings[0];
    assert_eq!(
        (finding.boundaries, finding.registers.join(",")),
        (4, "rbx".into())
    );
    assert!(
        finding.message.contains("[rsp+0x20]"),
        "{}",
        finding.message
    );
}

#[test]
fn an_unsaved_register_is_a_cause_of_its_own() {
    let asm = "push rbx; .pushreg rsi; .endprolog; xor r12d, r12d; pop rbx; ret";
    let findings = ["f+0x1 wrong-registers", "f+0x4 unsaved-register"];
    expect("x64", &[&function("f", asm, "")], &findings);
}

#[test]
fn all_that_is_wrong_without_an_entry_is_one_finding() {
    let asm = "xor esi, esi; push rbx; xor ebx, ebx; pop rbx; ret";
    expect("x64", &[&function("f", asm, "")], &["f+0x2 missing-entry"]);
}

#[test]
fn a_call_with_lr_unsaved_is_wrong_even_if_nothing_follows_it() {
    let f = function("f", "nop; bl callee", "packed = 0x00000009");
    expect("arm64", &[&f], &["f+0x8 wrong-registers"]);
}

#[test]
fn an_x64_call_may_not_end_its_entry() {
    let ending = |rest| function("f", &format!("{X64_PROLOG}; call callee; {rest}"), "");
    expect("x64", &[&ending("")], &["f+0xa missing-entry"]);
    expect("x64", &[&ending("int3")], &[]);
}

#[test]
fn an_instruction_inside_an_epilog_hides_it() {
    let asm = format!("{X64_PROLOG}; add rsp, 32; pop rbx; vzeroupper; ret");
    expect(
        "x64",
        &[&function("f", &asm, "")],
        &["f+0x9 unrecognised-epilog"],
    );
}

#[test]
fn an_epilog_described_at_the_wrong_place_is_one_finding() {
    let asm = "stp x19, x20, [sp, #-16]!; cbz x0, last;
        ldp x19, x20, [sp], #16; ret; last:; mov x0, #1; brk #1";
    // One epilog, said to end the function.
    let f = function("f", asm, r#"unwind = "06 00 20 08  22 e4 00 00""#);
    expect("arm64", &[&f], &["f+0xc unrecognised-epilog"]);
}

#[test]
fn a_slot_below_sp_is_stale_although_it_holds_the_value() {
    let asm = "push_reg rbp; alloc_stack(16); set_frame rbp, 0; save_reg rbx, 0; .endprolog;
        add rsp, 16; nop; pop rbp; ret";
    let checked = super::run("x64", &[&function("f", asm, "")]);
    assert_eq!(checked.report.findings.len(), 1);
    assert!(checked.findings()[0].ends_with("stale-read"));
}

#[test]
fn a_function_with_a_handler_and_no_codes_gets_a_warning() {
    let f = function(
        "f",
        "push rbx; xor ebx, ebx; pop rbx; nop; ret",
        r#"unwind = "09 00 00 00  00 00 08 00""#,
    );
    assert_eq!(expect("x64", &[&f], &["f+0x1 handler-unwinds"]).status, 0);
}

#[test]
fn loading_another_context_is_one_warning() {
    let asm = "mov rbx, [rcx]; mov rbp, [rcx+8]; mov rsp, [rcx+16]; jmp [rcx+24]";
    let checked = expect("x64", &[&function("f", asm, "")], &["f+0x7 stack-switch"]);
    assert_eq!(checked.status, 0);
}

#[test]
fn a_switch_of_stacks_does_not_excuse_what_was_wrong_before() {
    let asm = "push rbx; mov rsp, rcx; pop rbx; ret";
    let findings = ["f+0x1 missing-entry", "f+0x1 stack-switch"];
    expect("x64", &[&function("f", asm, "")], &findings);
}

#[test]
fn a_misaligned_call_gets_a_warning() {
    let asm = "alloc_stack(32); .endprolog; call callee; add rsp, 32; ret";
    expect(
        "x64",
        &[&function("f", asm, "")],
        &["f+0x4 misaligned-call"],
    );
    expect("x64", &[&framed("call callee")], &[]);
}

#[test]
fn a_frame_of_a_page_needs_a_probe() {
    let frame = |size: u32, then: &str| {
        let asm = format!(
            "push_reg rbx; alloc_stack({size}); .endprolog; {then}; add rsp, {size}; pop rbx; ret"
        );
        function("f", &asm, "")
    };
    expect("x64", &[&frame(4096, "nop")], &["f+0x1 missing-probe"]);
    expect("x64", &[&frame(4096, "test [rsp], eax")], &[]);
    expect("x64", &[&frame(4080, "nop")], &[]);
}

#[test]
fn an_interrupt_handler_starts_on_a_machine_frame() {
    let handler = |frame| {
        let asm = format!("{frame}; {X64_PROLOG}; nop; ud2");
        function("f", &asm, r#"contract = { frame = "machine" }"#)
    };
    expect("x64", &[&handler(".pushframe")], &[]);
    expect(
        "x64",
        &[&handler(".pushframe code")],
        &["f+0x0 wrong-registers"],
    );
}

#[test]
fn an_unrecognised_epilog_names_the_instruction_that_spoils_it() {
    for (ending, named) in [
        ("vzeroupper; ret", "`vzeroupper` stands inside"),
        ("jmp rax", "lacks the prefix REX.W"),
    ] {
        let asm = format!("{X64_PROLOG}; add rsp, 32; pop rbx; {ending}");
        let checked = expect(
            "x64",
            &[&function("f", &asm, "")],
            &["f+0x9 unrecognised-epilog"],
        );
        let message = &checked.report.findings[0].message;
        assert!(message.contains(named), "{message}");
    }
}
