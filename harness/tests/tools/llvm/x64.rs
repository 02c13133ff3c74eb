//! What LLVM should say of an x64 entry.

use winunwind_model::{Function, Unwind};

use super::{Fact, field, number, reading::spell};

pub fn facts(function: &Function) -> Result<Vec<Fact>, &'static str> {
    let Unwind::Record { parts, .. } = &function.unwind else {
        return Err("LLVM does not follow indirect entries");
    };
    if field(&parts[0].meaning, "version") == Some("3") {
        return Err("LLVM 22 does not know version 3; `./run llvm-23` compares it");
    }
    if parts
        .iter()
        .any(|part| part.meaning.ends_with("(obsolete)"))
    {
        return Err("LLVM does not know the obsolete opcodes 6 and 7 of version 1");
    }
    let mut lines = vec![format!("EndAddress: {}", function.length)];
    lines.extend(header(&parts[0].meaning));
    let mut codes = parts[1..]
        .iter()
        .map(|part| &*part.meaning)
        .filter(|it| *it != "padding");
    for meaning in codes.by_ref() {
        match meaning.split([' ', '=']).next() {
            Some("at") => lines.push(meaning["at".len()..].to_owned()),
            Some("EPILOG") => lines.push(epilog(meaning)),
            Some("parent") => lines.extend([
                format!("StartAddress: {}", number(meaning, "begin")),
                format!("EndAddress: {}", number(meaning, "end")),
                format!("UnwindInfoAddress: {}", number(meaning, "unwind")),
            ]),
            _ => {
                lines.push(format!("Handler: {}", number(meaning, "handler")));
                break;
            }
        }
    }
    Ok(lines.iter().map(|line| Ok(spell(line))).collect())
}

fn header(meaning: &str) -> [String; 6] {
    let register = field(meaning, "frame");
    let offset = register.map(|_| (number(meaning, "offset") / 16).to_string());
    [
        format!("Version: {}", number(meaning, "version")),
        format!("Flags: {}", number(meaning, "flags")),
        format!("PrologSize: {}", number(meaning, "prolog")),
        format!("FrameRegister: {}", register.unwrap_or("-")),
        format!("FrameOffset: {}", offset.as_deref().unwrap_or("-")),
        format!("UnwindCodeCount: {}", number(meaning, "slots")),
    ]
}

/// LLVM starts each line with the low byte of the slot's value, as if it were a code offset.
fn epilog(meaning: &str) -> String {
    let key = ["length", "offset"]
        .into_iter()
        .find(|key| field(meaning, key).is_some());
    format!(
        "{}: {meaning}",
        key.map_or(0, |key| number(meaning, key) % 256)
    )
}
