//! Strips the tables from generated functions, and has `fix` write new ones. Two witnesses that had
//! no part in those judge them: the emulator's trace, and Wine's unwinder.

use std::{collections::BTreeMap, sync::Arc};

use winunwind_checker::{
    binary::{Module, modules_of},
    fix::fix_module,
};
use winunwind_model::{Arch, Facts, Function, RegisterSet, Role, Subject, case};

use super::wine_gaps;
use crate::{
    Candidate, Process,
    judge::{Judge, Verdict},
    machine::Machines,
    run::{self, Run},
};

const FIXED: &str = "fixed";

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
fn fix(subject: &Subject, run: &mut Run) -> Result<(), &'static str> {
    if let Some(statement) = subject.functions.iter().find_map(untold_contract) {
        return Err(statement);
    }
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

/// Gives how many subjects had each outcome.
fn witness(arch: Arch, cases: u64, wine: Option<&Candidate>) -> BTreeMap<&'static str, u64> {
    let (mut machines, mut own) = (Machines::default(), crate::Winunwind);
    let mut wine = wine.map(|candidate| candidate.0.start().unwrap());
    let (mut outcomes, mut failures) = (BTreeMap::new(), BTreeMap::new());
    let mut wine_verdicts: BTreeMap<&str, u64> = BTreeMap::new();
    for mut subject in super::subjects(arch, "*", cases) {
        unlabel(&mut subject);
        let mut run = run::run(&subject, &mut machines).unwrap();
        let outcome = fix(&subject, &mut run).err().unwrap_or(FIXED);
        *outcomes.entry(outcome).or_default() += 1;
        if outcome != FIXED {
            continue;
        }
        let mut fail = |who: &str, index: usize, verdict: Verdict| {
            let (function, instruction) = run.visits[index].site.of(&subject);
            let place = format!(
                "{}+{:#x} `{}`",
                function.name, instruction.offset, instruction.text
            );
            failures
                .entry(case::write(&subject))
                .or_insert(format!("{who} at {place}: {verdict:?}"));
            "unexplained"
        };
        let mut judge = Judge::new(&run.trace, &mut own, RegisterSet::ALL);
        for index in 0..run.trace.boundaries.len() {
            match judge.verdict(index) {
                Verdict::Right => {}
                verdict => _ = fail("winunwind", index, verdict),
            }
        }
        let Some(wine) = &mut wine else {
            continue;
        };
        let mut judge = Judge::new(&run.trace, &mut **wine, RegisterSet::ALL);
        for index in 0..run.trace.boundaries.len() {
            let name = match judge.verdict(index) {
                Verdict::Right => "agrees",
                verdict => wine_gaps::name(&run.trace, index, &verdict)
                    .unwrap_or_else(|| fail("Wine", index, verdict)),
            };
            *wine_verdicts.entry(name).or_default() += 1;
        }
    }
    println!("{arch}, subjects: {outcomes:#?}");
    if wine.is_some() {
        println!("{arch}, boundaries under Wine: {wine_verdicts:#?}");
        assert!(
            2 * wine_verdicts["agrees"] > wine_verdicts.values().sum(),
            "the gaps swallow {arch}"
        );
    }
    if let Some((case, first)) = failures.iter().min_by_key(|(case, _)| case.len()) {
        let some: Vec<_> = failures.values().take(20).collect();
        panic!(
            "{} subjects fail: {some:#?}\n{first}, with new tables for\n{case}",
            failures.len()
        );
    }
    outcomes
}

fn assert_mostly_fixed(arch: Arch, cases: u64, wine: Option<&Candidate>) {
    let outcomes = witness(arch, cases, wine);
    let told = outcomes
        .iter()
        .filter(|(reason, _)| !reason.starts_with("contract"));
    let told: u64 = told.map(|(_, count)| count).sum();
    assert!(100 * outcomes[FIXED] >= 90 * told, "{outcomes:#?}");
}

fn at_length(arch: Arch) {
    let cases = std::env::var("FIX_CASES").map_or(20_000, |text| text.parse().unwrap());
    let wine = format!("ntdll:{}/../target/wine-10", env!("CARGO_MANIFEST_DIR"));
    assert_mostly_fixed(arch, cases, Some(&Candidate::named(&wine).unwrap()));
}

#[test]
#[ignore = "needs Wine's ntdll; `./run fix` runs it"]
fn wine_agrees_on_x64() {
    at_length(Arch::X64);
}

#[test]
#[ignore = "needs Wine's ntdll; `./run fix` runs it"]
fn wine_agrees_on_arm64() {
    at_length(Arch::Arm64);
}

#[test]
#[ignore = "needs Wine's ntdll; `./run fix` runs it"]
fn wine_agrees_on_arm() {
    at_length(Arch::Arm);
}
