//! Chooses the table entries for a function from its frame states.
//!
//! Any one instruction whose frame the format can state can have an entry of its own, with the
//! whole frame as codes that stand from its first byte. So the choice is greedy: the longest entry
//! that is right from here on, then the next. Most functions take one, and code that needs none
//! gets none. Only a state that no codes can state is an [`Obstacle`].
//!
//! The entries of a split function are not chained. Microsoft allows a chained record only to add
//! saves to its parent's frame, and most splits are of frames that shrink.
//!
//! The model of unwinding here only guides the choice. Whether an entry is right is for `check` to
//! say, on the file that holds it.

mod boundary;
mod diagnose;
mod x64;
pub(super) mod xdata;

use std::ops::Range;

use winunwind_analysis::decode::Flow;
use winunwind_model::{Arch, RegisterSet};

use super::{
    entry::NewEntry,
    obstacle::{Obstacle, ObstacleKind},
    states::States,
};
use boundary::Boundary;

/// An entry starts with its function if the frame opens within this many instructions.
const LONGEST_LEAD: usize = 16;

/// A function that needs entries, and what lies around it.
pub(super) struct Request<'a> {
    pub arch: Arch,
    pub image: &'a [u8],
    pub start: u32,
    pub states: &'a States,
    /// The registers that the function gives back.
    pub kept: RegisterSet,
    /// The code whose handler has to stay, by old entry. A new entry starts with each.
    pub guarded: &'a [Range<u32>],
    /// The old table may be all that names the function, so an entry has to start with it.
    pub had_entry: bool,
    /// Whether the instruction at this RVA is for this function's entries to cover, and not for
    /// those of another that runs it too.
    pub describes: &'a dyn Fn(u32) -> bool,
    /// Whether an entry of the function may cover these bytes, which are none of its instructions.
    pub may_cover: &'a dyn Fn(Range<u32>) -> bool,
}

/// The longest entry from some boundary on.
struct Fit {
    /// How many boundaries it covers, which is at least one.
    count: usize,
    entry: NewEntry,
}

/// Instructions that one entry could cover.
struct Stretch<'a> {
    boundaries: &'a [Boundary<'a>],
    /// An entry has to start at the first of them.
    is_pinned: bool,
    has_handler: bool,
}

pub(super) fn entries(request: &Request<'_>) -> Result<Vec<NewEntry>, Obstacle> {
    let Request { arch, image, .. } = *request;
    let mut all = Boundary::all(arch, image, request.states, request.kept);
    if arch == Arch::X64 {
        all = with_return_addresses(all, request)?;
    }
    let is_guarded = |rva| request.guarded.iter().any(|range| range.contains(&rva));
    let is_pinned = |rva| {
        request.had_entry && rva == request.start
            || request.guarded.iter().any(|range| range.start == rva)
    };
    // The byte after a call goes with the call.
    let is_described = |it: &Boundary<'_>| (request.describes)(it.instruction);
    let stretches = all.chunk_by(|before, after| {
        !is_pinned(after.rva)
            && is_guarded(before.rva) == is_guarded(after.rva)
            && is_described(before) == is_described(after)
            && (before.end() >= after.rva || (request.may_cover)(before.end()..after.rva))
    });
    let chooser = Chooser { request, all: &all };
    let mut entries = Vec::new();
    for boundaries in stretches.filter(|it| is_described(&it[0])) {
        let stretch = Stretch {
            boundaries,
            is_pinned: is_pinned(boundaries[0].rva),
            has_handler: is_guarded(boundaries[0].rva),
        };
        chooser.cover(&stretch, &mut entries)?;
    }
    Ok(entries)
}

/// x64 looks a return address up as it is, so the byte after a call needs the call's frame even if
/// the call never returns.
fn with_return_addresses<'a>(
    boundaries: Vec<Boundary<'a>>,
    request: &Request<'_>,
) -> Result<Vec<Boundary<'a>>, Obstacle> {
    let mut all = Vec::with_capacity(boundaries.len());
    let mut rest = boundaries.into_iter().peekable();
    while let Some(boundary) = rest.next() {
        let after = boundary.end();
        let is_last_call = boundary.is_call() && rest.peek().is_none_or(|next| next.rva > after);
        let return_address = is_last_call.then(|| Boundary {
            rva: after,
            length: 1,
            flow: Flow::Trap,
            ..boundary.clone()
        });
        if is_last_call && !(request.may_cover)(after..after + 1) {
            return Err(ObstacleKind::CallEndsCode.at(boundary.rva));
        }
        all.push(boundary);
        all.extend(return_address);
    }
    Ok(all)
}

struct Chooser<'a> {
    request: &'a Request<'a>,
    all: &'a [Boundary<'a>],
}

impl Chooser<'_> {
    fn cover(&self, stretch: &Stretch<'_>, entries: &mut Vec<NewEntry>) -> Result<(), Obstacle> {
        let mut rest = stretch.boundaries;
        while !rest.is_empty() {
            let is_first = rest.len() == stretch.boundaries.len();
            let is_needed = stretch.has_handler || is_first && stretch.is_pinned;
            let lead = &rest[..frameless_lead(rest)];
            let fit = |boundaries| self.fit(boundaries, stretch.has_handler);
            let chosen = if lead.is_empty() || is_needed {
                Some(fit(rest)?)
            } else if is_first && lead.len() < rest.len().min(LONGEST_LEAD) {
                let (early, late) = (fit(rest)?, fit(&rest[lead.len()..])?);
                let is_as_good = early.count >= lead.len() + late.count && !late.entry.is_packed();
                is_as_good.then_some(early)
            } else {
                None
            };
            // Only a leaf may go without an entry.
            let chosen = match chosen {
                None if lead.iter().any(Boundary::is_call) => Some(fit(lead)?),
                chosen => chosen,
            };
            rest = &rest[chosen.as_ref().map_or(lead.len(), |fit| fit.count)..];
            entries.extend(chosen.map(|fit| fit.entry));
        }
        Ok(())
    }

    fn fit(&self, boundaries: &[Boundary<'_>], has_handler: bool) -> Result<Fit, Obstacle> {
        let fit = match self.request.arch {
            Arch::X64 => x64::fit(self.request, self.all, boundaries, has_handler),
            arch => xdata::fit(arch, boundaries, has_handler),
        };
        fit.ok_or_else(|| diagnose::obstacle(self.request.arch, self.all, boundaries[0].rva))
    }
}

/// How many of the first boundaries have no frame, and do not open one.
fn frameless_lead(boundaries: &[Boundary<'_>]) -> usize {
    match boundaries.iter().position(|it| !it.is_frameless) {
        Some(first @ 1..) if boundaries[first - 1].falls_into(&boundaries[first]) => first - 1,
        Some(first) => first,
        None => boundaries.len(),
    }
}

/// The code under the first `count` of `boundaries`.
fn range_of(boundaries: &[Boundary<'_>], count: usize) -> Range<u32> {
    // A jump over a prefix makes two instructions overlap.
    let limit = boundaries.get(count).map_or(u32::MAX, |next| next.rva);
    boundaries[0].rva..boundaries[count - 1].end().min(limit)
}
