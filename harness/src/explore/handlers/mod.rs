//! The code that only an exception leads to, as the tables of the language handlers name it.
//!
//! A stripped image does not say which handler is which, so each format is tried in turn and must
//! prove itself by pointing at code.

mod cxx;
mod cxx4;
mod lsda;
mod scopes;

use std::ops::Range;

use crate::binary::{Module, fields};

/// No table has more rows than this.
const MOST_ROWS: u32 = 1 << 20;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Pad {
    pub target: u32,
    pub kind: PadKind,
    /// The code whose exceptions lead here. Empty if any state of the function will do.
    pub guarded: Vec<Range<u32>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum PadKind {
    /// The function goes on here, with its own frame.
    Landing,
    /// A funclet that returns the address at which its parent goes on.
    Catch,
    /// A filter, a `__finally` block or a cleanup.
    Funclet,
}

/// What one record's handler data says.
#[derive(Clone, Debug, Default)]
pub(super) struct HandlerData {
    pub pads: Vec<Pad>,
    /// The bytes that say it.
    pub spans: Vec<Range<u32>>,
}

/// Reads the data at `data`, which belongs to the function that starts at `function`.
pub(super) fn read(module: &Module, function: u32, data: u32) -> HandlerData {
    let formats = [scopes::read, cxx::read, lsda::read, cxx4::read];
    let attempt = |format: fn(&mut Reader<'_>, u32) -> Option<Vec<Pad>>| {
        let mut reader = Reader {
            module,
            at: data,
            spans: Vec::new(),
        };
        let pads = format(&mut reader, function)?;
        let spans = reader.spans;
        Some(HandlerData { pads, spans })
    };
    formats.into_iter().find_map(attempt).unwrap_or_default()
}

/// The table that `data` points to, if it is one that a function shares with its funclets.
pub(super) fn shared_table(module: &Module, data: u32) -> Option<u32> {
    let word = |at: u32| fields::word(module.bytes(), at);
    word(data).filter(|&info| word(info).is_some_and(cxx::is_magic))
}

struct Reader<'a> {
    module: &'a Module,
    at: u32,
    spans: Vec<Range<u32>>,
}

impl Reader<'_> {
    fn bytes<const N: usize>(&mut self) -> Option<[u8; N]> {
        let bytes = *self.module.bytes().get(self.at as usize..)?.first_chunk()?;
        let end = self.at.checked_add(N as u32)?;
        match self.spans.last_mut() {
            Some(span) if span.end == self.at => span.end = end,
            _ => self.spans.push(self.at..end),
        }
        self.at = end;
        Some(bytes)
    }

    fn byte(&mut self) -> Option<u8> {
        self.bytes().map(u8::from_le_bytes)
    }

    fn word(&mut self) -> Option<u32> {
        self.bytes().map(u32::from_le_bytes)
    }

    /// Reads with `read` at `at`, and comes back.
    fn elsewhere<T>(&mut self, at: u32, read: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        let back = std::mem::replace(&mut self.at, at);
        let result = read(self);
        self.at = back;
        result
    }

    fn rows<T>(
        &mut self,
        count: u32,
        mut row: impl FnMut(&mut Self) -> Option<T>,
    ) -> Option<Vec<T>> {
        (count <= MOST_ROWS).then(|| (0..count).map(|_| row(self)).collect())?
    }

    /// `rva` without its Thumb bit, if it is in code or just past it.
    fn code(&self, rva: u32) -> Option<u32> {
        let rva = rva & !(self.module.arch.thumb_bit() as u32);
        let near = [rva, rva.saturating_sub(2)];
        near.iter()
            .any(|&rva| self.module.is_executable(rva))
            .then_some(rva)
    }

    fn code_word(&mut self) -> Option<u32> {
        let rva = self.word()?;
        self.code(rva)
    }
}

impl Pad {
    fn funclet(target: u32) -> Self {
        Self {
            target,
            kind: PadKind::Funclet,
            guarded: Vec::new(),
        }
    }

    fn landing(target: u32, guarded: Range<u32>) -> Self {
        Self {
            target,
            kind: PadKind::Landing,
            guarded: vec![guarded],
        }
    }
}
