//! One thread's share of a sweep.

use std::{collections::BTreeMap, ops::Range};

use winunwind_generators::Assembler;
use winunwind_judge::{baseline::Baseline, cause::Cause};
use winunwind_model::{Arch, Kind};
use winunwind_reports::{Counts, Exhaustive, Report, Row};

use super::{
    Sweep,
    source::{Drawer, Source},
    symptom::{self, Symptom},
};
use crate::{
    assess::{Assessment, tally::Tally},
    judge::Judge,
    machine::Machines,
    random::mix,
    run,
    unwinders::Walker,
};

/// How many of each architecture's first cases every shard runs, to name causes as the others do.
const EARLY_CASES: u64 = 1000;

/// The engines that a thread keeps for all its cases.
pub(super) struct Bench {
    pub(super) assembler: Assembler,
    pub(super) machines: Machines,
    /// One for each of the sweep's candidates.
    pub(super) walkers: Vec<Box<dyn Walker>>,
    /// The baseline's causes, by candidate and architecture.
    pub(super) known: Vec<[Vec<Cause>; 3]>,
}

impl Bench {
    pub(super) fn new(sweep: &Sweep, baseline: &Baseline) -> Result<Self, String> {
        let names = sweep.candidates.iter().map(|candidate| candidate.name());
        let known = names.map(|name| Arch::ALL.map(|arch| baseline.sweep_causes(name, arch)));
        let walkers = sweep.candidates.iter().map(|candidate| candidate.start());
        Ok(Self {
            assembler: Assembler::new(),
            machines: Machines::default(),
            walkers: walkers.collect::<Result<_, _>>()?,
            known: known.collect(),
        })
    }
}

/// Who is at fault, and where.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Party {
    /// `None` for the generator.
    pub(super) candidate: Option<usize>,
    pub(super) arch: Arch,
}

/// A case, in the order in which they are preferred for shrinking. A family's shape stays through
/// that, so the start matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Sample {
    /// It has an open symptom, and is not one of the [`EARLY_CASES`].
    pub(super) is_late: bool,
    /// In instructions.
    pub(super) size: u64,
    pub(super) index: u64,
    family: &'static str,
    /// The number of its source.
    pub(super) source: usize,
}

#[derive(Clone, Debug)]
pub(super) struct Occurrences {
    pub(super) smallest: Sample,
    pub(super) functions: u64,
    /// One count for each symptom.
    pub(super) boundaries: Vec<u64>,
}

impl Occurrences {
    pub(super) fn add(&mut self, more: &Self) {
        self.smallest = self.smallest.min(more.smallest);
        self.functions += more.functions;
        for (sum, count) in self.boundaries.iter_mut().zip(&more.boundaries) {
            *sum += count;
        }
    }
}

/// Failing cases by the list of their symptoms, so that a case counts once for each cause.
pub(super) type Profiles = BTreeMap<Vec<Symptom>, Occurrences>;

#[derive(Debug, Default)]
pub(super) struct Failures(pub(super) BTreeMap<Party, Profiles>);

impl Failures {
    fn add(&mut self, party: Party, symptoms: Vec<Symptom>, more: Occurrences) {
        let known = self.0.entry(party).or_default().entry(symptoms);
        known.and_modify(|known| known.add(&more)).or_insert(more);
    }

    pub(super) fn extend(&mut self, other: Self) {
        for (party, profiles) in other.0 {
            for (symptoms, seen) in profiles {
                self.add(party, symptoms, seen);
            }
        }
    }
}

pub(super) const UNBUILDABLE: &str = "the plan cannot be built";

pub(super) fn generator_fault(rule: &str) -> Symptom {
    Symptom::Named(Cause {
        kind: Kind::GeneratorFault,
        name: rule.to_owned(),
    })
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
    pub(super) fn new(
        sweep: &'a Sweep,
        sources: &'a [Source],
        baseline: &Baseline,
    ) -> Result<Self, String> {
        Ok(Self {
            sweep,
            sources,
            lanes: sources.iter().map(|_| None).collect(),
            bench: Bench::new(sweep, baseline)?,
            failures: Failures::default(),
        })
    }

    /// Runs those of `cases` that the sweep's shard needs, for as long as `go_on` holds.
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
        let source = &self.sources[number];
        let peers = self.sources.iter().filter(|it| it.arch == source.arch);
        let early = EARLY_CASES.div_ceil(peers.count() as u64);
        let names_causes = self.sweep.candidates.iter().any(|it| !it.is_own());
        let result = cases.take_while(|_| go_on()).try_for_each(|index| {
            // Mixed, because the values that a space leaves out come in regular patterns.
            let is_ours = (self.sweep.shard).is_none_or(|shard| shard.holds(mix(index)));
            let is_late = index >= early;
            if is_ours || (names_causes && !is_late) {
                self.run_case(&mut lane, (number, index), is_ours, is_late)?;
            }
            Ok(())
        });
        self.lanes[number] = Some(lane);
        result
    }

    /// A case that is not ours but another shard's adds to no count. It only helps to name causes.
    fn run_case(
        &mut self,
        lane: &mut Lane<'_>,
        (number, index): (usize, u64),
        is_ours: bool,
        is_late: bool,
    ) -> Result<(), String> {
        let (source, weight) = (&self.sources[number], u64::from(is_ours));
        let draw = match lane.drawer.draw(index) {
            Ok(draw) => draw,
            Err(reason) => {
                if is_ours {
                    lane.left_out.add(reason.0, 1);
                }
                return Ok(());
            }
        };
        lane.ran += weight;
        let built = draw.build(&mut self.bench.assembler);
        let functions = built.iter().flat_map(|subject| &subject.functions);
        let size = functions.map(|it| it.code.len() as u64).sum();
        let mut fail = |candidate: Option<usize>, counts: BTreeMap<Symptom, u64>| {
            let is_open = counts.keys().any(|it| matches!(it, Symptom::Open(..)));
            let once = Occurrences {
                smallest: Sample {
                    is_late: is_late && is_open,
                    size,
                    index,
                    family: source.name(),
                    source: number,
                },
                functions: weight,
                boundaries: counts.values().map(|count| weight * count).collect(),
            };
            let party = Party {
                candidate,
                arch: source.arch,
            };
            (self.failures).add(party, counts.into_keys().collect(), once);
        };
        let Ok(subject) = built else {
            fail(None, [(generator_fault(UNBUILDABLE), 0)].into());
            return Ok(());
        };
        let run = run::run(&subject, &mut self.bench.machines).map_err(|it| it.to_string())?;
        // No unwinder can be blamed for what it makes of an invalid function.
        if let Some(breach) = &run.breach {
            fail(None, [(generator_fault(breach.rule), 0)].into());
            return Ok(());
        }
        let focus = &self.sweep.focus;
        for (at, walker) in self.bench.walkers.iter_mut().enumerate() {
            let mut judge = Judge::new(&run.trace, &mut **walker, focus.registers(subject.arch));
            let assessment = Assessment::new(&run, &mut judge, focus.at_calls_only);
            if is_ours {
                lane.tallies[at].add(index, &subject, &run, &assessment);
            }
            if !assessment.faults.is_empty() {
                let candidate = &self.sweep.candidates[at];
                let known = &self.bench.known[at][subject.arch as usize];
                let groups = symptom::group((&subject, &run), &assessment, candidate, known);
                fail(Some(at), symptom::count(&run, groups));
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
