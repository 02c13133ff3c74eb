//! Execution must confirm the errors that `check` finds in shipped code.

use winunwind_checker::{
    proof::{Proof, ProofFinding, Scope},
    table::Table,
};
use winunwind_model::{Arch, Severity};

use super::support::{Counts, is_decoy, shipped_modules, subjects};
use crate::{
    Winunwind,
    binary::{Module, modules_of},
    confirm::{Confirmation, confirm},
    proofs::damage,
    random::Random,
    threads,
};

/// Of a file's errors, this many are followed, evenly spread.
const MOST_PER_FILE: usize = 1000;

const DIVERGED: &str = "SP is not where the analysis has it";
const NOT_TRIED: &str = "not tried";
const CONFIRMED: &str = "confirmed";
const CONFIRMED_WITH_MODEL: &str = "confirmed, with the model for what Unicorn cannot run";

fn errors(module: &Module, jobs: usize) -> Vec<ProofFinding> {
    let table = Table::of(module);
    let proof = Proof::new(module, &table, Scope::WHOLE, jobs);
    let mut examiner = proof.examiner();
    let examinations = (0..proof.program.functions().len()).map(|index| examiner.examine(index));
    let findings = examinations.flat_map(|it| it.findings);
    findings
        .filter(|found| found.kind.severity() == Severity::Error)
        .collect()
}

fn outcome(module: &Module, found: &ProofFinding) -> &'static str {
    match confirm(module, found, &mut Winunwind) {
        Some(Confirmation::Confirmed { modelled: 0 }) => CONFIRMED,
        Some(Confirmation::Confirmed { .. }) => CONFIRMED_WITH_MODEL,
        Some(Confirmation::Diverged(_)) => DIVERGED,
        Some(Confirmation::NotShown) => "the fault does not show",
        _ => NOT_TRIED,
    }
}

#[test]
fn execution_confirms_the_errors_of_a_damaged_table_and_not_once_it_is_mended() {
    for arch in Arch::ALL {
        let (mut damaged_counts, mut mended_counts) = (Counts::default(), Counts::default());
        for subject in subjects(arch, 150) {
            let (mut damaged, mut random) = (subject.clone(), Random::new(subject.seed.into()));
            for function in &mut damaged.functions {
                let bits = damage::bits(function);
                if let Some(bit) = bits.get(random.below(bits.len().max(1) as u64) as usize) {
                    damage::flip(function, bit.position);
                }
            }
            for (damaged, mended) in modules_of("", &damaged)
                .iter()
                .zip(modules_of("", &subject))
            {
                let is_right = errors(&mended, 1)
                    .iter()
                    .all(|found| is_decoy(&subject, &mended, found.rva));
                let mut errors = errors(damaged, 1);
                errors.retain(|found| !is_decoy(&subject, damaged, found.rva));
                for found in errors {
                    let place = || format!("{:#x} in {}", found.rva, subject.title);
                    damaged_counts.add(outcome(damaged, &found), place);
                    // Damage can make a fragment pass for a function, some frames fit one vector
                    // length, and a helper that moves SP starts from the damaged module's trace.
                    let witness = &found.evidence.witness;
                    if mended.entry_points.contains(&witness.steps[0].rva)
                        && is_right
                        && witness.contract.moves_sp == 0
                    {
                        mended_counts.add(outcome(&mended, &found), place);
                    }
                }
            }
        }
        println!("{arch}, damaged:\n{damaged_counts}mended:\n{mended_counts}");
        let tried = damaged_counts.total() - damaged_counts.of(NOT_TRIED);
        assert!(tried > 50 && 100 * confirmed(&damaged_counts) >= 97 * tried);
        assert_eq!(confirmed(&mended_counts) + mended_counts.of(DIVERGED), 0);
    }
}

fn confirmed(counts: &Counts) -> u64 {
    counts.of(CONFIRMED) + counts.of(CONFIRMED_WITH_MODEL)
}

#[test]
#[ignore = "`./run audit` runs it"]
fn execution_confirms_the_errors_in_shipped_code() {
    let mut all = Counts::default();
    for (name, module) in Arch::ALL.into_iter().flat_map(shipped_modules) {
        let errors = errors(&module, threads::cores());
        let mut counts = Counts::default();
        for found in errors
            .iter()
            .step_by(errors.len().div_ceil(MOST_PER_FILE).max(1))
        {
            counts.add(outcome(&module, found), || {
                format!("{name} {:#x}", found.rva)
            });
        }
        print!("{name}: {} errors\n{counts}", errors.len());
        all.merge(counts);
    }
    print!("All files:\n{all}");

    assert!(all.total() > 0 && 100 * confirmed(&all) >= 99 * all.total());
}
