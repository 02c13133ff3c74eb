//! Accounts for every executable byte that is in no function's instructions.
//!
//! Only what code is seen to read, or the file says so of, counts as data, and only filler as
//! padding. All the rest is unreached, and has its reason.

use std::ops::Range;

use rustc_hash::FxHashMap;
use winunwind_model::Arch;

use crate::{
    Obstacle,
    decode::{Decoder, Usage},
    frames::AnalysedFunction,
    image::{Bits, ImageIndex, merge_ranges, sorted},
};

/// A run of executable bytes that no function executes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Leftover {
    pub range: Range<u32>,
    pub kind: LeftoverKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LeftoverKind {
    Data,
    Padding,
    Unreached { why: Unreached, instructions: u32 },
}

/// Why no function's analysis has come to some code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unreached {
    /// The analysis of its function met this.
    Behind(Obstacle),
    NoPath,
    NoPathToEntry,
    NoFunction,
    Unnamed,
}

impl Unreached {
    /// The reason as reports give it.
    pub const fn describe(self) -> &'static str {
        match self {
            Self::Behind(Obstacle::UnresolvedJump) => {
                "perhaps behind an indirect jump with unknown targets"
            }
            Self::Behind(obstacle) => obstacle.describe(),
            Self::NoPath => "no path leads there",
            Self::NoPathToEntry => "no function leads to the entry",
            Self::NoFunction => "its address is taken, but it does not read as a function",
            Self::Unnamed => {
                "it has no entry, nothing names it, and it does not read as a function"
            }
        }
    }
}

struct Accounts<'i, 'a> {
    index: &'i ImageIndex<'a>,
    claimed: &'i Bits,
    decoder: Decoder,
    arrays: Vec<u32>,
    all: Vec<Leftover>,
}

/// `claimed` are the bytes of all instructions. A function that has guessed at a jump and left code
/// unreached gets that jump as an obstacle.
pub(super) fn account(
    index: &ImageIndex<'_>,
    claimed: &Bits,
    all_analysed: &mut [AnalysedFunction],
) -> Vec<Leftover> {
    let mut data: Vec<Range<u32>> = all_analysed
        .iter()
        .flat_map(|it| &it.function.data)
        .chain(index.input.data)
        .cloned()
        .collect();
    merge_ranges(&mut data);
    let mut accounts = Accounts {
        index,
        claimed,
        decoder: Decoder::new(index.input.arch),
        arrays: sorted(all_analysed.iter().flat_map(|it| it.arrays.iter().copied())),
        all: Vec::new(),
    };
    for mut gap in index
        .input
        .executable
        .iter()
        .flat_map(|section| claimed.gaps(section.clone()))
    {
        while !gap.is_empty() {
            let next = data.get(data.partition_point(|data| data.end <= gap.start));
            let clip = |rva: u32| rva.clamp(gap.start, gap.end);
            let read = next.map_or(gap.end..gap.end, |data| clip(data.start)..clip(data.end));
            accounts.add_unread(gap.start..read.start);
            gap.start = read.end;
            accounts.add(read, LeftoverKind::Data);
        }
    }
    let mut all = accounts.all;
    blame_obstacles(index, &mut all, all_analysed);
    all
}

/// The function's first entry, or else the start of the code between two starts.
fn home(index: &ImageIndex<'_>, rva: u32) -> u32 {
    index
        .entry_at(rva)
        .map_or_else(|| index.territory(rva).start, |entry| entry.primary)
}

fn blame_obstacles(
    index: &ImageIndex<'_>,
    leftovers: &mut [Leftover],
    all_analysed: &mut [AnalysedFunction],
) {
    let mut suspects: FxHashMap<u32, (usize, u32, Obstacle)> = FxHashMap::default();
    for (number, analysed) in all_analysed.iter().enumerate() {
        let guesses = analysed
            .guessed_jumps
            .iter()
            .map(|&site| (site, Obstacle::UnresolvedJump));
        let hiding = analysed
            .function
            .obstacles
            .iter()
            .filter(|it| it.1 != Obstacle::LoopStoresOverSave);
        for (site, obstacle) in hiding.copied().chain(guesses) {
            suspects
                .entry(home(index, site))
                .or_insert((number, site, obstacle));
        }
    }
    for leftover in leftovers {
        if let LeftoverKind::Unreached { why, .. } = &mut leftover.kind
            && let Some(&(number, site, obstacle)) =
                suspects.get(&home(index, leftover.range.start))
        {
            *why = Unreached::Behind(obstacle);
            let obstacles = &mut all_analysed[number].function.obstacles;
            if let Err(place) = obstacles.binary_search(&(site, obstacle)) {
                obstacles.insert(place, (site, obstacle));
            }
        }
    }
}

/// The length of the filler at `rva`, which is zeros or an instruction.
fn filler_at(index: &ImageIndex<'_>, decoder: &mut Decoder, rva: u32, end: u32) -> Option<u32> {
    let (arch, bytes) = (index.input.arch, index.code_from(rva));
    let bytes = &bytes[..bytes.len().min((end - rva) as usize)];
    let run_of = |byte: u8| bytes.iter().take_while(|&&it| it == byte).count() as u32;
    // Code can start with a zero byte too, so zeros count only up to where code could start.
    let zeros = match run_of(0) {
        all if all as usize == bytes.len() => all,
        some => ((rva + some) & !(arch.instruction_alignment() - 1)).saturating_sub(rva),
    };
    let run = zeros.max(if arch == Arch::X64 { run_of(0xCC) } else { 0 });
    if run > 0 {
        return Some(run);
    }
    let instruction = decoder.skim(bytes, rva, &mut Vec::new())?;
    (instruction.usage == Usage::Padding).then_some(instruction.length.into())
}

/// Where the filler at the start of `range` ends.
pub(super) fn after_filler(
    index: &ImageIndex<'_>,
    decoder: &mut Decoder,
    range: Range<u32>,
) -> u32 {
    let mut rva = range.start;
    while rva < range.end
        && let Some(length) = filler_at(index, decoder, rva, range.end)
    {
        rva += length;
    }
    rva
}

impl Accounts<'_, '_> {
    fn add(&mut self, range: Range<u32>, kind: LeftoverKind) {
        self.all
            .extend((!range.is_empty()).then_some(Leftover { range, kind }));
    }

    /// Bytes that no instruction is known to read.
    fn add_unread(&mut self, mut gap: Range<u32>) {
        while !gap.is_empty() {
            // An array may start in the data before, or with zeros.
            let before = self
                .all
                .last()
                .filter(|it| it.kind == LeftoverKind::Data && it.range.end == gap.start);
            let from = before.map_or(gap.start, |data| data.range.start);
            let array = self
                .arrays
                .get(self.arrays.partition_point(|&rva| rva < from))
                .copied();
            let first = after_filler(self.index, &mut self.decoder, gap.clone());
            self.add(gap.start..first, LeftoverKind::Padding);
            if first >= gap.end {
                return;
            }
            let entry = self.index.entry_at(first).map(|entry| entry.range.clone());
            let entries = &self.index.input.entries;
            let next_entry =
                entries.get(entries.partition_point(|entry| entry.range.start <= first));
            let limit = entry
                .as_ref()
                .map(|it| it.end)
                .or(next_entry.map(|it| it.range.start));
            gap.start = self.add_run(
                first..limit.map_or(gap.end, |limit| limit.min(gap.end)),
                entry,
                array,
            );
        }
    }

    /// Accounts for the start of `run`, which is no filler and lies in one entry or in none, and
    /// gives where that part ends. `array` is the nearest place from which code reads on.
    fn add_run(&mut self, run: Range<u32>, entry: Option<Range<u32>>, array: Option<u32>) -> u32 {
        let index = self.index;
        let is_named =
            index.references.binary_search(&run.start).is_ok() || index.is_address_taken(run.start);
        if let Some(end) = index
            .text_end(run.start)
            .filter(|&end| is_named && end <= run.end)
        {
            self.add(run.start..end, LeftoverKind::Data);
            return end;
        }
        // An array has no known end. Only x64's compilers keep theirs after all of an entry's code.
        let may_hold_array = entry
            .as_ref()
            .is_none_or(|entry| index.input.arch == Arch::X64 && entry.end == run.end);
        let array = array.filter(|&rva| may_hold_array && rva < run.end);
        if array.is_some_and(|rva| rva <= run.start) {
            self.add(run.clone(), LeftoverKind::Data);
            return run.end;
        }
        let (end, instructions) = self.measure(run.start..array.unwrap_or(run.end));
        let why = match entry {
            Some(entry) if self.claimed.gaps(entry.clone()).next().as_ref() == Some(&entry) => {
                Unreached::NoPathToEntry
            }
            Some(_) => Unreached::NoPath,
            None if is_named => Unreached::NoFunction,
            None => Unreached::Unnamed,
        };
        self.add(
            run.start..end,
            LeftoverKind::Unreached { why, instructions },
        );
        end
    }

    /// Where the last instruction of `run` that is no filler ends, and how many come up to there.
    fn measure(&mut self, run: Range<u32>) -> (u32, u32) {
        let (index, alignment) = (self.index, self.index.input.arch.instruction_alignment());
        let (mut rva, mut count, mut last, mut operations) =
            (run.start, 0, (run.start + 1, 1), Vec::new());
        while rva < run.end {
            count += 1;
            if let Some(length) = filler_at(index, &mut self.decoder, rva, run.end) {
                rva += length;
                continue;
            }
            operations.clear();
            let instruction = self
                .decoder
                .skim(index.code_from(rva), rva, &mut operations);
            rva = run
                .end
                .min(rva + instruction.map_or(alignment, |it| it.length.into()));
            last = (rva, count);
        }
        last
    }
}
