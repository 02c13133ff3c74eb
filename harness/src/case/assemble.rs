//! Assembles the text of a hand-written case, and finds each line's bytes.
//!
//! Keystone reports neither where a line's bytes start nor which line is at fault. So each line
//! gets a label, a table of those labels follows the code, and a fault is found by bisection.

use std::fmt::Write;

use winunwind_generators::Masm;
use winunwind_model::{
    Arch,
    case::{Assemble, Assembled, Line, Source},
    text::TextError,
};

use super::{dialect, keystone};

const NO_BYTES: &str = "Keystone gives no bytes for it; write them with `.byte`";
const NO_THUMB_BYTES: &str = "Keystone gives no bytes for it; write them with `.byte`, or, if it is \
    a conditional instruction, put it in an IT block";

pub(super) struct Keystone;

impl Assemble for Keystone {
    fn assemble(&mut self, source: &Source<'_>) -> Result<Assembled, TextError> {
        let text = dialect::rewrite(source.arch, source.lines, source.functions)?;
        let mut assembled = Assembled::default();
        if source.arch == Arch::X64 {
            let masm = Masm::parse(&text.lines)?;
            assembled.lines = assemble_lines(source, masm.lines(), text.is_att)?;
            assembled.record = masm.record(&assembled.lines, source.functions)?;
        } else {
            assembled.lines = assemble_lines(source, &text.lines, false)?;
        }
        Ok(assembled)
    }
}

/// The offset and the bytes of each of `lines`, which stand for those of `source`.
fn assemble_lines(
    source: &Source<'_>,
    lines: &[Line],
    is_att: bool,
) -> Result<Vec<(u32, Vec<u8>)>, TextError> {
    let statements: Vec<Statement> = lines.iter().map(Statement::new).collect();
    let refuse = |at: usize, why: &str| {
        let Line { number, text, .. } = &source.lines[at];
        let why = statements[at].advice(source.arch, why);
        TextError::at(*number, format!("cannot assemble `{text}`: {why}"))
    };
    let attempt = |count: usize| assemble_first(source, &statements, count, is_att);
    let placed = attempt(lines.len()).map_err(|why| {
        let counts: Vec<usize> = (1..lines.len()).collect();
        let at = counts.partition_point(|&count| attempt(count).is_ok());
        refuse(at, &attempt(at + 1).err().unwrap_or(why))
    })?;
    for (at, (statement, (_, bytes))) in statements.iter().zip(&placed).enumerate() {
        statement
            .check(source.arch, bytes)
            .map_err(|why| refuse(at, why))?;
    }
    Ok(placed)
}

/// A line as Keystone gets it.
struct Statement {
    offset: Option<u32>,
    labels: String,
    instruction: String,
}

impl Statement {
    fn new(line: &Line) -> Self {
        let (labels, text) = split_labels(&line.text);
        let as_data = |bytes: &Vec<u8>| {
            let bytes: Vec<String> = bytes.iter().map(u8::to_string).collect();
            format!(".byte {}", bytes.join(","))
        };
        Self {
            offset: line.offset,
            labels: labels.to_owned(),
            instruction: line.bytes.as_ref().map_or_else(|| text.to_owned(), as_data),
        }
    }

    /// What to write instead, where Keystone's `complaint` shows it.
    fn advice<'a>(&self, arch: Arch, complaint: &'a str) -> &'a str {
        let text = self.instruction.to_ascii_lowercase();
        let has_no_size = arch == Arch::X64 && text.contains('[') && !text.contains("ptr");
        let last = text.rsplit(',').next().unwrap_or_default().trim();
        let ends_in_number = last.starts_with(|c: char| c.is_ascii_digit() || c == '-');
        let has_one_operand = !text.contains(',');
        match complaint.rsplit_once(" (KS_ERR_ASM_") {
            Some((_, "MNEMONICFAIL)")) => {
                "Keystone knows no such mnemonic; if it is spelled rightly, write its bytes with `.byte`"
            }
            Some((_, "SYMBOL_MISSING)")) => {
                "a symbol in it is neither a label of this function nor a function of its image"
            }
            Some((_, "INVALIDOPERAND)")) if has_no_size && (ends_in_number || has_one_operand) => {
                "nothing says how wide the memory operand is; write `qword ptr [...]` or the like"
            }
            Some((said, _)) => said,
            None if complaint == NO_BYTES && arch == Arch::Arm => NO_THUMB_BYTES,
            None => complaint,
        }
    }

    /// Catches what Keystone gets wrong without a word.
    fn check(&self, arch: Arch, bytes: &[u8]) -> Result<(), &'static str> {
        let text = self.instruction.to_ascii_lowercase();
        let is_directive = text.starts_with('.') && !text.starts_with(".inst");
        if bytes.is_empty() && !text.is_empty() && !is_directive {
            return Err(NO_BYTES);
        }
        let address = text
            .split_once('[')
            .map_or("", |(_, rest)| rest.split(']').next().unwrap_or(""));
        let too_far = |term: &str| {
            let (digits, radix) = term
                .strip_prefix("0x")
                .map_or((term, 10), |digits| (digits, 16));
            u64::from_str_radix(digits, radix).is_ok_and(|value| value > 0x8000_0000)
        };
        let is_absolute = text.starts_with("movabs");
        if arch == Arch::X64 && !is_absolute && address.split(['+', '-', ' ']).any(too_far) {
            return Err("the displacement does not fit in 32 bits");
        }
        Ok(())
    }
}

fn is_name(text: &str) -> bool {
    !text.is_empty()
        && text
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || "_.$".contains(c))
}

fn split_labels(text: &str) -> (&str, &str) {
    let mut rest = text;
    while let Some((_, after)) = rest
        .split_once(':')
        .filter(|(name, _)| is_name(name.trim()))
    {
        rest = after;
    }
    (&text[..text.len() - rest.len()], rest.trim())
}

/// Assembles the first `count` instructions, with the labels of all.
fn assemble_first(
    source: &Source<'_>,
    statements: &[Statement],
    count: usize,
    is_att: bool,
) -> Result<Vec<(u32, Vec<u8>)>, String> {
    let syntax = if is_att { ".att_syntax\n" } else { "" };
    let mut text = format!("{syntax}.Lfunction:\n");
    let words = |text: &str| {
        text.split(|c: char| !is_name(c.encode_utf8(&mut [0; 4])))
            .map(str::to_owned)
            .collect::<Vec<_>>()
    };
    let used: Vec<String> = statements
        .iter()
        .flat_map(|it| words(&it.instruction))
        .collect();
    let own: Vec<String> = statements.iter().flat_map(|it| words(&it.labels)).collect();
    for (name, rva) in source.functions {
        let name = dialect::safe_name(name);
        if used.contains(&name) && !own.contains(&name) {
            let distance = i64::from(*rva) - i64::from(source.rva);
            let _ = writeln!(text, ".set {name}, .Lfunction{distance:+}");
        }
    }
    for (at, statement) in statements.iter().enumerate() {
        let Statement {
            labels,
            instruction,
            ..
        } = statement;
        if let Some(offset) = statement.offset.filter(|_| at < count) {
            let _ = writeln!(text, ".org .Lfunction+{offset}");
        }
        let instruction = if at < count { instruction } else { "" };
        let _ = writeln!(text, "{labels}\n.Lstart{at}:\n{instruction}\n.Lend{at}:");
    }
    for at in 0..statements.len() {
        let _ = writeln!(text, ".long .Lstart{at}-.Lfunction, .Lend{at}-.Lfunction");
    }
    let bytes = keystone::assemble(source.arch, &text, source.rva.into())?;
    split_by_table(&bytes, statements.len()).ok_or_else(|| NO_BYTES.to_owned())
}

fn split_by_table(bytes: &[u8], lines: usize) -> Option<Vec<(u32, Vec<u8>)>> {
    let (code, table) = bytes.split_at(bytes.len().checked_sub(8 * lines)?);
    let offsets: Vec<u32> = table
        .as_chunks()
        .0
        .iter()
        .copied()
        .map(u32::from_le_bytes)
        .collect();
    if offsets.last().map_or(0, |&end| end as usize) != code.len() {
        return None;
    }
    let spans = offsets.as_chunks().0.iter();
    spans
        .map(|&[start, end]| Some((start, code.get(start as usize..end as usize)?.to_vec())))
        .collect()
}

#[cfg(test)]
mod masm_tests {
    use winunwind_model::Unwind;

    /// The code and the unwind bytes of a case's first function.
    fn bytes(case: &str) -> (Vec<u8>, Vec<u8>) {
        let function = crate::case::parse(case).unwrap().functions.remove(0);
        let Unwind::Record { parts, .. } = function.unwind else {
            panic!("the function has no record");
        };
        let code = function.code.into_iter().flat_map(|it| it.bytes).collect();
        (code, parts.into_iter().flat_map(|it| it.bytes).collect())
    }

    #[test]
    fn the_samples_in_masm_give_the_bytes_that_llvm_gives() {
        let by_llvm = [
            include_str!("../../../corpus/case001.toml"),
            include_str!("../../../corpus/case002.toml"),
        ];
        let in_masm = [
            include_str!("../../../corpus/case040.toml"),
            include_str!("../../../corpus/case041.toml"),
        ];
        assert_eq!(in_masm.map(bytes), by_llvm.map(bytes));
    }
}
