//! Shrinks a failing case to a least plan that still fails in the same way, and makes the finding.

use std::collections::BTreeMap;

use winunwind_judge::cause::{Cause, in_play::InPlay};
use winunwind_model::{Kind, Subject, case};
use winunwind_reports::{CaseFile, Finding};

use super::{
    Sweep,
    source::{Draw, Source},
    symptom::{self, Faults, Symptom},
    worker::{Bench, Party, Sample, UNBUILDABLE},
};
use crate::{
    assess::{self, Assessment},
    explain,
    judge::Judge,
    run::{self, RecordedRun},
};

/// Enough for a stack of 16 frames to shrink to its end.
const MOST_TRIES: usize = 20_000;
/// Each try at a hang waits out the time limit, and each crash starts a process.
const MOST_TRIES_AT_A_CRASH: usize = 12;

pub(super) struct Shrinker<'a> {
    pub(super) sweep: &'a Sweep,
    pub(super) sources: &'a [Source],
    pub(super) bench: &'a mut Bench,
    pub(super) party: Party,
}

/// A subject, or why its plan gives none.
type Built = Result<Subject, String>;

impl Shrinker<'_> {
    pub(super) fn shrink_named(&mut self, sample: Sample, cause: &Cause) -> Built {
        let wanted = Symptom::Named(cause.clone());
        self.shrink(sample, cause.kind, |this, built| match built {
            Ok(subject) => this.symptoms(subject).contains(&wanted),
            Err(_) => cause.name == UNBUILDABLE,
        })
    }

    /// The smallest subject with a wrong boundary that needs nothing beyond `first`, and what is in
    /// play there. Without that bound, shrinking would slip from one fault to another.
    pub(super) fn shrink_open(
        &mut self,
        sample: Sample,
        kind: Kind,
        first: InPlay,
    ) -> (Built, InPlay) {
        let mut least = first;
        let subject = self.shrink(sample, kind, |this, built| {
            let symptoms = built.iter().flat_map(|subject| this.symptoms(subject));
            let alike = symptoms.filter_map(|symptom| match symptom {
                Symptom::Open(own_kind, in_play) if own_kind == kind => Some(in_play),
                _ => None,
            });
            let alike = alike.filter(|in_play| in_play.essence().is_within(first));
            let found = alike.min_by_key(|it| (it.essence().complexity(), it.complexity()));
            least = found.unwrap_or(least);
            found.is_some()
        });
        (subject, least)
    }

    /// The last case that `still_fails` accepted, or else the sample as it was drawn.
    fn shrink(
        &mut self,
        sample: Sample,
        kind: Kind,
        mut still_fails: impl FnMut(&mut Self, &Built) -> bool,
    ) -> Built {
        let draw = self.sources[sample.source].open().draw(sample.index);
        let mut draw = draw.map_err(|reason| reason.0.to_owned())?;
        let mut smallest = self.build(&draw);
        let tries = match kind {
            Kind::UnwinderCrashed => MOST_TRIES_AT_A_CRASH,
            _ => MOST_TRIES,
        };
        let mut moved = draw.tree.simplify();
        for _ in 0..tries {
            if !moved {
                break;
            }
            let built = self.build(&draw);
            moved = if still_fails(self, &built) {
                smallest = built;
                draw.tree.simplify()
            } else {
                draw.tree.complicate()
            };
        }
        smallest
    }

    fn build(&mut self, draw: &Draw) -> Built {
        let built = draw.build(&mut self.bench.assembler);
        built.map_err(|error| format!("{error}, for {:?}", draw.tree.current()))
    }

    fn symptoms(&mut self, subject: &Subject) -> Vec<Symptom> {
        let symptoms = self.examine(subject, |_, _, groups| groups.into_keys().collect());
        symptoms.unwrap_or_default()
    }

    /// Runs `subject`, and gives `look` the party's faults in it.
    fn examine<T>(
        &mut self,
        subject: &Subject,
        look: impl FnOnce(&RecordedRun, &mut Judge<'_>, BTreeMap<Symptom, Faults<'_>>) -> T,
    ) -> Option<T> {
        let run = run::run(subject, &mut self.bench.machines).ok()?;
        let (at, focus) = (self.party.candidate.unwrap_or(0), &self.sweep.focus);
        let (candidate, walker) = (&self.sweep.candidates[at], &mut *self.bench.walkers[at]);
        let mut judge = Judge::new(&run.trace, walker, focus.registers(subject.arch));
        match (&run.breach, self.party.candidate) {
            (Some(breach), None) => {
                let symptom = super::worker::generator_fault(breach.rule);
                Some(look(&run, &mut judge, [(symptom, Vec::new())].into()))
            }
            (None, Some(_)) => {
                let assessment = Assessment::new(&run, &mut judge, focus.at_calls_only);
                let known = &self.bench.known[at][subject.arch as usize];
                let groups = symptom::group((subject, &run), &assessment, candidate, known);
                Some(look(&run, &mut judge, groups))
            }
            _ => None,
        }
    }

    /// The finding for `cause`, which shows as `symptom` in `subject`, shrunk from `sample`.
    pub(super) fn finding(
        &mut self,
        cause: &Cause,
        symptom: &Symptom,
        sample: Sample,
        subject: Built,
    ) -> Finding {
        let (family, index) = (self.sources[sample.source].name(), sample.index);
        let mut finding = Finding::new(self.party.arch, cause.kind, "subject", 0);
        match subject {
            Ok(mut subject) => {
                let seed = self.sweep.selection.seed;
                subject.origin = format!("{family}, seed {seed}, case {index}, shrunk");
                match self.reproduce(&subject, cause.kind, symptom) {
                    Some(found) => finding = found,
                    None => finding
                        .notes
                        .push("It did not fail again when it was run alone.".into()),
                }
                finding.set_case(self.case_file(&subject));
            }
            Err(message) => finding.message = message,
        }
        if let Some(at) = self.party.candidate {
            finding.unwinder = self.sweep.candidates[at].name().to_owned();
        }
        // It stands for many functions, and one with no call says nothing of the others.
        finding.at_call = finding.at_call.filter(|&at_call| at_call);
        finding.cause.clone_from(&cause.name);
        finding.family = family.to_owned();
        (finding.case_index, finding.case_size) = (Some(index), sample.size);
        finding
    }

    fn case_file(&self, subject: &Subject) -> CaseFile {
        let mut file = CaseFile::new("", case::write(subject));
        if let Some(at) = self.party.candidate {
            file.arguments = self.sweep.candidates[at].arguments();
            file.arguments.extend(self.sweep.focus.arguments());
        }
        file
    }

    fn reproduce(&mut self, subject: &Subject, kind: Kind, symptom: &Symptom) -> Option<Finding> {
        let unwinder = self.sweep.candidates[self.party.candidate.unwrap_or(0)].name();
        self.examine(subject, |run, judge, mut groups| {
            let mut faults = groups.remove(symptom)?;
            faults.retain(|(_, fault)| fault.kind == kind);
            let mut finding = match &run.breach {
                Some(breach) => assess::breach_finding(subject, breach),
                None => assess::finding((subject, run), faults, judge, unwinder)?,
            };
            finding.viewer = Some(Box::new(explain::run(subject, &run.trace, judge, unwinder)));
            Some(finding)
        })?
    }
}
