//! The full judgement of one function: the worst that shows at each instruction, and its findings.

use std::ops::ControlFlow;

use rustc_hash::FxHashMap;
use winunwind_analysis::{
    Analyser, Assumption, Boundary, Frames, Function, Obstacle, Point, range_at,
};
use winunwind_judge::{Candidate, Winunwind, judge, trace::Trace, unwinders::Walker};
use winunwind_model::{Kind, Severity};

use super::{
    Proof, ProofFinding, Verdict, causes, external, hazards, moving_helpers,
    state_judge::{Mismatch, StateJudge},
    tracer::{Instance, Tracer},
};
use crate::handler_rules::{self, HandlerViolation};

/// Why an instruction that was reached was not judged, or a function is not proved.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Unchecked {
    NotAtCall,
    HandlerData(handler_rules::Unread),
    Unsupported,
    /// Another unwinder was to be judged, and cannot be.
    TableIsWrong,
    /// The same for one that ignores tables.
    CallerIsLost,
    NoPathShowsIt,
    NoCaller,
    Orphan,
    Obstacle(Obstacle),
}

impl Unchecked {
    /// The reason as reports give it.
    pub const fn describe(self) -> &'static str {
        match self {
            Self::HandlerData(why) => why.describe(),
            Self::NotAtCall => "not at a call",
            Self::Unsupported => "the unwinder does not support it",
            Self::TableIsWrong => "the table is wrong there",
            Self::CallerIsLost => "the code holds one of its caller's values nowhere",
            Self::NoPathShowsIt => {
                "the state does not match the table, but no single path shows that"
            }
            Self::NoCaller => "it moves its caller's SP, and no caller with a right table is known",
            Self::Orphan => "no function leads to the entry",
            Self::Obstacle(obstacle) => obstacle.describe(),
        }
    }
}

/// What was found in one function. The counts are of the instructions that it owns, so those of a
/// module's functions add up to the module's.
#[derive(Debug, Default)]
pub struct Examination {
    pub boundaries: u64,
    pub wrong: u64,
    pub judged_bytes: u64,
    /// The instructions that were not judged, with their lengths, in order.
    pub unchecked: Vec<(u32, u8, Unchecked)>,
    /// Each reason why it is not proved, with the first instruction that it concerns.
    pub not_proved: Vec<(u32, Unchecked)>,
    /// Those that the judgement adds to the analysis's.
    pub assumptions: Vec<(u32, Assumption)>,
    pub findings: Vec<ProofFinding>,
    is_wrong: bool,
}

impl Examination {
    /// Holds the data of the function's handlers against its code too, and gives what is wrong.
    pub fn add_handler_data(
        &mut self,
        proof: &Proof<'_>,
        function: &Function,
    ) -> Vec<HandlerViolation> {
        let outcome = handler_rules::check_function(proof.module, proof.table, function);
        let is_error = |it: &HandlerViolation| it.rule.kind().severity() == Severity::Error;
        self.is_wrong |= outcome.violations.iter().any(is_error);
        let unchecked = outcome.unchecked.map(Unchecked::HandlerData);
        self.not_proved
            .extend(unchecked.map(|why| (function.start, why)));
        outcome.violations
    }

    pub fn verdict(&self) -> Verdict {
        match (self.is_wrong, self.not_proved.is_empty()) {
            (true, _) => Verdict::Wrong,
            (false, true) => Verdict::Proved,
            (false, false) => Verdict::NotProved,
        }
    }
}

/// The worst that was seen at an instruction. The later a variant, the worse.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Judgement {
    NotAtCall,
    Right,
    Unchecked(Unchecked),
    Wrong,
}

/// One function while it is being judged.
pub(super) struct Trial<'t, 'k, 'a> {
    pub proof: &'t Proof<'a>,
    pub function: &'t Function,
    pub frames: &'t mut Frames<'k, 'a>,
    pub state_judge: StateJudge<'t, 'a>,
    /// For each instruction: its length, its first state, and the worst of its states.
    pub instructions: FxHashMap<u32, (u8, Point, Judgement)>,
}

/// Judges the functions of one module. Each thread needs its own.
pub struct Examiner<'p, 'a> {
    proof: &'p Proof<'a>,
    analyser: Analyser<'p, 'a>,
    tracer: Tracer<'a>,
}

impl<'p, 'a> Examiner<'p, 'a> {
    pub(super) fn new(proof: &'p Proof<'a>) -> Self {
        Self {
            proof,
            analyser: proof.program.analyser(),
            tracer: Tracer::new(proof.module),
        }
    }

    /// The states of one of the module's functions.
    pub fn frames(&mut self, function: &Function) -> &mut Frames<'p, 'a> {
        self.analyser.frames(function)
    }

    /// The verdict that [`examine`](Self::examine) would lead to, and the first instruction that
    /// stands in the way of a proof. It is quicker, since one fault will do.
    pub fn verdict(&mut self, index: usize) -> (Verdict, Option<u32>) {
        let mut fault = None;
        if self.screened(index).is_none() {
            let function = &self.proof.program.functions()[index];
            self.try_function(function, |trial, _| fault = trial.first_fault());
        }
        if fault.is_some() {
            return (Verdict::Wrong, fault);
        }
        let examination = self.examine(index);
        let wrong = examination.findings.iter().map(|found| found.rva);
        let mut places = wrong.chain(examination.not_proved.iter().map(|it| it.0));
        (examination.verdict(), places.next())
    }

    /// The count of the function's instructions, if the screening has left nothing to be said of it.
    fn screened(&self, index: usize) -> Option<u32> {
        let function = &self.proof.program.functions()[index];
        let is_plain = function.borrowed.is_empty()
            && function.hazards.is_empty()
            && function.obstacles.is_empty();
        self.proof
            .screened
            .get(index)
            .filter(|_| is_plain)
            .copied()?
    }

    /// Judges the table of the function at this index of the program's.
    pub fn examine(&mut self, index: usize) -> Examination {
        let function = &self.proof.program.functions()[index];
        match self.screened(index) {
            Some(count) => Examination {
                boundaries: count.into(),
                judged_bytes: function.code.iter().map(|range| range.len() as u64).sum(),
                ..Examination::default()
            },
            None => self.try_function(function, |trial, examination| {
                let mismatches = trial.judge_table();
                examination.findings = causes::find(trial, &mismatches);
                examination.is_wrong = !examination.findings.is_empty();
                let switches = examination
                    .findings
                    .iter()
                    .filter(|found| found.kind == Kind::StackSwitch);
                examination
                    .assumptions
                    .extend(switches.map(|found| (found.rva, Assumption::StackSwitch)));
                let warnings = hazards::find(trial, examination.is_wrong);
                examination.findings.extend(warnings);
            }),
        }
    }

    /// Judges another unwinder, wherever the table is right.
    pub fn examine_unwinder(
        &mut self,
        index: usize,
        candidate: &Candidate,
        walker: &mut dyn Walker,
    ) -> Examination {
        self.try_function(
            &self.proof.program.functions()[index],
            |trial, examination| {
                examination.findings = external::find(trial, candidate.name(), walker);
                examination.is_wrong = !examination.findings.is_empty();
            },
        )
    }

    /// Every state of `function` in address order, as one trace for each vector length. A state
    /// with several instances is there as the worst.
    pub fn traces(&mut self, function: &Function) -> Vec<Trace> {
        let mut traces = Vec::new();
        self.try_function(function, |trial, _| {
            let lengths = if function.is_scalable {
                &[16, 48][..]
            } else {
                &[16]
            };
            for &length in lengths {
                let state_judge = &mut trial.state_judge;
                state_judge.restart();
                trial.frames.visit(|boundary| {
                    if boundary.vector_length() == length {
                        state_judge.tracer.push(boundary, Instance::default());
                        state_judge.judge(boundary, &mut Winunwind);
                    }
                });
                traces.push(state_judge.tracer.trace.clone());
            }
        });
        traces
    }

    fn try_function(
        &mut self,
        function: &Function,
        judge: impl FnOnce(&mut Trial<'_, 'p, 'a>, &mut Examination),
    ) -> Examination {
        let proof = self.proof;
        let excuse = match self.begin(function) {
            _ if proof.is_orphan(function) => Some(Unchecked::Orphan),
            true => None,
            false => Some(Unchecked::NoCaller),
        };
        let mut trial = Trial {
            proof,
            function,
            frames: self.analyser.frames(function),
            state_judge: StateJudge {
                start: self.tracer.clone(),
                tracer: &mut self.tracer,
                arch: proof.module.arch,
                scope: proof.scope,
            },
            instructions: FxHashMap::default(),
        };
        let mut examination = Examination::default();
        match excuse {
            Some(why) => trial
                .frames
                .visit(|it| note(&mut trial.instructions, it, Judgement::Unchecked(why))),
            None => judge(&mut trial, &mut examination),
        }
        examination
            .findings
            .sort_by_key(|found| (found.rva, found.kind));
        trial.count(&mut examination);
        examination
    }

    /// Readies the tracer for `function`, and says whether that can be judged.
    fn begin(&mut self, function: &Function) -> bool {
        self.tracer.begin(function.contract);
        function.contract.moves_sp == 0 || self.enter_from_caller(function).is_some()
    }

    /// Readies the tracer for a helper that moves SP, and gives the caller that it is judged through.
    pub fn enter_from_caller(&mut self, helper: &Function) -> Option<&'p Function> {
        moving_helpers::enter(self.proof, helper, &mut self.analyser, &mut self.tracer)
    }
}

pub(super) fn note(
    instructions: &mut FxHashMap<u32, (u8, Point, Judgement)>,
    boundary: &Boundary<'_>,
    judgement: Judgement,
) {
    let known = instructions.entry(boundary.rva).or_insert((
        boundary.instruction.length,
        boundary.point,
        judgement,
    ));
    known.2 = known.2.max(judgement);
}

impl Trial<'_, '_, '_> {
    /// The first boundary that is a mismatch, if a path shows it.
    fn first_fault(&mut self) -> Option<u32> {
        let (state_judge, mut first) = (&mut self.state_judge, None);
        let mut is_wrong = |boundary: &Boundary<'_>| {
            let verdict = state_judge.judge(boundary, &mut Winunwind).0;
            matches!(verdict, judge::Verdict::Wrong(_)) && !boundary.is_sp_uncertain()
        };
        self.frames.visit_runs(&mut |boundary| {
            first = first.or_else(|| is_wrong(boundary).then(|| (boundary.point, boundary.pc())));
            first.map_or(ControlFlow::Continue(()), |_| ControlFlow::Break(()))
        });
        let (point, pc) = first?;
        self.frames.find_path(point, is_wrong).map(|_| pc)
    }

    /// Notes what is right, and gives the mismatches in the order of their states. What those are
    /// is noted once their causes are known.
    fn judge_table(&mut self) -> Vec<Mismatch> {
        let (state_judge, mut mismatches) = (&mut self.state_judge, Vec::<Mismatch>::new());
        let mut bodies = self.proof.bodies.clone();
        // The body that the boundary before lies in, and what it showed.
        let mut previous: Option<(Option<u32>, Result<Judgement, Mismatch>)> = None;
        self.frames.visit(|boundary| {
            if state_judge.scope.at_calls_only && !boundary.is_in_callee() {
                previous = None;
                return note(&mut self.instructions, boundary, Judgement::NotAtCall);
            }
            let body = bodies.of(boundary).filter(|_| self.function.stack_switches.is_empty());
            let follows_mismatch = matches!(&previous, Some((_, Err(last))) if last.point.is_in_run_of(boundary.point));
            let shown = match previous.take() {
                Some((last, shown)) if body.is_some() && last == body && boundary.is_like_previous() => shown,
                _ => match state_judge.judge(boundary, &mut Winunwind).0 {
                    judge::Verdict::Right => Ok(Judgement::Right),
                    judge::Verdict::Unsupported(_) => Ok(Judgement::Unchecked(Unchecked::Unsupported)),
                    judge::Verdict::Wrong(_) if boundary.is_sp_uncertain() => Ok(Judgement::Unchecked(Unchecked::NoPathShowsIt)),
                    judge::Verdict::Wrong(fault) => Err(state_judge.mismatch(self.function, boundary, fault)),
                },
            };
            let shown = shown.map_err(|mismatch| Mismatch {
                point: boundary.point,
                site: boundary.rva,
                pc: boundary.pc(),
                is_in_callee: boundary.is_in_callee(),
                follows_mismatch,
                ..mismatch
            });
            mismatches.extend(shown.as_ref().err().cloned());
            note(&mut self.instructions, boundary, *shown.as_ref().unwrap_or(&Judgement::Right));
            previous = Some((body, shown));
        });
        mismatches
    }

    /// Makes `judgement` that of the instruction that `mismatch` counts against, unless that has a
    /// worse one. A return address counts against the instruction there, if there is one.
    pub fn settle(&mut self, mismatch: &Mismatch, judgement: Judgement) {
        let is_own =
            self.instructions.contains_key(&mismatch.pc) && !self.state_judge.scope.at_calls_only;
        if let Some(known) =
            self.instructions
                .get_mut(if is_own { &mismatch.pc } else { &mismatch.site })
        {
            known.2 = known.2.max(judgement);
        }
    }

    fn count(&self, examination: &mut Examination) {
        let obstacles = self
            .function
            .obstacles
            .iter()
            .map(|&(rva, it)| (rva, Unchecked::Obstacle(it)));
        examination.not_proved.extend(obstacles);
        for (&rva, &(length, _, judgement)) in &self.instructions {
            let why = match judgement {
                Judgement::NotAtCall => Some(Unchecked::NotAtCall),
                Judgement::Unchecked(why) => Some(why),
                Judgement::Right | Judgement::Wrong => None,
            };
            examination.not_proved.extend(
                why.filter(|&why| why != Unchecked::NotAtCall)
                    .map(|why| (rva, why)),
            );
            match why {
                _ if range_at(&self.function.borrowed, rva).is_some() => {}
                Some(why) => examination.unchecked.push((rva, length, why)),
                None => {
                    examination.boundaries += 1;
                    examination.judged_bytes += u64::from(length);
                    examination.wrong += u64::from(judgement == Judgement::Wrong);
                }
            }
        }
        examination.unchecked.sort_unstable();
        examination.not_proved.sort_by_key(|&(rva, why)| (why, rva));
        examination.not_proved.dedup_by_key(|&mut (_, why)| why);
    }
}
