//! Judges another unwinder on a function's states. Unless it ignores tables, it is asked only where
//! the table is right. If it does, it is asked wherever the code still holds its caller's values.

use std::cell::LazyCell;

use winunwind_analysis::{Point, sorted};
use winunwind_judge::{
    Winunwind,
    cause::in_play::{Describer, InPlay},
    explain,
    judge::{Fault, Judge, Verdict},
    trace::Trace,
    unwinders::Walker,
};
use winunwind_model::{Kind, RegisterSet};

use super::{
    ProofFinding, Unchecked,
    examine::{Judgement, Trial, note},
    tracer::Instance,
};

/// This many boundaries are asked about at once, since the unwinder may be another process.
const BATCH_SIZE: usize = 1024;

/// One boundary of a batch.
#[derive(Clone, Copy)]
struct Question {
    point: Point,
    site: u32,
    pc: u32,
    is_in_callee: bool,
    instance: Instance,
    /// What could be to blame, once the answer has proved wrong.
    in_play: InPlay,
}

/// One finding for each kind of fault that `walker`, which goes by `name`, shows.
pub(super) fn find(
    trial: &mut Trial<'_, '_, '_>,
    name: &str,
    walker: &mut dyn Walker,
) -> Vec<ProofFinding> {
    let mut faults: Vec<(Question, Fault)> = Vec::new();
    for (question, verdict) in ask(trial, walker) {
        let judgement = match verdict {
            Verdict::Right => Judgement::Right,
            Verdict::Unsupported(_) => Judgement::Unchecked(Unchecked::Unsupported),
            Verdict::Wrong(fault) => {
                faults.push((question, fault));
                Judgement::Wrong
            }
        };
        if let Some(known) = trial.instructions.get_mut(&question.site) {
            known.2 = known.2.max(judgement);
        }
    }
    faults.retain(|(question, _)| trial.function.owns(question.site));
    faults.sort_by_key(|(question, fault)| (fault.kind, question.pc));
    let kinds = faults.chunk_by(|one, other| one.1.kind == other.1.kind);
    kinds
        .filter_map(|faults| found(trial, faults, name, walker))
        .collect()
}

fn ask(trial: &mut Trial<'_, '_, '_>, walker: &mut dyn Walker) -> Vec<(Question, Verdict)> {
    let (state_judge, registers) = (&mut trial.state_judge, trial.proof.scope.registers);
    let (mut batch, mut answers) = (Vec::<Question>::new(), Vec::new());
    let ignores_tables = walker.ignores_tables();
    let contract = trial.function.contract;
    let wanted = (contract.kept(state_judge.arch) | RegisterSet::PC_AND_SP)
        & walker.restores(state_judge.arch)
        & registers;
    let mut flush = |trace: &Trace, batch: &mut Vec<Question>| {
        if !batch.is_empty() {
            let mut judge = Judge::new(trace, walker, registers);
            let verdicts = Vec::from_iter((0..batch.len()).map(|index| judge.verdict(index)));
            let right = (0..batch.len()).filter(|&index| verdicts[index] == Verdict::Right);
            let describer = LazyCell::new(|| Describer::new(trace, right));
            for (index, (mut question, verdict)) in batch.drain(..).zip(&verdicts).enumerate() {
                if let Verdict::Wrong(fault) = verdict {
                    question.in_play = describer.in_play(index, fault);
                }
                answers.push((question, verdict.clone()));
            }
        }
    };
    trial.frames.visit(|boundary| {
        if state_judge.scope.at_calls_only && !boundary.is_in_callee() {
            return note(&mut trial.instructions, boundary, Judgement::NotAtCall);
        }
        if ignores_tables
            && !boundary
                .facts(state_judge.arch)
                .lost(state_judge.arch, wanted)
                .is_empty()
        {
            let judgement = Judgement::Unchecked(Unchecked::CallerIsLost);
            return note(&mut trial.instructions, boundary, judgement);
        }
        if batch.len() >= BATCH_SIZE
            || state_judge.tracer.trace.process.vector_length != boundary.vector_length()
        {
            flush(&state_judge.tracer.trace, &mut batch);
            state_judge.restart();
        }
        state_judge.tracer.push(boundary, Instance::default());
        let verdict = match ignores_tables {
            true => Verdict::Right,
            false => state_judge.judge(boundary, &mut Winunwind).0,
        };
        state_judge.tracer.trace.boundaries.pop();
        let judgement = match verdict {
            Verdict::Right => Judgement::NotAtCall,
            Verdict::Unsupported(_) => Judgement::Unchecked(Unchecked::Unsupported),
            Verdict::Wrong(_) => Judgement::Unchecked(Unchecked::TableIsWrong),
        };
        note(&mut trial.instructions, boundary, judgement);
        for instance in
            Instance::all_of(state_judge.arch, boundary).filter(|_| verdict == Verdict::Right)
        {
            state_judge.tracer.push(boundary, instance);
            batch.push(Question {
                point: boundary.point,
                site: boundary.rva,
                pc: boundary.pc(),
                is_in_callee: boundary.is_in_callee(),
                instance,
                in_play: InPlay::default(),
            });
        }
    });
    flush(&state_judge.tracer.trace, &mut batch);
    answers
}

/// The cause of the first of `faults`, as a sweep would name it. Shipped code cannot be shrunk, so
/// the function's wrong boundary with the least in play stands in for the shrunk case.
fn cause_of(faults: &[(Question, Fault)]) -> String {
    let all = || faults.iter().map(|(question, _)| question.in_play);
    let first = all().next().unwrap_or_default();
    let alike = all().map(InPlay::essence).filter(|it| it.is_within(first));
    let least = alike.min_by_key(|it| it.complexity());
    match faults.first() {
        Some((_, fault)) if fault.kind == Kind::UnwinderCrashed => String::new(),
        _ => least.unwrap_or_default().all().to_string(),
    }
}

/// `faults` are of one kind, in address order.
fn found(
    trial: &mut Trial<'_, '_, '_>,
    faults: &[(Question, Fault)],
    name: &str,
    walker: &mut dyn Walker,
) -> Option<ProofFinding> {
    let (first, fault) = faults.first()?;
    let (state_judge, registers) = (&mut trial.state_judge, trial.proof.scope.registers);
    state_judge.restart();
    let path = trial.frames.find_path(first.point, |boundary| {
        let index = state_judge.tracer.replace(boundary, first.instance);
        Judge::new(&state_judge.tracer.trace, walker, registers).verdict(index) != Verdict::Right
    });
    let path = path.or_else(|| trial.frames.shortest_path(first.point))?;
    let evidence = trial.evidence(&path, first.instance);
    let shown = if fault.registers.is_empty() {
        registers
    } else {
        fault.registers
    };
    let message = explain::cause(
        &evidence.trace,
        &mut Judge::new(&evidence.trace, walker, shown),
        evidence.at,
        name,
    );
    Some(ProofFinding {
        kind: fault.kind,
        rva: first.pc,
        registers: fault.registers,
        cause: "",
        spoiled: sorted(faults.iter().map(|(question, _)| question.pc)),
        at_call: faults.iter().any(|(question, _)| question.is_in_callee),
        message: if message.is_empty() {
            fault.detail.clone()
        } else {
            message
        },
        group: cause_of(faults),
        evidence,
    })
}
