//! Puts a writer of Breakpad symbol files before the harness, as an `exec:` unwinder:
//!
//! ```text
//! harness sweep --unwinder 'exec:breakpad-unwinder --ignores-tables winunwind cfi'
//! ```
//!
//! For each image it runs the command with the path of a PE file, and reads a symbol file from its
//! output. `breakpad-symbols` evaluates the rules. Around that, this does what rust-minidump's stack
//! walker does, but that it never falls back on frame pointers or on scanning the stack. Code
//! with no rules, where that walker would, counts as unsupported.
//!
//! With `--ignores-tables`, `check` holds the rules against the code even where the table is wrong.

use std::collections::HashMap;
use std::error::Error;
use std::io::{self, BufRead, Write};
use std::ops::Range;
use std::process::{Command, ExitCode};

use breakpad_symbols::{FrameWalker, SimpleModule, SymbolFile};
use serde_json::{Map, Value, json};

type Result<T> = std::result::Result<T, Box<dyn Error>>;
/// By the protocol's names. A register that is missing is not known.
type Registers = HashMap<String, u64>;

/// What an unwritten stack word and a lost register read as.
const JUNK: u64 = 0x5bad_f00d;

struct Architecture {
    name: &'static str,
    /// The non-volatile registers that rules can restore.
    restores: &'static str,
    /// Those that a caller has from its callee unless a rule says otherwise.
    passed_on: &'static [&'static str],
    /// How far before a return address its frame is looked up.
    call_size: u64,
    /// Each name in rules that the protocol spells otherwise.
    aliases: &'static [(&'static str, &'static str)],
}

#[rustfmt::skip]
const ARCHITECTURES: [Architecture; 3] = [
    Architecture {
        name: "x64",
        restores: "pc sp rbx rbp rsi rdi r12-r15",
        passed_on: &["rbx", "rbp", "r12", "r13", "r14", "r15"],
        call_size: 1,
        aliases: &[("rsp", "sp"), ("rip", "pc")],
    },
    Architecture {
        name: "arm64",
        restores: "pc sp x19-x29",
        passed_on: &["x19", "x20", "x21", "x22", "x23", "x24", "x25", "x26", "x27", "x28", "x29"],
        call_size: 4,
        aliases: &[("fp", "x29"), ("x30", "lr")],
    },
    Architecture {
        name: "arm",
        restores: "pc sp r4-r11",
        passed_on: &["r4", "r5", "r6", "r7", "r8", "r9", "r10", "r11"],
        call_size: 2,
        aliases: &[("fp", "r11"), ("r13", "sp"), ("r14", "lr"), ("r15", "pc")],
    },
];

impl Architecture {
    fn canonical<'a>(&self, name: &'a str) -> &'a str {
        let alias = self.aliases.iter().find(|(alias, _)| *alias == name);
        alias.map_or(name, |&(_, own)| own)
    }
}

struct Image {
    addresses: Range<u64>,
    module: SimpleModule,
    /// Or why the writer gave none.
    symbols: std::result::Result<SymbolFile, String>,
}

/// A thread as it stands at one boundary.
struct Thread {
    arch: &'static Architecture,
    signature_mask: u64,
    registers: Registers,
    stack: HashMap<u64, u64>,
}

struct Step<'a> {
    thread: &'a Thread,
    instruction: u64,
    callee: &'a Registers,
    caller: Registers,
    /// The registers that a rule says are lost.
    lost: Vec<String>,
}

impl FrameWalker for Step<'_> {
    fn get_instruction(&self) -> u64 {
        self.instruction
    }

    fn has_grand_callee(&self) -> bool {
        false
    }

    fn get_grand_callee_parameter_size(&self) -> u32 {
        0
    }

    /// A dump has a thread's stack from its SP up.
    fn get_register_at_address(&self, address: u64) -> Option<u64> {
        let word = self.thread.stack.get(&address).copied().unwrap_or(JUNK);
        (address >= *self.thread.registers.get("sp")?).then_some(word)
    }

    fn get_callee_register(&self, name: &str) -> Option<u64> {
        self.callee.get(self.thread.arch.canonical(name)).copied()
    }

    fn set_caller_register(&mut self, name: &str, value: u64) -> Option<()> {
        let name = self.thread.arch.canonical(name);
        let fits = self.thread.arch.name != "arm" || u32::try_from(value).is_ok();
        (fits && self.thread.registers.contains_key(name)).then(|| {
            self.caller.insert(name.to_owned(), value);
        })
    }

    fn clear_caller_register(&mut self, name: &str) {
        let name = self.thread.arch.canonical(name);
        if self.thread.registers.contains_key(name) {
            self.caller.remove(name);
            self.lost.push(name.to_owned());
        }
    }

    fn set_cfa(&mut self, value: u64) -> Option<()> {
        self.set_caller_register("sp", value)
    }

    fn set_ra(&mut self, value: u64) -> Option<()> {
        self.set_caller_register("pc", value & !self.thread.signature_mask)
    }
}

fn main() -> ExitCode {
    let mut arguments = std::env::args().skip(1).peekable();
    let ignores_tables = arguments.next_if_eq("--ignores-tables").is_some();
    match serve(&Vec::from_iter(arguments), ignores_tables) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("breakpad-unwinder: {error}");
            ExitCode::from(2)
        }
    }
}

fn serve(writer: &[String], ignores_tables: bool) -> Result<()> {
    if writer.is_empty() {
        return Err("give the command that writes a PE file's symbols".into());
    }
    let restores = ARCHITECTURES
        .iter()
        .map(|it| (it.name.to_owned(), it.restores.into()));
    let mut out = io::stdout().lock();
    let greeting = json!({
        "protocol": 1,
        "pe": true,
        "x64_version_3": true,
        "ignores_tables": ignores_tables,
        "restores": Map::from_iter(restores),
    });
    writeln!(out, "{greeting}")?;
    let mut images = Vec::new();
    for line in io::stdin().lock().lines() {
        let case: Value = serde_json::from_str(&line?)?;
        if let Some(new) = case["images"].as_array() {
            images = new
                .iter()
                .map(|it| load(it, writer))
                .collect::<Result<_>>()?;
        }
        writeln!(out, "{}", json!({"walks": answer(&case, &images)?}))?;
    }
    Ok(())
}

fn hex(value: &Value) -> Result<u64> {
    Ok(u64::from_str_radix(
        value.as_str().ok_or("a number is not in hex")?,
        16,
    )?)
}

fn load(image: &Value, writer: &[String]) -> Result<Image> {
    let (base, size) = (hex(&image["base"])?, image["size"].as_u64().unwrap_or(0));
    let file = image["file"].as_str().ok_or("an image has no file")?;
    let output = Command::new(&writer[0])
        .args(&writer[1..])
        .arg(file)
        .output();
    let output = output.map_err(|error| format!("{}: {error}", writer[0]))?;
    let symbols = match output.status.success() {
        true => SymbolFile::from_bytes(&output.stdout).map_err(|error| error.to_string()),
        false => Err(String::from_utf8_lossy(&output.stderr).trim().to_owned()),
    };
    let module = SimpleModule {
        base_address: Some(base),
        ..SimpleModule::default()
    };
    Ok(Image {
        addresses: base..base + size,
        module,
        symbols,
    })
}

fn answer(case: &Value, images: &[Image]) -> Result<Vec<Vec<Value>>> {
    let arch = ARCHITECTURES.iter().find(|it| case["arch"] == it.name);
    let mut thread = Thread {
        arch: arch.ok_or("the architecture is not known")?,
        signature_mask: if case["arch"] == "arm64" {
            hex(&case["signature_mask"])?
        } else {
            0
        },
        registers: Registers::new(),
        stack: HashMap::new(),
    };
    let mut walks = Vec::new();
    for boundary in case["boundaries"].as_array().into_iter().flatten() {
        let pairs = |key: &str| boundary[key].as_object().into_iter().flatten();
        for (name, value) in pairs("registers") {
            if !name.starts_with("xmm") && !name.starts_with(['q', 'd']) {
                let name = thread.arch.canonical(name);
                thread.registers.insert(name.to_owned(), hex(value)?);
            }
        }
        for (address, value) in pairs("stack") {
            let word = if value.is_null() { JUNK } else { hex(value)? };
            thread.stack.insert(u64::from_str_radix(address, 16)?, word);
        }
        let frames = boundary["frames"].as_u64().unwrap_or(0);
        walks.push(walk(
            &thread,
            images,
            frames,
            boundary["pc_kind"] == "return-address",
        ));
    }
    Ok(walks)
}

fn walk(thread: &Thread, images: &[Image], frames: u64, mut is_return_address: bool) -> Vec<Value> {
    let (mut steps, mut callee) = (Vec::new(), thread.registers.clone());
    for _ in 0..frames {
        let pc = callee.get("pc").copied().unwrap_or(0);
        let back = if is_return_address {
            thread.arch.call_size
        } else {
            0
        };
        let passed_on = thread
            .arch
            .passed_on
            .iter()
            .filter_map(|&it| callee.get_key_value(it));
        let mut step = Step {
            thread,
            instruction: pc.wrapping_sub(back),
            callee: &callee,
            caller: passed_on
                .map(|(name, &value)| (name.clone(), value))
                .collect(),
            lost: Vec::new(),
        };
        if let Err(refusal) = evaluate(&mut step, images) {
            steps.push(refusal);
            break;
        }
        let Step { caller, lost, .. } = step;
        let lost = lost.iter().map(|name| (name, &JUNK));
        let changed = caller
            .iter()
            .filter(|(name, value)| callee.get(*name) != Some(value));
        let changes = changed
            .chain(lost)
            .map(|(name, value)| (name.clone(), format!("{value:x}").into()));
        steps.push(json!({"registers": Map::from_iter(changes)}));
        (callee, is_return_address) = (caller, true);
    }
    steps
}

/// The error is the protocol's answer for the step.
fn evaluate(step: &mut Step, images: &[Image]) -> std::result::Result<(), Value> {
    let error = |why: &str| json!({"error": why});
    let mut images = images.iter();
    let image = images.find(|it| it.addresses.contains(&step.instruction));
    let image = image.ok_or_else(|| error("the pc is in no image"))?;
    let symbols = image.symbols.as_ref().map_err(|why| error(why))?;
    let rva = step.instruction - image.addresses.start;
    if symbols.cfi_stack_info.get(rva).is_none() {
        return Err(json!({"unsupported": "code with no rules"}));
    }
    let walked = symbols.walk_frame(&image.module, step);
    walked.ok_or_else(|| error("the rules cannot be evaluated"))
}
