//! The frame states of one function, as choosing a table takes them.

use std::collections::BTreeMap;

use winunwind_analysis::{
    Analyser, FrameFacts, Function,
    decode::{Condition, Flow},
};
use winunwind_model::Arch;

pub(super) struct States {
    /// What holds on every path, in address order.
    pub facts: Vec<FrameFacts>,
    /// ARM: what holds inside an IT block under its condition, and under the opposite one.
    pub by_condition: BTreeMap<(u32, u8), FrameFacts>,
}

impl States {
    pub fn of(analyser: &mut Analyser<'_, '_>, arch: Arch, function: &Function) -> Self {
        let frames = analyser.frames(function);
        let facts = frames.facts();
        let mut by_condition = BTreeMap::new();
        if facts.iter().any(|it| matches!(it.flow, Flow::IfThen(_))) {
            frames.visit(|boundary| {
                let condition = boundary.condition().filter(|_| !boundary.is_in_callee());
                if let Some(Condition(condition)) = condition {
                    let own = boundary.facts(arch);
                    let known = by_condition.entry((boundary.rva, condition));
                    known
                        .and_modify(|known| _ = FrameFacts::meet(known, &own))
                        .or_insert(own);
                }
            });
        }
        for ((rva, _), own) in &mut by_condition {
            own.leaves = facts
                .binary_search_by_key(rva, |it| it.rva)
                .is_ok_and(|index| facts[index].leaves);
        }
        Self {
            facts,
            by_condition,
        }
    }
}
