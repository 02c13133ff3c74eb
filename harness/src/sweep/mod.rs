//! The conformance sweep: generated functions, run and judged on several threads.

mod diagnosis;
pub(crate) mod example;
mod released;
mod shrink;
pub(crate) mod source;
mod symptom;
mod worker;

use std::{
    path::PathBuf,
    sync::Mutex,
    time::{Duration, Instant},
};

use winunwind_checker::settle;
use winunwind_judge::{Candidate, cause};
use winunwind_model::{Arch, Kind, Subject};
use winunwind_reports::{Command, Finding, Note, Report, Shard, Status, shell_quote};

use self::{
    shrink::Shrinker,
    source::{Amount, Selection, Source},
    worker::{Bench, Failures, Worker},
};
use crate::{
    assess::tally, baseline::Baseline, corpus, focus::Focus, interrupt, progress::Progress, threads,
};

/// The cases for each architecture, unless a sweep says otherwise.
pub(crate) const DEFAULT_CASES: u64 = 20_000;
/// The seed, unless a sweep says otherwise.
pub(crate) const DEFAULT_SEED: u64 = 1;

/// A sweep, to be set up and then run.
///
/// ```
/// use winunwind_harness::{Arch, Candidate, Sweep};
///
/// let report = Sweep::new(Candidate::winunwind()).archs(&[Arch::X64]).cases(50).run();
/// assert_eq!((report.totals.functions, report.totals.wrong), (50, 0));
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Sweep {
    pub(crate) selection: Selection,
    /// Never empty. The first one's boundaries fill the coverage matrix.
    pub(crate) candidates: Vec<Candidate>,
    pub(crate) focus: Focus,
    pub(crate) allowed: Vec<Kind>,
    pub(crate) baseline: Option<PathBuf>,
    pub(crate) jobs: usize,
    pub(crate) shard: Option<Shard>,
    pub(crate) corpus: Option<PathBuf>,
    pub(crate) shows_progress: bool,
}

impl Sweep {
    /// 20,000 functions on each architecture, with a fixed seed, on every core.
    pub fn new(unwinder: crate::Candidate) -> Self {
        Self {
            selection: Selection {
                archs: Arch::ALL.to_vec(),
                families: Vec::new(),
                amount: Amount::Cases(DEFAULT_CASES),
                seed: DEFAULT_SEED,
            },
            candidates: vec![unwinder.0],
            focus: Focus::default(),
            allowed: Vec::new(),
            baseline: None,
            jobs: threads::cores(),
            shard: None,
            corpus: None,
            shows_progress: false,
        }
    }

    /// Runs only these architectures.
    pub fn archs(mut self, archs: &[Arch]) -> Self {
        self.selection.archs = archs.to_vec();
        self
    }

    /// Runs only the families that this glob matches, or that an earlier one does.
    pub fn family(mut self, glob: impl Into<String>) -> Self {
        self.selection.families.push(glob.into());
        self
    }

    /// Runs this many functions on each architecture.
    pub fn cases(mut self, cases: u64) -> Self {
        self.selection.amount = Amount::Cases(cases);
        self
    }

    /// Draws other functions.
    pub fn seed(mut self, seed: u64) -> Self {
        self.selection.seed = seed;
        self
    }

    /// Uses this many threads. The results are the same.
    pub fn jobs(mut self, jobs: usize) -> Self {
        self.jobs = jobs.max(1);
        self
    }

    /// Judges only the walks that start in a callee's first instruction.
    pub fn at_calls_only(mut self) -> Self {
        self.focus.at_calls_only = true;
        self
    }

    /// Judges only steps from return addresses, for an unwinder that handles no other pc.
    pub fn return_addresses_only(mut self) -> Self {
        self.focus.keep_return_addresses();
        let candidates = self.candidates.into_iter();
        self.candidates = candidates.map(Candidate::at_return_addresses).collect();
        self
    }

    /// Fails only on causes that this baseline file does not hold.
    pub fn baseline(mut self, file: impl Into<PathBuf>) -> Self {
        self.baseline = Some(file.into());
        self
    }

    /// Names the folder of cases. The shrunk failures of an unwinder named `winunwind` join it.
    pub fn corpus(mut self, folder: impl Into<PathBuf>) -> Self {
        self.corpus = Some(folder.into());
        self
    }

    /// Runs the sweep. What keeps it from running is among the report's `problems`.
    pub fn run(&self) -> Report {
        match self.selection.sources() {
            Ok(sources) => {
                let mut report = self.run_sources(&sources, self.is_whole());
                self.describe_format(&sources, &mut report);
                settle::require_boundaries(&mut report);
                report
            }
            Err(message) => {
                let mut report = self.empty_report();
                report.problems.push(Note::new("", message));
                report
            }
        }
    }

    /// The subjects that it would run, for the benchmarks' baselines.
    #[doc(hidden)]
    pub fn subjects(&self) -> Vec<Subject> {
        let sources = self.selection.sources().unwrap_or_default();
        let cases = source::generate(&sources);
        cases.filter_map(|(.., drawn)| drawn.ok()?.ok()).collect()
    }

    pub(crate) fn empty_report(&self) -> Report {
        let mut words = self.selection.arguments();
        if let [only] = &self.candidates[..] {
            words.extend(only.arguments());
        } else {
            let names = self.candidates.iter().map(Candidate::name);
            words.extend(names.flat_map(|name| ["--unwinder".to_owned(), name.to_owned()]));
        }
        words.extend(self.focus.arguments());
        words.extend(
            self.allowed
                .iter()
                .flat_map(|kind| ["--allow".into(), kind.to_string()]),
        );
        let baseline = self.baseline.iter().map(|file| file.display().to_string());
        words.extend(baseline.flat_map(|file| ["--baseline".to_owned(), file]));
        let mut report = Report::new(Command::Sweep);
        report.repeat = words.iter().fold("harness sweep".into(), |line, word| {
            line + " " + &shell_quote(word)
        });
        report.job.clone_from(&report.repeat);
        report.narrowings = (self.focus.narrowings().chain(self.selection.narrowings())).collect();
        (report.seed, report.shard) = (Some(self.selection.seed), self.shard);
        if self.shard.is_some() {
            report.handover.get_or_insert_default().is_whole = self.is_whole();
        }
        report
    }

    /// Adds what the generators could have covered, and what they never do.
    pub(crate) fn describe_format(&self, sources: &[Source], report: &mut Report) {
        let whole =
            self.selection.families.is_empty() && self.selection.amount != Amount::Exhaustive;
        for same_arch in sources.chunk_by(|a, b| a.arch == b.arch).filter(|_| whole) {
            let arch = same_arch[0].arch;
            report.coverage.extend(tally::empty_matrix(arch));
            if self.shard.is_none_or(|shard| shard.index == 1) {
                for (what, why) in winunwind_generators::not_generated(arch) {
                    report.left_out.add(&format!("{arch}: {what}: {why}"), 1);
                }
            }
        }
        report.tidy();
    }

    /// Whether its shards together would show every cause that a baseline for its architectures
    /// can hold.
    pub(crate) fn is_whole(&self) -> bool {
        self.selection.families.is_empty() && self.focus.is_whole()
    }

    pub(crate) fn run_sources(&self, sources: &[Source], whole: bool) -> Report {
        let started = Instant::now();
        let mut report = self.empty_report();
        let baseline = match self.baseline.as_deref().map(Baseline::read).transpose() {
            Ok(baseline) => baseline,
            Err(problem) => {
                report.problems.push(problem);
                return report;
            }
        };
        let none = Baseline::default();
        let known = baseline.as_ref().unwrap_or(&none);
        let mut failures = Failures::default();
        for part in self.run_workers(sources, known, started) {
            match part {
                Ok((counts, found)) => {
                    report.add(counts);
                    failures.extend(found);
                }
                Err(message) => report.problems.push(Note::new("", message)),
            }
        }
        report.interrupted = interrupt::requested();
        self.add_findings(sources, known, &failures, &mut report);
        report.tidy();
        // Another shard may hold a simpler cause, so the merge does the folding.
        if self.shard.is_none() {
            cause::fold_findings(&mut report.findings);
        }
        cause::score(&mut report);
        if let Some(baseline) = baseline {
            baseline.apply(&mut report, whole);
        }
        if let Some(folder) = &self.corpus {
            corpus::save_failures(folder, &mut report);
        }
        report.seconds = started.elapsed().as_secs_f64();
        report
    }

    fn run_workers(
        &self,
        sources: &[Source],
        baseline: &Baseline,
        started: Instant,
    ) -> Vec<Result<(Report, Failures), String>> {
        let time: Option<Duration> = match self.selection.amount {
            Amount::Time(time) => Some(time),
            Amount::Cases(_) | Amount::Exhaustive => None,
        };
        let total = sources
            .iter()
            .fold(0u64, |sum, source| sum.saturating_add(source.count));
        let progress = self.shows_progress.then(|| match time {
            Some(time) => Progress::timed(time, "functions"),
            None => Progress::counting(total, "functions"),
        });
        let go_on = || !interrupt::requested() && time.is_none_or(|time| started.elapsed() < time);
        let batches = Mutex::new(source::batches(sources));
        threads::on_each(self.jobs, || {
            let mut worker = Worker::new(self, sources, baseline)?;
            while let Some((number, cases)) = threads::take(&batches).filter(|_| go_on()) {
                worker.run(number, cases.clone(), go_on)?;
                progress
                    .iter()
                    .for_each(|bar| bar.advance(cases.end - cases.start));
            }
            Ok(worker.finish())
        })
    }

    fn add_findings(
        &self,
        sources: &[Source],
        baseline: &Baseline,
        failures: &Failures,
        report: &mut Report,
    ) {
        let queue = Mutex::new(failures.0.iter());
        let shrink_some = || -> Result<Vec<Finding>, String> {
            let (mut bench, mut findings) = (Bench::new(self, baseline)?, Vec::new());
            while let Some((&party, profiles)) = threads::take(&queue) {
                let mut shrinker = Shrinker {
                    sweep: self,
                    bench: &mut bench,
                    sources,
                    party,
                };
                findings.extend(diagnosis::findings(profiles, &mut shrinker));
            }
            Ok(findings)
        };
        for part in threads::on_each(self.jobs.min(failures.0.len()), shrink_some) {
            match part {
                Ok(findings) => report.findings.extend(findings),
                Err(message) => report.problems.push(Note::new("", message)),
            }
        }
        for finding in &mut report.findings {
            finding.replay.clone_from(&report.repeat);
            if self.allowed.contains(&finding.kind) {
                finding.status = Status::Allowed;
            }
        }
    }
}
