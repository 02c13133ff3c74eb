//! What a table entry says: its facts, its codes, and the instructions that they stand for.

mod x64;
mod x64_version3;
mod xdata;

use std::collections::BTreeMap;

use winunwind::{Decoded, Error};
use winunwind_model::Arch;
use winunwind_reports::Code;

pub use self::xdata::{ALWAYS, condition_name};
use crate::{Image, unwinders::builtin::entry_at};

/// Tells a code from the others of its entry and that entry's parents.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct CodeKey {
    record: Option<u32>,
    index: usize,
}

impl CodeKey {
    pub(super) fn of<C>(code: &Decoded<C>) -> Self {
        Self {
            record: code.record,
            index: code.index,
        }
    }
}

/// How a listing writes a code.
pub(super) trait Described: std::fmt::Display {
    /// `offset 0x5` or `index 2`, for the code at `index` in its array.
    fn place(&self, index: usize) -> String {
        format!("index {index}")
    }

    fn text(&self) -> String {
        in_hex(&self.to_string())
    }
}

/// Writes the numbers of a code as Capstone writes those of the instruction beside it.
fn in_hex(text: &str) -> String {
    super::replace_words(text, |word| {
        let number = word.parse::<u64>().ok().filter(|&number| number >= 10)?;
        Some(format!("{number:#x}"))
    })
}

#[derive(Default)]
pub(super) struct Description {
    pub(super) facts: Vec<String>,
    pub(super) codes: Vec<Code>,
    indexes: BTreeMap<CodeKey, usize>,
    /// The codes for the instruction that starts at an RVA, and for the one that ends at an RVA.
    by_start: BTreeMap<u32, Vec<usize>>,
    by_end: BTreeMap<u32, Vec<usize>>,
}

impl Description {
    /// Describes the entry that covers `rva`, as far as it can be read.
    pub(super) fn at(arch: Arch, image: &Image, rva: u32) -> Self {
        let mut description = Self::default();
        if let Err(error) = description.read(arch, image, rva) {
            let fact = format!("The unwind data cannot be read: {error}");
            description.facts.push(fact);
        }
        description
    }

    fn read(&mut self, arch: Arch, image: &Image, rva: u32) -> Result<(), Error> {
        let Some(entry) = entry_at(arch, image, rva)? else {
            self.facts
                .push("No table entry: it claims to be a leaf".into());
            return Ok(());
        };
        let bytes = winunwind::Image::mapped(image.bytes());
        match arch {
            Arch::X64 if winunwind::x64::v3::is_at(&bytes, entry.unwind_data) => {
                x64_version3::describe(self, bytes, entry)
            }
            Arch::X64 => x64::describe(self, bytes, entry),
            Arch::Arm64 => xdata::describe::<winunwind::Arm64>(self, bytes, entry),
            Arch::Arm => xdata::describe::<winunwind::Arm>(self, bytes, entry),
        }
    }

    pub(super) fn index_of(&self, key: CodeKey) -> Option<usize> {
        self.indexes.get(&key).copied()
    }

    /// The codes that stand for the instruction from `start` to `end`.
    pub(super) fn codes_for(&self, start: u32, end: u32) -> Vec<usize> {
        let lists = [self.by_start.get(&start), self.by_end.get(&end)];
        lists.into_iter().flatten().flatten().copied().collect()
    }

    /// Lists `code` unless it is listed, and gives its index. `array` holds its bytes.
    fn add<C: Described>(&mut self, code: &Decoded<C>, array: &[u8], group: &str) -> usize {
        *self.indexes.entry(CodeKey::of(code)).or_insert_with(|| {
            let mut listed = Code::default();
            listed.text = code.code.text();
            listed.group = group.to_owned();
            if code.record.is_some() {
                let bytes = array.get(code.index..code.index + code.len);
                listed.bytes = winunwind_model::hex::encode(bytes.unwrap_or_default());
                listed.place = code.code.place(code.index);
            }
            self.codes.push(listed);
            self.codes.len() - 1
        })
    }

    fn add_handler(&mut self, handler: Option<winunwind::Handler>) {
        let fact = |handler: winunwind::Handler| {
            let (rva, data) = (handler.rva, handler.data_rva);
            format!("Handler at RVA {rva:#x}, with its data at {data:#x}")
        };
        self.facts.extend(handler.map(fact));
    }
}
