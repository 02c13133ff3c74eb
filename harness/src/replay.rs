//! Runs one case, and shows it step by step.

use std::{
    collections::BTreeMap,
    path::Path,
    time::{Duration, Instant},
};

use winunwind_checker::{
    check::{self, Frontend},
    settle::settle_expectations,
};
use winunwind_judge::Candidate;
use winunwind_model::Subject;
use winunwind_reports::{CaseFile, Command, Note, Report, Row};

use crate::{
    assess::{self, Assessment, tally::Tally},
    case,
    child::{self, Budget, Ending},
    confirm, explain,
    focus::Focus,
    judge::Judge,
    machine::Machines,
    run,
    sweep::example,
    threads,
};

/// Runs the case at `path`, whose `.toml` is optional. A case that cannot be read is among the
/// report's `problems`.
pub fn replay(path: &Path, unwinder: &crate::Candidate) -> Report {
    replay_with(path, &unwinder.0, &Focus::default())
}

pub(crate) fn replay_with(path: &Path, candidate: &Candidate, focus: &Focus) -> Report {
    let started = Instant::now();
    let located = case::locate(path);
    let mut file = CaseFile::new(path.display(), "");
    file.arguments = [candidate.arguments(), focus.arguments()].concat();
    let mut report = Report::new(Command::Replay);
    report.repeat = file.replay_command().unwrap_or_default();
    report.narrowings.extend(focus.narrowings());
    let generated = path
        .to_str()
        .filter(|_| !located.exists())
        .and_then(example::text);
    let replayed = generated
        .unwrap_or_else(|| case::read_text(&located))
        .and_then(|text| {
            file.text = text;
            let subject = case::parse(&file.text)?;
            judge_subject(&subject, &located.display().to_string(), candidate, focus)
        });
    match replayed {
        Ok(judged) => report.add(judged),
        Err(message) => report.problems.push(Note::new(located.display(), message)),
    }
    for finding in &mut report.findings {
        finding.set_case(file.clone());
    }
    for viewer in &mut report.viewers {
        viewer.case = Some(file.clone());
    }
    for cell in &mut report.coverage {
        cell.example.clone_from(&report.repeat);
    }
    report.seconds = started.elapsed().as_secs_f64();
    report
}

/// The report on `subject`, which goes by the name of `file`.
pub(crate) fn judge_subject(
    subject: &Subject,
    file: &str,
    candidate: &Candidate,
    focus: &Focus,
) -> Result<Report, String> {
    let mut report = if subject.paths.is_empty() {
        let frontend = Frontend {
            confirm: Some(confirm::note),
            ..Frontend::standalone()
        };
        check::replay(frontend, file, subject, candidate, focus)
    } else {
        try_emulator(subject)?;
        let followed = threads::alone(|| follow_paths(subject, file, candidate, focus));
        followed.map_err(|failure| format!("its run {failure}"))??
    };
    settle_expectations(subject, &mut report.findings);
    for finding in &mut report.findings {
        finding.file = file.to_owned();
    }
    report.tidy();
    Ok(report)
}

/// Unicorn aborts its process on some instructions, so a case is first run in a copy of this one.
fn try_emulator(subject: &Subject) -> Result<(), String> {
    let budget = Budget {
        time: Duration::from_secs(child::SECONDS.into()),
        memory: u64::MAX,
    };
    let trial = child::run(budget, || {
        drop(run::run(subject, &mut Machines::default()));
        Vec::new()
    });
    match trial.map_err(|error| format!("the emulator could not be started: {error}"))? {
        Ending::Crashed => Err("the emulator aborted on it".to_owned()),
        Ending::Answered(_) | Ending::Stopped => Ok(()),
    }
}

fn follow_paths(
    subject: &Subject,
    file: &str,
    candidate: &Candidate,
    focus: &Focus,
) -> Result<Report, String> {
    let (arch, name) = (subject.arch, candidate.name());
    let run = run::run(subject, &mut Machines::default()).map_err(|error| error.to_string())?;
    let mut walker = candidate.start()?;
    let mut judge = Judge::new(&run.trace, &mut *walker, focus.registers(arch));
    let assessment = Assessment::new(&run, &mut judge, focus.at_calls_only);

    let mut report = Report::new(Command::Replay);
    let mut tally = Tally::default();
    tally.add(0, subject, &run, &assessment);
    tally.report_unchecked(name, &mut report);
    tally.report_coverage(arch, |_| String::new(), &mut report);
    let mut row = Row::for_file(name, arch, file);
    row.totals = tally.totals;
    row.registers = focus.judged_names(arch, judge.registers());
    report.rows.push(row);

    // One cause is one kind of fault in one function's frame, whichever callee the walk began in.
    let mut causes: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for fault @ (index, it) in &assessment.faults {
        let site = run
            .step(*index, it.depth)
            .1
            .unwrap_or(run.visits[*index].site);
        causes
            .entry((site.function, it.kind))
            .or_default()
            .push(fault);
    }
    let viewer = explain::run(subject, &run.trace, &mut judge, name);
    let faults = causes.into_values();
    let findings = faults.filter_map(|it| assess::finding((subject, &run), it, &mut judge, name));
    let breach = run
        .breach
        .iter()
        .map(|it| assess::breach_finding(subject, it));
    for mut finding in findings.chain(breach) {
        finding.viewer = Some(Box::new(viewer.clone()));
        report.findings.push(finding);
    }
    report.viewers.push(viewer);
    Ok(report)
}
