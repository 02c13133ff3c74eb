//! A function's code as a case gives it: rows, assembly text or hex.

use toml::Spanned;

use super::{
    Assemble, Assembled, Line, Source,
    read::Reader,
    schema::{FunctionKeys, Hex, Row},
};
use crate::{Described, Instruction, Label, text::TextError};

pub(super) struct Code {
    lines: Vec<Line>,
    labels: Vec<Label>,
}

impl Code {
    /// Takes the code out of `keys`, whose table starts on line `number`.
    pub(super) fn take(
        keys: &mut FunctionKeys,
        number: usize,
        reader: &Reader<'_>,
    ) -> Result<Self, TextError> {
        let lines: Vec<Line> = match (keys.code.take(), keys.asm.take(), keys.hex.take()) {
            (Some(rows), None, None) => return Self::of_rows(rows, reader),
            (None, Some(text), None) => {
                let numbers = reader.first_line_of_string(&text)..;
                let line = |(number, text): (usize, &str)| Line {
                    number,
                    text: text.trim().to_owned(),
                    ..Line::default()
                };
                numbers.zip(text.get_ref().lines()).map(line).collect()
            }
            (None, None, Some(_)) if reader.has_paths => {
                let message = "a path needs to know where instructions start; \
                    give `code` or `asm` in place of `hex`, or leave the paths out";
                return Err(TextError::at(number, message));
            }
            (None, None, Some(Hex(bytes))) => vec![Line {
                number,
                bytes: Some(bytes),
                ..Line::default()
            }],
            _ => {
                let message = "a function needs exactly one of `code`, `asm` and `hex`";
                return Err(TextError::at(number, message));
            }
        };
        let labels = vec![Label::default(); lines.len()];
        Ok(Self { lines, labels })
    }

    fn of_rows(rows: Vec<Spanned<Row>>, reader: &Reader<'_>) -> Result<Self, TextError> {
        let (mut lines, mut labels) = (Vec::new(), Vec::new());
        for row in rows {
            let number = reader.line_of(&row);
            let row = row.into_inner();
            if row.hex.is_none() && row.asm.trim().is_empty() {
                return Err(TextError::at(number, "a row needs `hex` or `asm`"));
            }
            labels.push(Label {
                region: row.region,
                handler: row.handler,
                saves: reader.registers(row.saves)?,
                restores: reader.registers(row.restores)?,
                spends_slots: row.spends_slots,
                stop: row.stop,
                features: row.features,
            });
            lines.push(Line {
                number,
                text: row.asm,
                offset: row.offset,
                bytes: row.hex.map(|Hex(bytes)| bytes),
            });
        }
        Ok(Self { lines, labels })
    }

    pub(super) fn needs_assembler(&self) -> bool {
        self.lines.iter().any(|line| line.bytes.is_none())
    }

    /// Its instructions at `rva`, and the record that its text describes.
    pub(super) fn place(
        &self,
        reader: &Reader<'_>,
        (rva, functions): (u32, &[(String, u32)]),
        assembler: &mut dyn Assemble,
    ) -> Result<(Vec<Instruction>, Option<Vec<Described>>), TextError> {
        let assembled = if self.needs_assembler() {
            assembler.assemble(&Source {
                arch: reader.arch,
                rva,
                lines: &self.lines,
                functions,
            })?
        } else {
            self.given_bytes()
        };
        let rows = assembled
            .lines
            .into_iter()
            .zip(&self.lines)
            .zip(&self.labels);
        let mut code = Vec::new();
        for (((offset, bytes), line), label) in rows {
            if !bytes.is_empty() {
                code.push(Instruction::new(
                    offset,
                    bytes,
                    line.text.clone(),
                    label.clone(),
                ));
            } else if *label != Label::default() {
                let message = "this row has no bytes, so it can have no labels";
                return Err(TextError::at(line.number, message));
            }
        }
        Ok((code, assembled.record))
    }

    fn given_bytes(&self) -> Assembled {
        let mut end = 0u32;
        let lines = self.lines.iter().map(|line| {
            let bytes = line.bytes.clone().unwrap_or_default();
            let offset = line.offset.unwrap_or(end);
            end = offset.saturating_add(bytes.len() as u32);
            (offset, bytes)
        });
        Assembled {
            lines: lines.collect(),
            record: None,
        }
    }
}
