//! Rewrites assembly as people paste it into the little that Keystone reads.
//!
//! The text may come from MASM, NASM, a compiler's listing or a disassembler. Keystone rejects much
//! of that without saying why, and loops for ever on some, so nothing reaches it unexamined.

mod labels;
mod listing;
mod x64;

use winunwind_model::{Arch, case::Line, text::TextError};

use self::labels::Labels;
pub(super) use self::labels::safe_name;

/// One function's text, with one line for each that was given.
pub(super) struct Rewritten {
    pub lines: Vec<Line>,
    /// It is x64 in AT&T syntax, and does not say so itself.
    pub is_att: bool,
}

/// Why a line cannot be read, and what to write.
#[derive(Debug, thiserror::Error)]
enum Unreadable {
    #[error("it has the character {0:?} (U+{code:04X}); retype it in ASCII", code = *.0 as u32)]
    NotAscii(char),
    #[error("macros and symbolic constants are not read; write the value, or `.set NAME, VALUE`")]
    Macro,
    #[error("`{0}` is octal to GNU as and decimal to MASM; drop the leading 0, or write it in hex")]
    LeadingZero(String),
    #[error("`{0}` is neither a label of this function nor a function of its image")]
    UnknownName(String),
    #[error("it is neither a label, an instruction nor a directive")]
    NoStatement,
    #[error(
        "this directive is not read in a case; give the record as `unwind`, or assemble the text \
        with clang and run `check` on the object"
    )]
    UnwindDirective,
}

/// Directives about the file or its symbols, which change no byte of a function.
const IGNORED: &[&str] = &[
    ".text",
    ".section",
    ".code",
    ".code64",
    ".globl",
    ".global",
    ".def",
    ".scl",
    ".type",
    ".endef",
    ".size",
    ".file",
    ".loc",
    ".ident",
    ".addrsig",
    ".syntax",
    ".thumb",
    ".thumb_func",
    ".extern",
    "bits",
    "[bits",
    "default",
    "section",
    "[section",
    "segment",
    "global",
    "extern",
    "extrn",
    "public",
    "end",
    "...",
];

/// Instructions that Keystone lacks, by their text with single spaces.
const ENCODED_HERE: &[(Arch, &str, &[u8])] = &[
    (Arch::X64, "endbr64", &[0xf3, 0x0f, 0x1e, 0xfa]),
    (Arch::X64, "bnd ret", &[0xf2, 0xc3]),
    (Arch::Arm64, "paciasp", &0xd503_233f_u32.to_le_bytes()),
    (Arch::Arm64, "pacibsp", &0xd503_237f_u32.to_le_bytes()),
    (Arch::Arm64, "autiasp", &0xd503_23bf_u32.to_le_bytes()),
    (Arch::Arm64, "autibsp", &0xd503_23ff_u32.to_le_bytes()),
    (Arch::Arm64, "xpaclri", &0xd503_20ff_u32.to_le_bytes()),
    (Arch::Arm64, "retaa", &0xd65f_0bff_u32.to_le_bytes()),
    (Arch::Arm64, "retab", &0xd65f_0fff_u32.to_le_bytes()),
    (Arch::Arm64, "bti", &0xd503_241f_u32.to_le_bytes()),
    (Arch::Arm64, "bti c", &0xd503_245f_u32.to_le_bytes()),
    (Arch::Arm64, "bti j", &0xd503_249f_u32.to_le_bytes()),
    (Arch::Arm64, "bti jc", &0xd503_24df_u32.to_le_bytes()),
];

pub(super) fn rewrite(
    arch: Arch,
    lines: &[Line],
    functions: &[(String, u32)],
) -> Result<Rewritten, TextError> {
    let texts = Vec::from_iter(lines.iter().map(|line| plain(arch, &line.text)));
    let split = Vec::from_iter(texts.iter().map(|text| labels::split(text)));
    let labels = Labels::new(split.iter().map(|(names, _)| &names[..]), functions);
    let mut rewritten = lines.to_vec();
    let mut is_att = false;
    let refusal = |line: &Line, why: Unreadable| {
        let message = format!("cannot assemble `{}`: {why}", line.text);
        TextError::at(line.number, message)
    };
    let statements = Vec::from_iter(split.iter().map(|&(_, rest)| rest));
    if let Some((at, digits)) = x64::misread_as_octal(&statements) {
        let why = Unreadable::LeadingZero(digits.to_owned());
        return Err(refusal(&lines[at], why));
    }
    for (at, (line, (names, rest))) in rewritten.iter_mut().zip(&split).enumerate() {
        let mut statement = String::new();
        if line.bytes.is_none() {
            let listed = names.first().and_then(|it| listing::bytes(arch, it, rest));
            line.bytes = listed.or_else(|| encoded_here(arch, rest));
        }
        if line.bytes.is_none() {
            is_att |= arch == Arch::X64 && x64::is_att(rest);
            statement =
                rewrite_statement(arch, rest, at, &labels).map_err(|why| refusal(line, why))?;
        }
        line.text = labels.definitions(at) + &statement;
    }
    is_att &= !split
        .iter()
        .any(|(_, rest)| rest.starts_with(".att_syntax"));
    Ok(Rewritten {
        lines: rewritten,
        is_att,
    })
}

/// `text` without its comment, and with the spaces and dashes of web pages made ordinary.
fn plain(arch: Arch, text: &str) -> String {
    let marks: &[&str] = match arch {
        Arch::X64 => &[";", "//", "#"],
        Arch::Arm64 => &[";", "//"],
        Arch::Arm => &[";", "//", "@"],
    };
    let comment = marks.iter().filter_map(|mark| text.find(mark)).min();
    let ordinary = |c: char| match c {
        '\u{200B}' | '\u{FEFF}' => None,
        '\u{2010}'..='\u{2013}' | '\u{2212}' => Some('-'),
        _ if c.is_whitespace() => Some(' '),
        _ => Some(c),
    };
    let code = text[..comment.unwrap_or(text.len())].chars();
    code.filter_map(ordinary).collect()
}

fn encoded_here(arch: Arch, statement: &str) -> Option<Vec<u8>> {
    let text = Vec::from_iter(statement.split_whitespace()).join(" ");
    let mut known = ENCODED_HERE.iter();
    let found = known.find(|it| it.0 == arch && it.1.eq_ignore_ascii_case(&text));
    found.map(|it| it.2.to_vec())
}

/// `statement` is on line `at` of the function.
fn rewrite_statement(
    arch: Arch,
    statement: &str,
    at: usize,
    labels: &Labels<'_>,
) -> Result<String, Unreadable> {
    let lower = statement.to_ascii_lowercase();
    let mut words = lower.split_whitespace();
    let (first, second) = (words.next().unwrap_or(""), words.next().unwrap_or(""));
    if first.is_empty() || IGNORED.contains(&first) || ["segment", "ends"].contains(&second) {
        return Ok(String::new());
    }
    // These hold a name or a string, which no rule here may touch.
    if ["proc", "endp"].contains(&second) || first.starts_with(".asci") || first == ".string" {
        return Ok(statement.to_owned());
    }
    if let Some(odd) = statement.chars().find(|c| !c.is_ascii() || c.is_control()) {
        return Err(Unreadable::NotAscii(odd));
    }
    if first.starts_with('%') || ["equ", "=", "macro", "textequ"].contains(&second) {
        return Err(Unreadable::Macro);
    }
    if !first.starts_with(|c: char| c.is_ascii_alphabetic() || "._".contains(c)) {
        return Err(Unreadable::NoStatement);
    }
    match (arch, first.strip_prefix(".seh_")) {
        (Arch::X64, Some(name)) => x64::seh_directive(name, statement[first.len()..].trim()),
        (_, Some(_)) => Err(Unreadable::UnwindDirective),
        (Arch::X64, None) => Ok(x64::instruction(&labels.resolve(statement, at)?)),
        (_, None) => labels.resolve(statement, at),
    }
}

fn is_in_word(c: char) -> bool {
    c.is_ascii_alphanumeric() || "_.$@?".contains(c)
}

/// `text` as its words and the runs of other characters between them, in order.
fn pieces(text: &str) -> impl Iterator<Item = &str> {
    let mut rest = text;
    std::iter::from_fn(move || {
        let is_word = is_in_word(rest.chars().next()?);
        let end = rest.find(|c| is_in_word(c) != is_word);
        let (piece, after) = rest.split_at(end.unwrap_or(rest.len()));
        rest = after;
        Some(piece)
    })
}
