//! The edges that only exceptions take. A landing pad, and the place where a function goes on after
//! a catch funclet, start from the function's states at the calls that they guard.

use std::ops::Range;

use super::Frames;
use crate::{PadKind, image::sorted};

/// The most edges to landing pads in one function, beyond one to each.
const MOST_EXCEPTION_EDGES: usize = 1 << 18;

impl Frames<'_, '_> {
    /// Says whether there is any new edge.
    pub(super) fn connect_landing_pads(&mut self) -> bool {
        let (index, knowledge) = (self.interpreter.index, self.interpreter.callees.knowledge);
        if index.input.pads.is_empty() {
            return false;
        }
        let code = self.interpreter.code.ranges();
        let entries = code.iter().flat_map(|range| {
            let first = index
                .input
                .entries
                .partition_point(|entry| entry.range.end <= range.start);
            index.input.entries[first..]
                .iter()
                .take_while(|entry| entry.range.start < range.end)
        });
        let lists = entries.clone().filter_map(|entry| entry.pads);
        let lists = sorted(lists.filter(|&list| !index.leading_pads[list].is_empty()));
        if lists.is_empty() {
            return false;
        }
        let own_entries = sorted(entries.map(|entry| entry.primary));
        let is_funclet = index.funclets.contains_key(&self.interpreter.start);
        let (mut calls, mut has_connected, mut room) = (None, false, MOST_EXCEPTION_EDGES);
        for pad in lists.into_iter().flat_map(|list| &index.leading_pads[list]) {
            let targets = match pad.kind {
                PadKind::Catch => knowledge
                    .continuations
                    .get(&pad.target)
                    .map_or(&[][..], Vec::as_slice),
                _ => std::slice::from_ref(&pad.target),
            };
            for &target in targets {
                // A function shares its tables with its funclets, and each has a frame of its own.
                let owner = index.entry_at(target).map(|entry| entry.primary);
                let is_own = owner.is_some_and(|owner| own_entries.binary_search(&owner).is_ok());
                let is_anothers =
                    owner.is_some_and(|owner| is_funclet || index.is_entered_by_call(owner));
                if !is_own && is_anothers || !index.is_executable(target) {
                    continue;
                }
                let calls = calls.get_or_insert_with(|| self.throwing_calls());
                let mut sources = self.sources(calls, &pad.guarded, is_own);
                sources.truncate(room.max(1));
                room = room.saturating_sub(sources.len());
                for source in sources {
                    has_connected |= self.guard(source, target);
                }
            }
        }
        has_connected
    }

    fn throwing_calls(&self) -> Vec<u32> {
        let calls = self.interpreter.notes.calls.iter();
        sorted(
            calls
                .filter(|call| !call.effect.is_helper)
                .map(|call| call.site),
        )
    }

    /// The instructions whose states a pad starts from: the calls that it guards, or else the
    /// first instruction that it guards, or else, if the pad is the function's own, any call.
    fn sources(&self, calls: &[u32], guarded: &[Range<u32>], is_own: bool) -> Vec<u32> {
        let code = &self.interpreter.code;
        // LLVM counts a guarded range from the byte after its first instruction's start.
        let first_of = |range: &Range<u32>| match range.start.checked_sub(1) {
            Some(before) if !code.is_reached(range.start) && code.is_reached(before) => before,
            _ => range.start,
        };
        let within = guarded.iter().flat_map(|range| {
            let first = first_of(range);
            let from = &calls[calls.partition_point(|&site| site < first)..];
            from.iter()
                .copied()
                .take_while(|&site| site < range.end.saturating_sub(1))
        });
        let mut sources: Vec<u32> = within.collect();
        if sources.is_empty() {
            let first = guarded
                .iter()
                .map(first_of)
                .find(|&rva| code.is_reached(rva));
            sources.extend(first.or(calls.first().copied().filter(|_| is_own)));
        }
        sources
    }

    fn guard(&mut self, source: u32, pad: u32) -> bool {
        let interpreter = &mut self.interpreter;
        let Some(id) = interpreter.code.find(source) else {
            return false;
        };
        let pads = interpreter.landings.entry(id).or_default();
        let Err(place) = pads.binary_search(&pad) else {
            return false;
        };
        pads.insert(place, pad);
        interpreter.code[id].is_guarded = true;
        self.run_again(id);
        true
    }
}
