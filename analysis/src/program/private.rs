//! Private conventions: local functions that change non-volatile registers, and may.
//!
//! That is no fault if every caller is known, has saved the register, and does not need what it had
//! in it. A caller that has not saved it passes the change on, and must qualify in turn.

use rustc_hash::FxHashMap;
use winunwind_model::RegisterSet;

use crate::{
    Frames,
    callees::{Callee, Callees},
    decode::{Unit, Units},
    frames::{AnalysedFunction, Liveness},
    image::sorted,
    parallel,
};

/// Helpers call helpers, but never deeper than this.
const DEEPEST_HELPER: usize = 32;

struct CallEdge {
    caller: u32,
    callee: u32,
    /// `None` for a tail call.
    site: Option<u32>,
}

struct CallGraph<'g, 'k, 'a> {
    callees: Callees<'k, 'a>,
    /// In the order of their starts.
    all_analysed: &'g [&'g AnalysedFunction],
    /// What each local function would need its callers to have saved.
    changes: FxHashMap<u32, Units>,
    /// The same, before any was found not to be covered.
    wanted: FxHashMap<u32, Units>,
    /// The calls of those functions.
    edges: Vec<CallEdge>,
    liveness: FxHashMap<u32, Liveness>,
}

pub(super) fn conventions(
    callees: Callees<'_, '_>,
    all_analysed: &[&AnalysedFunction],
    jobs: usize,
) -> FxHashMap<u32, RegisterSet> {
    let mut graph = CallGraph {
        callees,
        all_analysed,
        changes: FxHashMap::default(),
        wanted: FxHashMap::default(),
        edges: Vec::new(),
        liveness: FxHashMap::default(),
    };
    // What a function reloads on another stack only seems to be changed.
    let changes_some =
        |it: &&&AnalysedFunction| !it.unkept.is_empty() && it.function.stack_switches.is_empty();
    for analysed in all_analysed.iter().filter(changes_some) {
        graph.add_changes(analysed.function.start, analysed.unkept);
    }
    for _ in 0..DEEPEST_HELPER {
        if graph.changes.is_empty() || !graph.pass_changes_up(jobs) {
            break;
        }
    }
    graph.wanted.clone_from(&graph.changes);
    let called = sorted(
        graph
            .edges
            .iter()
            .filter(|edge| edge.caller != edge.callee)
            .map(|edge| edge.callee),
    );
    graph
        .changes
        .retain(|start, _| called.binary_search(start).is_ok());
    while graph.keep_what_callers_cover() {}
    let private = graph
        .changes
        .into_iter()
        .filter(|(_, units)| !units.is_empty());
    private
        .map(|(start, units)| (start, units.registers()))
        .collect()
}

impl CallGraph<'_, '_, '_> {
    /// The units that the function's contract already lets it change.
    fn stated(&self, start: u32) -> Units {
        let found = self
            .all_analysed
            .binary_search_by_key(&start, |it| it.function.start);
        found.map_or(Units::EMPTY, |it| {
            self.all_analysed[it].function.contract.changes.into()
        })
    }

    fn changes_of(&self, start: u32) -> Units {
        self.changes.get(&start).copied().unwrap_or_default()
    }

    /// Says whether any of `units` is new.
    fn add_changes(&mut self, start: u32, units: Units) -> bool {
        let index = self.callees.index;
        let new = units - self.stated(start) - self.changes_of(start);
        let is_new =
            !new.is_empty() && index.is_local(start) && !index.input.contracts.contains_key(&start);
        if is_new {
            *self.changes.entry(start).or_default() |= new;
        }
        is_new
    }

    /// What callers do not save, they change too. Says whether there was any such.
    fn pass_changes_up(&mut self, jobs: usize) -> bool {
        let all = self
            .all_analysed
            .iter()
            .flat_map(|analysed| edges_of(analysed));
        let edges: Vec<CallEdge> = all
            .filter(|edge| self.changes.contains_key(&edge.callee))
            .collect();
        let involved = edges.iter().flat_map(|edge| [edge.caller, edge.callee]);
        let new = sorted(involved.filter(|start| !self.liveness.contains_key(start)));
        let results = parallel::map(
            &new,
            jobs,
            || Frames::new(self.callees),
            |frames, &start| {
                frames.solve(start);
                frames.liveness()
            },
        );
        self.liveness.extend(new.into_iter().zip(results));
        let mut has_grown = false;
        for edge in &edges {
            let call = edge
                .site
                .and_then(|site| self.liveness[&edge.caller].calls.get(&site));
            let unsaved = self.changes[&edge.callee] - call.map_or(Units::EMPTY, |call| call.saved);
            has_grown |= self.add_changes(edge.caller, unsaved);
        }
        self.edges = edges;
        has_grown
    }

    /// Says whether any function has lost some of its licence.
    fn keep_what_callers_cover(&mut self) -> bool {
        let mut has_shrunk = false;
        for edge in &self.edges {
            let call = edge
                .site
                .and_then(|site| self.liveness[&edge.caller].calls.get(&site));
            let call = call.copied().unwrap_or_default();
            let covered = call.saved | self.changes_of(edge.caller) | self.stated(edge.caller);
            let needed = if self.gives_results(edge.callee) {
                Units::EMPTY
            } else {
                call.needed
            };
            if let Some(own) = self.changes.get_mut(&edge.callee) {
                let allowed = (*own & covered) - needed;
                has_shrunk |= std::mem::replace(own, allowed) != allowed;
            }
        }
        has_shrunk
    }

    /// A routine that takes arguments where no compiler passes any has a convention of its own, so
    /// what its caller reads afterwards are its results. Reading only the one register that it
    /// changes shows no such thing.
    fn gives_results(&self, start: u32) -> bool {
        let conventions = self.callees.conventions;
        let unusual =
            conventions.kept | (conventions.scratch - Unit::FLAGS) | conventions.probe_argument;
        let arguments = self.liveness[&start].arguments & unusual;
        arguments.registers().iter().count() > 1 || !(arguments - self.wanted[&start]).is_empty()
    }
}

fn edges_of(analysed: &AnalysedFunction) -> impl Iterator<Item = CallEdge> {
    let caller = analysed.function.start;
    let calls = analysed.function.calls.iter().zip(&analysed.call_records);
    let direct = calls.filter_map(|(call, record)| match record.callee {
        Callee::Direct(callee) => Some((callee, Some(call.site))),
        _ => None,
    });
    let jumps = analysed
        .summary
        .tail_calls
        .iter()
        .flatten()
        .map(|&callee| (callee, None));
    direct.chain(jumps).map(move |(callee, site)| CallEdge {
        caller,
        callee,
        site,
    })
}
