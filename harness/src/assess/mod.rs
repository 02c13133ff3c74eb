//! One unwinder's verdicts on one run, counted by address.

pub(crate) mod tally;

use std::collections::{BTreeMap, BTreeSet};

use winunwind_model::{Feature, Kind, Region, Subject};
use winunwind_reports::{Counts, Finding, Totals};

use crate::{
    explain,
    judge::{Fault, Judge, Verdict},
    run::{ContractViolation, InstructionSite, RecordedRun, Visit},
};

/// The worst verdict on an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum WorstVerdict {
    NotAtCall,
    Right,
    Unsupported,
    Wrong,
}

#[derive(Debug, Default)]
pub(crate) struct Assessment {
    /// In address order within each function. An IT block's instruction that was both run and
    /// skipped is here twice, since its region may differ.
    outcomes: Vec<(Visit, WorstVerdict)>,
    /// Each with the index of its boundary, in the order of the trace.
    pub(crate) faults: Vec<(usize, Fault)>,
    /// The first reason that the unwinder gave at each address that it does not support.
    reasons: BTreeMap<InstructionSite, String>,
}

impl Assessment {
    pub(crate) fn new(run: &RecordedRun, judge: &mut Judge<'_>, at_calls_only: bool) -> Self {
        let (mut faults, mut reasons) = (Vec::new(), BTreeMap::new());
        let mut outcomes = Vec::with_capacity(run.visits.len());
        for (index, &visit) in run.visits.iter().enumerate() {
            let wanted = !at_calls_only || run.trace.boundaries[index].at_call;
            let outcome = match wanted.then(|| judge.verdict(index)) {
                None => WorstVerdict::NotAtCall,
                Some(Verdict::Right) => WorstVerdict::Right,
                Some(Verdict::Unsupported(reason)) => {
                    reasons.entry(visit.site).or_insert(reason);
                    WorstVerdict::Unsupported
                }
                Some(Verdict::Wrong(fault)) => {
                    faults.push((index, fault));
                    WorstVerdict::Wrong
                }
            };
            outcomes.push((visit, outcome));
        }
        outcomes.sort_by_key(|(visit, _)| (visit.site, visit.skipped));
        outcomes.dedup_by(|(later, outcome), (kept, worst)| {
            let same = (later.site, later.skipped) == (kept.site, kept.skipped);
            if same {
                *worst = (*worst).max(*outcome);
            }
            same
        });
        Self {
            outcomes,
            faults,
            reasons,
        }
    }

    /// The index of one boundary for each address that the unwinder always got right.
    pub(crate) fn right_boundaries(&self, run: &RecordedRun) -> Vec<usize> {
        let key = |visit: &Visit| (visit.site, visit.skipped);
        let outcomes = self
            .outcomes
            .iter()
            .filter(|it| it.1 == WorstVerdict::Right);
        let mut right: BTreeSet<_> = outcomes.map(|(visit, _)| key(visit)).collect();
        let indexes = 0..run.visits.len();
        (indexes.filter(|&index| right.remove(&key(&run.visits[index])))).collect()
    }

    /// The reason for each address that counts as unsupported.
    pub(crate) fn unsupported(&self, run: &RecordedRun) -> impl Iterator<Item = &str> {
        let is_wrong = move |site| {
            self.faults
                .iter()
                .any(|(at, _)| run.visits[*at].site == site)
        };
        let reasons = self
            .reasons
            .iter()
            .filter(move |(site, _)| !is_wrong(**site));
        reasons.map(|(_, reason)| reason.as_str())
    }

    /// The totals of the run, which counts as one function. The reasons for what went unchecked
    /// are added to `unchecked`.
    pub(crate) fn totals(&self, run: &RecordedRun, unchecked: &mut Counts) -> Totals {
        let mut totals = Totals::default();
        totals.functions = 1;
        let mut not_at_call = 0;
        for visits in self.outcomes.chunk_by(|a, b| a.0.site == b.0.site) {
            match visits.iter().map(|&(_, outcome)| outcome).max() {
                None | Some(WorstVerdict::NotAtCall) => not_at_call += 1,
                Some(WorstVerdict::Unsupported) => totals.unsupported += 1,
                Some(outcome) => {
                    totals.boundaries += 1;
                    totals.wrong += u64::from(outcome == WorstVerdict::Wrong);
                }
            }
        }
        if not_at_call > 0 {
            unchecked.add("not at a call, with --at-calls-only", not_at_call);
        }
        for (_, reason) in &run.unjudged {
            unchecked.add(reason, 1);
        }
        totals.unchecked = not_at_call + run.unjudged.len() as u64;
        totals
    }

    /// Tells `count` how many boundaries of each outcome each feature has in each region.
    pub(crate) fn features<'a>(
        &self,
        subject: &'a Subject,
        mut count: impl FnMut(&'a Feature, Region, WorstVerdict, u64),
    ) {
        let key = |&(visit, outcome): &(Visit, WorstVerdict)| {
            (visit.site.function, visit.region, outcome)
        };
        for alike in self.outcomes.chunk_by(|a, b| key(a) == key(b)) {
            let (function, Some(region), outcome) = key(&alike[0]) else {
                continue;
            };
            let function = &subject.functions[function];
            let codes = function
                .body_codes
                .iter()
                .filter(|_| region == Region::Body);
            for feature in function.layouts.iter().chain(codes) {
                count(feature, region, outcome, alike.len() as u64);
            }
            for (visit, _) in alike.iter().filter(|(visit, _)| !visit.skipped) {
                for feature in &function.code[visit.site.instruction].label.features {
                    count(feature, region, outcome, 1);
                }
            }
        }
    }
}

/// The finding for `faults`, which have one cause, at the lowest boundary that they spoil.
pub(crate) fn finding<'a>(
    (subject, run): (&Subject, &RecordedRun),
    faults: impl IntoIterator<Item = &'a (usize, Fault)>,
    judge: &mut Judge<'_>,
    unwinder: &str,
) -> Option<Finding> {
    let site = |index: usize| run.visits[index].site;
    let mut faults: Vec<&(usize, Fault)> = faults.into_iter().collect();
    // A wrong frame spoils the walks of its callees too, but is best shown in its own code.
    faults.sort_by_key(|(index, fault)| (fault.depth, site(*index)));
    let (index, fault) = *faults.first()?;
    let (function, instruction) = site(*index).of(subject);
    let mut finding = Finding::new(
        subject.arch,
        fault.kind,
        &*function.name,
        instruction.offset,
    );
    finding.unwinder = unwinder.to_owned();
    finding.registers = fault.registers.names(subject.arch);
    finding.rva = Some(function.rva);
    finding.message = explain::cause(&run.trace, judge, *index, unwinder);
    finding.at_call = Some((faults.iter()).any(|(at, _)| run.trace.boundaries[*at].at_call));
    let visits = faults.iter().map(|(at, _)| run.visits[*at]);
    let features: BTreeSet<_> = visits.flat_map(|it| features_at(subject, it)).collect();
    finding.features = features.iter().map(ToString::to_string).collect();
    finding.boundaries = spoiled(run, faults);
    Some(finding)
}

/// The features that the scoreboard counts a visit under.
fn features_at(subject: &Subject, visit: Visit) -> impl Iterator<Item = &Feature> {
    let (function, instruction) = visit.site.of(subject);
    let in_body = visit.region == Some(Region::Body);
    let codes = function.body_codes.iter().filter(move |_| in_body);
    let own = instruction.label.features.iter();
    (function.layouts.iter().chain(codes)).chain(own.filter(move |_| !visit.skipped))
}

/// How many addresses `faults` spoil.
fn spoiled<'a>(run: &RecordedRun, faults: impl IntoIterator<Item = &'a (usize, Fault)>) -> u64 {
    let mut sites: Vec<_> = faults
        .into_iter()
        .map(|(index, _)| run.visits[*index].site)
        .collect();
    sites.sort_unstable();
    sites.dedup();
    sites.len() as u64
}

pub(crate) fn breach_finding(subject: &Subject, breach: &ContractViolation) -> Finding {
    let (function, instruction) = breach.site.of(subject);
    let kind = if subject.strict {
        Kind::GeneratorFault
    } else {
        Kind::BrokenContract
    };
    let mut finding = Finding::new(subject.arch, kind, &*function.name, instruction.offset);
    finding.registers = breach.registers.names(subject.arch);
    finding.rva = Some(function.rva);
    finding.cause = breach.rule.to_owned();
    finding.message = match finding.registers.as_slice() {
        [] => breach.rule.to_owned(),
        names => format!("{}: {}", breach.rule, names.join(", ")),
    };
    finding.boundaries = 0;
    finding
}
