//! Which registers a function still has a use for: at its start, and after each call.

use rustc_hash::FxHashMap;

use super::{Frames, JoinPoint};
use crate::{
    decode::{Flow, Operation, Units},
    interpret::{Destination, InstructionId},
};

pub(crate) struct Liveness {
    /// What it computes with before writing it. Storing a register, as a save does, is no such use.
    pub arguments: Units,
    pub calls: FxHashMap<u32, AtCall>,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct AtCall {
    /// The units that are read after the call before they are written.
    pub needed: Units,
    /// The kept units whose values the function has saved by then.
    pub saved: Units,
}

impl Frames<'_, '_> {
    pub(crate) fn liveness(&mut self) -> Liveness {
        let predecessors = self.predecessors();
        let (code, notes) = (&self.interpreter.code, &self.interpreter.notes);
        let live_after = |counts_stores: bool| {
            let mut after = vec![Units::EMPTY; predecessors.len()];
            let mut pending: Vec<InstructionId> =
                (0..predecessors.len() as InstructionId).collect();
            while let Some(id) = pending.pop() {
                let live = self.live_before(id, after[id as usize], counts_stores);
                for &earlier in &predecessors[id as usize] {
                    if !(live - after[earlier as usize]).is_empty() {
                        after[earlier as usize] |= live;
                        pending.push(earlier);
                    }
                }
            }
            after
        };
        let first = code.find(self.interpreter.start);
        let arguments = first.map(|id| self.live_before(id, live_after(false)[id as usize], false));
        let (after, mut calls) = (live_after(true), FxHashMap::default());
        for call in &notes.calls {
            let needed = code
                .find(call.site)
                .map_or(Units::EMPTY, |id| after[id as usize]);
            let known = calls.entry(call.site).or_insert(AtCall {
                needed,
                saved: call.saved,
            });
            known.saved = known.saved & call.saved;
        }
        Liveness {
            arguments: arguments.unwrap_or_default(),
            calls,
        }
    }

    fn live_before(&self, id: InstructionId, after: Units, counts_stores: bool) -> Units {
        let code = &self.interpreter.code;
        let is_hub = id as usize >= code.len();
        if is_hub {
            return after;
        }
        let (mut reads, mut writes) = (code[id].instruction.reads, Units::EMPTY);
        for operation in code.operations(id) {
            writes |= operation.writes();
            if let Operation::Store { from, address, .. } = *operation
                && !counts_stores
                && from != address.base
            {
                reads -= from;
            }
        }
        if matches!(
            code[id].instruction.flow,
            Flow::Call(_) | Flow::IndirectCall
        ) {
            writes |= self.interpreter.callees.conventions.volatile;
        }
        (after - writes) | reads
    }

    /// For each instruction, and after them for each hub.
    fn predecessors(&mut self) -> Vec<Vec<InstructionId>> {
        let count = self.interpreter.code.len();
        let of_hub = |hub: u32| count as InstructionId + hub;
        let running_on = (0..count as InstructionId)
            .map(|id| Vec::from_iter(self.interpreter.code[id].previous()));
        let mut all: Vec<Vec<InstructionId>> = running_on.collect();
        all.resize(count + self.interpreter.hubs.targets.len(), Vec::new());
        self.visit_exits(|frames, node, from, exit| {
            let from = match frames.graph[node].place {
                JoinPoint::Hub { hub, .. } => of_hub(hub),
                JoinPoint::Instruction(_) => from,
            };
            let to = match exit.to {
                Destination::Code(rva) => frames
                    .interpreter
                    .code
                    .find(rva)
                    .filter(|&id| (id as usize) < count),
                Destination::Hub(hub) => Some(of_hub(hub)),
            };
            to.into_iter().for_each(|to| all[to as usize].push(from));
        });
        all
    }
}
