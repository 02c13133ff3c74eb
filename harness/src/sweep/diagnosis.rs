//! Turns the symptoms of one unwinder on one architecture into causes.
//!
//! The smallest case of a symptom that no cause explains yet is shrunk, and what is still in play
//! at its wrong boundary names a new cause. A shrunk case can keep a feature that it does not need,
//! since a family's shape stays. So a cause whose shrunk case has all that a simpler cause needs is
//! merged into that one.

use std::collections::BTreeMap;

use winunwind_judge::cause::{
    Cause, explains,
    feature::{Features, Rank},
    in_play::InPlay,
};
use winunwind_model::{Kind, Subject};
use winunwind_reports::Finding;

use super::{
    shrink::Shrinker,
    symptom::Symptom,
    worker::{Occurrences, Profiles, Sample},
};

/// What shrinking one symptom showed.
struct Diagnosis {
    kind: Kind,
    /// All that is in play at the shrunk case's wrong boundary.
    shrunk: InPlay,
    sample: Sample,
    subject: Result<Subject, String>,
}

impl Diagnosis {
    fn needs(&self) -> InPlay {
        self.shrunk.essence()
    }

    /// Whether `other` may have kept its own features only by accident.
    fn explains(&self, other: &Self) -> bool {
        let evidence = other.shrunk.used | other.needs().all();
        explains(self.kind, other.kind) && self.needs().all().is_subset(evidence)
    }
}

/// What a symptom must have, to be counted with a cause.
struct Rule {
    kind: Kind,
    needs: InPlay,
    /// The index of the diagnosis that names the cause.
    cause: usize,
}

#[derive(Default)]
struct Diagnoses {
    all: Vec<Diagnosis>,
    /// One for each of `all`.
    rules: Vec<Rule>,
    /// The symptoms that were shrunk, each with its index in `all`.
    shrunk: BTreeMap<(Kind, InPlay), usize>,
    /// The features that those symptoms would have been named for.
    tried: Features,
}

impl Diagnoses {
    fn add(&mut self, symptom: (Kind, InPlay), diagnosis: Diagnosis) {
        self.shrunk.insert(symptom, self.all.len());
        self.tried = self.tried | symptom.1.essence().all();
        self.all.push(diagnosis);
        let mut order: Vec<usize> = (0..self.all.len()).collect();
        order.sort_by_key(|&at| {
            let diagnosis = &self.all[at];
            (
                diagnosis.kind != Kind::WrongRegisters,
                diagnosis.needs().complexity(),
            )
        });
        let (mut causes, mut rules) = (Vec::<usize>::new(), BTreeMap::new());
        for at in order {
            let own = &self.all[at];
            let simpler = causes.iter().rfind(|&&it| self.all[it].explains(own));
            let cause = simpler.copied().unwrap_or(at);
            causes.extend((cause == at).then_some(at));
            // A merged cause stays as a rule: it may show a code to be at fault where it is only
            // passed over.
            let mut needs = own.needs();
            needs.used = needs.used | (self.all[cause].needs().all() - needs.passed_over);
            let kind = own.kind;
            rules.insert(at, Rule { kind, needs, cause });
        }
        self.rules = rules.into_values().collect();
    }

    /// Whether shrinking `symptom` could show something new.
    fn is_open(&self, symptom: (Kind, InPlay)) -> bool {
        // A cause that needs no more than a place, such as an epilog, fits
        // other faults' symptoms too, so each rarer feature gets one try before it is taken in.
        let is_vague = |cause: usize| self.all[cause].needs().all().rank() <= Some(Rank::Place);
        let rarer = symptom.1.essence().all().of_rank(|rank| rank >= Rank::Code);
        (self.cause_of(symptom)).is_none_or(|it| is_vague(it) && !rarer.is_subset(self.tried))
    }

    /// Of the causes that could explain a symptom, the one that says the most about it.
    fn cause_of(&self, symptom @ (kind, in_play): (Kind, InPlay)) -> Option<usize> {
        if let Some(&at) = self.shrunk.get(&symptom) {
            return Some(self.rules[at].cause);
        }
        let rules = self.rules.iter();
        let fitting = rules.filter(|it| explains(it.kind, kind) && it.needs.is_within(in_play));
        let best = fitting.max_by_key(|rule| {
            let needs = self.all[rule.cause].needs();
            (
                needs.all().is_subset(in_play.used),
                needs.complexity(),
                needs,
            )
        });
        best.map(|rule| rule.cause)
    }
}

fn diagnose(profiles: &Profiles, shrinker: &mut Shrinker<'_>) -> Diagnoses {
    let mut samples = BTreeMap::<(Kind, InPlay), Sample>::new();
    for (symptoms, seen) in profiles {
        for symptom in symptoms {
            if let Symptom::Open(kind, in_play) = *symptom {
                let smallest = samples.entry((kind, in_play)).or_insert(seen.smallest);
                *smallest = seen.smallest.min(*smallest);
            }
        }
    }
    let mut queue = Vec::from_iter(samples);
    queue.sort_by_key(|&((kind, in_play), sample)| {
        (kind != Kind::WrongRegisters, sample, in_play.complexity())
    });
    let mut diagnoses = Diagnoses::default();
    // Every shard has the early cases, so settling those first gives all shards the same causes.
    for with_late_cases in [false, true] {
        // A merge narrows a rule, which can leave a symptom unexplained that was passed over.
        let mut settled = None;
        while settled.replace(diagnoses.all.len()) != Some(diagnoses.all.len()) {
            for &(symptom @ (kind, in_play), sample) in &queue {
                if (with_late_cases || !sample.is_late) && diagnoses.is_open(symptom) {
                    let (subject, shrunk) = shrinker.shrink_open(sample, kind, in_play);
                    let diagnosis = Diagnosis {
                        kind,
                        shrunk,
                        sample,
                        subject,
                    };
                    diagnoses.add(symptom, diagnosis);
                }
            }
        }
    }
    diagnoses
}

/// One finding for each cause.
pub(super) fn findings(profiles: &Profiles, shrinker: &mut Shrinker<'_>) -> Vec<Finding> {
    #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
    enum Blamed<'a> {
        Named(&'a Cause),
        Diagnosed(usize),
    }

    let diagnoses = diagnose(profiles, shrinker);
    let mut causes = BTreeMap::<Blamed<'_>, Occurrences>::new();
    for (symptoms, seen) in profiles.iter().filter(|(_, seen)| seen.functions > 0) {
        let mut own = BTreeMap::<Blamed<'_>, u64>::new();
        for (symptom, boundaries) in symptoms.iter().zip(&seen.boundaries) {
            let blamed = match symptom {
                Symptom::Named(cause) => Blamed::Named(cause),
                Symptom::Open(kind, in_play) => {
                    let cause = diagnoses.cause_of((*kind, *in_play));
                    Blamed::Diagnosed(cause.expect("every symptom is explained, or was shrunk"))
                }
            };
            *own.entry(blamed).or_default() += boundaries;
        }
        for (blamed, boundaries) in own {
            let more = Occurrences {
                boundaries: vec![boundaries],
                ..*seen
            };
            (causes.entry(blamed))
                .and_modify(|it| it.add(&more))
                .or_insert(more);
        }
    }
    let finding = |(blamed, seen): (Blamed<'_>, Occurrences)| {
        let mut finding = match blamed {
            Blamed::Named(cause) => {
                let symptom = Symptom::Named(cause.clone());
                let subject = shrinker.shrink_named(seen.smallest, cause);
                shrinker.finding(cause, &symptom, seen.smallest, subject)
            }
            Blamed::Diagnosed(at) => {
                let diagnosis = &diagnoses.all[at];
                let (kind, name) = (diagnosis.kind, diagnosis.needs().all().to_string());
                let (symptom, subject) = (
                    Symptom::Open(kind, diagnosis.shrunk),
                    diagnosis.subject.clone(),
                );
                shrinker.finding(&Cause { kind, name }, &symptom, diagnosis.sample, subject)
            }
        };
        (finding.functions, finding.boundaries) = (seen.functions, seen.boundaries[0]);
        finding
    };
    causes.into_iter().map(finding).collect()
}
