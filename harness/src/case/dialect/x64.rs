//! What MASM, NASM and GNU as write for x64 that Keystone does not read.

use std::collections::BTreeSet;

use super::{Unreadable, pieces};

/// The pseudo-operations and macros that take a size or an offset, which they read as MASM does.
const MASM_WITH_NUMBERS: &[&str] = &[
    ".allocstack",
    ".savereg",
    ".savexmm128",
    ".setframe",
    "alloc_stack",
    "save_reg",
    "save_xmm128",
    "set_frame",
];

const SIZES: &[&str] = &[
    "byte", "word", "dword", "qword", "tbyte", "xmmword", "ymmword", "zmmword",
];

/// Whether `statement` can only be in AT&T syntax.
pub(super) fn is_att(statement: &str) -> bool {
    let mut after_percent = statement.split('%').skip(1);
    after_percent.any(|rest| rest.starts_with(['r', 'e', 'x']))
        || ["retq", "callq", "jmpq"].contains(&statement.split(' ').next().unwrap_or_default())
}

/// The MASM pseudo-operation that means the same as `.seh_NAME`.
pub(super) fn seh_directive(name: &str, operands: &str) -> Result<String, Unreadable> {
    let pseudo_operation = match name {
        "proc" | "endproc" | "startepilogue" | "endepilogue" => return Ok(String::new()),
        "handler" => {
            return match Vec::from_iter(operands.split(',').map(str::trim))[..] {
                [handler, "@unwind", "@except"] | [handler, "@except", "@unwind"] => {
                    Ok(format!("_ PROC FRAME:{handler}"))
                }
                _ => Err(Unreadable::UnwindDirective),
            };
        }
        "pushreg" => ".pushreg",
        "stackalloc" => ".allocstack",
        "setframe" => ".setframe",
        "savereg" => ".savereg",
        "savexmm" => ".savexmm128",
        "pushframe" => ".pushframe",
        "endprologue" => ".endprolog",
        _ => return Err(Unreadable::UnwindDirective),
    };
    let operands = operands.replace(['%', '@'], "");
    let in_hex = |piece: &str| match with_leading_zero(piece).map(|it| u64::from_str_radix(it, 8)) {
        Some(Ok(octal)) => format!("{octal:#x}"),
        _ => piece.to_owned(),
    };
    let operands: String = pieces(&operands).map(in_hex).collect();
    Ok(instruction(&format!("{pseudo_operation} {operands}")))
}

/// The digits of a number such as `040`, which is octal to GNU as and decimal to MASM.
fn with_leading_zero(piece: &str) -> Option<&str> {
    let digits = piece.trim_start_matches('$');
    (digits.starts_with('0') && digits.parse().is_ok_and(|it: u64| it > 7)).then_some(digits)
}

/// The index of a statement with a number that is read as octal, though a pseudo-operation shows
/// that decimal was meant, and that number.
pub(super) fn misread_as_octal<'a>(statements: &[&'a str]) -> Option<(usize, &'a str)> {
    let is_masm = |statement: &str| {
        let word = pieces(statement.trim_start()).next().unwrap_or_default();
        MASM_WITH_NUMBERS.contains(&&*word.to_ascii_lowercase())
    };
    let value = |piece: &str| {
        let piece = piece.to_ascii_lowercase();
        match piece.strip_prefix("0x").or(piece.strip_suffix('h')) {
            Some(digits) => u64::from_str_radix(digits, 16).ok(),
            None => piece.parse().ok(),
        }
    };
    let masm = statements.iter().filter(|it| is_masm(it));
    let stated: BTreeSet<u64> = masm.flat_map(|it| pieces(it)).filter_map(value).collect();
    let is_stated = |digits: &&str| value(digits).is_some_and(|it| stated.contains(&it));
    let mut instructions = statements.iter().enumerate().filter(|it| !is_masm(it.1));
    instructions.find_map(|(at, &statement)| {
        let mut numbers = pieces(statement).filter_map(with_leading_zero);
        Some((at, numbers.find(is_stated)?))
    })
}

pub(super) fn instruction(statement: &str) -> String {
    let pieces = Vec::from_iter(pieces(statement));
    let lower = |at: usize| {
        pieces
            .get(at)
            .copied()
            .unwrap_or_default()
            .to_ascii_lowercase()
    };
    let is_branch = lower(0).starts_with('j') || lower(0) == "call";
    let mut text = String::new();
    for (at, &piece) in pieces.iter().enumerate() {
        let word = lower(at);
        let is_distance = |at: usize| {
            ["short", "near"].contains(&&*lower(at)) && is_branch && pieces.len() > at + 1
        };
        if is_distance(at) || (word == "ptr" && is_distance(at.saturating_sub(2))) {
            continue;
        } else if at == 0 && word == "db" {
            text += ".byte";
        } else if SIZES.contains(&&*word) && lower(at + 1).trim_start().starts_with('[') {
            text += &format!("{piece} ptr");
        } else {
            text += piece;
        }
    }
    text
}
