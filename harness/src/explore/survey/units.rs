//! Divides a module into units of work that share no code, so that their results add up.

use std::ops::Range;

use rustc_hash::FxHashMap;

use super::{
    Atlas,
    callees::Callees,
    walk::{Family, Member},
};
use crate::explore::handlers::{Pad, PadKind};

/// A pad is started from this many of the states that can lead to it.
const STATES_PER_PAD: usize = 4;
/// A helper that moves SP is judged through this many of its callers.
const CALLERS_PER_HELPER: usize = 64;

/// Functions that share code, with all their fragments and funclets.
#[derive(Clone, Debug, Default)]
pub(crate) struct Unit {
    pub(in crate::explore) index: u32,
    pub(in crate::explore) functions: Vec<u32>,
    pub(in crate::explore) funclets: Vec<u32>,
    /// Indexes of table entries, in order.
    pub(in crate::explore) pieces: Vec<usize>,
    /// Its instructions under no entry, in order.
    pub(in crate::explore) loose: Vec<Range<u32>>,
    /// What its code reads from the image.
    pub(in crate::explore) data: Vec<Range<u32>>,
    /// In the order of their sites.
    pub(in crate::explore) triggers: Vec<Trigger>,
    /// Pairs of a helper that moves SP and a function that calls it.
    pub(in crate::explore) callers: Vec<(u32, u32)>,
    starts: Vec<u32>,
    size: u64,
}

/// From the state before the instruction at `site`, an exception can lead to `target`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::explore) struct Trigger {
    pub site: u32,
    pub target: u32,
    pub kind: PadKind,
}

impl Unit {
    /// The RVAs of its functions and table entries, in order.
    pub(crate) fn starts(&self) -> impl Iterator<Item = u32> {
        self.starts.iter().copied()
    }

    /// Its bytes of code.
    pub(crate) fn size(&self) -> u64 {
        self.size
    }
}

/// Disjoint sets, each named by its lowest member.
struct Sets(Vec<usize>);

impl Sets {
    fn find(&mut self, mut member: usize) -> usize {
        while self.0[member] != member {
            self.0[member] = self.0[self.0[member]];
            member = self.0[member];
        }
        member
    }

    fn join(&mut self, one: usize, other: usize) {
        let (one, other) = (self.find(one), self.find(other));
        self.0[one.max(other)] = one.min(other);
    }
}

/// The units, in address order.
pub(super) fn divide(atlas: &Atlas<'_>, families: &[Family], callees: &Callees) -> Vec<Unit> {
    let pieces = atlas.pieces.len();
    let mut sets = join_sharers(pieces, families);
    let mut units: Vec<Unit> = vec![Unit::default(); pieces + families.len()];
    for (index, piece) in atlas.pieces.iter().enumerate() {
        let unit = &mut units[sets.find(index)];
        unit.pieces.push(index);
        unit.starts.push(piece.range.start);
        unit.size += piece.range.len() as u64;
    }
    let mut callers = callers_of_helpers(families, callees);
    for (index, family) in families.iter().enumerate() {
        let unit = &mut units[sets.find(pieces + index)];
        let start = family.members[0].start;
        unit.functions.push(start);
        unit.funclets
            .extend(family.members[1..].iter().map(|funclet| funclet.start));
        unit.loose.extend_from_slice(&family.loose);
        unit.data.extend_from_slice(&family.data);
        unit.triggers.extend(triggers(family, callees));
        let callers = callers.remove(&start).unwrap_or_default();
        let spread = callers
            .iter()
            .step_by(callers.len().div_ceil(CALLERS_PER_HELPER).max(1));
        unit.callers.extend(spread.map(|&caller| (start, caller)));
    }
    units.retain(|unit| !unit.pieces.is_empty() || !unit.functions.is_empty());
    units.iter_mut().for_each(tidy);
    units.sort_by_key(|unit| unit.starts[0]);
    for (index, unit) in units.iter_mut().enumerate() {
        unit.index = index as u32;
    }
    units
}

/// The pieces are numbered first, and then the families.
fn join_sharers(pieces: usize, families: &[Family]) -> Sets {
    let mut sets = Sets((0..pieces + families.len()).collect());
    let mut first_to_reach = FxHashMap::default();
    for (family, member) in families.iter().zip(pieces..) {
        for &piece in &family.pieces {
            sets.join(piece, member);
        }
        for code in &family.loose {
            sets.join(*first_to_reach.entry(code.start).or_insert(member), member);
        }
    }
    sets
}

fn tidy(unit: &mut Unit) {
    unit.functions.sort_unstable();
    unit.funclets.sort_unstable();
    unit.triggers.sort_unstable();
    unit.triggers.dedup();
    unit.starts
        .extend(unit.functions.iter().chain(&unit.funclets));
    unit.starts.sort_unstable();
    unit.starts.dedup();
    merge_ranges(&mut unit.loose);
    merge_ranges(&mut unit.data);
    unit.size += unit.loose.iter().map(|code| code.len() as u64).sum::<u64>();
}

/// Puts `ranges` in order, and joins those that touch.
pub(in crate::explore) fn merge_ranges(ranges: &mut Vec<Range<u32>>) {
    ranges.retain(|range| !range.is_empty());
    ranges.sort_unstable_by_key(|range| range.start);
    ranges.dedup_by(|next, kept| {
        let touches = next.start <= kept.end;
        if touches {
            kept.end = kept.end.max(next.end);
        }
        touches
    });
}

fn callers_of_helpers(families: &[Family], callees: &Callees) -> FxHashMap<u32, Vec<u32>> {
    let mut callers: FxHashMap<u32, Vec<u32>> = FxHashMap::default();
    for caller in families.iter().map(|family| &family.members[0]) {
        for target in caller.calls.iter().filter_map(|call| call.target) {
            let callee = callees.by_start.get(&target);
            if callee.is_some_and(|callee| callee.contract.moves_sp != 0) {
                let known = callers.entry(target).or_default();
                known.extend((known.last() != Some(&caller.start)).then_some(caller.start));
            }
        }
    }
    callers
}

fn triggers(family: &Family, callees: &Callees) -> Vec<Trigger> {
    if family.pads.is_empty() {
        return Vec::new();
    }
    let throwing = |member: &Member| -> Vec<(u32, u32)> {
        let calls = member.calls.iter().filter(|call| !call.is_tail);
        let calls = calls.filter(|call| !callees.of_call(call).is_some_and(|c| c.is_runtime()));
        // A call is guarded if its last byte is.
        let mut calls: Vec<_> = calls.map(|call| (call.end - 1, call.site)).collect();
        calls.sort_unstable();
        calls
    };
    let by_member: Vec<Vec<(u32, u32)>> = family.members.iter().map(throwing).collect();
    let mut all = by_member.concat();
    all.sort_unstable();
    let mut triggers = Vec::new();
    for (member, pad) in &family.pads {
        let own = &by_member[*member];
        // A catch serves its function's funclets too, but a landing pad needs its own frame.
        let mut sites = guarded_sites(
            pad,
            if pad.kind == PadKind::Catch {
                &all
            } else {
                own
            },
        );
        if sites.is_empty() {
            sites.extend(own.iter().take(STATES_PER_PAD).map(|&(_, site)| site));
        }
        if pad.kind == PadKind::Funclet && sites.is_empty() {
            sites.push(family.members[*member].start);
        }
        let (target, kind) = (pad.target, pad.kind);
        triggers.extend(sites.into_iter().map(|site| Trigger { site, target, kind }));
    }
    triggers
}

/// The calls that `pad` guards or, since a fault can be caught too, where the guarded code starts.
fn guarded_sites(pad: &Pad, calls: &[(u32, u32)]) -> Vec<u32> {
    let within = |range: &Range<u32>| {
        let (first, end) = (
            calls.partition_point(|&(last, _)| last < range.start),
            range.end,
        );
        calls[first..]
            .iter()
            .take_while(move |&&(last, _)| last < end)
    };
    let sites = pad.guarded.iter().flat_map(within).map(|&(_, site)| site);
    let mut sites: Vec<u32> = sites.take(STATES_PER_PAD).collect();
    if sites.is_empty() {
        sites.extend(
            pad.guarded
                .iter()
                .take(STATES_PER_PAD)
                .map(|range| range.start),
        );
    }
    sites
}
