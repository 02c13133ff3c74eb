//! Assembles the lines, and gives each its address.

use winunwind_model::{Function, Instruction};

use super::{CodeLabel, Draft, Layout, Line, Piece, Place, Program, Source};
use crate::{Assembler, BuildError};

impl Program {
    pub(super) fn assemble(&mut self, assembler: &mut Assembler) -> Result<(), BuildError> {
        let lines = self.drafts.iter_mut().flat_map(|draft| &mut draft.lines);
        let mut lines: Vec<&mut Line> = lines
            .filter(|line| matches!(line.source, Source::Text))
            .collect();
        let texts: Vec<&str> = lines.iter().map(|line| line.text.as_str()).collect();
        let encodings = assembler.lines(self.subject.arch, &texts)?;
        for (line, bytes) in lines.iter_mut().zip(encodings) {
            line.source = Source::Bytes(bytes);
        }
        Ok(())
    }

    pub(super) fn place(mut self) -> Result<Layout, BuildError> {
        if self.places.iter().any(|it| matches!(it, Place::Unbound)) {
            return Err(BuildError::Unencodable(
                "a code label was never bound".into(),
            ));
        }
        let mut ends = self.assign_addresses();
        while self.lengthen_a_branch() {
            ends = self.assign_addresses();
        }
        let code_labels: Vec<(Piece, u32)> = (0..self.places.len())
            .map(|index| match self.places[index] {
                Place::Line(piece, _) => (piece, self.rva(CodeLabel(index))),
                _ => (Piece(0), self.rva(CodeLabel(index))),
            })
            .collect();
        let functions = self
            .drafts
            .into_iter()
            .map(|draft| draft.finish(&code_labels));
        self.subject.functions = functions.collect::<Result<_, _>>()?;
        Ok(Layout::new(self.subject, code_labels, ends))
    }

    /// Returns where each image's code ends.
    fn assign_addresses(&mut self) -> [u32; 4] {
        let mut ends = [0, 1, 2, 3].map(|image| self.code_start(image));
        for position in 0..self.order.len() {
            let piece = self.order[position];
            let next = &mut ends[usize::from(self.function(piece).image)];
            self.function(piece).rva = *next;
            for index in 0..self.drafts[piece.0].lines.len() {
                self.drafts[piece.0].lines[index].rva = *next;
                *next += match &self.drafts[piece.0].lines[index].source {
                    Source::Text => 0,
                    Source::Bytes(bytes) => bytes.len() as u32,
                    Source::Relative { forms, .. } => forms[0].size,
                    Source::Gap { from, distance } => {
                        (self.rva(*from) + distance).saturating_sub(*next)
                    }
                };
            }
            let function = self.function(piece);
            function.length = *next - function.rva;
        }
        ends
    }

    /// Moves one instruction that does not reach on to its next form.
    fn lengthen_a_branch(&mut self) -> bool {
        let falls_short = |line: &Line| match &line.source {
            Source::Relative { target, forms } if forms.len() > 1 => {
                (forms[0].encode)(line.rva, self.rva(*target)).is_none()
            }
            _ => false,
        };
        let mut drafts = self.drafts.iter().enumerate();
        let found = drafts.find_map(|(at, it)| Some((at, it.lines.iter().position(falls_short)?)));
        if let Some((draft, line)) = found
            && let Source::Relative { forms, .. } = &mut self.drafts[draft].lines[line].source
        {
            forms.remove(0);
        }
        found.is_some()
    }

    fn rva(&self, code_label: CodeLabel) -> u32 {
        match self.places[code_label.0] {
            Place::Unbound => 0,
            Place::Rva(rva) => rva,
            Place::Line(piece, index) => {
                let Draft {
                    function, lines, ..
                } = &self.drafts[piece.0];
                let end = function.rva + function.length;
                lines.get(index).map_or(end, |line| line.rva)
            }
        }
    }
}

impl Draft {
    fn finish(self, code_labels: &[(Piece, u32)]) -> Result<Function, BuildError> {
        let mut function = self.function;
        function.code.reserve_exact(self.lines.len());
        for line in self.lines {
            let mut text = line.shown.unwrap_or(line.text);
            let bytes = match line.source {
                Source::Text | Source::Gap { .. } => continue,
                Source::Bytes(bytes) => bytes,
                Source::Relative { target, forms } => {
                    let (form, target) = (&forms[0], code_labels[target.0].1);
                    text = text.replacen("{}", &format!("{target:#x}"), 1);
                    (form.encode)(line.rva, target)
                        .filter(|bytes| bytes.len() as u32 == form.size)
                        .ok_or_else(|| {
                            let at = line.rva;
                            BuildError::Unencodable(format!("`{text}` at {at:#x} does not reach"))
                        })?
                }
            };
            let offset = line.rva - function.rva;
            let instruction = Instruction::new(offset, bytes, text, line.label);
            function.code.push(instruction);
        }
        Ok(function)
    }
}
