//! Counts of many runs, kept cheap until they are turned into a report.

use rustc_hash::FxHashMap;
use winunwind_model::{Arch, Feature, Region, Subject};
use winunwind_reports::{Cell, Counts, Report, Score, Totals};

use crate::{
    assess::{Assessment, WorstVerdict},
    run::RecordedRun,
};

/// What one unwinder did on subjects of one architecture.
#[derive(Debug, Default)]
pub(crate) struct Tally {
    pub(crate) totals: Totals,
    unchecked: Counts,
    unsupported: Counts,
    contracts: FxHashMap<&'static str, u64>,
    features: FxHashMap<Feature, [InRegion; 4]>,
}

#[derive(Clone, Copy, Debug, Default)]
struct InRegion {
    /// Boundaries by outcome.
    counts: [u64; 4],
    /// The number of the first case that had one. A thread meets its cases in rising order.
    first: Option<u64>,
}

const REGIONS: [Region; 4] = [Region::Prolog, Region::Body, Region::Epilog, Region::Leaf];

impl Tally {
    /// `index` is the number of the case.
    pub(crate) fn add(
        &mut self,
        index: u64,
        subject: &Subject,
        run: &RecordedRun,
        assessment: &Assessment,
    ) {
        self.totals += assessment.totals(run, &mut self.unchecked);
        for reason in assessment.unsupported(run) {
            self.unsupported.add(reason, 1);
        }
        for statement in statements(subject) {
            *self.contracts.entry(statement).or_default() += 1;
        }
        assessment.features(subject, |feature, region, outcome, count| {
            let regions = match self.features.get_mut(feature) {
                Some(counts) => counts,
                None => self.features.entry(feature.clone()).or_default(),
            };
            let in_region = &mut regions[region as usize];
            in_region.counts[outcome as usize] += count;
            if matches!(outcome, WorstVerdict::Right | WorstVerdict::Wrong) {
                in_region.first.get_or_insert(index);
            }
        });
    }

    /// Adds what is true of the subjects, whichever unwinder ran: contracts and coverage.
    /// `example` gives the command that shows the case with a number.
    pub(crate) fn report_coverage(
        &self,
        arch: Arch,
        example: impl Fn(u64) -> String,
        report: &mut Report,
    ) {
        for (statement, &count) in &self.contracts {
            report.contracts.add(statement, count);
        }
        for (feature, by_region) in &self.features {
            for (region, InRegion { counts, first }) in REGIONS.into_iter().zip(by_region) {
                let mut cell = Cell::new(arch, &**feature, region);
                cell.count =
                    counts[WorstVerdict::Right as usize] + counts[WorstVerdict::Wrong as usize];
                cell.possible = can_occur(arch, feature, region);
                cell.example = first.map(&example).unwrap_or_default();
                report.coverage.extend((cell.count > 0).then_some(cell));
            }
        }
    }

    pub(crate) fn report_unchecked(&self, unwinder: &str, report: &mut Report) {
        report.unchecked += &self.unchecked;
        for (reason, count) in self.unsupported.iter() {
            report
                .unsupported
                .add(&format!("{unwinder}: {reason}"), count);
        }
    }

    /// A wrong boundary is scored only once its cause is known.
    pub(crate) fn report_scores(&self, unwinder: &str, arch: Arch, report: &mut Report) {
        for (feature, by_region) in &self.features {
            let sum = |outcome: WorstVerdict| {
                by_region
                    .iter()
                    .map(|row| row.counts[outcome as usize])
                    .sum()
            };
            let mut score = Score::new(unwinder, arch, &**feature);
            score.right = sum(WorstVerdict::Right);
            score.unsupported = sum(WorstVerdict::Unsupported);
            report.scoreboard.push(score);
        }
    }
}

fn can_occur(arch: Arch, feature: &str, region: Region) -> bool {
    let mut known = winunwind_generators::features(arch).iter();
    known.any(|info| info.name == feature && info.regions.contains(&region))
}

/// Every cell that can occur on `arch`, empty.
pub(crate) fn empty_matrix(arch: Arch) -> impl Iterator<Item = Cell> {
    let features = winunwind_generators::features(arch).iter();
    features.flat_map(move |info| {
        let regions = info.regions.iter();
        regions.map(move |&region| Cell::new(arch, info.name, region))
    })
}

/// Each way in which `subject` is not a set of ordinary calls.
fn statements(subject: &Subject) -> impl Iterator<Item = &'static str> {
    let contracts = subject.functions.iter();
    let contracts = contracts.flat_map(|function| function.contract.statements());
    let code = subject.functions.iter().flat_map(|function| &function.code);
    let stops = code.filter(|instruction| instruction.label.stop);
    contracts
        .chain(stops.map(|_| "path that ends without a return"))
        .chain(subject.expected.iter().map(|_| "expected finding"))
}
