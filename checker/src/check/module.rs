//! Checks one module: its table against the format's rules, and then against its code.

use std::collections::BTreeSet;

use winunwind_analysis::{Function, PadKind, parallel};
use winunwind_judge::{Candidate, unwinders::Walker};
use winunwind_model::Kind;
use winunwind_reports::{Command, Finding, Note, Report};

use super::{
    CheckSession, Share, advice::TableAdvice, findings::Context, lock, totals::RowBuilder,
};
use crate::{
    binary::Module,
    interrupt,
    lint::{self, LintViolation},
    progress::Progress,
    proof::{Examination, Examiner, Proof, Scope},
    table::Table,
};

/// A module with less code than this is not worth more threads.
const BYTES_PER_THREAD: usize = 64 << 10;

pub(super) fn check(run: &CheckSession, share: Share, mut module: Module) -> Report {
    let settings = &run.settings;
    for convention in &settings.conventions {
        if convention.apply(&mut module) {
            run.note_match(convention);
        }
    }
    let size: usize = module.executable.iter().map(ExactSizeIterator::len).sum();
    let jobs = settings.jobs.min(size / BYTES_PER_THREAD).max(1);
    let _turn = (jobs > 1).then(|| lock(&run.all_threads));
    let shard = match share {
        Share::DealtFrom(number) => settings.shard.zip(Some(number)),
        Share::All | Share::Nothing => None,
    };
    let judges_table = settings.candidates.iter().any(Candidate::is_builtin);
    let (mut breaches, table) =
        parallel::both(jobs, || lint::check_table(&module), || Table::of(&module));
    let scope = Scope::of(&settings.focus, module.arch);
    let proof = match judges_table && settings.is_whole() && !matches!(share, Share::Nothing) {
        true => Proof::new(&module, &table, scope, jobs),
        false => Proof::unscreened(&module, &table, scope, jobs),
    };
    let selects = |start| run.selects(|pattern| pattern.matches(&module, start));
    let mut chosen = selected(&proof, settings.is_whole(), selects);
    breaches.retain(|breach| selects(breach.rva));
    breaches.sort_by_key(|breach| breach.rva);
    let mut report = Report::new(Command::Check);
    if matches!(share, Share::Nothing) {
        return report;
    }
    let context = Context { run, proof: &proof };
    let leftovers = context.leftovers(&chosen);
    if let Some((shard, first)) = shard {
        chosen.retain(|&index| shard.holds(first + 1 + dealt_with(&proof, index) as u64));
    }
    // What belongs to no function is the first shard's.
    let is_first = shard.is_none_or(|(shard, _)| shard.index == 1);
    for candidate in &settings.candidates {
        let mut row = RowBuilder::new(context, candidate, &mut report);
        if is_first {
            leftovers
                .iter()
                .for_each(|leftover| row.add_leftover(leftover));
        }
        let mut seen = BTreeSet::new();
        for (&index, judged) in chosen
            .iter()
            .zip(judge_all(context, candidate, &chosen, &breaches, jobs))
        {
            match judged {
                Ok((examination, mut findings)) => {
                    // Functions that share code can each find the same fault in it.
                    findings
                        .retain(|it| seen.insert((it.rva, it.offset, it.kind, it.cause.clone())));
                    row.add_function(&proof.program.functions()[index], &examination, findings);
                }
                Err(why) => {
                    row.report.problems.push(Note::new(&module.name, why));
                    break;
                }
            }
        }
        row.close();
    }
    // Another unwinder is not to blame for the table.
    if is_first && judges_table {
        report
            .findings
            .extend(breaches.iter().map(|breach| context.breach(breach)));
    }
    report
}

/// The indexes of the functions of which `selects` names some entry, with their funclets.
fn selected(proof: &Proof<'_>, is_whole: bool, selects: impl Fn(u32) -> bool) -> Vec<usize> {
    let (functions, input) = (proof.program.functions(), proof.program.input());
    if is_whole {
        return (0..functions.len()).collect();
    }
    let is_named = |function: &&Function| {
        let entries = proof
            .program
            .entries_of(function)
            .map(|entry| entry.range.start);
        let starts = entries
            .filter(|&start| function.owns(start))
            .chain([function.start]);
        // Every pattern that matches is to be noted, so none is skipped.
        starts.filter(|&start| selects(start)).count() > 0
    };
    let mut starts = BTreeSet::new();
    for function in functions.iter().filter(is_named) {
        let lists = proof
            .program
            .entries_of(function)
            .filter_map(|entry| entry.pads);
        let funclets = lists
            .flat_map(|list| &input.pads[list])
            .filter(|pad| pad.kind != PadKind::Landing);
        starts.extend(funclets.map(|pad| pad.target).chain([function.start]));
    }
    (0..functions.len())
        .filter(|&index| starts.contains(&functions[index].start))
        .collect()
}

/// The function whose shard this one goes to. Those that share code stay together, so that a fault
/// in it is reported once.
fn dealt_with(proof: &Proof<'_>, index: usize) -> usize {
    let shared = proof.program.functions()[index].borrowed.first();
    shared
        .and_then(|code| proof.program.owner_of(code.start))
        .unwrap_or(index)
}

/// A function's examination, with its findings taken out and made ready for the report.
type Judged = Result<(Examination, Vec<Finding>), String>;

fn judge_all(
    context: Context<'_, '_>,
    candidate: &Candidate,
    chosen: &[usize],
    breaches: &[LintViolation],
    jobs: usize,
) -> Vec<Judged> {
    let Context { run, proof } = context;
    let progress =
        (run.settings.shows_progress).then(|| Progress::counting(chosen.len() as u64, "functions"));
    let tools = || (proof.examiner(), candidate.start());
    let judge = |examiner: &mut Examiner<'_, '_>, walker: &mut dyn Walker, index: usize| {
        let function = &proof.program.functions()[index];
        let mut examination = match candidate.is_builtin() {
            true => examiner.examine(index),
            false => examiner.examine_unwinder(index, candidate, walker),
        };
        let found = std::mem::take(&mut examination.findings).into_iter();
        // Unwinding fails on a malformed table for a cause that has its own finding.
        let found = found
            .filter(|it| it.kind != Kind::UnwindFailed || !is_malformed(proof, function, breaches));
        let mut findings: Vec<Finding> = found
            .map(|found| context.found(function, &found, candidate, walker))
            .collect();
        if candidate.is_builtin() {
            let violations = examination.add_handler_data(proof, function);
            findings.extend(violations.iter().map(|it| context.violation(function, it)));
        }
        (examination, findings)
    };
    let advice = TableAdvice::new(context);
    let all = parallel::map(chosen, jobs, tools, |(examiner, walker), &index| {
        progress.iter().for_each(|bar| bar.advance(1));
        let walker = walker.as_mut().map_err(|why| why.clone())?;
        let mut judged = (!interrupt::requested()).then(|| judge(examiner, &mut **walker, index));
        if let Some((_, findings)) = judged.as_mut().filter(|_| candidate.is_builtin()) {
            advice.add(index, findings);
        }
        Ok(judged)
    });
    progress.iter().for_each(Progress::clear);
    all.into_iter().map_while(Result::transpose).collect()
}

fn is_malformed(proof: &Proof<'_>, function: &Function, breaches: &[LintViolation]) -> bool {
    let entries = proof
        .program
        .entries_of(function)
        .map(|entry| entry.range.start);
    entries.chain([function.start]).any(|start| {
        let from = &breaches[breaches.partition_point(|it| it.rva < start)..];
        let mut own = from.iter().take_while(|breach| breach.rva == start);
        own.any(|breach| breach.rule.kind() == Kind::MalformedTable)
    })
}
