//! Gives the jumps of which nothing is known the labels whose address is taken.
//!
//! In an interpreter each handler may name the next, so labels can turn up one at a time. The newly
//! named ones are therefore tried first, and only they get the hub's state. That keeps the work
//! linear.

use std::ops::Range;

use super::{Frames, graph::JoinPoint};
use crate::image::{merge_ranges, range_at, sorted};

impl Frames<'_, '_> {
    /// Says whether there are new labels.
    pub(super) fn connect_labels(&mut self) -> bool {
        let Some(hub) = self.interpreter.hubs.labels else {
            return false;
        };
        merge_ranges(&mut self.interpreter.notes.data);
        self.interpreter.notes.arrays = sorted(self.interpreter.notes.arrays.drain(..));
        let mut labels = self.newly_named_labels(hub);
        if labels.is_empty() {
            labels = self.remaining_labels(hub);
        }
        let known = &mut self.interpreter.hubs.targets[hub as usize];
        let is_in_order = known.last() < labels.first();
        known.extend(&labels);
        if !is_in_order {
            known.sort();
        }
        let place = JoinPoint::Hub { hub, first_jump: 0 };
        for node in Vec::from_iter(self.graph.at(place)) {
            let JoinPoint::Hub { first_jump, .. } = self.graph[node].place else {
                continue;
            };
            let state = self.state_at(node);
            self.interpreter.leave_hub_for(&labels, first_jump, &state);
            while let Some(exit) = self.interpreter.exits.pop() {
                self.take_exit(first_jump, exit);
            }
            self.interpreter.spares.keep(state);
        }
        !labels.is_empty()
    }

    fn newly_named_labels(&mut self, hub: u32) -> Vec<u32> {
        let interpreter = &mut self.interpreter;
        let count = interpreter.notes.named.len();
        let tried = std::mem::replace(&mut interpreter.hubs.named_tried, count);
        let own = [interpreter.index.territory(interpreter.start)];
        self.new_labels_among(self.interpreter.notes.named[tried..].iter(), &own, hub)
    }

    /// Also those that pointers name, and those in the territories of the function's fragments.
    fn remaining_labels(&self, hub: u32) -> Vec<u32> {
        let (interpreter, index) = (&self.interpreter, self.interpreter.index);
        let own = std::iter::once(&interpreter.start).chain(&interpreter.hubs.framed_jumps);
        let mut territories = Vec::from_iter(own.map(|&rva| index.territory(rva)));
        merge_ranges(&mut territories);
        let pointed_to = territories.iter().flat_map(|range| {
            let targets = &index.pointer_targets;
            let from = &targets[targets.partition_point(|&rva| rva < range.start)..];
            from.iter().take_while(|&&rva| rva < range.end)
        });
        let named = interpreter.notes.named.iter().chain(pointed_to);
        self.new_labels_among(named, &territories, hub)
    }

    fn new_labels_among<'r>(
        &self,
        named: impl Iterator<Item = &'r u32>,
        territories: &[Range<u32>],
        hub: u32,
    ) -> Vec<u32> {
        let (interpreter, index) = (&self.interpreter, self.interpreter.index);
        let (notes, known) = (&interpreter.notes, &interpreter.hubs.targets[hub as usize]);
        let named = named.map(|&rva| index.without_thumb_bit(rva));
        sorted(named.filter(|&rva| {
            range_at(territories, rva).is_some()
                && known.binary_search(&rva).is_err()
                && rva != interpreter.start
                && !index.is_start(rva)
                && range_at(&notes.data, rva).is_none()
                && notes.arrays.binary_search(&rva).is_err()
                && index.text_end(rva).is_none()
        }))
    }
}
