//! `llvm-mc` disassembles APX encodings of every opcode. The analysis and the listings must find the
//! same length and the same registers in each, since no emulator here can run them.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt::Write,
    process::Command,
};

use winunwind_analysis::decode::{Decoder, Operation, Unit, Units};
use winunwind_judge::{Image, explain::Disassembler, random::Random};
use winunwind_model::{Arch, Register};

/// Each encoding is padded with `nop` to this length, which also gives it its immediates.
const PADDED: usize = 16;

/// Parts of the names of instructions that iced lacks even without APX: AVX10.2's, and user MSRs.
/// Code that holds one is not proved.
const NEWER_THAN_ICED: [&str; 13] = [
    "comx",
    "bf8",
    "vdpphps",
    "mantbf16",
    "scalebf16",
    "vminmax",
    "vmpsadbw",
    "vpdpb",
    "vpdpwsu",
    "vpdpwu",
    "vsm4",
    "urdmsr",
    "uwrmsr",
];

/// The same for Capstone, beyond those. Listings show such an instruction as bytes.
fn is_newer_than_capstone(name: &str) -> bool {
    let is_half_precision = name.starts_with('v')
        && ["ph", "sh", "bf16", "bf16ps"]
            .iter()
            .any(|it| name.ends_with(it));
    is_half_precision
        || name.starts_with("cmp") && name.ends_with("xadd")
        || ["aadd", "aand", "aor", "axor", "enqcmd", "enqcmds"].contains(&name)
}

fn encodings() -> Vec<Vec<u8>> {
    let mut random = Random::new(1);
    let mut byte = move || random.next() as u8;
    let mut all = Vec::new();
    // `pop2` and `push2` are one form of their opcodes among many, so those get more turns.
    for opcode in (0..=255).chain([0x8F, 0xFF].repeat(16)) {
        for round in 0..64u8 {
            let modrm = byte() & 0xC7 | (round & 7) << 3 | if round & 8 == 0 { 0xC0 } else { 0 };
            let operands = [opcode, modrm, byte()];
            let operands = &operands[..2 + usize::from(modrm < 0xC0 && modrm & 7 == 4)];
            let prefix = [&[][..], &[0x66], &[0xF2], &[0xF3]][usize::from(round >> 4)];
            all.push([prefix, &[0xD5, byte()], operands].concat());
            let index_bit = if modrm >= 0xC0 { 4 } else { 0 };
            let mut evex = |map: u8, uses_v: bool, last: u8| {
                let p1 = byte() & 0xFC | index_bit | if uses_v { 0 } else { 0x78 } | round >> 4;
                let v4 = if uses_v { byte() & 8 } else { 8 };
                all.push([&[0x62, byte() & 0xF8 | map, p1, last | v4], operands].concat());
            };
            for (uses_v, last) in [
                (false, 0),
                (false, 4),
                (true, 0x10),
                (true, 0x14),
                (false, 0x10),
                (true, 1),
                (true, 4),
            ] {
                evex(4, uses_v, last);
            }
            if round % 2 == 0 || opcode >= 0xF0 {
                for map in 1..4 {
                    evex(map, false, 0);
                    evex(map, true, [0, 4, 0x41, 0x20][usize::from(round / 2 % 4)]);
                }
            }
        }
    }
    all.iter_mut().for_each(|bytes| bytes.resize(PADDED, 0x90));
    all
}

/// The instructions that LLVM finds in the encodings, each with the bytes that LLVM's assembler
/// gives it. Those are valid, whereas its disassembler passes over reserved bits and prefixes.
fn instructions(encodings: &[Vec<u8>]) -> BTreeMap<Vec<u8>, String> {
    let mut input = String::new();
    for bytes in encodings {
        let numbers: Vec<String> = bytes.iter().map(u8::to_string).collect();
        writeln!(input, "[{}]", numbers.join(" ")).unwrap();
    }
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, input).unwrap();
    let output = Command::new("llvm-mc-22")
        .args([
            "--disassemble",
            "--triple=x86_64",
            "--output-asm-variant=1",
            "--show-encoding",
            "--no-warn",
        ])
        .arg(file.path())
        .output()
        .expect("llvm-mc-22 is needed");
    let instruction = |line: &str| {
        let (text, bytes) = line.split_once("# encoding: [")?;
        let bytes = bytes.trim_end_matches(']').split(',');
        let bytes = bytes.map(|byte| u8::from_str_radix(byte.strip_prefix("0x")?, 16).ok());
        let words: Vec<&str> = text.split_whitespace().collect();
        Some((bytes.collect::<Option<_>>()?, words.join(" ")))
    };
    let text = String::from_utf8(output.stdout).unwrap();
    text.lines().filter_map(instruction).collect()
}

/// Whether the instruction uses APX, and is none of those that LLVM takes and the processor refuses.
fn is_valid_apx(bytes: &[u8], text: &str) -> bool {
    let named = registers(text);
    let name = mnemonic(text);
    let is_high_vector =
        |word: &str| word.strip_prefix("xmm").and_then(|it| it.parse().ok()) >= Some(16);
    match bytes
        .iter()
        .position(|byte| ![0x66, 0x67, 0xF2, 0xF3].contains(byte))
        .map(|at| &bytes[at..])
    {
        _ if text.starts_with("rep") && name == "jmpabs" || text.contains("mov cs,") => false,
        _ if text
            .split([' ', ','])
            .any(|word| ["cr", "dr"].iter().any(|it| word.starts_with(it)) && word.len() <= 4) =>
        {
            false
        }
        // Capstone has no operands for `ud1`, and no `movsxd` without W, with or without APX.
        _ if name == "ud1"
            || name == "movsxd" && bytes.windows(2).any(|it| it[0] == 0xD5 && it[1] & 8 == 0) =>
        {
            false
        }
        Some([0xD5, ..]) => !text.split([' ', ',']).any(is_high_vector),
        _ if name.starts_with("push2") => !named.contains(&Unit::SP),
        _ if name.starts_with("pop2") => !named.contains(&Unit::SP) && named[0] != named[1],
        Some([0x62, p0, ..]) => {
            p0 & 7 == 4 || !name.starts_with('v') || named.iter().any(is_extended)
        }
        _ => false,
    }
}

fn is_extended(unit: &Unit) -> bool {
    matches!(unit.register(), Some(Register::Int(16..)))
}

/// The integer registers that a text names, in order.
fn registers(text: &str) -> Vec<Unit> {
    let unit = |word: &str| {
        let stems = ["ax", "cx", "dx", "bx", "sp", "bp", "si", "di"];
        let is_named = |stem: &&str| {
            let byte = format!("{}l", stem.trim_end_matches('x'));
            word == byte || word.strip_prefix(['r', 'e']).unwrap_or(word) == *stem
        };
        let numbered = || {
            word.strip_prefix('r')?
                .trim_end_matches(['d', 'w', 'b'])
                .parse()
                .ok()
        };
        match stems.iter().position(is_named).or_else(numbered)? {
            4 => Some(Unit::SP),
            number => Some(Unit::int(number as u8)),
        }
    };
    text.split(|c: char| !c.is_alphanumeric())
        .filter_map(unit)
        .collect()
}

fn mnemonic(text: &str) -> &str {
    let mut words = text.split(' ');
    words
        .find(|word| !word.starts_with('{') && !["rep", "repne", "lock"].contains(word))
        .unwrap_or(text)
}

/// What is wrong with the analysis's reading of an instruction of which LLVM printed `text`.
fn fault_in_model(operations: &[Operation], reads: Units, text: &str) -> Option<&'static str> {
    const ONLY_READ: &[&str] = &[
        "cmp",
        "ccmp",
        "test",
        "ctest",
        "push",
        "jmp",
        "call",
        "mul",
        "div",
        "idiv",
        "nop",
        "out",
        "ll",
        "ltr",
        "lm",
        "ver",
        "inv",
        "wr",
        "enq",
        "movdir64b",
        "ud",
        "vmwrite",
        "incssp",
        "ptwrite",
        "tpause",
        "um",
        "senduipi",
        "ucomi",
        "comi",
    ];
    let writes = operations
        .iter()
        .fold(Units::EMPTY, |all, it| all | it.writes());
    let (name, named) = (mnemonic(text), registers(text));
    let mut used = (reads | writes).iter();
    if !name.starts_with("xrstor") && used.any(|unit| is_extended(&unit) && !named.contains(&unit))
    {
        return Some("it uses an extended register that is not named");
    }
    let first = text.split_once(name)?.1.split(',').next()?;
    let only_reads = ONLY_READ.iter().any(|it| name.starts_with(it))
        || name == "bt"
        || name == "imul" && !text.contains(',');
    // `or r16, r16` and its like change nothing.
    let is_idle = named.len() == 2 && named[0] == named[1];
    match registers(first)[..] {
        _ if only_reads || is_idle => None,
        [destination] if !first.contains('[') && !writes.contains(destination) => {
            Some("its destination is not written")
        }
        _ => None,
    }
}

#[test]
fn apx_instructions_have_llvms_lengths_and_registers() {
    let (mut decoder, listing) = (Decoder::new(Arch::X64), Disassembler::new(Arch::X64));
    let mut faults: BTreeMap<(&str, String), String> = BTreeMap::new();
    let mut fault = |what, text: &str, bytes: &[u8], ours: &str| {
        faults
            .entry((what, mnemonic(text).to_owned()))
            .or_insert_with(|| format!("{bytes:02x?} {text} / {ours}"));
    };
    let mut instructions = instructions(&encodings());
    instructions.retain(|bytes, text| is_valid_apx(bytes, text));
    for (bytes, text) in &instructions {
        let padded = [bytes, &[0x90; PADDED][..]].concat();
        let mut operations = Vec::new();
        let Some(instruction) = decoder.decode(&padded, 0x1000, &mut operations) else {
            if !NEWER_THAN_ICED.iter().any(|it| mnemonic(text).contains(it)) {
                fault("it is not decoded", text, bytes, "");
            }
            continue;
        };
        if usize::from(instruction.length) != bytes.len() {
            fault("its length differs", text, bytes, "");
        }
        if let Some(what) = fault_in_model(&operations, instruction.reads, text) {
            fault(what, text, bytes, &format!("{operations:?}"));
        }
        let image = Image {
            base: 0,
            bytes: padded.into(),
            table: 0..0,
        };
        let line = listing
            .run(&image, 0..1, &BTreeSet::new(), &|_| String::new())
            .remove(0);
        let ours = line.text.unwrap_or_default();
        let mut listed = registers(&ours);
        if mnemonic(text) == "xchg" && listed != registers(text) {
            listed.reverse();
        }
        let is_excused = ours.is_empty() && is_newer_than_capstone(mnemonic(text));
        if !is_excused && (line.size as usize != bytes.len() || listed != registers(text)) {
            fault("the listing differs", text, bytes, &ours);
        }
    }
    let names: BTreeSet<&str> = instructions.values().map(|text| mnemonic(text)).collect();
    println!(
        "APX: {} instructions with {} mnemonics",
        instructions.len(),
        names.len()
    );
    for name in [
        "push2", "pop2p", "pushp", "popp", "jmpabs", "ccmpe", "cfcmovb", "setzue", "mulx", "kmovq",
        "vmovups",
    ] {
        if !names.contains(name) {
            fault("none was tried", name, &[], "");
        }
    }
    let lines: Vec<String> = faults
        .iter()
        .map(|((what, _), example)| format!("{what}: {example}"))
        .collect();
    assert!(faults.is_empty(), "{}", lines.join("\n"));
}
