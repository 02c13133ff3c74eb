//! `check`: holds real code against its own unwind data.
//!
//! Files become modules, each module's table is held against the format's rules, and its code is
//! analysed and judged a function at a time. What goes wrong in one file costs that alone.

mod advice;
mod convention;
pub mod entries;
mod findings;
pub mod fingerprint;
mod frontend;
mod inputs;
mod jit;
mod module;
mod pattern;
mod replay;
mod saved_case;
mod shortlist;
mod totals;

use std::{
    collections::BTreeSet,
    hash::Hasher,
    ops::ControlFlow,
    path::PathBuf,
    sync::{Arc, Mutex, PoisonError, mpsc},
    thread,
    time::Instant,
};

use rustc_hash::FxHasher;
use winunwind_judge::{Candidate, baseline::Baseline, focus::Focus};
use winunwind_model::{Kind, Subject};
use winunwind_reports::{CaseFile, Command, Finding, Note, Report, Shard, Status, shell_quote};

pub use self::jit::{Jit, JitUnwind};
pub use self::{convention::Convention, frontend::Frontend, pattern::Pattern, replay::replay};
use self::{inputs::Work, shortlist::Shortlist};
use crate::{
    binary::{self, Module},
    inputs::Search,
    interrupt,
    progress::Progress,
    settle::{require_boundaries, settle_expectations},
    source_lines::SourceLines,
    threads, toolchain,
};

/// What to check, and how.
#[derive(Clone)]
pub struct Settings {
    pub frontend: Frontend,
    /// Never empty.
    pub candidates: Vec<Candidate>,
    pub focus: Focus,
    /// With none, every function is checked.
    pub functions: Vec<Pattern>,
    pub conventions: Vec<Convention>,
    /// Go's and .NET's code is held to its own conventions.
    pub uses_profiles: bool,
    /// How many of the first conventions are the settings file's, which serves every binary of a
    /// project, and so may name functions that a run does not have.
    pub conventions_from_file: usize,
    pub settings_file: Option<PathBuf>,
    pub search: Search,
    pub allowed: Vec<Kind>,
    pub baseline: Option<Baseline>,
    pub jobs: usize,
    pub shard: Option<Shard>,
    /// Findings get a case that shows them.
    pub makes_cases: bool,
    /// Nothing but the terminal's text is made of the report, so few findings need a listing.
    pub is_for_terminal_only: bool,
    /// A baseline is to be written.
    pub renews_baseline: bool,
    pub shows_progress: bool,
}

impl Settings {
    /// Everything, with this project's unwinder, on every core.
    pub fn new(frontend: Frontend) -> Self {
        Self {
            frontend,
            candidates: vec![Candidate::winunwind()],
            focus: Focus::default(),
            functions: Vec::new(),
            conventions: Vec::new(),
            uses_profiles: true,
            conventions_from_file: 0,
            settings_file: None,
            search: Search::default(),
            allowed: Vec::new(),
            baseline: None,
            jobs: threads::cores(),
            shard: None,
            makes_cases: false,
            is_for_terminal_only: false,
            renews_baseline: false,
            shows_progress: false,
        }
    }

    /// Whether the job, over all its shards, judges all there is in its files.
    pub fn is_whole(&self) -> bool {
        self.functions.is_empty() && self.focus.is_whole()
    }

    /// Fingerprints are slow to make, and the terminal shows none.
    pub fn needs_fingerprints(&self) -> bool {
        !self.is_for_terminal_only || self.renews_baseline || self.baseline.is_some()
    }

    fn conventions_from_flags(&self) -> &[Convention] {
        &self.conventions[self.conventions_from_file..]
    }

    /// The flags that decide what is found in a function, but for the unwinder.
    pub fn judging_arguments(&self) -> Vec<String> {
        let conventions = self
            .conventions_from_flags()
            .iter()
            .map(Convention::to_string);
        let conventions = conventions.flat_map(|text| ["--convention".to_owned(), text]);
        self.focus
            .arguments()
            .into_iter()
            .chain(conventions)
            .chain((!self.uses_profiles).then(|| "--no-profiles".to_owned()))
            .chain(
                self.settings_file
                    .iter()
                    .flat_map(|path| ["--config".to_owned(), path.display().to_string()]),
            )
            .collect()
    }

    /// What the flags leave out, for the report.
    fn narrowings(&self) -> impl Iterator<Item = String> {
        let patterns = self.functions.iter().map(|it| format!("--function {it}"));
        let flags = Vec::from_iter(patterns).join(" ");
        let functions = (!self.is_whole()).then(|| flags + ": no other function is checked");
        self.focus.narrowings().chain(functions)
    }

    pub fn is_known(&self, finding: &Finding) -> bool {
        let in_baseline = |baseline: &Baseline| baseline.mentions(finding);
        self.allowed.contains(&finding.kind) || self.baseline.as_ref().is_some_and(in_baseline)
    }
}

/// How much of a module is this shard's to run.
#[derive(Clone, Copy)]
pub enum Share {
    All,
    /// Its functions are dealt out to the shards from this number on.
    DealtFrom(u64),
    /// The flags are still matched against it, so that all shards agree on what they name.
    Nothing,
}

/// What the threads of one run share.
pub struct CheckSession {
    pub settings: Settings,
    pub shortlist: Shortlist,
    /// Held while a module takes all the threads, so that only one does at a time.
    pub all_threads: Mutex<()>,
    /// The `--function` patterns and conventions that named something, as they are written.
    matched: Mutex<BTreeSet<String>>,
}

impl CheckSession {
    fn new(settings: Settings) -> Arc<Self> {
        Arc::new(Self {
            shortlist: Shortlist::new(settings.is_for_terminal_only),
            settings,
            all_threads: Mutex::default(),
            matched: Mutex::default(),
        })
    }

    pub fn note_match(&self, pattern: &impl ToString) {
        lock(&self.matched).insert(pattern.to_string());
    }

    /// Whether the user asked for a function, of which `matches` says whether a pattern names it.
    pub fn selects(&self, matches: impl Fn(&Pattern) -> bool) -> bool {
        let patterns = &self.settings.functions;
        let matching = patterns.iter().filter(|pattern| matches(pattern));
        matching.inspect(|pattern| self.note_match(pattern)).count() > 0 || patterns.is_empty()
    }

    fn selects_in(&self, subject: &Subject) -> bool {
        let names = || subject.functions.iter().map(|function| &function.name);
        self.selects(|pattern| names().any(|name| pattern.matches_name(name)))
    }

    /// `number` counts the run's pieces of work, and spreads small ones over the shards.
    fn perform(self: &Arc<Self>, number: u64, work: Work) -> Report {
        let mut report = Report::new(Command::Check);
        match work {
            Work::Module(module) => report = self.check_module(Share::DealtFrom(number), *module),
            // A case goes to one shard whole, since its expected findings are held against all of it.
            Work::Case(name, subject)
                if self.settings.shard.is_some_and(|it| !it.holds(number)) =>
            {
                if subject.paths.is_empty() {
                    report = self.analyse_subject(&name, &subject, Share::Nothing);
                } else {
                    self.selects_in(&subject);
                }
            }
            Work::Case(name, subject) if subject.paths.is_empty() => {
                report = self.analyse_subject(&name, &subject, Share::All);
                if self.settings.functions.is_empty() {
                    settle_expectations(&subject, &mut report.findings);
                    report
                        .findings
                        .iter_mut()
                        .for_each(|it| it.file.clone_from(&name));
                }
            }
            Work::Case(name, subject) => report = self.follow_paths(&name, &subject),
            Work::Skipped(note) => report.skipped.push(note),
            Work::Refused(note) => report.problems.push(note),
        }
        report
    }

    fn check_module(self: &Arc<Self>, share: Share, mut module: Module) -> Report {
        if !self.settings.focus.compares_any(module.arch) {
            let message = format!(
                "--registers names none that a function must keep on {}",
                module.arch
            );
            return problem(&module.name, message);
        }
        toolchain::apply_mangled_conventions(&mut module);
        if self.settings.uses_profiles {
            toolchain::apply_profile(&mut module);
        }
        let (name, lines) = (module.name.clone(), SourceLines::of(&module));
        let checked = threads::alone(|| module::check(self, share, module));
        let mut report = checked.unwrap_or_else(|it| problem(&name, format!("its check {it}")));
        lines.annotate(&mut report.findings);
        report
    }

    fn analyse_subject(self: &Arc<Self>, name: &str, subject: &Subject, share: Share) -> Report {
        let modules = binary::modules_of(name, subject).into_iter();
        sum(modules.map(|module| self.check_module(share, module)))
    }

    /// A case that gives its paths says which can happen, so it is run and not analysed.
    fn follow_paths(self: &Arc<Self>, name: &str, subject: &Subject) -> Report {
        let settings = &self.settings;
        if !self.selects_in(subject) {
            return Report::new(Command::Check);
        }
        sum(settings.candidates.iter().map(|candidate| {
            let mut case = CaseFile::new(name, winunwind_model::case::write(subject));
            case.arguments = [candidate.arguments(), settings.focus.arguments()].concat();
            match (settings.frontend.follow_paths)(subject, name, candidate, &settings.focus) {
                Ok(mut report) => {
                    report.viewers.clear();
                    report.coverage.clear();
                    for finding in &mut report.findings {
                        finding.set_case(case.clone());
                    }
                    report
                }
                Err(message) => problem(name, message),
            }
        }))
    }

    /// Gives each finding its status and its details.
    fn finish(&self, mut report: Report, started: Instant) -> Report {
        let settings = &self.settings;
        for finding in &mut report.findings {
            self.shortlist.attach(finding, settings.is_known(finding));
            if finding.status == Status::New && settings.allowed.contains(&finding.kind) {
                finding.status = Status::Allowed;
            }
        }
        report.narrowings.extend(settings.narrowings());
        report.interrupted = interrupt::requested();
        report.shard = settings.shard;
        report.tidy();
        self.note_nothing_checked(&mut report);
        if let Some(baseline) = &settings.baseline {
            baseline.apply(&mut report, settings.is_whole());
            report.tidy();
        }
        report.seconds = started.elapsed().as_secs_f64();
        report
    }

    /// A misspelt name or an empty folder must not pass for a clean result.
    fn note_nothing_checked(&self, report: &mut Report) {
        if report.interrupted || !report.problems.is_empty() {
            return;
        }
        let (settings, matched) = (&self.settings, lock(&self.matched));
        let functions = settings
            .functions
            .iter()
            .map(|it| ("--function", it.to_string()));
        let conventions = settings
            .conventions_from_flags()
            .iter()
            .map(|it| ("--convention", it.to_string()));
        for (flag, text) in functions.chain(conventions) {
            if !matched.contains(&text) {
                let message = format!("{flag} {} names no function", shell_quote(&text));
                report.problems.push(Note::new("", message));
            }
        }
        require_boundaries(report);
    }
}

pub fn lock<T>(mutex: &Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub fn problem(file: &str, message: String) -> Report {
    let mut report = Report::new(Command::Check);
    report.problems.push(Note::new(file, message));
    report
}

fn sum(parts: impl IntoIterator<Item = Report>) -> Report {
    let mut report = Report::new(Command::Check);
    parts.into_iter().for_each(|part| report.absorb(part));
    report
}

/// Checks the files that `paths` name or hold.
pub fn check_paths(paths: &[PathBuf], settings: Settings) -> Report {
    let started = Instant::now();
    let found = settings.search.find(paths);
    let progress = (settings.shows_progress && found.len() > 1)
        .then(|| Progress::counting(found.len() as u64, "files"));
    let mut settings = settings;
    settings.shows_progress &= progress.is_none();
    let run = CheckSession::new(settings);
    // Shards are disjoint only if they number the same code alike, so they hash it.
    let (mut number, mut hasher) = (0, FxHasher::default());
    let parts = thread::scope(|scope| {
        // The channel holds nothing, so loading is never more than one module ahead.
        let (sender, loaded) = mpsc::sync_channel(0);
        let (settings, progress) = (&run.settings, &progress);
        scope.spawn(move || {
            let send = |work| match sender.send(work) {
                Ok(()) => ControlFlow::Continue(()),
                Err(_) => ControlFlow::Break(()),
            };
            found.into_iter().try_for_each(|found| {
                progress.iter().for_each(|bar| bar.advance(1));
                inputs::load(found, settings, &send)
            })
        });
        let queue = Mutex::new(loaded.into_iter().map(|work: Work| {
            if run.settings.shard.is_some() {
                work.hash_code(&mut hasher);
            }
            number += u64::from(work.has_code());
            (number, work)
        }));
        threads::on_each(run.settings.jobs, || {
            let work = std::iter::from_fn(|| threads::take(&queue));
            let work = work.take_while(|_| !interrupt::requested());
            sum(work.map(|(number, work)| run.perform(number, work)))
        })
    });
    let mut report = sum(parts);
    if run.settings.shard.is_some() {
        let handover = report.handover.get_or_insert_default();
        handover.inputs = format!("{:016x}", hasher.finish());
        handover.is_whole = run.settings.is_whole();
    }
    run.finish(report, started)
}

/// Analyses a valid subject, whether or not it has paths.
pub fn check_subject(name: &str, subject: &Subject, settings: Settings) -> Report {
    let (started, run) = (Instant::now(), CheckSession::new(settings));
    run.finish(run.analyse_subject(name, subject, Share::All), started)
}
