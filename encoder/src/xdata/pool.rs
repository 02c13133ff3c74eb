//! Lays out the code sequences of one record.

use winunwind_model::Described;

use super::{Code, Format};
use crate::described;

/// The most bytes of codes that a record can hold.
const MOST_BYTES: usize = 255 * 4;
/// With more epilogs than this, copies of their codes could outgrow the index.
const MOST_UNSHARED: usize = 4;

/// The ways to lay out codes that mean the same. The default is the shortest that ends each
/// sequence with an end code.
#[derive(Clone, Copy, Debug, Default)]
pub struct PoolOptions {
    /// Each epilog has codes of its own, even if they are there already.
    pub unshared: bool,
    /// The index to pad the first epilog's own codes to, as far as there is room.
    pub index: u32,
    /// The end of the array stands for the last end code.
    pub unterminated: bool,
    pub zero_padding: bool,
}

/// The code array of a record.
pub(super) struct Pool {
    pub parts: Vec<Described>,
    /// Where each epilog's codes start.
    pub indexes: Vec<u32>,
    pub words: u32,
    pub layouts: Vec<&'static str>,
}

fn bytes_of(codes: &[Code]) -> Vec<u8> {
    codes.iter().flat_map(Code::bytes).copied().collect()
}

fn starts_a_code(codes: &[Code], index: usize) -> bool {
    let mut next = 0;
    let mut starts = codes.iter().map(|code| {
        next += code.bytes().len();
        next - code.bytes().len()
    });
    starts.any(|start| start == index)
}

impl Pool {
    /// Every sequence ends in an end code. No index may exceed `largest_index`.
    pub fn new(
        format: &Format,
        options: PoolOptions,
        prolog: Vec<Code>,
        epilogs: &[&[Code]],
        largest_index: usize,
    ) -> Self {
        let shares = !options.unshared || epilogs.len() > MOST_UNSHARED;
        let mut bytes = bytes_of(&prolog);
        let (prolog_codes, prolog_bytes) = (prolog.len(), bytes.len());
        let (mut codes, mut indexes, mut layouts) = (prolog, Vec::new(), Vec::new());
        for &epilog in epilogs {
            let own = bytes_of(epilog);
            // A match may not span the padding that can follow the prolog's codes.
            let matches = |&at: &usize| {
                bytes[at..].starts_with(&own)
                    && (at >= prolog_bytes || at + own.len() <= prolog_bytes)
            };
            let found = (0..bytes.len()).find(matches).filter(|_| shares);
            indexes.push(found.unwrap_or(bytes.len()));
            match found {
                Some(at) if starts_a_code(&codes, at) => layouts.push("shared codes"),
                Some(_) => layouts.push("overlapping codes"),
                None => {
                    bytes.extend(own);
                    codes.extend_from_slice(epilog);
                }
            }
        }

        let last_index = indexes.iter().copied().max().unwrap_or(0);
        let room = largest_index
            .saturating_sub(last_index)
            .min(MOST_BYTES.saturating_sub(bytes.len()));
        let mut gap = (options.index as usize)
            .saturating_sub(prolog_bytes)
            .min(room);
        let mut size = bytes.len();
        if options.unterminated && codes.last() == Some(&(format.end)()) {
            let aligning = (0..=room)
                .skip(gap)
                .find(|gap| (size - 1 + gap).is_multiple_of(4));
            let can_pad = last_index >= prolog_bytes;
            // An index must lie inside the array.
            let is_inside = indexes.iter().all(|&index| index < size - 1);
            if let Some(aligning) = aligning.filter(|&new| is_inside && (can_pad || new == 0)) {
                (gap, size) = (aligning, size - 1);
                codes.pop();
                layouts.push("unterminated codes");
            }
        }

        let filler = if options.zero_padding {
            0
        } else {
            format.padding
        };
        let padding = |count| (count > 0).then(|| described(vec![filler; count], "padding"));
        let describe = |code: &Code| described(code.bytes(), code.meaning());
        let (first, rest) = codes.split_at(prolog_codes.min(codes.len()));
        let total = (size + gap).next_multiple_of(4);
        let parts = (first.iter().map(describe).chain(padding(gap)))
            .chain(rest.iter().map(describe))
            .chain(padding(total - size - gap));
        let shifted = |index: usize| {
            if index < prolog_bytes {
                index
            } else {
                index + gap
            }
        };
        Self {
            parts: parts.collect(),
            indexes: indexes.into_iter().map(|at| shifted(at) as u32).collect(),
            words: total as u32 / 4,
            layouts,
        }
    }
}
