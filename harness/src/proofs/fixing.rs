//! Strips the tables from generated functions, and has `fix` write new ones. Two witnesses that had
//! no part in those judge them: the emulator's trace, and Wine's unwinder.

use std::{collections::BTreeMap, sync::Arc};

use winunwind_checker::{
    binary::{Module, modules_of},
    fix::fix_module,
};
use winunwind_model::{Arch, Facts, Function, Register, RegisterSet, Role, Subject};

use super::{
    counts::{Counts, saved, setting},
    inputs::{overridden_at, undo_inputs_over_pointers},
    wine_gaps,
};
use crate::{
    Candidate, Process,
    judge::{Judge, Verdict},
    machine::Machines,
    run::{self, RecordedRun},
};

const FIXED: &str = "fixed";
const AGREES: &str = "agrees";

/// The modules of `subject` with no table, and with no word of its contracts or fragments.
fn stripped(subject: &Subject, process: &Process) -> Vec<Module> {
    let mut process = process.clone();
    process
        .images
        .iter_mut()
        .for_each(|image| image.table = 0..0);
    let process = Arc::new(process);
    let strip = |module| Module {
        process: process.clone(),
        contracts: BTreeMap::new(),
        fragments: Vec::new(),
        ..module
    };
    modules_of("generated", subject)
        .into_iter()
        .map(strip)
        .collect()
}

/// The emulator scrambles what the labels say is saved or spent, and compares every saved register,
/// volatile or not. That holds a table to the stripped one, where it need only be true of the code.
fn unlabel(subject: &mut Subject) {
    subject.strict = false;
    for instruction in subject.functions.iter_mut().flat_map(|it| &mut it.code) {
        let label = &mut instruction.label;
        (label.saves, label.restores) = (RegisterSet::EMPTY, RegisterSet::EMPTY);
        label.spends_slots = false;
    }
}

/// What only the stripped table said of `function`.
fn untold_contract(function: &Function) -> Option<&'static str> {
    let contract = function.contract;
    let statements = [
        (contract.frame.is_some(), "contract: an interrupted context"),
        (
            !contract.also_keeps.is_empty(),
            "contract: an ARM64EC entry thunk",
        ),
        (contract.moves_sp != 0, "contract: a helper that moves SP"),
        (
            !contract.changes.is_empty(),
            "contract: registers that need not be kept",
        ),
    ];
    statements
        .into_iter()
        .find_map(|(holds, statement)| holds.then_some(statement))
}

/// Gives `run` the new tables, or says why some function has none.
fn fix(subject: &Subject, run: &mut RecordedRun) -> Result<(), &'static str> {
    if let Some(statement) = subject.functions.iter().find_map(untold_contract) {
        return Err(statement);
    }
    let mut boundaries = 0..run.trace.boundaries.len();
    if boundaries.any(|index| overridden_at(run, subject, index).contains(Register::Sp)) {
        return Err("contract: the path replaces a size that the code has fixed");
    }
    undo_inputs_over_pointers(run, subject);
    let mut process = Process::clone(&run.trace.process);
    for module in stripped(subject, &process) {
        let (module, fixed) = fix_module(module).unwrap();
        let runs = |start: u32| {
            let mut functions = subject.functions.iter().filter(|it| it.role != Role::Decoy);
            functions.any(|it| usize::from(it.image) == module.image && it.contains(start))
        };
        let not_proved = fixed
            .not_proved()
            .map(|start| (start, "not proved, with no table"));
        if let Some((_, reason)) = fixed
            .left()
            .chain(not_proved)
            .find(|&(start, _)| runs(start))
        {
            return Err(reason);
        }
        process.images[module.image] = module.image().clone();
    }
    run.trace.process = Arc::new(process);
    // Regions and handlers were the old table's choices. The registers are the truth.
    let boundaries = run.trace.boundaries.iter_mut().map(|it| &mut it.expected);
    for expected in boundaries.chain(&mut run.trace.outer_steps) {
        expected.facts = Facts::default();
    }
    Ok(())
}

/// Fixes the subjects of a sweep on `arch`, and holds the new tables against both witnesses.
fn witness(arch: Arch) {
    let wine = format!("ntdll:{}/../target/wine-10", env!("CARGO_MANIFEST_DIR"));
    let mut wine = Candidate::named(&wine).unwrap().0.start().unwrap();
    let (mut machines, mut own) = (Machines::default(), crate::Winunwind);
    let [mut outcomes, mut untold, mut under_wine, mut failures] =
        [(); 4].map(|()| Counts::default());
    for mut subject in super::subjects(arch, "*", setting("FIX_CASES", 20_000) as u64) {
        unlabel(&mut subject);
        let mut run = run::run(&subject, &mut machines).unwrap();
        if let Err(reason) = fix(&subject, &mut run) {
            let counts = if reason.starts_with("contract") {
                &mut untold
            } else {
                &mut outcomes
            };
            counts.add(reason, || saved(&subject));
            continue;
        }
        outcomes.add(FIXED, String::new);
        let mut failure = None;
        let mut judge = Judge::new(&run.trace, &mut own, RegisterSet::ALL);
        let mut other = Judge::new(&run.trace, &mut *wine, RegisterSet::ALL);
        for index in 0..run.trace.boundaries.len() {
            match (judge.verdict(index), other.verdict(index)) {
                (Verdict::Right, Verdict::Right) => under_wine.add(AGREES, String::new),
                (Verdict::Right, verdict) => match wine_gaps::name(&run.trace, index, &verdict) {
                    Some(gap) => under_wine.add(gap, String::new),
                    None => _ = failure.get_or_insert(("Wine", index)),
                },
                _ => _ = failure.get_or_insert(("winunwind", index)),
            }
        }
        if let Some((unwinder, index)) = failure {
            let (function, instruction) = run.visits[index].site.of(&subject);
            let what = format!("{unwinder} at {}+{:#x}", function.name, instruction.offset);
            failures.add(&what, || saved(&subject));
        }
    }
    println!(
        "{arch}:\n{outcomes}Not told by the code:\n{untold}Boundaries under Wine:\n{under_wine}"
    );
    assert!(
        failures.total() == 0,
        "{arch} goes wrong under new tables:\n{failures}"
    );
    assert!(2 * under_wine.of(AGREES) > under_wine.total());
    assert!(100 * outcomes.of(FIXED) >= 90 * outcomes.total());
}

#[test]
#[ignore = "needs Wine's ntdll; `./run fix` runs it"]
fn wine_agrees_on_x64() {
    witness(Arch::X64);
}

#[test]
#[ignore = "needs Wine's ntdll; `./run fix` runs it"]
fn wine_agrees_on_arm64() {
    witness(Arch::Arm64);
}

#[test]
#[ignore = "needs Wine's ntdll; `./run fix` runs it"]
fn wine_agrees_on_arm() {
    witness(Arch::Arm);
}
