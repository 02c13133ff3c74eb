use winunwind_model::{Arch, case::Line, hex};

use super::Masm;
use crate::Assembler;

/// The code and the record of `text`, in hex.
fn assemble(text: &str) -> Result<(Vec<u8>, Option<Vec<u8>>), String> {
    let line = |(index, text): (usize, &str)| {
        let mut line = Line::default();
        (line.number, line.text) = (index + 1, text.to_owned());
        line
    };
    let lines: Vec<Line> = text.lines().enumerate().map(line).collect();
    let masm = Masm::parse(&lines).map_err(|error| error.to_string())?;
    let (mut assembler, mut code, mut placed) = (Assembler::new(), Vec::new(), Vec::new());
    for line in masm.lines() {
        let assembled = || assembler.assemble(Arch::X64, &line.text, 0).unwrap();
        let bytes = line.bytes.clone().unwrap_or_else(assembled);
        placed.push((code.len() as u32, bytes.clone()));
        code.extend(bytes);
    }
    let record = masm.record(&placed, &[("OnError".into(), 0x1234)]);
    let record = record.map_err(|error| error.to_string())?;
    Ok((
        code,
        record.map(|it| it.into_iter().flat_map(|part| part.bytes).collect()),
    ))
}

fn bytes(text: &str) -> Vec<u8> {
    hex::decode(text).unwrap()
}

#[test]
fn macros_mean_an_instruction_and_its_pseudo_operation() {
    let macros = "f PROC FRAME:OnError\nrex_push_reg rbp\npush_reg r12\npush_eflags\n\
        alloc_stack(0A0h)\nset_frame rbp, 20h\nsave_reg rsi, 8\nSAVE_XMM128 xmm7, 0x10 ; why\n\
        .endprolog\nf ENDP";
    let plain = "f proc frame : OnError\n.byte 0x48, 0x55\n.PUSHREG RBP\npush r12\n.pushreg r12\n\
        pushfq\n.allocstack 8\nsub rsp, 0xa0\n.allocstack 160\nlea rbp, [rsp+0x20]\n\
        .setframe rbp, 32\nmov [rsp+8], rsi\n.savereg rsi, 8\nmovaps [rsp+0x10], xmm7\n\
        .savexmm128 xmm7, 16\n.end_prolog";
    assert_eq!(assemble(macros), assemble(plain));
    let record = "191b0a25 1b780100 16640100 1103 0c011400 0502 04c0 0250 34120000";
    assert_eq!(assemble(macros).unwrap().1, Some(bytes(record)));
}

#[test]
fn each_operand_gets_its_shortest_code() {
    for (line, codes) in [
        (".pushframe", "000a 0000"),
        (".pushframe code", "001a 0000"),
        (".allocstack 128", "00f2 0000"),
        (".allocstack 7FFF8h", "0001 ffff"),
        (".allocstack 80000h", "0011 0000 0800 0000"),
        (".savereg r15, 80000h", "00f5 0000 0800 0000"),
        (".savexmm128 xmm15, 0FFFF0h", "00f8 ffff"),
        (".savexmm128 xmm15, 100000h", "00f9 0000 1000 0000"),
    ] {
        let record = assemble(&format!("{line}\n.endprolog")).unwrap().1.unwrap();
        assert_eq!(record[4..], bytes(codes), "{line}");
    }
}

#[test]
fn plain_text_has_no_record() {
    assert_eq!(assemble("f PROC\nret\nf ENDP"), Ok((vec![0xC3], None)));
}

#[test]
fn errors_name_the_line() {
    for (text, line, cause) in [
        ("nop\n.pushreg eax", 2, "not a 64-bit integer register"),
        ("\n\n.allocstack 12", 3, "not a multiple of 8"),
        (".pushreg r16", 1, "version 3"),
        ("save_reg r30, 8", 1, "version 3"),
        (".setframe r21, 0", 1, "version 3"),
        (".allocstack 0", 1, "at least 8"),
        (".allocstack 100000000h", 1, "too large"),
        ("alloc_stack(80000000h)", 1, "does not fit"),
        ("alloc_stack(sizeof frame)", 1, "not a number"),
        (".setframe rbp, 256", 1, "the most is 240"),
        (".setframe rax, 0", 1, "rax cannot"),
        (".setframe rbp, 0\n.setframe rbx, 0", 2, "already set"),
        (".savereg rbx", 1, "a register and an offset"),
        (".savexmm128 rbx, 0", 1, "xmm0 to xmm15"),
        ("push_reg rbx\n.pushframe", 2, "must come before"),
        ("push_reg rbx\nret", 1, "no `.endprolog`"),
        (".endprolog\npush_reg rbx", 2, "after `.endprolog`"),
        (".fill 256, 1, 0x90\n.endprolog", 2, "at most 255"),
        (
            "f PROC FRAME:missing\n.endprolog",
            1,
            "`missing` is no function",
        ),
        (".endprolog\ng PROC FRAME", 2, "must come first"),
        ("top: push_reg rbx", 1, "line of its own"),
        ("frame struct", 1, "structures are not read"),
    ] {
        let error = assemble(text).unwrap_err();
        assert!(
            error.contains(&format!("line {line}")) && error.contains(cause),
            "{error}"
        );
    }
}
