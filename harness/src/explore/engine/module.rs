//! Checks one module: its table, and then its units on as many threads as they can use.

use std::{cmp::Reverse, thread};

use winunwind_checker::check::{Run, Share, lock};
use winunwind_judge::Candidate;
use winunwind_model::Kind;
use winunwind_reports::{Bytes, Command, Finding, Note, Report, Row};

use super::findings::Context;
use crate::{
    binary::Module,
    explore::{Explorer, Options, Outcome, Survey, Unit},
    interrupt,
    isolate::{Crash, Pool, Worker},
    lint::{self, Breach},
    progress::Progress,
    unwinders::Walker,
};

/// A module with less code than this is not worth starting more emulators for.
const BYTES_PER_THREAD: u64 = 16 << 10;

/// Gives the report to `answer`, and does not return if the emulator crashed on the way.
pub(super) fn check(run: &Run, share: Share, mut module: Module, answer: &dyn Fn(Report)) {
    let settings = &run.settings;
    for convention in &settings.conventions {
        if convention.apply(&mut module) {
            run.note_match(convention);
        }
    }
    let survey = Survey::new(&module, settings.jobs);
    let selects = |start| run.selects(|pattern| pattern.matches(&module, start));
    let mut units: Vec<&Unit> = survey.units().iter().collect();
    units.retain(|unit| unit.starts().filter(|&start| selects(start)).count() > 0);
    let shard = match share {
        Share::All => None,
        Share::DealtFrom(number) => settings.shard.zip(Some(number)),
        Share::Nothing => return answer(Report::new(Command::Check)),
    };
    if let Some((shard, mut place)) = shard {
        units.retain(|_| {
            place += 1;
            shard.holds(place)
        });
    }
    units.sort_by_key(|unit| Reverse(unit.size()));
    let mut breaches = lint::check_table(&module);
    breaches.retain(|breach| selects(breach.rva));
    breaches.sort_by_key(|breach| breach.rva);

    let job = Job {
        context: Context {
            run,
            module: &module,
            survey: &survey,
        },
        progress: (settings.shows_progress).then(|| {
            Progress::counting(
                (units.len() * settings.candidates.len()) as u64,
                "functions",
            )
        }),
        units,
        breaches,
        reports_breaches: shard.is_none_or(|(shard, _)| shard.index == 1),
    };
    let size: u64 = job.units.iter().map(|unit| unit.size()).sum();
    let threads = settings.jobs.min((size / BYTES_PER_THREAD) as usize);
    let start_worker = || job.start_worker();
    let pool = Pool::new(job.units.len() * settings.candidates.len(), &start_worker);
    thread::scope(|scope| {
        let turn = (threads > 1).then(|| lock(&run.all_threads));
        let results = pool.run(scope, threads);
        drop(turn);
        answer(job.conclude(results));
    });
}

/// Each unit is run once for each unwinder; a task's number stands for such a pair.
struct Job<'a> {
    context: Context<'a>,
    units: Vec<&'a Unit>,
    /// In address order.
    breaches: Vec<Breach>,
    /// Of shards that share a module, only the first does.
    reports_breaches: bool,
    progress: Option<Progress>,
}

/// What a task gave: its outcome, with the findings taken out and made ready for the report.
type Done = (Outcome, Vec<Finding>);

impl<'a> Job<'a> {
    fn candidates(&self) -> &'a [Candidate] {
        &self.context.run.settings.candidates
    }

    /// The unit of a task, and the index of its unwinder.
    fn task(&self, number: usize) -> (&'a Unit, usize) {
        let count = self.candidates().len();
        (self.units[number / count], number % count)
    }

    fn start_worker(&self) -> Result<Worker<'_, Done>, String> {
        let Context {
            run,
            module,
            survey,
        } = self.context;
        let options = Options::new(&run.settings.focus, module.arch);
        let mut explorer = Explorer::new(survey, options).map_err(|error| error.to_string())?;
        let walkers = self.candidates().iter().map(Candidate::start);
        let mut walkers: Vec<Box<dyn Walker>> = walkers.collect::<Result<_, _>>()?;
        Ok(Box::new(move |number| {
            if interrupt::requested() {
                return Done::default();
            }
            let (unit, index) = self.task(number);
            let (candidate, walker) = (&self.candidates()[index], &mut *walkers[index]);
            let rival = (!candidate.is_builtin()).then_some((candidate.name(), &mut *walker as _));
            let mut outcome = explorer.run(unit, rival);
            let found = std::mem::take(&mut outcome.findings).into_iter();
            let findings = found
                .filter(|found| found.kind != Kind::UnwindFailed || !self.is_malformed(unit))
                .map(|found| self.context.found(unit, &found, candidate, walker))
                .collect();
            self.progress.iter().for_each(|bar| bar.advance(1));
            (outcome, findings)
        }))
    }

    /// Unwinding then fails for a cause that has its own finding.
    fn is_malformed(&self, unit: &Unit) -> bool {
        unit.starts().any(|start| {
            let from = &self.breaches[self.breaches.partition_point(|it| it.rva < start)..];
            let mut own = from.iter().take_while(|breach| breach.rva == start);
            own.any(|breach| breach.rule.kind() == Kind::MalformedTable)
        })
    }

    fn conclude(&self, results: Vec<Result<Done, Crash>>) -> Report {
        let module = self.context.module;
        let mut report = Report::new(Command::Check);
        let row = |it: &Candidate| Row::for_file(it.name(), module.arch, &module.name);
        let mut rows: Vec<Row> = self.candidates().iter().map(row).collect();
        for (number, result) in results.into_iter().enumerate() {
            let (unit, index) = self.task(number);
            let (outcome, findings) =
                result.unwrap_or_else(|crash| (lost(unit, &crash), Vec::new()));
            report.findings.extend(findings);
            add_counts(&outcome, &mut rows[index], &mut report);
            for (rva, why) in &outcome.gave_up {
                let message = format!("{} was not checked: {why}", module.function_name(*rva));
                report.problems.push(Note::new(&module.name, message));
            }
        }
        if !self.units.is_empty() {
            report.rows = rows;
        }
        // Another unwinder is not to blame for the table.
        if self.reports_breaches && self.candidates().iter().any(Candidate::is_builtin) {
            let findings = self
                .breaches
                .iter()
                .map(|breach| self.context.breach(breach));
            report.findings.extend(findings);
        }
        self.progress.iter().for_each(Progress::clear);
        report
    }
}

/// The outcome of a unit that gave none.
fn lost(unit: &Unit, crash: &Crash) -> Outcome {
    const REASON: &str = "the emulator crashed";
    let mut outcome = Outcome::default();
    outcome.bytes.unreached.insert(REASON, unit.size());
    let start = unit.starts().next().unwrap_or(0);
    outcome
        .gave_up
        .push((start, format!("the emulator {crash}")));
    outcome
}

fn add_counts(outcome: &Outcome, row: &mut Row, report: &mut Report) {
    row.totals.functions += outcome.functions;
    row.totals.boundaries += outcome.boundaries;
    row.totals.wrong += outcome.wrong;
    for (reason, &count) in &outcome.unchecked {
        row.totals.unchecked += count;
        report.unchecked.add(reason, count);
    }
    for (statement, &count) in &outcome.statements {
        report.contracts.add(statement, count);
    }
    let bytes = row.bytes.get_or_insert_with(Bytes::default);
    bytes.judged += outcome.bytes.judged;
    bytes.data.add("read by the code", outcome.bytes.data);
    bytes
        .padding
        .add("filler that nothing leads to", outcome.bytes.padding);
    for (reason, &count) in &outcome.bytes.unreached {
        bytes.not_reached.add(reason, count);
    }
}
