//! The decoders on random bytes, from a fixed seed.

use iced_x86::{DecoderOptions, InstructionInfoFactory, OpAccess};
use proptest::{
    prelude::*,
    test_runner::{Config, RngSeed, TestRunner},
};
use winunwind_analysis::decode::{Decoder, Unit, Units};
use winunwind_model::Arch;

use crate::exercise;

fn for_all<S: Strategy>(strategy: S, test: impl Fn(S::Value)) {
    let config = Config {
        cases: 20_000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    };
    let result = TestRunner::new(config).run(&strategy, |value| {
        test(value);
        Ok(())
    });
    result.unwrap_or_else(|error| panic!("{error}"));
}

/// Random bytes behind the prefixes and escapes that chance alone would seldom put together.
fn x64_bytes() -> impl Strategy<Value = Vec<u8>> {
    let prefixes = vec![
        0x0F, 0x0F, 0x2E, 0x41, 0x48, 0x4C, 0x62, 0x65, 0x66, 0x67, 0xC4, 0xC5, 0xD5, 0xF0, 0xF2,
        0xF3,
    ];
    let start = prop::collection::vec(prop::sample::select(prefixes), 0..4);
    (start, any::<u128>()).prop_map(|(start, rest)| [&start[..], &rest.to_le_bytes()].concat())
}

fn rvas() -> impl Strategy<Value = u32> {
    prop_oneof![
        Just(0),
        Just(u32::MAX - 3),
        any::<u32>().prop_map(|rva| rva & !3)
    ]
}

#[test]
fn any_x64_bytes_keep_the_rules_of_the_model() {
    for_all((x64_bytes(), rvas()), |(bytes, rva)| {
        exercise::decode(&mut Decoder::new(Arch::X64), Arch::X64, &bytes, rva);
    });
}

#[test]
fn any_arm64_or_thumb_bytes_keep_the_rules_of_the_model() {
    for_all((any::<[u8; 4]>(), rvas()), |(bytes, rva)| {
        let wide = [bytes[0], bytes[1] | 0xE0, bytes[2], bytes[3]];
        for (arch, bytes) in [(Arch::Arm64, bytes), (Arch::Arm, bytes), (Arch::Arm, wide)] {
            exercise::decode(&mut Decoder::new(arch), arch, &bytes, rva);
        }
    });
}

#[test]
fn x64_has_the_lengths_of_iced_and_reads_no_more_than_it_says() {
    for_all(x64_bytes(), |bytes| {
        let iced = iced_x86::Decoder::new(64, &bytes, DecoderOptions::NONE).decode();
        let ours = Decoder::new(Arch::X64).decode(&bytes, 0, &mut Vec::new());
        if iced.is_invalid() {
            assert!(ours.is_none() || winunwind_apx::lower(&bytes).is_some());
            return;
        }
        let ours = ours.expect("iced knows it");
        assert_eq!(usize::from(ours.length), iced.len());
        let mut used =
            Units::of(Unit::SP) | Unit::int(0) | Unit::FLAGS | Unit::DIRECTION | Unit::FP_CONTROL;
        for register in InstructionInfoFactory::new().info(&iced).used_registers() {
            let number = register.register().full_register().number() as u8;
            match register.register() {
                _ if register.access() == OpAccess::Write && iced.op_count() < 3 => {}
                it if it.is_gpr() => used |= Unit::int(number),
                it if it.is_vector_register() => used |= Units::vector(number),
                _ => {}
            }
        }
        assert!(
            iced.is_save_restore_instruction() || (ours.reads - used).is_empty(),
            "{}",
            ours.reads
        );
    });
}

#[test]
fn a_move_to_a_control_register_has_no_sib_byte() {
    let mut decoder = Decoder::new(Arch::X64);
    let decoded = exercise::decode(&mut decoder, Arch::X64, &[0xd5, 0xdb, 0x22, 0x24, 0x24], 0);
    assert_eq!(decoded.unwrap().0.length, 4);
}
