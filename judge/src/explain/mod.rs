//! Turns traces into what a reader sees: listings, stack pictures and causes. No verdict depends
//! on anything here, so it is free to use `winunwind`'s decoders.

mod cause;
mod disassemble;
mod evidence;
mod listing;
mod mismatch;
mod picture;
mod step;
mod table;
mod viewer;
mod window;

use winunwind_model::{Arch, Subject};
use winunwind_reports::Viewer;

pub use self::{
    disassemble::Disassembler,
    mismatch::{Mismatch, codes_for},
    table::{ALWAYS, condition_name},
    viewer::ViewerBuilder,
    window::{FindingLocation, unrun, window},
};
use crate::{judge::Judge, trace::Trace};

/// What is wrong at the boundary at `index`, with the truth beside the claim; empty if nothing is.
/// `unwinder` is the name of the one that `judge` judges.
pub fn cause(trace: &Trace, judge: &mut Judge<'_>, index: usize, unwinder: &str) -> String {
    cause::describe(&evidence::Evidence::gather(trace, judge, index, unwinder))
}

/// The whole of a subject that ran along its paths.
pub fn run(subject: &Subject, trace: &Trace, judge: &mut Judge<'_>, unwinder: &str) -> Viewer {
    let mut builder = ViewerBuilder::of_subject(subject, trace.process.clone(), unwinder);
    builder.observe(trace, judge);
    builder.finish()
}

/// `rsp+0x28`.
pub fn from_sp(arch: Arch, offset: i64) -> String {
    let sp = if arch == Arch::X64 { "rsp" } else { "sp" };
    let sign = if offset < 0 { '-' } else { '+' };
    format!("{sp}{sign}{:#x}", offset.unsigned_abs())
}

/// A value of `size` bytes, with all its digits.
fn hex_value(value: impl Into<u128>, size: usize) -> String {
    format!("{:#0width$x}", value.into(), width = 2 + 2 * size)
}

/// `text` with those of its names and numbers replaced that `replacement` has something for.
fn replace_words(text: &str, replacement: impl Fn(&str) -> Option<String>) -> String {
    let ends_word = |c: char| !c.is_alphanumeric() && c != '_';
    let convert = |piece: &str| {
        let (word, end) = piece.split_at(piece.trim_end_matches(ends_word).len());
        replacement(word).map_or_else(|| piece.to_owned(), |word| word + end)
    };
    text.split_inclusive(ends_word).map(convert).collect()
}
