//! Groups a function's mismatches by cause, so that one wrong code is one finding, and finds a path
//! that shows each cause.
//!
//! Mismatches in a row on a path have one cause, and so have those that go wrong in the same way.
//! A register that was never saved is a cause apart from any other.

use rustc_hash::FxHashMap;
use winunwind_analysis::{Path, decode::Flow, sorted};
use winunwind_judge::{
    Candidate, Winunwind, explain,
    judge::{Judge, Verdict},
};
use winunwind_model::{Arch, Kind, Region, Register, RegisterSet};

use super::{
    ProofFinding, Unchecked, Witness,
    examine::{Judgement, Trial},
    state_judge::Mismatch,
    tracer::Instance,
};

/// No epilog has more instructions.
const LONGEST_EPILOG: usize = 40;
/// If no path shows this many mismatches in a row, the rest of the row is not tried.
const MOST_TRIES: usize = 8;

/// What a mismatch has wrong for one cause.
#[derive(Clone, Copy, Debug)]
struct Symptom<'m> {
    mismatch: &'m Mismatch,
    kind: Kind,
    registers: RegisterSet,
}

/// What symptoms must share to have one cause.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Likeness {
    /// A function gets one finding of this kind.
    Kind(Kind),
    Switch(u32),
    /// Each epilog has to be put right by itself.
    Epilog(u32),
    Fault(Kind, RegisterSet, Option<Region>),
}

/// A symptom, and a path on which it shows.
struct Shown<'m> {
    symptom: Symptom<'m>,
    path: Path,
    instance: Instance,
}

struct Cause<'m> {
    kind: Kind,
    /// Its first symptom in the function's own code, or else in the code that it borrows.
    first: Shown<'m>,
    symptoms: Vec<Symptom<'m>>,
}

#[derive(Default)]
struct Causes<'m> {
    all: Vec<Cause<'m>>,
    by_likeness: FxHashMap<Likeness, usize>,
    /// For each boundary that is wrong for some other reason than an unsaved register.
    by_address: FxHashMap<u32, usize>,
}

/// The findings that `mismatches` amount to.
pub(super) fn find(trial: &mut Trial<'_, '_, '_>, mismatches: &[Mismatch]) -> Vec<ProofFinding> {
    let mut causes = Causes::default();
    let mut rows: Vec<&[Mismatch]> = mismatches
        .chunk_by(|_, next| next.follows_mismatch)
        .collect();
    let start = trial.function.start;
    rows.sort_by_key(|row| {
        (
            !trial.function.owns(row[0].site),
            row[0].pc < start,
            row[0].pc,
        )
    });
    for row in rows {
        let symptoms: Vec<[Option<Symptom<'_>>; 2]> =
            row.iter().map(|it| symptoms(trial, it)).collect();
        for part in 0..2 {
            let is_like = |one: &Option<Symptom<'_>>, next: &Option<Symptom<'_>>| match (one, next)
            {
                (Some(one), Some(next)) => {
                    one.kind == next.kind || !is_excused(one.kind) && !is_excused(next.kind)
                }
                _ => false,
            };
            let column: Vec<Option<Symptom<'_>>> = symptoms.iter().map(|it| it[part]).collect();
            for run in column.chunk_by(is_like).filter(|run| run[0].is_some()) {
                causes.add(trial, &Vec::from_iter(run.iter().flatten().copied()));
            }
        }
    }
    causes.pair_misplaced_epilogs();
    causes
        .all
        .into_iter()
        .filter(|cause| !cause.symptoms.is_empty())
        .map(|cause| cause.into_found(trial))
        .collect()
}

/// Whether a mismatch of this kind is meant by the code, and so no part of a fault beside it.
fn is_excused(kind: Kind) -> bool {
    matches!(kind, Kind::StackSwitch | Kind::HandlerUnwinds)
}

/// The registers that were never saved, and all the rest.
fn symptoms<'m>(trial: &Trial<'_, '_, '_>, mismatch: &'m Mismatch) -> [Option<Symptom<'m>>; 2] {
    let (table, fault) = (trial.proof.table, &mismatch.fault);
    let symptom = |kind, registers| {
        Some(Symptom {
            mismatch,
            kind,
            registers,
        })
    };
    // ARM and ARM64 look a return address up at its call.
    let entry = table.entries.at(if trial.state_judge.arch == Arch::X64 {
        mismatch.pc
    } else {
        mismatch.site
    });
    if entry.is_some_and(|entry| entry.has_only_a_handler() && table.language(entry).is_none()) {
        return [None, symptom(Kind::HandlerUnwinds, fault.registers)];
    }
    if mismatch.switch.is_some() {
        return [None, symptom(Kind::StackSwitch, RegisterSet::EMPTY)];
    }
    let (unsaved, rest) = (mismatch.unsaved, fault.registers - mismatch.unsaved);
    let kind = if entry.is_some() {
        fault.kind
    } else {
        Kind::MissingEntry
    };
    [
        symptom(Kind::UnsavedRegister, unsaved).filter(|_| !unsaved.is_empty()),
        symptom(kind, rest).filter(|_| unsaved.is_empty() || !rest.is_empty()),
    ]
}

impl Symptom<'_> {
    fn likeness(&self, trial: &Trial<'_, '_, '_>) -> Likeness {
        let has_entry = trial.proof.table.entries.at(self.mismatch.site).is_some();
        match (self.kind, self.mismatch.switch) {
            (Kind::StackSwitch, Some(site)) => Likeness::Switch(site),
            // One entry would put right all that is wrong in code that has none.
            (Kind::UnsavedRegister, _) if !has_entry => Likeness::Kind(Kind::MissingEntry),
            (Kind::UnsavedRegister | Kind::MissingEntry | Kind::HandlerUnwinds, _) => {
                Likeness::Kind(self.kind)
            }
            (Kind::UnrecognisedEpilog, _) => Likeness::Epilog(self.mismatch.pc),
            (kind, _) => Likeness::Fault(kind, self.registers, self.mismatch.region),
        }
    }

    /// Whether the function may end here with no more ado, although the unwinder takes this for its
    /// body.
    fn may_be_in_epilog(&self, trial: &Trial<'_, '_, '_>) -> bool {
        let (mismatch, program) = (self.mismatch, &trial.proof.program);
        let has_wrong_sp = self.registers.contains(Register::Sp) || mismatch.region.is_none();
        !matches!(
            self.kind,
            Kind::UnsavedRegister | Kind::MissingEntry | Kind::HandlerUnwinds | Kind::StackSwitch
        ) && !mismatch.is_in_callee
            && has_wrong_sp
            && mismatch.region.is_none_or(|region| region == Region::Body)
            && matches!(
                program.flow_after(mismatch.pc, LONGEST_EPILOG),
                Some(Flow::Return | Flow::Jump(_) | Flow::IndirectJump)
            )
    }
}

/// Whether the last instruction before the path's end has released stack or restored a register.
fn has_released(witness: &Witness) -> bool {
    let [.., before, end] = &witness.steps[..] else {
        return false;
    };
    end.sp_offset > before.sp_offset || !(before.changed - end.changed).is_empty()
}

impl<'m> Causes<'m> {
    /// Takes in symptoms that follow one another.
    fn add(&mut self, trial: &mut Trial<'_, '_, '_>, run: &[Symptom<'m>]) {
        let known = self
            .by_likeness
            .get(&run[0].likeness(trial))
            .filter(|_| !run[0].may_be_in_epilog(trial));
        let (cause, unshown) = match known {
            Some(&cause) => (Some(cause), 0),
            None => match run
                .iter()
                .take(MOST_TRIES)
                .enumerate()
                .find_map(|(index, &it)| Some((index, show(trial, it)?)))
            {
                Some((index, shown)) => (Some(self.cause_of(trial, shown)), index),
                None => (None, run.len()),
            },
        };
        for symptom in &run[..unshown] {
            trial.settle(
                symptom.mismatch,
                Judgement::Unchecked(Unchecked::NoPathShowsIt),
            );
        }
        let Some(index) = cause else { return };
        for &symptom in &run[unshown..] {
            trial.settle(symptom.mismatch, Judgement::Wrong);
            let cause = &mut self.all[index];
            if (cause.kind, symptom.kind) == (Kind::UnsavedRegister, Kind::MissingEntry) {
                cause.kind = Kind::MissingEntry;
            }
            if symptom.kind != Kind::UnsavedRegister {
                self.by_address.entry(symptom.mismatch.pc).or_insert(index);
            }
            cause.symptoms.push(symptom);
        }
    }

    /// The cause that `shown` carries on from on its path, or one that is like it, or a new one.
    fn cause_of(&mut self, trial: &mut Trial<'_, '_, '_>, mut shown: Shown<'m>) -> usize {
        let symptom = &mut shown.symptom;
        let mut known = None;
        if matches!(
            symptom.likeness(trial),
            Likeness::Fault(..) | Likeness::Kind(Kind::MissingEntry)
        ) && symptom.kind != Kind::UnsavedRegister
        {
            let witness = trial.witness(&shown.path);
            let mut earlier = witness
                .steps
                .iter()
                .rev()
                .skip(usize::from(!witness.ends_in_callee));
            let of_step = |rva: &u32| {
                self.by_address
                    .get(rva)
                    .copied()
                    .filter(|&it| !is_excused(self.all[it].kind))
            };
            known = earlier
                .next()
                .and_then(|step| of_step(&step.rva))
                .or(of_step(&symptom.mismatch.pc));
            if known.is_none() && has_released(&witness) && symptom.may_be_in_epilog(trial) {
                symptom.kind = Kind::UnrecognisedEpilog;
            }
            let is_relapse = |&cause: &usize| {
                let cause = &self.all[cause];
                cause.kind == symptom.kind
                    && cause.kind != Kind::UnrecognisedEpilog
                    && cause
                        .symptoms
                        .iter()
                        .any(|it| !(it.registers & symptom.registers).is_empty())
            };
            known = known.or_else(|| {
                earlier
                    .find_map(|step| of_step(&step.rva))
                    .filter(is_relapse)
            });
        }
        let index = known.unwrap_or_else(|| {
            *self
                .by_likeness
                .entry(symptom.likeness(trial))
                .or_insert(self.all.len())
        });
        if index == self.all.len() {
            self.all.push(Cause {
                kind: symptom.kind,
                first: shown,
                symptoms: Vec::new(),
            });
        }
        index
    }

    /// An epilog that is described at the wrong place is wrong both where it is and where it is not.
    fn pair_misplaced_epilogs(&mut self) {
        let is_described = |it: &Cause<'_>| {
            (it.kind, it.first.symptom.mismatch.region)
                == (Kind::WrongRegisters, Some(Region::Epilog))
        };
        let described = self.all.iter().position(is_described);
        let undescribed = self
            .all
            .iter()
            .rposition(|cause| cause.kind == Kind::UnrecognisedEpilog);
        if let (Some(one), Some(other)) = (described, undescribed) {
            let absorbed = std::mem::take(&mut self.all[one.max(other)].symptoms);
            self.all[one.min(other)].symptoms.extend(absorbed);
        }
    }
}

/// A path on which the state is wrong as `symptom` is.
fn show<'m>(trial: &mut Trial<'_, '_, '_>, symptom: Symptom<'m>) -> Option<Shown<'m>> {
    let (state_judge, mut shown) = (&mut trial.state_judge, None);
    let path = trial.frames.find_path(symptom.mismatch.point, |boundary| {
        let (Verdict::Wrong(fault), instance) = state_judge.judge(boundary, &mut Winunwind) else {
            return false;
        };
        // A join may have lost more than any one path does.
        let registers = fault.registers & symptom.registers;
        shown = Some((instance, registers));
        !registers.is_empty() || symptom.registers.is_empty()
    })?;
    let (instance, registers) = shown?;
    let symptom = Symptom {
        registers,
        ..symptom
    };
    Some(Shown {
        symptom,
        path,
        instance,
    })
}

impl Cause<'_> {
    fn into_found(mut self, trial: &mut Trial<'_, '_, '_>) -> ProofFinding {
        let rank = |it: &Symptom<'_>| {
            let (function, Mismatch { site, pc, .. }) = (trial.function, it.mismatch);
            // Code with no entry before the start is mostly another's, which a saved case lacks.
            let is_stray = *site < function.start && trial.proof.table.entries.at(*site).is_none();
            (!function.owns(*site), is_stray, *pc)
        };
        let lowest = self
            .symptoms
            .iter()
            .copied()
            .min_by_key(rank)
            .filter(|it| rank(it) < rank(&self.first.symptom));
        if let Some(shown) = lowest.and_then(|lowest| show(trial, lowest)) {
            self.first = shown;
        }
        let Shown {
            symptom,
            path,
            instance,
        } = self.first;
        let mut found = ProofFinding {
            kind: self.kind,
            rva: symptom.mismatch.pc,
            registers: symptom.registers,
            cause: "",
            spoiled: sorted(self.symptoms.iter().map(|it| it.mismatch.pc)),
            at_call: self.symptoms.iter().any(|it| it.mismatch.is_in_callee),
            message: String::new(),
            group: String::new(),
            evidence: trial.evidence(&path, instance),
        };
        let arch = trial.state_judge.arch;
        match (self.kind, symptom.mismatch.switch) {
            (Kind::StackSwitch, Some(site)) => {
                found.rva = site;
                found.message =
                    "SP is loaded with an address that does not come from this stack".to_owned();
            }
            (Kind::UnsavedRegister, _) => {
                found.registers = self
                    .symptoms
                    .iter()
                    .fold(RegisterSet::EMPTY, |all, it| all | it.registers);
                let names = found.registers.names(arch);
                let verb = if names.len() == 1 { "is" } else { "are" };
                found.message = format!(
                    "{} {verb} overwritten without having been saved",
                    names.join(", ")
                );
            }
            _ => {
                let shown = if found.registers.is_empty() {
                    trial.state_judge.scope.registers
                } else {
                    found.registers
                };
                let (trace, at) = (&found.evidence.trace, found.evidence.at);
                found.message = explain::cause(
                    trace,
                    &mut Judge::new(trace, &mut Winunwind, shown),
                    at,
                    Candidate::OWN_NAME,
                );
            }
        }
        found
    }
}
