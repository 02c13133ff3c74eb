//! Gives the analysis the sweep's functions, without their labels and paths.
//!
//! It must call none wrong, and prove nearly all. What it states must hold in the emulator. And
//! with one bit of a table flipped, it must not prove a function that the emulator shows to be wrong.

mod facts;

use std::{
    ops::Range,
    sync::{Arc, Mutex},
};

use winunwind_analysis::Assumption;
use winunwind_checker::{
    proof::{Proof, Scope, Unchecked, Verdict},
    table::Table,
};
use winunwind_model::{Arch, Contract, Kind, RegisterSet, Role, Severity, Subject};

use self::facts::Stated;
use super::support::{Counts, is_decoy, saved, setting, subjects};
use crate::{
    Process, Winunwind, binary,
    confirm::{Confirmation, confirm},
    judge::{self, Judge},
    machine::Machines,
    proofs::damage,
    random::Random,
    run::{self, RecordedRun},
    threads,
};

const PROVED: &str = "proved";
/// The generators size some SVE frames for the subject's vector length alone.
const ONE_LENGTH: &str = "wrong at another vector length, as execution confirms";
const NOT_FOUND: &str = "it is not taken for a function";

/// What the analysis made of one function. Addresses are whole ones.
struct Judged {
    start: u64,
    code: Vec<Range<u64>>,
    verdict: Verdict,
    reason: Option<Unchecked>,
    /// Each error is at another SVE vector length than the subject's, and execution confirms it.
    needs_its_length: bool,
    assumes_no_return: bool,
}

fn has_sve_codes(subject: &Subject) -> bool {
    let mut features = subject
        .functions
        .iter()
        .flat_map(|it| &it.code)
        .flat_map(|it| &it.label.features);
    features.any(|feature| ["alloc_z", "save_zreg", "save_preg"].contains(&&**feature))
}

fn judge_all(subject: &Subject, mut stated: Option<&mut Stated>) -> Vec<Judged> {
    let mut bare = subject.clone();
    bare.paths.clear();
    bare.functions
        .iter_mut()
        .flat_map(|function| &mut function.code)
        .for_each(|it| it.label = Default::default());
    let mut judged = Vec::new();
    for module in binary::modules_of("", &bare) {
        let (table, address) = (Table::of(&module), |rva: u32| {
            module.base() + u64::from(rva)
        });
        let proof = Proof::new(&module, &table, Scope::WHOLE, 1);
        let mut examiner = proof.examiner();
        for (index, function) in proof.program.functions().iter().enumerate() {
            if is_decoy(subject, &module, function.start) {
                continue;
            }
            let examination = examiner.examine(index);
            let mut errors = examination
                .findings
                .iter()
                .filter(|found| found.kind.severity() == Severity::Error)
                .peekable();
            let needs_its_length = errors.peek().is_some()
                && errors.all(|found| {
                    found.evidence.witness.vector_length != subject.vector_length
                        && subject.arch == Arch::Arm64
                        && has_sve_codes(subject)
                        && matches!(
                            confirm(&module, found, &mut Winunwind),
                            Some(Confirmation::Confirmed { .. })
                        )
                });
            judged.push(Judged {
                assumes_no_return: function
                    .assumptions
                    .iter()
                    .any(|it| it.1 == Assumption::CallNeverReturns),
                needs_its_length,
                start: address(function.start),
                code: function
                    .code
                    .iter()
                    .map(|range| address(range.start)..address(range.end))
                    .collect(),
                verdict: examination.verdict(),
                reason: examination.not_proved.first().map(|&(_, reason)| reason),
            });
            if let Some(stated) = &mut stated {
                let facts = examiner.frames(function).facts().into_iter();
                stated.insert(
                    address(function.start),
                    facts.map(|facts| (address(facts.rva), facts)).collect(),
                );
            }
        }
    }
    judged
}

#[derive(Default)]
struct Results {
    ordinary: Counts,
    /// Helpers, funclets, the handlers of interrupts, and frames that fit one vector length.
    others: Counts,
    facts: usize,
    flips: Counts,
    faults: Counts,
}

impl Results {
    fn audit(&mut self, subject: &Subject, machines: &mut Machines) {
        let mut run = run::run_unscrambled(subject, machines).unwrap();
        let mut stated = Stated::new();
        let judged = judge_all(subject, Some(&mut stated));
        let checked = facts::check(&run, subject, &stated);
        let is_cut_short = matches!(&checked, Err((_, fact)) if fact == facts::NO_STATE)
            && judged.iter().any(|it| it.assumes_no_return);
        if judged
            .iter()
            .any(|it| it.verdict == Verdict::Wrong && !it.needs_its_length)
        {
            self.faults
                .add("a right function is called wrong", || saved(subject));
        }
        for function in subject
            .functions
            .iter()
            .filter(|it| it.role == Role::Function)
        {
            let outcome = match judged
                .iter()
                .find(|it| it.start == run.layout.address(function))
            {
                Some(judged) if judged.assumes_no_return && is_cut_short => {
                    "a call is taken never to return, and does"
                }
                Some(Judged {
                    verdict: Verdict::Proved,
                    ..
                }) => PROVED,
                Some(judged) if judged.needs_its_length => ONE_LENGTH,
                Some(judged) => judged.reason.map_or("wrong", Unchecked::describe),
                None => NOT_FOUND,
            };
            let counts = if function.contract == Contract::default() && outcome != ONE_LENGTH {
                &mut self.ordinary
            } else {
                &mut self.others
            };
            counts.add(outcome, || {
                if [PROVED, ONE_LENGTH].contains(&outcome) {
                    String::new()
                } else {
                    format!("{} in {}", function.name, saved(subject))
                }
            });
        }
        match checked {
            Ok(count) => self.facts += count,
            Err(_) if is_cut_short => {}
            Err((index, fact)) => {
                let (function, instruction) = run.visits[index].site.of(subject);
                let what = format!(
                    "a fact does not hold: {}",
                    fact.split([' ', '{']).next().unwrap_or_default()
                );
                self.faults.add(&what, || {
                    format!(
                        "{fact} at {}+{:#x} in {}",
                        function.name,
                        instruction.offset,
                        saved(subject)
                    )
                });
            }
        }
        self.flip_bits(subject, &mut run);
    }

    /// Flips one bit of each function's unwind data in turn. The code stays, and so does its trace.
    fn flip_bits(&mut self, subject: &Subject, run: &mut RecordedRun) {
        let mut random = Random::new(subject.seed.into());
        for (index, function) in subject.functions.iter().enumerate() {
            let bits = damage::bits(function);
            if bits.is_empty() {
                continue;
            }
            let mut damaged = subject.clone();
            damage::flip(
                &mut damaged.functions[index],
                bits[random.below(bits.len() as u64) as usize].position,
            );
            run.trace.process = Arc::new(Process::of_subject(&damaged, &run.layout));
            let walks = wrong_walks(run, subject);
            if walks.is_empty() {
                self.flips
                    .add("the emulator shows nothing wrong", String::new);
                continue;
            }
            let judged = judge_all(&damaged, None);
            let worst = |walk: &Vec<u64>| {
                let blamed = judged.iter().filter(|it| {
                    walk.iter()
                        .any(|address| it.code.iter().any(|range| range.contains(address)))
                });
                blamed
                    .map(|it| it.verdict)
                    .max_by_key(|&verdict| (verdict == Verdict::Wrong, verdict != Verdict::Proved))
            };
            let verdicts: Vec<_> = walks.iter().map(worst).collect();
            if verdicts.contains(&Some(Verdict::Proved)) {
                self.faults.add("a wrong function is proved", || {
                    format!("{} in {}", function.name, saved(&damaged))
                });
            } else if verdicts.contains(&Some(Verdict::Wrong)) {
                self.flips
                    .add("wrong in the emulator, and called wrong", String::new);
            } else {
                self.flips
                    .add("wrong in the emulator, and not proved", String::new);
            }
        }
    }
}

/// For each boundary from which a walk gives a wrong pc, SP or non-volatile register, or none: the
/// address of the frame that goes wrong, and of any helper inside it that moves its SP.
fn wrong_walks(run: &RecordedRun, subject: &Subject) -> Vec<Vec<u64>> {
    let (arch, mut unwinder) = (subject.arch, Winunwind);
    let mut judge = Judge::new(
        &run.trace,
        &mut unwinder,
        RegisterSet::PC_AND_SP | Contract::default().kept(arch),
    );
    let wrong_walk = |index| match judge.verdict(index) {
        judge::Verdict::Wrong(fault)
            if matches!(fault.kind, Kind::WrongRegisters | Kind::UnwindFailed) =>
        {
            let sites = (0..=fault.depth)
                .filter_map(|depth| Some((depth, run.step(index, depth).1?.of(subject))));
            let blamed = sites.filter(|(depth, (function, _))| {
                *depth == fault.depth || function.contract.moves_sp != 0
            });
            Some(
                blamed
                    .map(|(_, (function, instruction))| {
                        run.layout.address(function) + u64::from(instruction.offset)
                    })
                    .collect(),
            )
        }
        _ => None,
    };
    (0..run.trace.boundaries.len())
        .filter_map(wrong_walk)
        .collect()
}

/// Audits at least `count` functions of each architecture.
fn audit(count: usize) {
    let mut failures = Vec::new();
    for arch in Arch::ALL {
        let mut functions = 0;
        let subjects = subjects(arch, count).into_iter().take_while(|subject| {
            let is_needed = functions < count;
            functions += subject
                .functions
                .iter()
                .filter(|it| it.role == Role::Function)
                .count();
            is_needed
        });
        let queue = Mutex::new(subjects);
        let parts = threads::on_each(threads::cores(), || {
            let (mut results, mut machines) = (Results::default(), Machines::default());
            while let Some(subject) = threads::take(&queue) {
                results.audit(&subject, &mut machines);
            }
            results
        });
        let mut all = Results::default();
        for part in parts {
            all.ordinary.merge(part.ordinary);
            all.others.merge(part.others);
            all.flips.merge(part.flips);
            all.faults.merge(part.faults);
            all.facts += part.facts;
        }
        let Results {
            ordinary,
            others,
            facts,
            flips,
            faults,
        } = all;
        println!(
            "{arch}: {facts} facts hold.\nOrdinary calls:\n{ordinary}Others:\n{others}Flipped bits:\n{flips}Faults:\n{faults}"
        );
        assert!(ordinary.total() + others.total() >= count as u64 && facts > 10 * count);
        if faults.total() > 0 || 1000 * ordinary.of(PROVED) < 999 * ordinary.total() {
            failures.push(arch);
        }
    }
    assert_eq!(failures, []);
}

#[test]
fn generated_functions_are_proved_and_damaged_ones_are_not() {
    audit(200);
}

#[test]
#[ignore = "`./run audit` runs it"]
fn many_generated_functions_are_proved_and_damaged_ones_are_not() {
    audit(setting("AUDIT_FUNCTIONS", 20_000));
}
