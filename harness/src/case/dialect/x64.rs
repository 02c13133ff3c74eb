//! What MASM, NASM and GNU as write for x64 that Keystone does not read.

use super::{Unreadable, pieces};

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
    instruction(&format!("{pseudo_operation} {operands}"))
}

pub(super) fn instruction(statement: &str) -> Result<String, Unreadable> {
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
        let digits = piece.trim_start_matches('$');
        let is_decimal = digits.chars().all(|c| c.is_ascii_digit());
        if is_decimal && digits.starts_with('0') && digits.parse().is_ok_and(|it: u64| it > 7) {
            return Err(Unreadable::LeadingZero(digits.to_owned()));
        } else if is_distance(at) || (word == "ptr" && is_distance(at.saturating_sub(2))) {
            continue;
        } else if at == 0 && word == "db" {
            text += ".byte";
        } else if SIZES.contains(&&*word) && lower(at + 1).trim_start().starts_with('[') {
            text += &format!("{piece} ptr");
        } else {
            text += piece;
        }
    }
    Ok(text)
}
