//! The code that only an exception leads to, as a handler's table names it.

use std::ops::{Range, RangeInclusive};

use winunwind_analysis::{Pad, PadKind};

use super::{Action, FuncInfo, Rows, reader::Budget};
use crate::binary::Module;

/// One pad for each target and kind, in order, with all the ranges that lead to it.
pub(super) fn of(module: &Module, rows: &Rows, budget: &mut Budget) -> Vec<Pad> {
    let mut pads = Vec::new();
    match rows {
        Rows::Scopes(scopes) => {
            for scope in scopes {
                pads.extend(scope.funclet().map(|rva| funclet(rva.value)));
                pads.extend(scope.target().map(|rva| landing(rva.value, scope.range())));
            }
        }
        Rows::CallSites(lsda) => {
            for site in &lsda.sites {
                pads.extend(site.landing_pad.map(|rva| landing(rva.value, site.range())));
            }
        }
        Rows::Cxx(info) => add_cxx(info, &mut pads, budget),
    }
    pads.retain(|pad| module.is_executable(pad.target));
    pads.sort_by_key(|pad| (pad.target, pad.kind));
    pads.dedup_by(|later, first| {
        let is_same = (later.target, later.kind) == (first.target, first.kind);
        if is_same {
            first.guarded.append(&mut later.guarded);
        }
        is_same
    });
    for pad in &mut pads {
        join(&mut pad.guarded);
    }
    pads
}

fn funclet(target: u32) -> Pad {
    Pad {
        target,
        kind: PadKind::Funclet,
        guarded: Vec::new(),
    }
}

fn landing(target: u32, guarded: Range<u32>) -> Pad {
    Pad {
        target,
        kind: PadKind::Landing,
        guarded: vec![guarded],
    }
}

fn add_cxx(info: &FuncInfo, pads: &mut Vec<Pad>, budget: &mut Budget) {
    pads.extend(info.states.iter().filter_map(|state| match state.action {
        Action::Funclet(rva) => Some(funclet(rva.value)),
        _ => None,
    }));
    if info.tries.is_empty() {
        return;
    }
    let code = CodeByState::of(info);
    for block in &info.tries {
        let tried = code.within(block.low.value..=block.high.value);
        for catch in &block.catches {
            let continuations = catch.continuations.iter();
            let targets = continuations.map(|rva| (rva.value, PadKind::Landing));
            for (target, kind) in targets.chain([(catch.funclet.value, PadKind::Catch)]) {
                // Past the budget a pad is kept, and starts from any state of its function.
                let tried = if budget.spend(tried.len()) {
                    tried
                } else {
                    &[]
                };
                pads.push(Pad {
                    target,
                    kind,
                    guarded: tried.iter().map(|(_, range)| range.clone()).collect(),
                });
            }
        }
    }
}

/// The ranges of a function's code, in the order of their states.
struct CodeByState(Vec<(i32, Range<u32>)>);

impl CodeByState {
    fn of(info: &FuncInfo) -> Self {
        let rows = info.maps.iter().flat_map(|map| map.ranges());
        let mut ranges: Vec<_> = rows.map(|(row, code)| (row.state.value, code)).collect();
        ranges.sort_by_key(|(state, _)| *state);
        Self(ranges)
    }

    fn within(&self, states: RangeInclusive<i32>) -> &[(i32, Range<u32>)] {
        let from = &self.0[self.0.partition_point(|(state, _)| state < states.start())..];
        &from[..from.partition_point(|(state, _)| state <= states.end())]
    }
}

/// Puts `ranges` in order, drops the empty ones, and joins those that touch.
fn join(ranges: &mut Vec<Range<u32>>) {
    ranges.retain(|range| !range.is_empty());
    ranges.sort_unstable_by_key(|range| range.start);
    ranges.dedup_by(|later, first| {
        let touches = later.start <= first.end;
        if touches {
            first.end = first.end.max(later.end);
        }
        touches
    });
}
