//! Where functions start.
//!
//! Table entries, symbols and the targets of calls are all taken for starts. Those that nothing
//! calls are dropped again if another function runs into them with its own frame.

use std::collections::BTreeSet;

use rustc_hash::FxHashSet;
use winunwind_model::{Arch, Register};

use super::{
    Atlas,
    walk::{Family, Walker},
};
use crate::explore::{
    decode::{Decoder, Flow},
    handlers::PadKind,
};

/// The most bytes of code before a table entry that are taken for the start of its function.
const LONGEST_LEAD_IN: u32 = 32;

/// What a walk needs to know of those before it.
pub(super) struct Starts {
    /// Where functions and funclets start: a jump there with no frame is a tail call.
    pub all: FxHashSet<u32>,
    /// Those that something calls, or may.
    pub certain: FxHashSet<u32>,
    /// Public symbols in the middle of an entry, in order. They may be mere labels.
    pub inner: Vec<u32>,
    /// The funclets that no family has taken yet.
    pub orphans: FxHashSet<u32>,
}

/// Walks every function, and then those that they call.
pub(super) fn find(atlas: &Atlas<'_>) -> (Vec<Family>, Starts) {
    let (mut starts, first) = first_starts(atlas);
    let mut families = Vec::new();
    walk_all(atlas, first, &mut starts, &mut families);
    let rest = overlooked(atlas, &families, &starts);
    starts.all.extend(&rest);
    walk_all(atlas, rest, &mut starts, &mut families);
    for entered in families.iter().flat_map(|family| &family.entered) {
        if !starts.certain.contains(entered) {
            starts.all.remove(entered);
        }
    }
    families.retain(|family| starts.all.contains(&family.members[0].start));
    (families, starts)
}

fn walk_all(
    atlas: &Atlas<'_>,
    mut waiting: BTreeSet<u32>,
    starts: &mut Starts,
    families: &mut Vec<Family>,
) {
    let module = atlas.module;
    let mut walker = Walker::new(atlas);
    while let Some(start) = waiting.pop_first() {
        let family = walker.walk(start, starts);
        let calls = family.members.iter().flat_map(|member| &member.calls);
        for target in calls
            .filter(|call| !call.is_tail)
            .filter_map(|call| call.target)
        {
            let is_new = starts.certain.insert(target) && module.is_executable(target);
            if is_new && !is_stated_fragment(atlas, target) && starts.all.insert(target) {
                waiting.insert(target);
            }
        }
        families.push(family);
    }
}

fn is_stated_fragment(atlas: &Atlas<'_>, rva: u32) -> bool {
    atlas.module.fragments.binary_search(&rva).is_ok()
}

fn first_starts(atlas: &Atlas<'_>) -> (Starts, BTreeSet<u32>) {
    let (module, pieces) = (atlas.module, &atlas.pieces);
    let pads = atlas.handlers.iter().flat_map(|handler| &handler.pads);
    let funclets = pads.filter(|pad| match pad.kind {
        PadKind::Landing => false,
        PadKind::Catch => true,
        PadKind::Funclet => !atlas.is_public(pad.target),
    });
    let orphans: FxHashSet<u32> = funclets.map(|pad| pad.target).collect();
    let is_inner = |rva: u32| pieces.at(rva).is_some_and(|piece| piece.range.start != rva);
    let has_frame = |rva: u32| pieces.at(rva).is_some_and(|piece| piece.starts_mid_frame);

    let entries = pieces.iter().map(|piece| piece.range.start);
    let likely = entries
        .chain(module.entry_points.iter().copied())
        .chain(lead_ins(atlas));
    let functions: BTreeSet<u32> = likely
        .filter(|&rva| !is_inner(rva) && !has_frame(rva))
        .chain(module.public.iter().copied())
        .filter(|&rva| module.is_executable(rva))
        .filter(|&rva| !orphans.contains(&rva) && !is_stated_fragment(atlas, rva))
        .collect();
    let (inner, outer): (Vec<u32>, Vec<u32>) =
        module.public.iter().partition(|&&rva| is_inner(rva));
    let starts = Starts {
        all: functions.iter().chain(&orphans).copied().collect(),
        certain: outer.iter().chain(&orphans).copied().collect(),
        inner,
        orphans,
    };
    (starts, functions)
}

/// Assembly for x64 often starts an entry a few instructions into its function, after those that
/// note SP. Run from the entry, such a function would find junk in their place.
fn lead_ins(atlas: &Atlas<'_>) -> Vec<u32> {
    const RET: u8 = 0xC3;
    let mut decoder = Decoder::new(atlas.module);
    let pairs = atlas
        .pieces
        .windows(2)
        .filter(|_| atlas.module.arch == Arch::X64);
    let gaps = pairs.map(|pair| pair[0].range.end..pair[1].range.start);
    let lead_in = |gap: std::ops::Range<u32>| {
        // What lies before a function may be data, so only a likely place is tried.
        let follows_return =
            |start: u32| atlas.module.bytes().get(start as usize - 1) == Some(&RET);
        let is_likely =
            |&start: &u32| start == gap.start || start.is_multiple_of(16) || follows_return(start);
        let nearest = gap.start.max(gap.end.saturating_sub(LONGEST_LEAD_IN));
        (nearest..gap.end).filter(is_likely).find(|&start| {
            let (mut end, mut notes_sp) = (start, false);
            for (rva, next) in decoder.from(start).take_while(|&(rva, _)| rva < gap.end) {
                let moves_sp = next.sp_step != 0 || next.computes_sp();
                if next.is_padding || next.flow != Flow::Next || moves_sp {
                    return false;
                }
                notes_sp |= next.reads.contains(Register::Sp);
                end = next.end(rva);
            }
            notes_sp && end == gap.end
        })
    };
    gaps.filter_map(lead_in).collect()
}

/// Entries that no function led to, although their address is taken. Their codes may be wrong
/// about having a frame at the start.
fn overlooked(atlas: &Atlas<'_>, families: &[Family], starts: &Starts) -> BTreeSet<u32> {
    let mut is_reached = vec![false; atlas.pieces.len()];
    for &piece in families.iter().flat_map(|family| &family.pieces) {
        is_reached[piece] = true;
    }
    let pieces = atlas.pieces.iter().zip(is_reached);
    let unreached = pieces.filter(|(piece, is_reached)| !is_reached && !piece.is_chained);
    unreached
        .map(|(piece, _)| piece.range.start)
        .filter(|&rva| !starts.orphans.contains(&rva) && !is_stated_fragment(atlas, rva))
        .filter(|&rva| {
            atlas.references.contains(atlas, rva)
                || atlas.module.entry_points.binary_search(&rva).is_ok()
        })
        .collect()
}
