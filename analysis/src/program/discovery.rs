//! Finds the functions, in rounds: the surest starts first, then what those call and name, and last
//! whatever reads as a function between them.
//!
//! Within a round no function sees another's results, so they do not depend on the threads. A
//! function is analysed again when something that it took for granted has turned out otherwise.

use std::{cmp::Reverse, collections::BTreeMap, ops::Range};

use rustc_hash::{FxHashMap, FxHashSet};

use super::{leftovers::after_filler, plausibility::reads_as_function, private};
use crate::{
    Call, Frames, Function, Origin, PadKind,
    callees::{Callees, Conventions, Effects, Knowledge},
    decode::Decoder,
    frames::{AnalysedFunction, CallRecord},
    image::{Bits, ImageIndex, merge_ranges, range_at, sorted},
    parallel,
};

/// In bytes. Callees this short go first, since the runtime's helpers are among them.
const LONGEST_HELPER: usize = 128;
/// Knowledge only grows, and real images settle in a few rounds.
const MOST_REVISIONS: usize = 32;
/// A thread reviews the calls of this many functions at a time.
const REVIEW_BATCH_SIZE: usize = 2048;

struct Discovered<Output> {
    analysed: AnalysedFunction,
    output: Output,
    /// Its calls have been held against [`Discovery::effects`].
    is_reviewed: bool,
}

pub(super) struct Discovery<'d, 'a, MakeTools, Inspect, Output> {
    index: &'d ImageIndex<'a>,
    conventions: &'d Conventions,
    jobs: usize,
    inspection: (&'d MakeTools, &'d Inspect),
    knowledge: Knowledge,
    found: FxHashMap<u32, Box<Discovered<Output>>>,
    tried: FxHashSet<u32>,
    /// What the functions lead to, and has not been tried yet.
    leads: BTreeMap<u32, Origin>,
    /// What some function has run through with a frame of its own.
    entered: FxHashSet<u32>,
    outdated: Vec<u32>,
    /// What each kind of call did when the functions were last reviewed.
    effects: Effects,
}

impl<'d, 'a, MakeTools, Inspect, Tools, Output> Discovery<'d, 'a, MakeTools, Inspect, Output>
where
    MakeTools: Fn() -> Tools + Sync,
    Inspect: Fn(&mut Tools, &Function, &mut Frames<'_, 'a>) -> Output + Sync,
    Output: Send,
{
    pub fn new(
        index: &'d ImageIndex<'a>,
        conventions: &'d Conventions,
        jobs: usize,
        inspection: (&'d MakeTools, &'d Inspect),
    ) -> Self {
        Self {
            index,
            conventions,
            jobs,
            inspection,
            knowledge: Knowledge::default(),
            found: FxHashMap::default(),
            tried: FxHashSet::default(),
            leads: BTreeMap::new(),
            entered: FxHashSet::default(),
            outdated: Vec::new(),
            effects: Effects::default(),
        }
    }

    /// The functions in the order of their starts, and what the inspection made of each.
    pub fn run(mut self) -> (Knowledge, Vec<AnalysedFunction>, Vec<Output>) {
        let index = self.index;
        let starts: Vec<(u32, Origin)> = index
            .starts
            .iter()
            .map(|&rva| (rva, self.origin(rva)))
            .collect();
        let stages: [&dyn Fn(u32, Origin) -> bool; 4] = [
            &|rva, origin| {
                index.funclets.get(&rva) == Some(&PadKind::Catch)
                    || origin == Origin::Called && index.territory(rva).len() <= LONGEST_HELPER
            },
            &|_, origin| origin <= Origin::Called,
            &|rva, _| index.entry_at(rva).is_some(),
            &|_, _| true,
        ];
        for is_due in stages {
            let due = starts
                .iter()
                .copied()
                .filter(|&(rva, origin)| is_due(rva, origin));
            self.try_starts(due.collect());
        }
        self.settle();
        if self.try_unreached() {
            self.settle();
        }
        let all_analysed: Vec<&AnalysedFunction> = self
            .kept_starts()
            .iter()
            .map(|start| &self.found[start].analysed)
            .collect();
        self.knowledge.private = private::conventions(self.callees(), &all_analysed, self.jobs);
        if !self.knowledge.private.is_empty() {
            self.outdated.extend(self.knowledge.private.keys());
            self.settle();
        }
        let kept = self
            .kept_starts()
            .into_iter()
            .filter_map(|start| self.found.remove(&start));
        let (all_analysed, outputs) = kept.map(|found| (found.analysed, found.output)).unzip();
        (self.knowledge, all_analysed, outputs)
    }

    fn callees(&self) -> Callees<'_, 'a> {
        Callees {
            index: self.index,
            knowledge: &self.knowledge,
            conventions: self.conventions,
        }
    }

    fn all_analysed(&self) -> impl Iterator<Item = &AnalysedFunction> {
        self.found.values().map(|found| &found.analysed)
    }

    fn origin(&self, rva: u32) -> Origin {
        let (index, input) = (self.index, &self.index.input);
        let is_listed = |list: &[u32]| list.binary_search(&rva).is_ok();
        if index.funclets.contains_key(&rva) {
            Origin::Funclet
        } else if index.is_entered_by_call(rva) {
            Origin::Called
        } else if is_listed(input.entry_points) || is_listed(&input.address_taken) {
            Origin::Stated
        } else if index.is_address_taken(rva) || index.entry_at(rva).is_none() {
            Origin::AddressTaken
        } else {
            Origin::Entry
        }
    }

    fn try_starts(&mut self, mut starts: Vec<(u32, Origin)>) {
        starts.retain(|&(rva, origin)| {
            (origin <= Origin::Called || !self.entered.contains(&rva)) && self.tried.insert(rva)
        });
        self.analyse(starts);
    }

    fn analyse(&mut self, mut starts: Vec<(u32, Origin)>) {
        let (callees, (make_tools, inspect)) = (self.callees(), self.inspection);
        // The longest go first, so that no thread is left with one at the end.
        starts.sort_by_cached_key(|&(rva, _)| Reverse(callees.index.territory(rva).len() >> 14));
        let tools = || (Frames::new(callees), make_tools());
        let results = parallel::map(
            &starts,
            self.jobs,
            tools,
            |(frames, tools), &(start, origin)| {
                frames.solve(start);
                let analysed = frames.analysed(origin);
                reads_as_function(callees.index, &analysed).then(|| {
                    let output = inspect(tools, &analysed.function, frames);
                    Box::new(Discovered {
                        analysed,
                        output,
                        is_reviewed: false,
                    })
                })
            },
        );
        results
            .into_iter()
            .flatten()
            .for_each(|found| self.take_in(found));
    }

    fn take_in(&mut self, found: Box<Discovered<Output>>) {
        let (index, analysed) = (self.index, &found.analysed);
        let start = analysed.function.start;
        let called = analysed
            .function
            .calls
            .iter()
            .filter_map(|call| call.target);
        let jumped_to = analysed.summary.tail_calls.iter().flatten().copied();
        let thumb_bit = index.input.arch.thumb_bit() as u32;
        let named = analysed
            .named
            .iter()
            .filter(|&&rva| rva & thumb_bit == thumb_bit)
            .map(|&rva| rva - thumb_bit)
            .filter(|&rva| range_at(&analysed.function.code, rva).is_none());
        let leads = (called
            .filter(|rva| !index.called.contains(rva))
            .map(|rva| (rva, Origin::Called)))
        .chain(jumped_to.map(|rva| (rva, Origin::Stated)))
        .chain(
            named
                .filter(|&rva| index.entry_at(rva).is_none())
                .map(|rva| (rva, Origin::AddressTaken)),
        );
        for (rva, origin) in leads.filter(|&(rva, _)| index.may_start_function(rva)) {
            let known = self.leads.entry(rva).or_insert(origin);
            *known = origin.min(*known);
        }
        self.entered.extend(
            analysed
                .entered
                .iter()
                .filter(|(_, is_as_at_entry)| !is_as_at_entry)
                .map(|&(rva, _)| rva),
        );
        for &key in &analysed.shared {
            self.knowledge.owners.entry(key).or_insert(start);
        }
        // On its first visit it has stopped at shared code, whose owner was not known yet.
        if !analysed.shared.is_empty()
            && self
                .found
                .get(&start)
                .is_none_or(|old| old.analysed.shared != analysed.shared)
        {
            self.outdated.push(start);
        }
        let before = self
            .knowledge
            .continuations
            .get(&start)
            .map_or(&[][..], Vec::as_slice);
        if before != analysed.continuations {
            let parents = analysed
                .continuations
                .iter()
                .filter_map(|&rva| Some(index.entry_at(rva)?.primary));
            self.outdated
                .extend(parents.filter(|parent| self.tried.contains(parent)));
            self.knowledge
                .continuations
                .insert(start, analysed.continuations.clone());
        }
        if analysed.summary.helper.is_some() && self.callees().helper(start).is_none() {
            self.outdated.push(start);
        }
        self.knowledge
            .summaries
            .insert(start, analysed.summary.clone());
        self.found.insert(start, found);
    }

    /// Follows every lead, and analyses again whatever is outdated.
    fn settle(&mut self) {
        for _ in 0..MOST_REVISIONS {
            while !self.leads.is_empty() {
                let mut leads = std::mem::take(&mut self.leads);
                for (rva, origin) in &mut leads {
                    match self.found.get_mut(rva) {
                        Some(known) => {
                            known.analysed.function.origin =
                                known.analysed.function.origin.min(*origin)
                        }
                        // What did not read as a function is one all the same, if control comes to it.
                        None if *origin <= Origin::Stated => drop(self.tried.remove(rva)),
                        None => {}
                    }
                }
                self.try_starts(leads.into_iter().collect());
            }
            let outdated = sorted(self.misled().into_iter().chain(self.outdated.drain(..)));
            if outdated.is_empty() {
                return;
            }
            let known = outdated
                .into_iter()
                .filter_map(|start| self.found.get(&start));
            self.analyse(
                known
                    .map(|it| (it.analysed.function.start, it.analysed.function.origin))
                    .collect(),
            );
        }
    }

    /// The functions that have taken a callee to do something else than it has turned out to.
    fn misled(&mut self) -> Vec<u32> {
        let callees = Callees {
            index: self.index,
            knowledge: &self.knowledge,
            conventions: self.conventions,
        };
        let mut changed = Effects::default();
        for (&kind, known) in &mut self.effects {
            let effect = callees.effect_of(kind);
            if std::mem::replace(known, effect) != effect {
                changed.insert(kind, effect);
            }
        }
        let due = self.found.values_mut();
        let due = due.map(|found| {
            (
                !std::mem::replace(&mut found.is_reviewed, true),
                &found.analysed,
            )
        });
        let due = Vec::from_iter(due.filter(|&(is_new, _)| is_new || !changed.is_empty()));
        let (known, batches) = (&self.effects, Vec::from_iter(due.chunks(REVIEW_BATCH_SIZE)));
        let reviews = parallel::map(
            &batches,
            self.jobs,
            || (),
            |(), batch| {
                let (mut misled, mut new) = (Vec::new(), Effects::default());
                for &(is_new, analysed) in *batch {
                    let mut calls = analysed.function.calls.iter().zip(&analysed.call_records);
                    let is_outdated = |(call, record): (&Call, &CallRecord)| {
                        let kind = callees.kind_of_call(call.site, record.callee);
                        let effect = match is_new {
                            true => Some(known.get(&kind).copied().unwrap_or_else(|| {
                                callees.cached_effect(call.site, record.callee, &mut new)
                            })),
                            false => changed.get(&kind).copied(),
                        };
                        effect.is_some_and(|it| record.is_outdated_by(&it, callees.conventions))
                    };
                    misled.extend(calls.any(is_outdated).then_some(analysed.function.start));
                }
                (misled, new)
            },
        );
        let (misled, new): (Vec<Vec<u32>>, Vec<Effects>) = reviews.into_iter().unzip();
        self.effects.extend(new.into_iter().flatten());
        misled.concat()
    }

    /// Tries the code that no function has come to, and says whether any function lay there.
    fn try_unreached(&mut self) -> bool {
        let (input, count) = (&self.index.input, self.found.len());
        let mut taken = Bits::new(input.bytes.len());
        let ranges = self
            .all_analysed()
            .flat_map(|it| it.function.code.iter().chain(&it.function.data));
        ranges
            .chain(input.data)
            .for_each(|range| taken.insert_range(range.clone()));
        self.try_named_under_entries(&taken);
        for entry in &input.entries {
            taken.insert_range(entry.range.clone());
        }
        self.try_gaps(&taken);
        self.found.len() > count
    }

    /// An entry that starts too early, or ends too late, covers the start of another function.
    fn try_named_under_entries(&mut self, taken: &Bits) {
        let index = self.index;
        let named = self.all_analysed().flat_map(|it| &it.named);
        let named = named.map(|&rva| index.without_thumb_bit(rva));
        let listed = index
            .pointer_targets
            .iter()
            .chain(&index.input.address_taken);
        let starts = named.chain(listed.copied()).filter(|&rva| {
            !taken.contains(rva) && index.entry_at(rva).is_some() && index.may_start_function(rva)
        });
        let starts = sorted(starts).into_iter();
        self.try_starts(starts.map(|rva| (rva, Origin::AddressTaken)).collect());
    }

    /// Tries the code between entries, one function after another.
    fn try_gaps(&mut self, taken: &Bits) {
        let (index, callees, (make_tools, inspect)) = (self.index, self.callees(), self.inspection);
        let (arrays, tried) = (
            sorted(self.all_analysed().flat_map(|it| it.arrays.iter().copied())),
            &self.tried,
        );
        let gaps: Vec<Range<u32>> = index
            .input
            .executable
            .iter()
            .flat_map(|it| taken.gaps(it.clone()))
            .collect();
        let tools = || {
            (
                Frames::new(callees),
                make_tools(),
                Decoder::new(index.input.arch),
            )
        };
        let results = parallel::map(&gaps, self.jobs, tools, |(frames, tools, decoder), gap| {
            let (mut rva, mut all) = (gap.start, Vec::new());
            loop {
                rva = after_filler(index, decoder, rva..gap.end);
                if rva >= gap.end
                    || tried.contains(&rva)
                    || arrays.binary_search(&rva).is_ok()
                    || !index.may_start_function(rva)
                {
                    return all;
                }
                frames.solve(rva);
                let analysed = frames.analysed(Origin::Gap);
                let is_function = reads_as_function(index, &analysed);
                // A private routine is found once its caller is, which may lie further on.
                if !is_function && (!analysed.returns_balanced || analysed.is_unlikely) {
                    return all;
                }
                let own = analysed.function.code.iter().chain(&analysed.function.data);
                rva = own
                    .filter(|it| it.start < gap.end)
                    .map(|it| it.end)
                    .fold(rva + 1, u32::max);
                if !is_function {
                    continue;
                }
                let output = inspect(tools, &analysed.function, frames);
                all.push(Box::new(Discovered {
                    analysed,
                    output,
                    is_reviewed: false,
                }));
            }
        });
        for found in results.into_iter().flatten() {
            self.tried.insert(found.analysed.function.start);
            self.take_in(found);
        }
    }

    /// The starts that are left, in order, without those that turned out to be data or part of
    /// another function.
    fn kept_starts(&self) -> Vec<u32> {
        let mut data: Vec<Range<u32>> = self
            .all_analysed()
            .flat_map(|it| it.function.data.iter().cloned())
            .collect();
        data.extend(
            self.all_analysed()
                .flat_map(|it| it.arrays.iter().map(|&rva| rva..rva + 1)),
        );
        merge_ranges(&mut data);
        let mut parents: FxHashMap<u32, Vec<(u32, bool)>> = FxHashMap::default();
        for analysed in self.all_analysed() {
            for &(rva, is_as_at_entry) in analysed
                .entered
                .iter()
                .filter(|(rva, _)| self.found.contains_key(rva))
            {
                parents
                    .entry(rva)
                    .or_default()
                    .push((analysed.function.start, is_as_at_entry));
            }
        }
        let parents_of = |start: u32| parents.get(&start).into_iter().flatten();
        let is_part_of_another = |function: &Function| {
            parents_of(function.start).any(|&(parent, is_as_at_entry)| {
                // A fragment that is taken for a function may well run through its parent.
                let is_mutual = parents_of(parent).any(|&(other, _)| other == function.start);
                let rank = |it: &Function| (!it.is_self_contained, it.origin, it.start);
                (!is_as_at_entry || function.origin == Origin::Gap)
                    && (!is_mutual || rank(&self.found[&parent].analysed.function) < rank(function))
            })
        };
        let is_data = |it: &Function| {
            it.origin >= Origin::AddressTaken
                && range_at(&data, it.start).is_some()
                && self.index.entry_at(it.start).is_none()
        };
        let is_called_by_data = |it: &Function| {
            let sites = self.index.only_called.get(&it.start);
            sites.is_some_and(|&(first, last)| {
                range_at(&data, first).is_some_and(|data| last < data.end)
            })
        };
        let functions = self.all_analysed().map(|it| &it.function);
        sorted(
            functions
                .filter(|it| !is_called_by_data(it))
                .filter(|it| it.origin <= Origin::Called || !is_data(it) && !is_part_of_another(it))
                .map(|it| it.start),
        )
    }
}
