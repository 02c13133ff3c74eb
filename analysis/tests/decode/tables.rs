//! Each line of a table is an instruction's bytes, its text, and what the model must say of it.

use winunwind_analysis::decode::{Decoder, Flow, Usage};
use winunwind_model::Arch;

const RVA: u32 = 4096;

fn describe(arch: Arch, bytes: &[u8]) -> String {
    let mut operations = Vec::new();
    let Some(instruction) = Decoder::new(arch).decode(bytes, RVA, &mut operations) else {
        return "unknown".into();
    };
    let mut parts: Vec<String> = operations.iter().map(ToString::to_string).collect();
    if instruction.flow != Flow::Next {
        parts.push(format!("{:?}", instruction.flow));
    }
    if instruction.usage != Usage::Ordinary {
        parts.push(format!("{:?}", instruction.usage));
    }
    if usize::from(instruction.length) != bytes.len() {
        parts.push(format!("{} bytes", instruction.length));
    }
    if parts.is_empty() {
        "nothing".into()
    } else {
        parts.join("; ")
    }
}

fn check(arch: Arch, table: &str) {
    let mut wrong = Vec::new();
    for line in table.lines() {
        let [hex, text, expected] = line.splitn(3, " | ").map(str::trim).collect::<Vec<_>>()[..]
        else {
            panic!("not a row: {line}");
        };
        let digits = (0..hex.len()).step_by(2).map(|at| &hex[at..at + 2]);
        let bytes: Vec<u8> = digits
            .map(|it| u8::from_str_radix(it, 16).unwrap())
            .collect();
        let actual = describe(arch, &bytes);
        if actual != expected {
            wrong.push(format!("{hex} | {text} | {actual}"));
        }
    }
    assert!(
        wrong.is_empty(),
        "the model now says:\n{}",
        wrong.join("\n")
    );
}

#[test]
fn x64_instructions_have_their_operations() {
    check(Arch::X64, include_str!("x64.txt"));
}

#[test]
fn arm64_instructions_have_their_operations() {
    check(Arch::Arm64, include_str!("arm64.txt"));
}

#[test]
fn thumb_instructions_have_their_operations() {
    check(Arch::Arm, include_str!("arm.txt"));
}

#[test]
fn apx_instructions_have_their_operations() {
    check(Arch::X64, include_str!("apx.txt"));
}
