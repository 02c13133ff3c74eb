//! Tests that need the traces of generated functions, which the public interface does not show.

pub(crate) mod counts;
pub(crate) mod damage;
mod dispatch;
mod fixing;
pub(crate) mod inputs;
mod table_rules;
mod transcript;
mod wine_gaps;

use winunwind_model::{Arch, Subject};

use crate::{Candidate, Sweep};

/// The subjects that a sweep of `cases` would run on `arch`, from the families that match.
pub(crate) fn subjects(arch: Arch, family: &str, cases: u64) -> Vec<Subject> {
    let sweep = Sweep::new(Candidate::winunwind()).archs(&[arch]);
    sweep.family(family).cases(cases).subjects()
}
