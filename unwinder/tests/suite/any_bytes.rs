//! Seeded properties on arbitrary bytes. The fuzz targets run the same exercises, with feedback.

mod exercise;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngAlgorithm, TestRng, TestRunner};
use winunwind::{Arm, Arm64, X64};

/// Uniform bytes rarely make an RVA that lies in the image, so many are small.
fn bytes(max_len: usize) -> impl Strategy<Value = Vec<u8>> {
    let byte = |choice: u16| match choice.to_le_bytes() {
        [byte, ..128] => byte,
        [byte, 128..160] => byte % 0x24,
        [byte, 160..176] => byte | 0xe0,
        _ => 0,
    };
    vec(any::<u16>(), 0..max_len).prop_map(move |choices| choices.into_iter().map(byte).collect())
}

/// Runs `exercise`, which says whether the input got past the first checks.
fn check(inputs: impl Strategy<Value = Vec<u8>>, exercise: fn(&[u8]) -> bool) {
    let config = Config {
        cases: 4000,
        failure_persistence: None,
        ..Config::default()
    };
    let mut runner =
        TestRunner::new_with_rng(config, TestRng::deterministic_rng(RngAlgorithm::XorShift));
    let accepted = std::cell::Cell::new(0);
    let result = runner.run(&inputs, |input| {
        accepted.set(accepted.get() + usize::from(exercise(&input)));
        Ok(())
    });
    result.unwrap();
    assert!(
        accepted.get() > 200,
        "only {} inputs were deep enough",
        accepted.get()
    );
}

#[test]
fn x64_records() {
    // A good version, any flags, and few enough slots to fit.
    let record = (1..3_u8, 0..8_u8, any::<u8>(), 0..8_u8, bytes(96));
    let input = |(version, flags, prolog, slots, rest): (u8, u8, u8, u8, Vec<u8>)| {
        [vec![version + 8 * flags, prolog, slots], rest].concat()
    };
    check(record.prop_map(input), exercise::x64_record);
}

#[test]
fn x64_version_3_records() {
    // Any flags, and few enough operations and epilogs to fit.
    let record = (
        0..32_u8,
        any::<u8>(),
        0..40_u8,
        0..6_u8,
        0..3_u8,
        bytes(128),
    );
    let input = |(flags, prolog, words, codes, epilogs, rest): (u8, u8, u8, u8, u8, Vec<u8>)| {
        [
            vec![3 + 8 * flags, prolog, words, codes + 32 * epilogs],
            rest,
        ]
        .concat()
    };
    check(record.prop_map(input), exercise::x64_record);
}

#[test]
fn arm64_records() {
    check(bytes(96), exercise::arm64_record);
}

#[test]
fn arm_records() {
    check(bytes(96), exercise::arm_record);
}

#[test]
fn walks() {
    check(bytes(256), exercise::walk::<X64>);
    check(bytes(256), exercise::walk::<Arm64>);
    check(bytes(256), exercise::walk::<Arm>);
}

#[test]
fn pe_images() {
    let damage = |changes: Vec<(usize, u8)>| {
        let mut file = crate::pe::hybrid(0xaa64);
        changes.into_iter().for_each(|(at, byte)| file[at] = byte);
        file
    };
    check(
        vec((0..0x4a0_usize, any::<u8>()), 0..48).prop_map(damage),
        exercise::pe,
    );
}
