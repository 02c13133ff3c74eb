//! A sweep and its corpus as named tests, for `cargo test` and `cargo nextest`.

use std::{
    env,
    path::{Path, PathBuf},
    process::ExitCode,
    sync::{Arc, Mutex, PoisonError},
    time::{Instant, SystemTime},
};

use libtest_mimic::{Arguments, Failed, Trial};
use winunwind_model::Arch;
use winunwind_reports::{Command, Report, text};

use crate::{
    Candidate, Sweep, corpus, output, quantity,
    replay::replay_with,
    sweep::{
        DEFAULT_CASES,
        source::{Amount, Source},
    },
};

const SEED_VARIABLE: &str = "WINUNWIND_SEED";
const CASES_VARIABLE: &str = "WINUNWIND_CASES";

/// What the tests of one process share.
struct Shared {
    sweep: Sweep,
    report: Mutex<Report>,
}

impl Sweep {
    /// The `main` of a test target with `harness = false`: one test for each family, and for each
    /// case of the [corpus](Self::corpus). The report goes to the folder `reports`.
    ///
    /// `WINUNWIND_SEED` and `WINUNWIND_CASES` override the seed and the count.
    ///
    /// Arguments that start with `harness` are run as that command, with this unwinder known to it,
    /// so `cargo test --test NAME -- harness replay …` runs the line that a failure ends with.
    pub fn run_as_tests(self, reports: impl AsRef<Path>) -> ExitCode {
        if env::args_os()
            .nth(1)
            .is_some_and(|first| first == "harness")
        {
            return Candidate(self.candidates[0].clone()).run_harness(env::args_os().skip(1));
        }
        run_tests(self, reports.as_ref())
            .unwrap_or_else(|message| ExitCode::from(output::complain(&message)))
    }
}

fn run_tests(sweep: Sweep, folder: &Path) -> Result<ExitCode, String> {
    let (arguments, started) = (Arguments::from_args(), Instant::now());
    // The test runner has threads of its own.
    let sweep = with_environment(sweep)?.jobs(1);
    let mut report = sweep.empty_report();
    report.command = Command::Test;
    let report = Mutex::new(report);
    let shared = Arc::new(Shared { sweep, report });
    let conclusion = libtest_mimic::run(&arguments, trials(&shared)?);
    if arguments.list {
        return Ok(conclusion.exit_code());
    }
    let mut report = shared.report.lock().unwrap_or_else(PoisonError::into_inner);
    report.seconds = started.elapsed().as_secs_f64();
    // Under nextest each test is a process, and all those of one run add to one report.
    let this_process = || format!("{} {:?}", std::process::id(), SystemTime::now());
    let run = env::var("NEXTEST_RUN_ID").unwrap_or_else(|_| this_process());
    if !output::add_to_folder(&mut report, folder, &run) {
        let problems = report.problems.iter().map(ToString::to_string);
        return Err(problems.collect::<Vec<String>>().join("\n"));
    }
    Ok(conclusion.exit_code())
}

fn with_environment(mut sweep: Sweep) -> Result<Sweep, String> {
    let variable = |name: &str, parse: fn(&str) -> Result<u64, String>| {
        let text = env::var(name).ok().filter(|text| !text.is_empty());
        let value = text.map(|text| parse(&text).map_err(|why| format!("{name}={text}: {why}")));
        value.transpose()
    };
    if let Some(seed) = variable(SEED_VARIABLE, quantity::number)? {
        sweep = sweep.seed(seed);
    }
    if let Some(cases) = variable(CASES_VARIABLE, quantity::count)? {
        sweep = sweep.cases(cases);
    }
    Ok(sweep)
}

fn trials(shared: &Arc<Shared>) -> Result<Vec<Trial>, String> {
    let sweep = &shared.sweep;
    let candidate = &sweep.candidates[0];
    let walker = candidate.start()?;
    let mut trials = Vec::new();
    let mut add =
        |name: String, ignored: bool, test: Box<dyn FnOnce(&Shared) -> TrialResult + Send>| {
            let shared = shared.clone();
            trials.push(Trial::test(name, move || test(&shared)).with_ignored_flag(ignored));
        };
    for source in sweep.selection.sources()? {
        let ignored = source.count == 0 || walker.restores(source.arch).is_empty();
        let name = source.name().to_owned();
        add(name, ignored, Box::new(|shared| shared.family(source)));
    }
    if candidate.is_own() && sweep.selection.families.is_empty() {
        for &arch in &sweep.selection.archs {
            let test = move |shared: &Shared| shared.coverage(arch);
            add(format!("{arch}::coverage-matrix"), false, Box::new(test));
        }
    }
    if let Some(folder) = &sweep.corpus {
        let files = corpus::files(folder);
        for path in files.map_err(|error| format!("{}: {error}", folder.display()))? {
            let name = format!("corpus::{}", path.file_stem().unwrap_or_default().display());
            add(name, false, Box::new(|shared| shared.case(path)));
        }
    }
    Ok(trials)
}

type TrialResult = Result<(), Failed>;

impl Shared {
    fn family(&self, source: Source) -> TrialResult {
        self.conclude(self.sweep.run_sources(&[source], false))
    }

    fn case(&self, path: PathBuf) -> TrialResult {
        let short = PathBuf::from(corpus::without_extension(&path));
        let mut report = replay_with(&short, &self.sweep.candidates[0], &self.sweep.focus);
        report.viewers.clear();
        // The generated examples need no file, and so run outside the checkout too.
        (report.coverage.iter_mut()).for_each(|cell| cell.example.clear());
        for row in &mut report.rows {
            (row.family, row.file) = ("corpus".to_owned(), String::new());
        }
        self.conclude(report)
    }

    /// Runs a sweep of its own, since under nextest it sees no other test's. A part of the default
    /// sweep nearly always fills the matrix, so that is tried first.
    fn coverage(&self, arch: Arch) -> TrialResult {
        let mut sweep = self.sweep.clone().archs(&[arch]);
        sweep.corpus = None;
        let mut faults = Vec::new();
        for cases in [DEFAULT_CASES / 8, DEFAULT_CASES] {
            sweep.selection.amount = Amount::Cases(cases);
            let cells = sweep.run().coverage.into_iter();
            faults = Vec::from_iter(cells.filter_map(|cell| {
                let fault = match (cell.possible, cell.count) {
                    (true, 0) => "can occur, and was never checked",
                    (false, _) => "was checked, and is not listed as able to occur",
                    _ => return None,
                };
                Some(format!("{} in the {} {fault}", cell.feature, cell.region))
            }));
            if faults.is_empty() {
                break;
            }
        }
        let mut format = Report::default();
        sweep.describe_format(&sweep.selection.sources()?, &mut format);
        self.add(format);
        verdict(faults)
    }

    fn conclude(&self, report: Report) -> TrialResult {
        let problems = report.problems.iter().map(ToString::to_string);
        let failing = report.findings.iter().filter(|finding| finding.fails());
        let unsaved = failing.clone().filter_map(|finding| finding.case.as_ref());
        let unsaved = unsaved.filter(|case| case.path.is_empty() && !report.problems.is_empty());
        let messages = problems.chain(unsaved.map(text::unsaved_case));
        let messages = messages.chain(failing.map(text::finding)).collect();
        self.add(report);
        verdict(messages)
    }

    fn add(&self, part: Report) {
        let mut report = self.report.lock().unwrap_or_else(PoisonError::into_inner);
        report.add(part);
    }
}

fn verdict(messages: Vec<String>) -> TrialResult {
    if messages.is_empty() {
        Ok(())
    } else {
        Err(messages.join("\n").trim_end().into())
    }
}
