//! One thread's share of a sweep.

use std::{collections::BTreeMap, ops::Range};

use winunwind_generators::Assembler;
use winunwind_model::{Arch, Kind};
use winunwind_reports::{Counts, Exhaustive, Report, Row};

use super::{
    Sweep,
    cause::{self, Cause},
    source::{Drawer, Source},
};
use crate::{
    assess::{self, Assessment, tally::Tally},
    judge::Judge,
    machine::Machines,
    random::mix,
    run,
    unwinders::Walker,
};

/// The engines that a thread keeps for all its cases.
pub(super) struct Bench {
    pub(super) assembler: Assembler,
    pub(super) machines: Machines,
    /// One for each of the sweep's candidates.
    pub(super) walkers: Vec<Box<dyn Walker>>,
}

impl Bench {
    pub(super) fn new(sweep: &Sweep) -> Result<Self, String> {
        let walkers = sweep.candidates.iter().map(|candidate| candidate.start());
        Ok(Self {
            assembler: Assembler::new(),
            machines: Machines::default(),
            walkers: walkers.collect::<Result<_, _>>()?,
        })
    }
}

/// What failures are grouped by.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Failure {
    /// `None` for a fault of the generator.
    pub(super) candidate: Option<usize>,
    pub(super) arch: Arch,
    pub(super) cause: Cause,
}

/// A case, in the order in which they are preferred for shrinking. A family's shape stays through
/// that, so the start matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Sample {
    /// In instructions.
    pub(super) size: u64,
    pub(super) index: u64,
    family: &'static str,
    /// The number of its source.
    pub(super) source: usize,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Occurrences {
    pub(super) smallest: Sample,
    pub(super) functions: u64,
    pub(super) boundaries: u64,
}

#[derive(Debug, Default)]
pub(super) struct Failures(pub(super) BTreeMap<Failure, Occurrences>);

impl Failures {
    pub(super) fn add(&mut self, failure: Failure, more: Occurrences) {
        let known = self.0.entry(failure).and_modify(|known| {
            known.smallest = known.smallest.min(more.smallest);
            known.functions += more.functions;
            known.boundaries += more.boundaries;
        });
        known.or_insert(more);
    }

    /// Counts each failure with the simplest one that covers it, whose smallest case stays its own.
    pub(super) fn fold(&mut self) {
        let failures: Vec<Failure> = self.0.keys().cloned().collect();
        for failure in &failures {
            let is_alike =
                |it: &&Failure| (it.candidate, it.arch) == (failure.candidate, failure.arch);
            let causes = failures.iter().filter(is_alike).map(|it| &it.cause);
            let simplest = Failure {
                cause: failure.cause.simplest(causes).clone(),
                ..*failure
            };
            if let Some(mut seen) = self.0.remove(failure) {
                seen.smallest = self
                    .0
                    .get(&simplest)
                    .map_or(seen.smallest, |it| it.smallest);
                self.add(simplest, seen);
            }
        }
    }
}

pub(super) const UNBUILDABLE: &str = "the plan cannot be built";

pub(super) fn generator_fault(rule: &str) -> Cause {
    Cause {
        kind: Kind::GeneratorFault,
        name: rule.to_owned(),
    }
}

/// What a thread has of one source.
struct Lane<'a> {
    drawer: Drawer<'a>,
    /// One for each candidate.
    tallies: Vec<Tally>,
    ran: u64,
    left_out: Counts,
}

pub(super) struct Worker<'a> {
    sweep: &'a Sweep,
    sources: &'a [Source],
    lanes: Vec<Option<Lane<'a>>>,
    bench: Bench,
    failures: Failures,
}

impl<'a> Worker<'a> {
    pub(super) fn new(sweep: &'a Sweep, sources: &'a [Source]) -> Result<Self, String> {
        Ok(Self {
            sweep,
            sources,
            lanes: sources.iter().map(|_| None).collect(),
            bench: Bench::new(sweep)?,
            failures: Failures::default(),
        })
    }

    /// Runs those of `cases` that are in the sweep's shard, for as long as `go_on` holds.
    pub(super) fn run(
        &mut self,
        number: usize,
        cases: Range<u64>,
        go_on: impl Fn() -> bool,
    ) -> Result<(), String> {
        let mut lane = self.lanes[number].take().unwrap_or_else(|| Lane {
            drawer: self.sources[number].open(),
            tallies: self
                .sweep
                .candidates
                .iter()
                .map(|_| Tally::default())
                .collect(),
            ran: 0,
            left_out: Counts::default(),
        });
        // Mixed, because the values that a space leaves out come in regular patterns.
        let shard = self.sweep.shard;
        let ours = cases.filter(|&index| shard.is_none_or(|shard| shard.holds(mix(index))));
        let mut wanted = ours.take_while(|_| go_on());
        let result = wanted.try_for_each(|index| self.run_case(&mut lane, number, index));
        self.lanes[number] = Some(lane);
        result
    }

    fn run_case(&mut self, lane: &mut Lane<'_>, number: usize, index: u64) -> Result<(), String> {
        let source = &self.sources[number];
        let draw = match lane.drawer.draw(index) {
            Ok(draw) => draw,
            Err(reason) => {
                lane.left_out.add(reason.0, 1);
                return Ok(());
            }
        };
        lane.ran += 1;
        let built = draw.build(&mut self.bench.assembler);
        let functions = built.iter().flat_map(|subject| &subject.functions);
        let smallest = Sample {
            size: functions.map(|it| it.code.len() as u64).sum(),
            index,
            family: source.name(),
            source: number,
        };
        let mut fail = |candidate: Option<usize>, cause: Cause, boundaries: u64| {
            let failure = Failure {
                candidate,
                arch: source.arch,
                cause,
            };
            let once = Occurrences {
                smallest,
                functions: 1,
                boundaries,
            };
            self.failures.add(failure, once);
        };
        let Ok(subject) = built else {
            fail(None, generator_fault(UNBUILDABLE), 0);
            return Ok(());
        };
        let run = run::run(&subject, &mut self.bench.machines).map_err(|it| it.to_string())?;
        // No unwinder can be blamed for what it makes of an invalid function.
        if let Some(breach) = &run.breach {
            fail(None, generator_fault(breach.rule), 0);
            return Ok(());
        }
        let focus = &self.sweep.focus;
        for (at, walker) in self.bench.walkers.iter_mut().enumerate() {
            let mut judge = Judge::new(&run.trace, &mut **walker, focus.registers(subject.arch));
            let assessment = Assessment::new(&run, &mut judge, focus.at_calls_only);
            lane.tallies[at].add(index, &subject, &run, &assessment);
            let candidate = &self.sweep.candidates[at];
            for (cause, faults) in cause::group((&subject, &run), &assessment.faults, candidate) {
                fail(Some(at), cause, assess::spoiled(&run, faults));
            }
        }
        Ok(())
    }

    pub(super) fn finish(self) -> (Report, Failures) {
        let mut report = Report::default();
        let candidates = &self.sweep.candidates;
        let scored = candidates.iter().any(|candidate| !candidate.is_own());
        for (source, lane) in self.sources.iter().zip(self.lanes) {
            let Some(lane) = lane else { continue };
            let (arch, name) = (source.arch, source.name());
            let example = |index| super::example::command(name, self.sweep.selection.seed, index);
            for (at, (tally, candidate)) in lane.tallies.iter().zip(candidates).enumerate() {
                let mut row = Row::for_family(candidate.name(), arch, name);
                row.totals = tally.totals;
                let restored = self.bench.walkers[at].restores(arch);
                row.registers = self.sweep.focus.judged_names(arch, restored);
                report.rows.push(row);
                tally.report_unchecked(candidate.name(), &mut report);
                if at == 0 {
                    tally.report_coverage(arch, example, &mut report);
                }
                if scored {
                    tally.report_scores(candidate.name(), arch, &mut report);
                }
            }
            report.left_out += &lane.left_out;
            if source.is_exhaustive() {
                let mut space = Exhaustive::new(arch, name);
                (space.ran, space.left_out) = (lane.ran, lane.left_out);
                report.exhaustive.push(space);
            }
        }
        (report, self.failures)
    }
}
