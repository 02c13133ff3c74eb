//! What LLVM should say of an ARM64 or ARM `.xdata` record.

use winunwind_model::{Arch, Described};

use super::{
    Fact, field, number,
    reading::{sequence, spell},
    yes_or_no,
};

pub fn facts(arch: Arch, parts: &[Described]) -> Vec<Fact> {
    let handler = parts
        .iter()
        .position(|it| it.meaning.starts_with("handler="));
    let (parts, handler) = parts.split_at(handler.unwrap_or(parts.len()));
    let meanings = parts.iter().map(|part| &*part.meaning);
    let words: Vec<&str> = meanings.take_while(|it| it.contains('=')).collect();
    let codes = &parts[words.len()..];
    let (scopes, header): (Vec<&str>, Vec<&str>) =
        words.iter().partition(|it| it.starts_with("epilog:"));
    let header = header.join(" ");
    let line = |text: String| Ok(spell(&text));

    let mut facts: Vec<Fact> = header_lines(&header).map(line).collect();
    facts.push(listing(arch, "Prologue", codes, 0));
    // LLVM lists the header's epilog only where that differs from the prolog's listing.
    if field(&header, "index").is_some_and(|it| it != "0") {
        facts.push(listing(arch, "Epilogue", codes, number(&header, "index")));
    }
    for scope in scopes {
        let unit = if arch == Arch::Arm { 2 } else { 4 };
        facts.push(line(format!(
            "StartOffset: {}",
            number(scope, "offset") / unit
        )));
        facts.extend(field(scope, "condition").map(|it| line(format!("Condition: {it}"))));
        facts.push(line(format!(
            "EpilogueStartIndex: {}",
            number(scope, "index")
        )));
        facts.push(listing(arch, "Opcodes", codes, number(scope, "index")));
    }
    let routine = handler.first().map(|it| number(&it.meaning, "handler"));
    facts.extend(routine.map(|rva| line(format!("Routine: {rva}"))));
    facts
}

fn header_lines(header: &str) -> impl Iterator<Item = String> {
    let lines = [
        Some(format!("FunctionLength: {}", number(header, "length"))),
        Some("Version: 0".into()),
        Some(format!("ExceptionData: {}", yes_or_no(header, "X"))),
        Some(format!("EpiloguePacked: {}", yes_or_no(header, "E"))),
        field(header, "F").map(|_| format!("Fragment: {}", yes_or_no(header, "F"))),
        field(header, "index").map(|index| format!("EpilogueOffset: {index}")),
        field(header, "epilogs").map(|count| format!("EpilogueScopes: {count}")),
        Some(format!("ByteCodeLength: {}", 4 * number(header, "words"))),
    ];
    lines.into_iter().flatten()
}

/// The codes from byte `index` to the end code, as LLVM's instructions.
fn listing(arch: Arch, name: &str, mut codes: &[Described], index: u64) -> Fact {
    let mut skipped = 0;
    while skipped < index {
        skipped += codes[0].bytes.len() as u64;
        codes = &codes[1..];
    }
    if skipped != index {
        return Err("a listing that starts inside another code, and so has no meanings of its own");
    }
    let mut lines = Vec::new();
    for code in codes {
        let (code, operands) = code.meaning.split_once(' ').unwrap_or((&code.meaning, ""));
        lines.extend(match arch {
            Arch::Arm64 => Some(arm64(code, operands, name == "Prologue")?),
            _ => arm(code, operands, name == "Prologue"),
        });
        if code.starts_with("end") && code != "end_c" {
            break;
        }
    }
    Ok(sequence(name, lines))
}

fn arm64(code: &str, operands: &str, in_prolog: bool) -> Fact {
    let pick = |prolog: &str, epilog: &str| if in_prolog { prolog } else { epilog }.to_owned();
    let (registers, offset) = operands.rsplit_once(", ").unwrap_or_default();
    let transfer = pick("st", "ld") + if registers.contains(',') { "p" } else { "r" };
    Ok(match code {
        "reserved_nop" => {
            return Err("LLVM takes the reserved codes that Windows skips for bad ones");
        }
        "alloc_s" | "alloc_m" | "alloc_l" => pick("sub sp, #", "add sp, #") + operands,
        "alloc_z" => pick("addvl sp, #-", "addvl sp, #") + operands,
        "set_fp" => pick("mov fp, sp", "mov sp, fp"),
        "add_fp" => pick("add fp, sp, #", "sub sp, fp, #") + operands,
        "save_next" => pick("save next", "restore next"),
        "pac_sign_lr" => pick("pacibsp", "autibsp"),
        "save_zreg" | "save_preg" => format!("{transfer} {registers}, [sp, #{offset}, mul vl]"),
        _ if code.ends_with("_x") && in_prolog => {
            format!("{transfer} {registers}, [sp, #-{offset}]!")
        }
        _ if code.ends_with("_x") => format!("{transfer} {registers}, [sp], #{offset}"),
        _ if code.starts_with("save_") => format!("{transfer} {registers}, [sp, #{offset}]"),
        "end_c" => code.to_owned(),
        _ => code.replace('_', " "),
    })
}

/// LLVM prints nothing for the plain end code.
fn arm(code: &str, operands: &str, in_prolog: bool) -> Option<String> {
    let pick = |prolog: &str, epilog: &str| if in_prolog { prolog } else { epilog }.to_owned();
    let (code, width) = code.strip_suffix("_w").map_or((code, ""), |it| (it, ".w"));
    let frames = [
        "old_trap_frame",
        "machine_frame",
        "context",
        "trap_frame",
        "red_zone",
    ];
    if let Some(kind) = frames.iter().position(|&frame| frame == code) {
        return Some(format!("microsoft-specific (type: {kind})"));
    }
    Some(match code {
        "end" => return None,
        "end_nop" if width.is_empty() => "bx <reg>".into(),
        "end_nop" => "b.w <target>".into(),
        "nop" => format!("nop{width}"),
        "save_range" | "save_regs" => format!("{}{width} {{{operands}}}", pick("push", "pop")),
        "save_d8_range" | "save_fregs" | "save_fregs_high" => {
            format!("{} {{{operands}}}", pick("vpush", "vpop"))
        }
        "save_sp" => pick(
            &format!("mov {operands}, sp"),
            &format!("mov sp, {operands}"),
        ),
        "save_lr" => pick(
            &format!("str.w lr, [sp, #-{operands}]!"),
            &format!("ldr.w lr, [sp], #{operands}"),
        ),
        _ if code.starts_with("alloc") => format!("{}{width} sp, #{operands}", pick("sub", "add")),
        _ => panic!("no reading is known for the code {code}"),
    })
}
