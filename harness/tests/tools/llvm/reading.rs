//! Runs `llvm-readobj --unwind`, and brings its text and the plans' into one spelling.

use std::process::Command;

use super::coff::IMAGE;

const TOOL: &str = "llvm-readobj-22";

/// The lists whose lines are instructions.
const SEQUENCES: [&str; 3] = ["Prologue [", "Epilogue [", "Opcodes ["];

/// For each table entry, what LLVM says of it: a line of its output, or a whole list of codes.
pub fn read(object: &[u8]) -> Vec<Vec<String>> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, object).unwrap();
    let output = Command::new(TOOL).arg("--unwind").arg(file.path()).output();
    let output =
        output.unwrap_or_else(|error| panic!("cannot run {TOOL} ({error}); use ./run llvm"));
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    let text = String::from_utf8_lossy(&output.stdout);
    text.split("RuntimeFunction {").skip(1).map(facts).collect()
}

fn facts(entry: &str) -> Vec<String> {
    let mut lines = entry.lines().map(str::trim);
    let mut facts = Vec::new();
    while let Some(line) = lines.next() {
        if SEQUENCES.contains(&line) {
            let codes = lines.by_ref().take_while(|&line| line != "]");
            facts.push(sequence(
                line,
                codes.filter_map(|code| code.rsplit("; ").next()),
            ));
        } else if !is_noise(line) {
            facts.push(spell(&without_place(line)));
        }
    }
    facts
}

/// Brackets, the names of the object's own symbols, and what the plans do not state.
fn is_noise(line: &str) -> bool {
    let names_own_symbol = [
        "Function:",
        "StartAddress:",
        "ExceptionRecord:",
        "UnwindInfoAddress:",
    ]
    .iter()
    .any(|key| line.starts_with(key) && !line.contains(IMAGE));
    let names_a_flag = ["ExceptionHandler (", "TerminateHandler (", "ChainInfo ("]
        .iter()
        .any(|flag| line.starts_with(flag));
    line.len() < 2
        || line.ends_with(['{', '['])
        || line.starts_with("Parameter:")
        || names_own_symbol
        || names_a_flag
}

/// `Key: symbol +0x10 (0x4)` becomes `Key: 0x10`, and `Key: RBP (0x5)` becomes `Key: RBP`.
fn without_place(line: &str) -> String {
    let Some((key, value)) = line.split_once(": ").filter(|(_, it)| it.contains(" (0x")) else {
        return line.to_owned();
    };
    let value = value.split(" (0x").next().unwrap_or(value);
    format!("{key}: {}", value.rsplit('+').next().unwrap_or(value))
}

/// A list of instructions as one fact.
pub fn sequence(name: &str, codes: impl IntoIterator<Item = impl AsRef<str>>) -> String {
    let codes: Vec<String> = codes.into_iter().map(|code| spell(code.as_ref())).collect();
    format!("{}: {}", spell(name), codes.join("; "))
}

pub fn parse_number(word: &str) -> Option<i64> {
    match word.strip_prefix("0x") {
        Some(digits) => i64::from_str_radix(digits, 16).ok(),
        None => word.parse().ok(),
    }
}

/// Lower-case words with no punctuation, numbers in decimal, and register ranges written out.
pub fn spell(text: &str) -> String {
    // Without its bracket, a post-indexed load would read like one at an offset.
    let text = text.to_ascii_lowercase().replace("],", " then ");
    let is_part = |c: char| c.is_ascii_alphanumeric() || "-_.!*".contains(c);
    let mut words: Vec<String> = Vec::new();
    for word in text.split(|c| !is_part(c)).filter(|it| !it.is_empty()) {
        match (word, parse_number(word), &words[..]) {
            (_, Some(factor), [.., value, times]) if times == "*" => {
                let product = parse_number(value).unwrap() * factor;
                words.splice(words.len() - 2.., [product.to_string()]);
            }
            (_, Some(number), _) => words.push(number.to_string()),
            ("sp", _, [mnemonic, last]) if last == "sp" && mnemonic != "mov" => {}
            ("r13", ..) => words.push("sp".into()),
            ("fp", ..) => words.push("x29".into()),
            // An unwind code does not tell a popped pc from a popped lr.
            ("x30" | "r14" | "r15" | "pc", ..) => words.push("lr".into()),
            _ => words.extend(register_range(word).unwrap_or_else(|| vec![word.into()])),
        }
    }
    words.join(" ")
}

fn register_range(word: &str) -> Option<Vec<String>> {
    let (first, last) = word.split_once('-')?;
    let bank = first.get(..1).filter(|bank| ["r", "d"].contains(bank))?;
    let (first, last): (u8, u8) = (first[1..].parse().ok()?, last.get(1..)?.parse().ok()?);
    Some(
        (first..=last)
            .map(|number| format!("{bank}{number}"))
            .collect(),
    )
}
