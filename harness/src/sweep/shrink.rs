//! Shrinks the smallest case of a failure to a least plan that still has it, and makes the finding.

use winunwind_model::{Kind, Subject, case};
use winunwind_reports::{CaseFile, Finding};

use super::{
    Sweep, cause,
    source::{Draw, Source},
    worker::{Bench, Failure, Occurrences, UNBUILDABLE},
};
use crate::{
    assess::{self, Assessment},
    explain,
    judge::Judge,
    run,
};

/// Enough for a stack of 16 frames to shrink to its end.
const MOST_TRIES: usize = 20_000;
/// Each try at a hang waits out the time limit, and each crash starts a process.
const MOST_TRIES_AT_A_CRASH: usize = 12;

pub(super) struct Shrinker<'a> {
    pub(super) sweep: &'a Sweep,
    pub(super) bench: &'a mut Bench,
    pub(super) failure: &'a Failure,
}

impl Shrinker<'_> {
    pub(super) fn finding(&mut self, source: &Source, seen: Occurrences) -> Finding {
        let index = seen.smallest.index;
        let shrunk = source.open().draw(index).ok().map(|draw| self.shrink(draw));
        let Failure { arch, cause, .. } = self.failure;
        let mut finding = Finding::new(*arch, cause.kind, "subject", 0);
        match shrunk {
            Some(Ok(mut subject)) => {
                let seed = self.sweep.selection.seed;
                subject.origin = format!("{}, seed {seed}, case {index}, shrunk", source.name());
                match self.reproduce(&subject, true) {
                    Some(found) => finding = found,
                    None => finding
                        .notes
                        .push("It did not fail again when it was run alone.".into()),
                }
                finding.set_case(self.case_file(&subject));
            }
            Some(Err(message)) => finding.message = message,
            None => {}
        }
        if let Some(at) = self.failure.candidate {
            finding.unwinder = self.sweep.candidates[at].name().to_owned();
        }
        // It stands for many functions, and one with no call says nothing of the others.
        finding.at_call = finding.at_call.filter(|&at_call| at_call);
        finding.cause.clone_from(&cause.name);
        finding.family = source.name().to_owned();
        (finding.case_index, finding.case_size) = (Some(index), seen.smallest.size);
        (finding.functions, finding.boundaries) = (seen.functions, seen.boundaries);
        finding
    }

    fn case_file(&self, subject: &Subject) -> CaseFile {
        let mut file = CaseFile::new("", case::write(subject));
        if let Some(at) = self.failure.candidate {
            file.arguments = self.sweep.candidates[at].arguments();
            file.arguments.extend(self.sweep.focus.arguments());
        }
        file
    }

    /// The smallest subject that fails, or why the smallest plan that fails gives none.
    fn shrink(&mut self, mut draw: Draw) -> Result<Subject, String> {
        let describe = |draw: &Draw, error| format!("{error}, for {:?}", draw.tree.current());
        let built = draw.build(&mut self.bench.assembler);
        let mut smallest = built.map_err(|error| describe(&draw, error));
        let tries = match self.failure.cause.kind {
            Kind::UnwinderCrashed => MOST_TRIES_AT_A_CRASH,
            _ => MOST_TRIES,
        };
        let mut moved = draw.tree.simplify();
        for _ in 0..tries {
            if !moved {
                break;
            }
            let built = draw.build(&mut self.bench.assembler);
            let still_fails = match &built {
                Ok(subject) => self.reproduce(subject, false).is_some(),
                Err(_) => self.failure.cause.name == UNBUILDABLE,
            };
            moved = if still_fails {
                smallest = built.map_err(|error| describe(&draw, error));
                draw.tree.simplify()
            } else {
                draw.tree.complicate()
            };
        }
        smallest
    }

    /// The failure's finding in `subject`, if it has one; `in_full`, with its message and viewer.
    fn reproduce(&mut self, subject: &Subject, in_full: bool) -> Option<Finding> {
        let run = run::run(subject, &mut self.bench.machines).ok()?;
        let (at, focus) = (self.failure.candidate.unwrap_or(0), &self.sweep.focus);
        let (candidate, walker) = (&self.sweep.candidates[at], &mut *self.bench.walkers[at]);
        let mut judge = Judge::new(&run.trace, walker, focus.registers(subject.arch));
        let wanted = &self.failure.cause;
        let mut finding = match (&run.breach, self.failure.candidate) {
            (Some(breach), None) if breach.rule == wanted.name => {
                assess::breach_finding(subject, breach)
            }
            (None, Some(_)) => {
                let assessment = Assessment::new(&run, &mut judge, focus.at_calls_only);
                let groups = cause::group((subject, &run), &assessment.faults, candidate);
                let (_, mut faults) = groups.into_iter().find(|(cause, _)| cause == wanted)?;
                if !in_full {
                    return Some(Finding::new(subject.arch, wanted.kind, "", 0));
                }
                faults.retain(|(_, fault)| fault.kind == wanted.kind);
                assess::finding((subject, &run), faults, &mut judge, candidate.name())?
            }
            _ => return None,
        };
        if in_full {
            let viewer = explain::run(subject, &run.trace, &mut judge, candidate.name());
            finding.viewer = Some(Box::new(viewer));
        }
        Some(finding)
    }
}
