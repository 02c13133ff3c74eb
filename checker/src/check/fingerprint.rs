//! Tells a function with no name from others, wherever a rebuild puts it.

use std::collections::BTreeSet;

use winunwind_judge::{explain::Disassembler, random::mix};

use super::entries::entry_at;
use crate::binary::Module;

const MOST_BYTES: u32 = 256;

/// A hash of the length of the function's entry, and of the mnemonics and sizes of its first
/// instructions. Operands hold addresses, and so may the data after a jump, so both are left out.
/// Baselines store it, so it must never change.
pub fn fingerprint(module: &Module, start: u32) -> String {
    let entry = entry_at(module, start).filter(|entry| entry.start == start);
    let length = entry.map(|entry| entry.len() as u32);
    let code = start..start.saturating_add(length.unwrap_or(MOST_BYTES).min(MOST_BYTES));
    let image = module.image();
    let lines = Disassembler::without_apx(module.arch)
        .run(image, code, &BTreeSet::new(), &|_| String::new());
    let mut shape = length.unwrap_or(0).to_string();
    for line in lines {
        let Some(text) = line.text else { break };
        shape += &format!(
            " {}:{}",
            text.split(' ').next().unwrap_or_default(),
            line.size
        );
        if ends_straight_run(&text) {
            break;
        }
    }
    let hash = shape
        .bytes()
        .fold(0, |hash, byte| mix(hash ^ u64::from(byte)));
    format!("{hash:016x}")
}

fn ends_straight_run(text: &str) -> bool {
    const ENDS: [&str; 14] = [
        "ret", "retab", "jmp", "int3", "ud2", "b", "b.w", "br", "bx", "brk", "udf", "trap", "tbb",
        "tbh",
    ];
    text.contains("pc}")
        || text
            .split(' ')
            .any(|word| word == "pc," || ENDS.contains(&word))
}
