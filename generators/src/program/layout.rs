//! The subject once its code is placed, and while its unwind data is written.

use winunwind_model::{Data, Described, Function, Subject, Unwind};

use super::{CodeLabel, Piece};

/// Assembled code with known addresses.
pub(crate) struct Layout {
    pub subject: Subject,
    code_labels: Vec<(Piece, u32)>,
    /// The first free byte of each image.
    free: [u32; 4],
}

impl Layout {
    pub(super) fn new(
        subject: Subject,
        code_labels: Vec<(Piece, u32)>,
        code_ends: [u32; 4],
    ) -> Self {
        Self {
            subject,
            code_labels,
            // On a page of their own, so that in a PE file they can have a section of their own.
            free: code_ends.map(|end| end.next_multiple_of(0x1000)),
        }
    }

    /// The piece with its RVA, length and code. Set `unwind` here for a packed word.
    pub fn function(&mut self, piece: Piece) -> &mut Function {
        &mut self.subject.functions[piece.0]
    }

    pub fn rva(&self, code_label: CodeLabel) -> u32 {
        self.code_labels[code_label.0].1
    }

    /// The piece that `code_label` was bound in.
    pub fn piece_of(&self, code_label: CodeLabel) -> Piece {
        self.code_labels[code_label.0].0
    }

    /// How far `code_label` lies from the start of its piece.
    pub fn offset(&self, code_label: CodeLabel) -> u32 {
        self.rva(code_label) - self.subject.functions[self.piece_of(code_label).0].rva
    }

    /// Where the next record or data in the image of `piece` will lie.
    pub fn next_rva(&mut self, piece: Piece) -> u32 {
        let image = self.function(piece).image;
        self.free[usize::from(image)]
    }

    /// Gives `piece` a record of its own, and returns the record's RVA.
    pub fn record(&mut self, piece: Piece, parts: Vec<Described>) -> u32 {
        let rva = self.reserve(piece, &parts);
        self.function(piece).unwind = Unwind::Record { rva, parts };
        rva
    }

    /// Adds loose bytes to the image of `piece`, and returns their RVA.
    pub fn data(&mut self, piece: Piece, parts: Vec<Described>) -> u32 {
        let rva = self.reserve(piece, &parts);
        let image = self.function(piece).image;
        self.subject.data.push(Data::new(image, rva, parts));
        rva
    }

    fn reserve(&mut self, piece: Piece, parts: &[Described]) -> u32 {
        let size: usize = parts.iter().map(|part| part.bytes.len()).sum();
        let image = self.function(piece).image;
        let free = &mut self.free[usize::from(image)];
        std::mem::replace(free, (*free + size as u32).next_multiple_of(4))
    }

    pub(super) fn finish(mut self) -> Subject {
        let functions = &mut self.subject.functions;
        functions.sort_unstable_by_key(|function| (function.image, function.rva));
        self.subject
    }
}
