//! A finding in real code, where a function may be far too long to list: its prolog, the last
//! steps of the way to the finding, and a little of what follows.

use std::sync::Arc;

use winunwind_reports::{Verdict, Viewer};

use super::{
    listing::{ListingBuilder, Visit},
    viewer::ViewerBuilder,
};
use crate::{
    Process,
    judge::{self, Judge},
    trace::Trace,
    unwinders::builtin::entry_at,
};

/// In bytes: a function this short is listed whole, a gap this short is filled, and this much is
/// listed from the start of a function and from the finding on.
const SHORT_FUNCTION: u32 = 192;
const SHORT_GAP: u32 = 24;
const FOLLOWING: u32 = 28;

/// In boundaries: how many are shown from the start of the trace, and before and after the finding.
const FIRST_VISITS: usize = 24;
const VISITS_BEFORE: usize = 16;
const VISITS_AFTER: usize = 8;

/// Where a finding is. Addresses have no Thumb bit.
pub struct FindingLocation<'a> {
    /// The start of the function that it is reported in.
    pub function: u64,
    /// Its lowest boundary.
    pub address: u64,
    /// The instruction at fault, if that is known.
    pub culprit: Option<u64>,
    /// The visit to that boundary in the trace, if there is one.
    pub index: Option<usize>,
    /// All the boundaries that it spoils.
    pub spoiled: &'a [u64],
    /// The name of what starts at an address.
    pub names: &'a dyn Fn(u64) -> Option<String>,
}

impl FindingLocation<'_> {
    /// The instructions that its listing must show.
    fn places(&self) -> impl Iterator<Item = u64> {
        self.culprit.into_iter().chain([self.address])
    }
}

/// The code round a finding, along the path of `trace`.
pub fn window(
    trace: &Trace,
    judge: &mut Judge<'_>,
    unwinder: &str,
    location: &FindingLocation<'_>,
) -> Viewer {
    let mut builder = builder_for(&trace.process, unwinder, location);
    let address = |index: usize| trace.address(&trace.boundaries[index]);
    let count = trace.boundaries.len();
    let focus = location.index.filter(|&index| index < count);
    let last = focus.unwrap_or(count);
    let near = last.saturating_sub(VISITS_BEFORE)..count.min(last + VISITS_AFTER);
    let wanted: Vec<usize> = (0..count.min(FIRST_VISITS)).chain(near).collect();
    for &index in &wanted {
        add_listing(&mut builder, &trace.process, location, address(index));
    }
    let in_short_listing = |&index: &usize| {
        let mut listings = builder.listings.iter();
        listings.any(|listing| is_short(listing) && listing.contains(address(index)))
    };
    let others: Vec<usize> = (0..count).filter(in_short_listing).collect();
    // The finding's own visit comes first, so that it is the one that is kept.
    for index in focus.into_iter().chain(wanted).chain(others) {
        builder.observe_one(trace, judge, index);
    }
    // A finding at a boundary that unwinds rightly, such as a misaligned call, spoils none.
    let spoils = focus.is_none_or(|index| judge.verdict(index) != judge::Verdict::Right);
    if spoils {
        mark_wrong(&mut builder, location.spoiled);
    }
    finish(builder, location)
}

/// The code round a finding that took no running to find.
pub fn unrun(process: &Arc<Process>, unwinder: &str, location: &FindingLocation<'_>) -> Viewer {
    finish(builder_for(process, unwinder, location), location)
}

fn builder_for(
    process: &Arc<Process>,
    unwinder: &str,
    location: &FindingLocation<'_>,
) -> ViewerBuilder {
    let mut builder = ViewerBuilder::new(process.clone(), unwinder);
    add_listing(&mut builder, process, location, location.function);
    for address in location.places() {
        add_listing(&mut builder, process, location, address);
    }
    builder
}

fn is_short(listing: &ListingBuilder) -> bool {
    listing.end - listing.rva <= SHORT_FUNCTION
}

/// Makes sure that some listing holds `address`: that of its table entry, or with none, the listing
/// that it runs on from.
fn add_listing(
    builder: &mut ViewerBuilder,
    process: &Process,
    location: &FindingLocation<'_>,
    address: u64,
) {
    let known = builder
        .listings
        .iter()
        .any(|listing| listing.contains(address));
    let Some(image) = process.image_at(address).filter(|_| !known) else {
        return;
    };
    let rva = (address - image.base()) as u32;
    let entry = entry_at(process.arch, image, rva).ok().flatten();
    let name = (location.names)(address);
    let runs_on = |listing: &&mut ListingBuilder| {
        let is_near = address.wrapping_sub(listing.address(listing.end)) <= SHORT_FUNCTION.into();
        is_near && entry.is_none() && name.is_none()
    };
    if let Some(listing) = builder.listings.iter_mut().rev().find(runs_on) {
        listing.end = rva + 1;
        return;
    }
    // An indirect entry leads to one that lies elsewhere.
    let range = match entry.filter(|entry| entry.contains(rva)) {
        Some(entry) if address == location.function => rva..entry.end,
        Some(entry) => entry.begin..entry.end,
        None => rva..rva + 1,
    };
    let name_at = |rva: u32| (location.names)(image.base() + u64::from(rva));
    let name_or_rva = |rva: u32| name_at(rva).unwrap_or_else(|| format!("{rva:#x}"));
    let start = range.start;
    let mut listing = ListingBuilder::new(process.arch, image, name_or_rva(start), (range, rva));
    let is_part = name_at(start).is_none() || listing.contains(location.address);
    let function = location.function.checked_sub(image.base());
    if let Some(function) = function.and_then(|rva| u32::try_from(rva).ok())
        && is_part
    {
        listing.count_from(&name_or_rva(function), function);
    }
    builder.listings.push(listing);
}

fn mark_wrong(builder: &mut ViewerBuilder, spoiled: &[u64]) {
    for &address in spoiled {
        let visit = builder.visits.entry(address).or_insert(Visit {
            verdict: Verdict::Wrong,
            region: None,
            step: None,
        });
        // Right on this path, and wrong on another.
        if visit.verdict != Verdict::Wrong {
            (visit.verdict, visit.step) = (Verdict::Wrong, None);
        }
    }
}

fn finish(mut builder: ViewerBuilder, location: &FindingLocation<'_>) -> Viewer {
    for listing in &mut builder.listings {
        let visited = listing.visited(&builder.visits).into_iter();
        let mut ranges: Vec<_> = visited.map(|rva| rva..rva + 1).collect();
        let from = |rva: u32, size: u32| rva..listing.end.min(rva.saturating_add(size));
        let opening = if is_short(listing) {
            SHORT_FUNCTION
        } else {
            FOLLOWING
        };
        ranges.push(from(listing.rva, opening));
        for address in location.places().filter(|&at| listing.contains(at)) {
            ranges.push(from((address - listing.address(0)) as u32, FOLLOWING));
        }
        ranges.sort_by_key(|range| range.start);
        ranges
            .into_iter()
            .for_each(|range| listing.show(range, SHORT_GAP));
    }
    let focus = builder
        .listings
        .iter()
        .enumerate()
        .find_map(|(index, listing)| {
            (listing.contains(location.address))
                .then(|| (index, listing.offset_of(location.address)))
        });
    let mut viewer = builder.finish_with(Verdict::Elsewhere, location.names);
    if let Some((index, offset)) = focus {
        let lines = &mut viewer.listings[index].lines;
        lines
            .iter_mut()
            .for_each(|line| line.focus = line.offset == offset);
    }
    viewer
}
