//! A finding in real code, where a function may be far too long to list: its prolog, the last
//! steps of the way to the finding, and a little of what follows.

use std::sync::Arc;

use winunwind_reports::{Verdict, Viewer};

use super::{
    piece::{Piece, Visit},
    sheet::Sheet,
};
use crate::{Process, judge::Judge, trace::Trace, unwinders::builtin::entry_at};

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
pub struct Spot<'a> {
    /// The start of the function that it is reported in.
    pub function: u64,
    /// Its lowest boundary.
    pub address: u64,
    /// The visit to that boundary in the trace, if there is one.
    pub index: Option<usize>,
    /// All the boundaries that it spoils.
    pub spoiled: &'a [u64],
    /// The name of what starts at an address.
    pub names: &'a dyn Fn(u64) -> Option<String>,
}

/// The code round a finding, along the path of `trace`.
pub fn window(trace: &Trace, judge: &mut Judge<'_>, unwinder: &str, spot: &Spot<'_>) -> Viewer {
    let mut sheet = sheet_for(&trace.process, unwinder, spot);
    let address = |index: usize| trace.address(&trace.boundaries[index]);
    let count = trace.boundaries.len();
    let focus = spot.index.filter(|&index| index < count);
    let last = focus.unwrap_or(count);
    let near = last.saturating_sub(VISITS_BEFORE)..count.min(last + VISITS_AFTER);
    let wanted: Vec<usize> = (0..count.min(FIRST_VISITS)).chain(near).collect();
    for &index in &wanted {
        add_piece(&mut sheet, &trace.process, spot, address(index));
    }
    let in_short_piece = |&index: &usize| {
        let mut pieces = sheet.pieces.iter();
        pieces.any(|piece| is_short(piece) && piece.contains(address(index)))
    };
    let others: Vec<usize> = (0..count).filter(in_short_piece).collect();
    // The finding's own visit comes first, so that it is the one that is kept.
    for index in focus.into_iter().chain(wanted).chain(others) {
        sheet.observe_one(trace, judge, index);
    }
    finish(sheet, spot)
}

/// The code round a finding that took no running to find.
pub fn unrun(process: &Arc<Process>, unwinder: &str, spot: &Spot<'_>) -> Viewer {
    finish(sheet_for(process, unwinder, spot), spot)
}

fn sheet_for(process: &Arc<Process>, unwinder: &str, spot: &Spot<'_>) -> Sheet {
    let mut sheet = Sheet::new(process.clone(), unwinder);
    add_piece(&mut sheet, process, spot, spot.function);
    add_piece(&mut sheet, process, spot, spot.address);
    sheet
}

fn is_short(piece: &Piece) -> bool {
    piece.end - piece.rva <= SHORT_FUNCTION
}

/// Makes sure that some piece holds `address`: that of its table entry, or with none, the piece
/// that it runs on from.
fn add_piece(sheet: &mut Sheet, process: &Process, spot: &Spot<'_>, address: u64) {
    let known = sheet.pieces.iter().any(|piece| piece.contains(address));
    let Some(image) = process.image_at(address).filter(|_| !known) else {
        return;
    };
    let rva = (address - image.base()) as u32;
    let entry = entry_at(process.arch, image, rva).ok().flatten();
    let name = (spot.names)(address);
    let runs_on = |piece: &&mut Piece| {
        let is_near = address.wrapping_sub(piece.address(piece.end)) <= SHORT_FUNCTION.into();
        is_near && entry.is_none() && name.is_none()
    };
    if let Some(piece) = sheet.pieces.iter_mut().rev().find(runs_on) {
        piece.end = rva + 1;
        return;
    }
    // An indirect entry leads to one that lies elsewhere.
    let range = match entry.filter(|entry| entry.contains(rva)) {
        Some(entry) if address == spot.function => rva..entry.end,
        Some(entry) => entry.begin..entry.end,
        None => rva..rva + 1,
    };
    let name = (spot.names)(image.base() + u64::from(range.start));
    let name = name.unwrap_or_else(|| format!("{:#x}", range.start));
    let piece = Piece::new(process.arch, image, name, (range, rva));
    sheet.pieces.push(piece);
}

fn finish(mut sheet: Sheet, spot: &Spot<'_>) -> Viewer {
    for piece in &mut sheet.pieces {
        let visited = piece.visited(&sheet.visits).into_iter();
        let mut ranges: Vec<_> = visited.map(|rva| rva..rva + 1).collect();
        let from = |rva: u32, size: u32| rva..piece.end.min(rva.saturating_add(size));
        let opening = if is_short(piece) {
            SHORT_FUNCTION
        } else {
            FOLLOWING
        };
        ranges.push(from(piece.rva, opening));
        if piece.contains(spot.address) {
            ranges.push(from((spot.address - piece.address(0)) as u32, FOLLOWING));
        }
        ranges.sort_by_key(|range| range.start);
        ranges
            .into_iter()
            .for_each(|range| piece.show(range, SHORT_GAP));
    }
    for &address in spot.spoiled {
        let visit = sheet.visits.entry(address).or_insert(Visit {
            verdict: Verdict::Wrong,
            region: None,
            step: None,
        });
        // Right on this path, and wrong on another.
        if visit.verdict != Verdict::Wrong {
            (visit.verdict, visit.step) = (Verdict::Wrong, None);
        }
    }
    let focus = sheet.pieces.iter().enumerate().find_map(|(index, piece)| {
        let offset = spot.address.wrapping_sub(piece.address(piece.rva)) as u32;
        piece.contains(spot.address).then_some((index, offset))
    });
    let mut viewer = sheet.finish_with(Verdict::Elsewhere, spot.names);
    if let Some((index, offset)) = focus {
        let lines = &mut viewer.listings[index].lines;
        lines
            .iter_mut()
            .for_each(|line| line.focus = line.offset == offset);
    }
    viewer
}
