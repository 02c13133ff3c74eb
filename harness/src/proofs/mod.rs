//! Tests that need the traces of generated functions, which the public interface does not show.

mod damage;
mod dispatch;

use winunwind_generators::Assembler;
use winunwind_model::{Arch, Subject};

use crate::sweep::source::{Amount, Selection};

/// The subjects that a sweep of `cases` would run on `arch`, from the families that match.
fn subjects(arch: Arch, family: &str, cases: u64) -> Vec<Subject> {
    let selection = Selection {
        archs: vec![arch],
        families: vec![family.to_owned()],
        amount: Amount::Cases(cases),
        seed: 1,
    };
    let (mut assembler, mut subjects) = (Assembler::new(), Vec::new());
    for source in selection.sources().unwrap() {
        let mut drawer = source.open();
        for index in 0..source.count {
            subjects.push(drawer.draw(index).unwrap().build(&mut assembler).unwrap());
        }
    }
    subjects
}
