//! An entry falls back to another encoding where it must, and an operation adapts to its frame.
//! These tests hold that neither hides what a family or a space is there to run.

use std::collections::BTreeSet;

use proptest::{
    strategy::{Strategy, ValueTree},
    test_runner::TestRunner,
};
use winunwind_model::{Arch, Function, Role, Subject, Unwind};

use crate::{Assembler, families, spaces};

const ARCHES: [Arch; 2] = [Arch::Arm64, Arch::Arm];

fn packed_words(subject: &Subject) -> impl Iterator<Item = u32> {
    let word = |function: &Function| match function.unwind {
        Unwind::Word { value, .. } if function.role != Role::Decoy => Some(value),
        _ => None,
    };
    subject.functions.iter().filter_map(word)
}

#[test]
fn a_packed_space_gives_each_word_with_both_flags() {
    let mut assembler = Assembler::new();
    for space in ARCHES.map(|arch| spaces(arch).remove(0)) {
        for index in (0..space.len()).step_by(251) {
            let Ok(plan) = space.plan(index) else {
                continue;
            };
            let subject = plan.build(&mut assembler).unwrap();
            let words = packed_words(&subject).map(|word| (u64::from(word >> 13), word & 3));
            assert_eq!(Vec::from_iter(words), [(index, 1), (index, 2)], "{plan:?}");
        }
    }
}

#[test]
fn a_space_of_operands_gives_each_code_once() {
    let mut assembler = Assembler::new();
    for space in ARCHES.into_iter().flat_map(spaces) {
        let name = space.name().rsplit("::").next().unwrap();
        if !name.contains('_') {
            continue;
        }
        // The widest space is sampled.
        let indexes = (0..space.len()).step_by(1 + space.len() as usize / 2049 * 2);
        let mut seen = BTreeSet::new();
        for plan in indexes.filter_map(|index| space.plan(index).ok()) {
            let subject = plan.build(&mut assembler).unwrap();
            let Unwind::Record { parts, .. } = &subject.function("subject").unwrap().unwind else {
                panic!("{plan:?} has no record");
            };
            let is_named = |meaning: &str| meaning.split(' ').next() == Some(name);
            let code = parts.iter().find(|part| is_named(&part.meaning));
            assert!(seen.insert(code.unwrap().bytes.clone()), "{plan:?}");
        }
    }
}

/// The family for the form of `word`, if it is one in which Windows may differ.
fn family_of_its_own(arch: Arch, word: u32) -> Option<&'static str> {
    let field = |low: u32, bits: u32| word >> low & ((1 << bits) - 1);
    if arch == Arch::Arm64 {
        let floats = field(13, 3) + field(13, 3).min(1);
        let saved = field(16, 4) + u32::from(field(21, 2) == 1) + floats;
        let save_area = (8 * saved + 64 * field(20, 1) * saved.min(1)).next_multiple_of(16);
        return (16 * field(23, 9) - save_area > 4080).then_some("arm64::packed::large-locals");
    }
    if field(19, 1) == 1 && field(16, 3) != 7 && field(22, 10) >= 0x3F4 {
        return Some("arm::packed::folded-over-doubles");
    }
    (field(20, 1) == 1 && matches!(field(13, 2), 1 | 2)).then_some("arm::packed::pop-then-branch")
}

#[test]
fn packed_families_pack_and_keep_the_disputed_forms_apart() {
    let mut assembler = Assembler::new();
    let mut disputed = BTreeSet::new();
    for family in families().iter().filter(|it| ARCHES.contains(&it.arch())) {
        let (strategy, mut runner) = (family.strategy(), TestRunner::deterministic());
        let name = family.name();
        for _ in 0..60 {
            let plan = strategy.new_tree(&mut runner).unwrap().current();
            let words = Vec::from_iter(packed_words(&plan.build(&mut assembler).unwrap()));
            let must_pack = name.contains("::packed::") && !name.ends_with("::fragment");
            assert!(!must_pack || words.len() == 1, "{plan:?}");
            for own in words
                .iter()
                .filter_map(|&it| family_of_its_own(family.arch(), it))
            {
                assert_eq!(own, name, "{plan:?}");
                disputed.insert(own);
            }
        }
    }
    assert_eq!(disputed.len(), 3);
}
