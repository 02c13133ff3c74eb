//! Reads one line of MASM.

use winunwind_encoder::x64::Op;
use winunwind_model::{Arch, Register};

use crate::x64::{
    frame::LARGEST_ALLOCATION,
    instructions::{RAX, REX_W, RSP, name, with_rex},
};

/// What a line says of the unwind data.
#[derive(Clone, Debug)]
pub(super) enum Directive {
    /// `PROC FRAME`, with the name of its handler.
    Frame(Option<String>),
    Code(Op),
    SetFrame(u8, u32),
    EndProlog,
}

/// A line that is MASM's own.
#[derive(Debug, Default)]
pub(super) struct Statement {
    /// The instruction that it stands for, if any.
    pub text: String,
    /// The bytes of the instruction in `text`, where Keystone cannot make them.
    pub bytes: Option<Vec<u8>>,
    pub directive: Option<Directive>,
}

impl Statement {
    /// `None` for any other line.
    pub fn parse(line: &str) -> Result<Option<Self>, String> {
        let line = line.split([';', '#']).next().unwrap_or_default();
        let line = line.split_once("//").map_or(line, |it| it.0).trim();
        let (label, line) = split_label(line);
        let (word, rest) = split_word(line);
        let operands = Operands::new(word, rest);
        let parsed = match pseudo_operation(&operands)? {
            Some(directive) => Some(Self::new(String::new(), directive)),
            None => match expand_macro(&operands)? {
                None => procedure(rest)?,
                expanded => expanded,
            },
        };
        match parsed {
            Some(_) if !label.is_empty() => Err(format!("put `{label}` on a line of its own")),
            parsed => Ok(parsed),
        }
    }

    fn new(text: String, directive: Directive) -> Self {
        Self {
            text,
            bytes: None,
            directive: Some(directive),
        }
    }
}

fn pseudo_operation(operands: &Operands<'_>) -> Result<Option<Directive>, String> {
    let code = |op| Ok(Some(Directive::Code(op)));
    match operands.keyword.as_str() {
        ".pushreg" => code(Op::Push(operands.only_register()?)),
        ".allocstack" => code(Op::allocate(operands.size()?, 1)),
        ".savereg" => code(
            operands
                .save(false)
                .map(|(it, at)| Op::save(it, at, false))?,
        ),
        ".savexmm128" => code(
            operands
                .save(true)
                .map(|(it, at)| Op::save(it, at, false))?,
        ),
        ".setframe" => operands
            .frame()
            .map(|(it, at)| Some(Directive::SetFrame(it, at))),
        ".pushframe" => match operands.list[..] {
            [] => code(Op::MachineFrame { error_code: false }),
            [word] if word.eq_ignore_ascii_case("code") => {
                code(Op::MachineFrame { error_code: true })
            }
            _ => Err(operands.usage("nothing, or the word `code`")),
        },
        // The second spelling is that of Microsoft's own sample.
        ".endprolog" | ".end_prolog" => operands.none().map(|()| Some(Directive::EndProlog)),
        _ => Ok(None),
    }
}

fn expand_macro(operands: &Operands<'_>) -> Result<Option<Statement>, String> {
    let coded = |text, op| Statement::new(text, Directive::Code(op));
    Ok(Some(match operands.keyword.as_str() {
        "alloc_stack" => {
            let size = immediate(operands.size()?)?;
            coded(format!("sub rsp, {size:#x}"), Op::allocate(size, 1))
        }
        "push_reg" => {
            let register = operands.only_register()?;
            coded(format!("push {}", name(register)), Op::Push(register))
        }
        "rex_push_reg" => {
            let register = operands.only_register()?;
            // r8 to r15 take two bytes as it is.
            let bytes = (register < 8).then(|| with_rex(REX_W, 0x50, register).to_vec());
            let push = coded(format!("push {}", name(register)), Op::Push(register));
            Statement { bytes, ..push }
        }
        keyword @ ("save_reg" | "save_xmm128") => {
            let is_xmm = keyword == "save_xmm128";
            let (register, offset) = operands.save(is_xmm)?;
            let mnemonic = if is_xmm { "movaps" } else { "mov" };
            let (place, source) = (immediate(offset)?, register.name(Arch::X64));
            coded(
                format!("{mnemonic} [rsp + {place:#x}], {source}"),
                Op::save(register, offset, false),
            )
        }
        "set_frame" => {
            let (register, offset) = operands.frame()?;
            let text = match offset {
                0 => format!("mov {}, rsp", name(register)),
                _ => format!("lea {}, [rsp + {offset:#x}]", name(register)),
            };
            Statement::new(text, Directive::SetFrame(register, offset))
        }
        "push_eflags" => operands
            .none()
            .map(|()| coded("pushfq".into(), Op::allocate(8, 1)))?,
        _ => return Ok(None),
    }))
}

/// `NAME PROC [FRAME[:HANDLER]]` or `NAME ENDP`, given what follows the name.
fn procedure(rest: &str) -> Result<Option<Statement>, String> {
    let (keyword, rest) = split_word(rest);
    let (attribute, handler) = split_word(rest);
    let handler = handler.strip_prefix(':').map(str::trim).ok_or(handler);
    let directive = match (
        &*keyword.to_ascii_lowercase(),
        &*attribute.to_ascii_lowercase(),
        handler,
    ) {
        ("proc" | "endp", "", Err("")) => None,
        ("proc", "frame", Err("")) => Some(Directive::Frame(None)),
        ("proc", "frame", Ok(name)) => Some(Directive::Frame(Some(name.to_owned()))),
        ("proc", "frame", _) => return Err("write the handler as `PROC FRAME:NAME`".into()),
        ("struct" | "struc", "", Err("")) => {
            return Err(
                "MASM structures are not read; write their sizes and offsets as numbers".into(),
            );
        }
        _ => return Ok(None),
    };
    Ok(Some(Statement {
        directive,
        ..Statement::default()
    }))
}

fn split_word(text: &str) -> (&str, &str) {
    let is_word = |c: char| c.is_ascii_alphanumeric() || "._$@?".contains(c);
    let (word, rest) = text.split_at(text.find(|c| !is_word(c)).unwrap_or(text.len()));
    (word, rest.trim())
}

fn split_label(line: &str) -> (&str, &str) {
    match split_word(line).1.strip_prefix(':') {
        Some(rest) => (line[..line.len() - rest.len()].trim(), rest.trim()),
        None => ("", line),
    }
}

/// Keystone would cut a larger one to 32 bits without a word.
fn immediate(value: u32) -> Result<u32, String> {
    match i32::try_from(value) {
        Ok(_) => Ok(value),
        Err(_) => Err(format!(
            "{value:#x} does not fit in an instruction; use the pseudo-operation"
        )),
    }
}

struct Operands<'a> {
    keyword: String,
    list: Vec<&'a str>,
}

impl<'a> Operands<'a> {
    fn new(keyword: &str, text: &'a str) -> Self {
        let bracketed = text.strip_prefix('(').and_then(|it| it.strip_suffix(')'));
        let text = bracketed.unwrap_or(text).trim();
        Self {
            keyword: keyword.to_ascii_lowercase(),
            list: text
                .split(',')
                .map(str::trim)
                .filter(|_| !text.is_empty())
                .collect(),
        }
    }

    fn usage(&self, operands: &str) -> String {
        format!("`{}` takes {operands}", self.keyword)
    }

    fn none(&self) -> Result<(), String> {
        self.list
            .is_empty()
            .then_some(())
            .ok_or_else(|| self.usage("no operand"))
    }

    fn only_register(&self) -> Result<u8, String> {
        match self.list[..] {
            [register] => integer_register(register),
            _ => Err(self.usage("one register")),
        }
    }

    fn size(&self) -> Result<u32, String> {
        let [size] = self.list[..] else {
            return Err(self.usage("one size"));
        };
        match number(size, 8, LARGEST_ALLOCATION)? {
            0 => Err("an allocation has at least 8 bytes".into()),
            size => Ok(size),
        }
    }

    fn register_and_offset(&self) -> Result<[&'a str; 2], String> {
        self.list[..]
            .try_into()
            .map_err(|_| self.usage("a register and an offset"))
    }

    fn save(&self, is_xmm: bool) -> Result<(Register, u32), String> {
        let [register, offset] = self.register_and_offset()?;
        let register = match Register::parse(Arch::X64, register) {
            Ok(xmm @ Register::Quad(_)) if is_xmm => xmm,
            _ if is_xmm => return Err(format!("`{register}` is not one of xmm0 to xmm15")),
            _ => Register::Int(integer_register(register)?),
        };
        let size = register.size(Arch::X64) as u32;
        Ok((register, number(offset, size, u32::MAX)?))
    }

    fn frame(&self) -> Result<(u8, u32), String> {
        let [register, offset] = self.register_and_offset()?;
        match integer_register(register)? {
            RAX => Err("rax cannot be the frame register".into()),
            register => Ok((register, number(offset, 16, 240)?)),
        }
    }
}

fn integer_register(text: &str) -> Result<u8, String> {
    match Register::parse(Arch::X64, text) {
        Ok(Register::Int(16..)) => Err(format!(
            "`{text}` needs a version 3 record; give that as `unwind`"
        )),
        Ok(Register::Int(number)) if number != RSP => Ok(number),
        _ => Err(format!(
            "`{text}` is not a 64-bit integer register other than rsp"
        )),
    }
}

/// A multiple of `unit` up to `most`, written as `64`, `40h` or `0x40`.
fn number(text: &str, unit: u32, most: u32) -> Result<u32, String> {
    let lower = text.to_ascii_lowercase();
    let parsed = match lower.strip_prefix("0x").or(lower.strip_suffix('h')) {
        Some(digits) => u64::from_str_radix(digits, 16),
        None => lower.parse(),
    };
    let value = parsed.map_err(|_| format!("`{text}` is not a number such as 64, 40h or 0x40"))?;
    match u32::try_from(value) {
        Ok(value) if value <= most && value.is_multiple_of(unit) => Ok(value),
        Ok(value) if value <= most => Err(format!("{text} is not a multiple of {unit}")),
        _ => Err(format!(
            "{text} is too large; the most is {}",
            most / unit * unit
        )),
    }
}
