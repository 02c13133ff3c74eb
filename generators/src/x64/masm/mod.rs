//! MASM's unwind pseudo-operations, and the macros of `ksamd64.inc` that use them.

mod statement;
#[cfg(test)]
mod tests;

use statement::{Directive, Statement};
use winunwind_encoder::x64::{EHANDLER, Op, Record, UHANDLER};
use winunwind_model::{Described, case::Line, text::TextError};

use crate::program::described;

/// The text of an x64 function, split into instructions and what it says of its prolog.
///
/// Assemble [`lines`](Self::lines), then give their places to [`record`](Self::record). Text with
/// no pseudo-operation and no macro passes through unchanged, and has no record.
#[derive(Clone, Debug)]
pub struct Masm {
    lines: Vec<Line>,
    /// Each with the index of its line.
    directives: Vec<(usize, Directive)>,
}

impl Masm {
    /// Reads the pseudo-operations, and expands the macros.
    pub fn parse(lines: &[Line]) -> Result<Self, TextError> {
        let mut masm = Self {
            lines: lines.to_vec(),
            directives: Vec::new(),
        };
        let unassembled = masm.lines.iter_mut().enumerate();
        for (index, line) in unassembled.filter(|(_, line)| line.bytes.is_none()) {
            let parsed = Statement::parse(&line.text);
            let Some(statement) = parsed.map_err(|why| TextError::at(line.number, why))? else {
                continue;
            };
            (line.text, line.bytes) = (statement.text, statement.bytes);
            masm.directives
                .extend(statement.directive.map(|it| (index, it)));
        }
        Ok(masm)
    }

    /// One line for each that was given. A macro has become its instruction, and a
    /// pseudo-operation an empty line.
    pub fn lines(&self) -> &[Line] {
        &self.lines
    }

    /// The `UNWIND_INFO`, from the offset and bytes of each line, and the name and RVA of each
    /// function that could be the handler.
    pub fn record(
        &self,
        placed: &[(u32, Vec<u8>)],
        functions: &[(String, u32)],
    ) -> Result<Option<Vec<Described>>, TextError> {
        let Some(&(last, _)) = self.directives.last() else {
            return Ok(None);
        };
        let mut prolog = Prolog::default();
        for (index, directive) in &self.directives {
            let before = placed.iter().take(index + 1);
            let ends = before.map(|(offset, bytes)| offset.saturating_add(bytes.len() as u32));
            let taken = prolog.take(directive, ends.max().unwrap_or(0), functions);
            taken.map_err(|why| TextError::at(self.lines[*index].number, why))?;
        }
        let parts = prolog.encode();
        parts
            .map(Some)
            .map_err(|why| TextError::at(self.lines[last].number, why))
    }
}

/// What the directives have said so far.
#[derive(Default)]
struct Prolog {
    record: Record,
    handler: Option<u32>,
    begun: bool,
    ended: bool,
}

impl Prolog {
    /// Takes in a directive that stands `offset` bytes into the function.
    fn take(
        &mut self,
        directive: &Directive,
        offset: u32,
        functions: &[(String, u32)],
    ) -> Result<(), String> {
        let first = !std::mem::replace(&mut self.begun, true);
        match *directive {
            Directive::Frame(_) if !first => {
                return Err("`PROC FRAME` must come first, and once; give each procedure a function of its own".into());
            }
            _ if self.ended => return Err("this comes after `.endprolog`".into()),
            _ if offset > 255 => {
                return Err(format!(
                    "this is {offset} bytes into the function, and a prolog has at most 255"
                ));
            }
            Directive::Frame(None) => {}
            Directive::Frame(Some(ref name)) => {
                let found = functions.iter().find(|(known, _)| known == name);
                let found =
                    found.ok_or(format!("the handler `{name}` is no function of this image"))?;
                self.handler = Some(found.1);
                self.record.flags = EHANDLER | UHANDLER;
            }
            Directive::SetFrame(register, distance) => {
                if self.record.frame.replace((register, distance)).is_some() {
                    return Err("the frame register is already set".into());
                }
                self.record.codes.push((offset, Op::SetFrame { info: 0 }));
            }
            Directive::Code(Op::MachineFrame { .. }) if !self.record.codes.is_empty() => {
                return Err("`.pushframe` must come before the other pseudo-operations".into());
            }
            Directive::Code(op) => self.record.codes.push((offset, op)),
            Directive::EndProlog => (self.ended, self.record.prolog_size) = (true, offset),
        }
        Ok(())
    }

    fn encode(&self) -> Result<Vec<Described>, String> {
        if !self.ended {
            return Err("no `.endprolog` follows".into());
        }
        let mut parts = self.record.encode().map_err(|it| it.to_string())?;
        parts.extend(
            self.handler
                .map(|rva| described(rva.to_le_bytes(), format!("handler={rva:#x}"))),
        );
        Ok(parts)
    }
}
