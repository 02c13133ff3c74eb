//! What LLVM should say of a packed word: its fields, and the very instructions of the function.

use winunwind_model::{Arch, Function, Region, Subject, Unwind};

use super::{
    Fact, field, number,
    reading::{sequence, spell},
    yes_or_no,
};

const RETURNS: [&str; 4] = ["pop {pc}", "bx <reg>", "b.w <target>", "(no epilogue)"];

pub fn facts(subject: &Subject, function: &Function) -> Vec<Fact> {
    let word = meaning(function).expect("the function has a packed word");
    let fragment = if number(word, "Flag") == 2 {
        "Yes"
    } else {
        "No"
    };
    let mut lines = vec![
        format!("Fragment: {fragment}"),
        format!("FunctionLength: {}", number(word, "length")),
    ];
    lines.extend(match subject.arch {
        Arch::Arm64 => arm64_fields(word),
        _ => arm_fields(word),
    });
    let mut facts: Vec<Fact> = lines.iter().map(|line| Ok(spell(line))).collect();
    facts.push(prolog(subject, function, word));
    if field(word, "Ret").is_some_and(|ret| ret != "3") {
        facts.push(Ok(sequence(
            "Epilogue",
            instructions(function, Region::Epilog),
        )));
    }
    facts
}

fn meaning(function: &Function) -> Option<&str> {
    match &function.unwind {
        Unwind::Word { meaning, .. } => Some(meaning),
        _ => None,
    }
}

fn arm64_fields(word: &str) -> Vec<String> {
    vec![
        format!("RegF: {}", number(word, "RegF")),
        format!("RegI: {}", number(word, "RegI")),
        format!("HomedParameters: {}", yes_or_no(word, "H")),
        format!("CR: {}", number(word, "CR")),
        format!("FrameSize: {}", number(word, "frame")),
    ]
}

fn arm_fields(word: &str) -> Vec<String> {
    let words = match number(word, "StackAdjust") {
        folded @ 0x3F4.. => folded % 4 + 1,
        words => words,
    };
    vec![
        format!("ReturnType: {}", RETURNS[number(word, "Ret") as usize]),
        format!("HomedParameters: {}", yes_or_no(word, "H")),
        format!("Reg: {}", number(word, "Reg")),
        format!("R: {}", number(word, "R")),
        format!("LinkRegister: {}", yes_or_no(word, "L")),
        format!("Chaining: {}", yes_or_no(word, "C")),
        format!("StackAdjustment: {}", 4 * words),
    ]
}

/// A fragment's prolog lies in the function that it is named after.
fn prolog(subject: &Subject, function: &Function, word: &str) -> Fact {
    let owner = function
        .name
        .split('.')
        .next()
        .and_then(|name| subject.function(name));
    let owner = owner
        .filter(|_| number(word, "Flag") == 2)
        .unwrap_or(function);
    let mut lines = instructions(owner, Region::Prolog);
    lines.reverse();
    lines.extend((subject.arch == Arch::Arm64).then(|| "end".into()));
    Ok(sequence("Prologue", lines))
}

/// The instructions of a region, each in the form that LLVM picks for it.
fn instructions(function: &Function, region: Region) -> Vec<String> {
    let code = function
        .code
        .iter()
        .filter(|it| it.label.region == Some(region));
    let mut lines: Vec<String> = code.map(|it| preferred(&spell(&it.text))).collect();
    move_homes_to_top(&mut lines);
    lines
}

fn preferred(instruction: &str) -> String {
    let words: Vec<&str> = instruction.split(' ').collect();
    match words[..] {
        ["str", register, "sp", "-4", "!"] => format!("push {register}"),
        ["ldr", register, "sp", "then", "4"] => format!("pop {register}"),
        ["push.w" | "pop.w", ..] => instruction.replacen(".w", "", 1),
        ["subw" | "addw", ..] => instruction.replacen('w', "", 1),
        ["sub", "sp", pages, "lsl", "12"] => {
            format!("sub sp {}", pages.parse::<u32>().unwrap() << 12)
        }
        ["stp", "x19", "lr", "sp", "0"] => "stp x19 lr sp".into(),
        ["bx", _] => RETURNS[1].into(),
        ["b.w", _] => RETURNS[2].into(),
        _ => instruction.into(),
    }
}

/// Microsoft homes x0-x7 straight above the saved registers, and LLVM above any padding after them.
/// No unwinder reads them.
fn move_homes_to_top(lines: &mut [String]) {
    for line in lines {
        let words: Vec<&str> = line.split(' ').collect();
        if let [
            "stp",
            first @ ("x0" | "x2" | "x4" | "x6"),
            second,
            "sp",
            offset,
        ] = words[..]
        {
            let offset = offset.parse::<u32>().unwrap().next_multiple_of(16);
            *line = format!("stp {first} {second} sp {offset}");
        }
    }
}
