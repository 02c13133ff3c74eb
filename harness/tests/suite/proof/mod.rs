//! The proof, on small cases with no paths.

mod exceptions;
mod helpers;
mod kinds;
mod position;
mod reach;
mod scrambled;
mod states;

use crate::support_check::{Checked, check};

/// `push rbx; sub rsp, 32`, in 5 bytes.
const X64_PROLOG: &str = "push_reg rbx; alloc_stack(32); .endprolog";
/// In 6 bytes.
const X64_EPILOG: &str = "add rsp, 32; pop rbx; ret";

/// A function of a case. The instructions of `asm` are separated by semicolons.
fn function(name: &str, asm: &str, keys: &str) -> String {
    let lines: Vec<&str> = asm.split(';').map(str::trim).collect();
    let asm = lines.join("\n");
    format!("[[function]]\nname = \"{name}\"\nasm = \"\"\"\n{asm}\n\"\"\"\n{keys}\n")
}

/// The x64 function `f` at RVA 0x1000, with `body` between the usual prolog and epilog.
fn framed(body: &str) -> String {
    let asm = format!("{X64_PROLOG}; {body}; {X64_EPILOG}");
    function("f", &asm, "rva = 0x1000")
}

fn words(words: &[u32]) -> String {
    let bytes = words.iter().flat_map(|word| word.to_le_bytes());
    bytes.map(|byte| format!("{byte:02x} ")).collect()
}

fn data(rva: u32, hex: &str) -> String {
    format!("[[data]]\nrva = {rva}\nhex = \"{hex}\"\n")
}

/// Checks the case that `parts` make, with a function `callee` added.
fn run(arch: &str, parts: &[&str]) -> Checked {
    let callee = function(
        "callee",
        if arch == "arm" { "bx lr" } else { "ret" },
        "rva = 0x80000",
    );
    let folder = tempfile::tempdir().unwrap();
    let text = format!("arch = \"{arch}\"\n{}{callee}", parts.concat());
    std::fs::write(folder.path().join("case.toml"), text).unwrap();
    let checked = check(folder.path(), &["case.toml"]);
    assert!(checked.status < 2, "{}", checked.stderr);
    checked
}

/// Every instruction is judged, and these are all the findings.
#[track_caller]
fn expect(arch: &str, parts: &[&str], findings: &[&str]) -> Checked {
    let checked = run(arch, parts);
    assert_eq!(checked.findings(), findings);
    assert_eq!(
        checked.report.totals.unchecked, 0,
        "instructions were left out"
    );
    checked
}
