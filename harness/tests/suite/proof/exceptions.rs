//! Code that only a handler's table leads to. It starts from a state that its parent reached, so a
//! pad that takes the frame for another than it is goes wrong.

use super::{X64_EPILOG, data, expect, function, words};

const TABLES: u32 = 0x4000;
/// Where `f` goes on after an exception.
const PAD: u32 = 0x1011;
const FUNCLET: u32 = 0x2000;

/// `f` calls at offset 5, and has `pad` after its return.
fn parent(handler_data: &str, pad: &str) -> String {
    let asm = format!("push rbx; sub rsp, 32; call callee; nop; {X64_EPILOG}; {pad}");
    let record = format!(
        "19 05 02 00  05 32 01 30  {}{handler_data}",
        words(&[0x80000])
    );
    function("f", &asm, &format!("rva = 0x1000\nunwind = \"{record}\""))
}

fn funclet(body: &str) -> String {
    let asm = format!(
        "push_reg rbp; alloc_stack(32); .endprolog; mov rbp, rdx; {body}; add rsp, 32; pop rbp; ret"
    );
    function(
        "funclet",
        &asm,
        &format!("rva = {FUNCLET}\nrole = \"fragment\""),
    )
}

/// The pad is reached, and with the parent's frame.
#[track_caller]
fn expect_pad(handler_data: &str, rest: &[&str]) {
    let case = |pad, findings| {
        expect(
            "x64",
            &[&parent(handler_data, pad), &rest.concat()],
            findings,
        )
    };
    case(X64_EPILOG, &[]);
    case("add rsp, 24; pop rbx; ret", &["f+0x11 wrong-registers"]);
}

#[test]
fn a_scope_table_names_a_filter_and_a_landing_pad() {
    let scopes = words(&[1, 0x1005, 0x100b, FUNCLET, PAD]);
    expect_pad(&scopes, &[&funclet("mov eax, 1")]);
    let parts = [parent(&scopes, X64_EPILOG), funclet("xor esi, esi")];
    expect("x64", &[&parts.concat()], &["funclet+0xa unsaved-register"]);
}

#[test]
fn a_call_site_table_names_a_landing_pad() {
    expect_pad("ff ff 01 04  05 05 11 00", &[]);
}

#[test]
fn a_catch_funclet_returns_its_continuation() {
    let (tries, catches, states) = (TABLES + 28, TABLES + 48, TABLES + 68);
    let tables = [
        words(&[0x1993_0522, 0, 0, 1, tries, 2, states]),
        words(&[0, 0, 1, 1, catches]),
        words(&[0x40, 0, 0, FUNCLET, 0]),
        words(&[0x1005, 0, 0x100b, u32::MAX]),
    ];
    let catch = funclet("lea rax, [rip-0xffe]");
    expect_pad(
        &words(&[TABLES]),
        &[&catch, &data(TABLES, &tables.concat())],
    );
}

#[test]
fn a_compressed_table_names_the_continuation() {
    let (tries, catches, states) = (TABLES + 9, TABLES + 17, TABLES + 24);
    let tables = [
        format!("10 {}", words(&[tries, states])),
        format!("02 00 00 02 {}", words(&[catches])),
        format!("02 10 {} 22 ", words(&[FUNCLET])),
        "04 0a 02 0c 00".to_owned(),
    ];
    let catch = funclet("xor eax, eax");
    expect_pad(
        &words(&[TABLES]),
        &[&catch, &data(TABLES, &tables.concat())],
    );
}
