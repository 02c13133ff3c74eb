//! A small x64 image for tests, whose file offsets are its RVAs.

use std::path::Path;

use super::{Module, load_bytes};

pub const BASE: u64 = 0x1_8000_0000;
pub const TEXT: u32 = 0x1000;
pub const CONSTANTS: u32 = 0x2000;
pub const VARIABLES: u32 = 0x3000;
pub const SIZE: u32 = 0x4000;
/// The offset of the first section's header.
pub const SECTIONS: u32 = 0x148;

/// Its code is all `int3`, and its data all zeros.
#[derive(Clone)]
pub struct Sample(pub Vec<u8>);

impl Sample {
    pub fn new() -> Self {
        let mut sample = Self(vec![0; SIZE as usize]);
        sample.put(0, b"MZ");
        sample.words(0x3C, &[0x40, 0x4550, 0x3_8664, 0, 0, 0, 0x2022_00F0, 0x20B]);
        sample.pointers(0x70, &[0]);
        sample.words(0x78, &[0x1000, 0x200]);
        sample.words(0x90, &[SIZE, 0x400]);
        sample.words(0xC4, &[16]);
        let sections = [(TEXT, 0x60), (CONSTANTS, 0x40), (VARIABLES, 0xC0)];
        for (index, (rva, access)) in (0..).zip(sections) {
            let header = [0x1000, rva, 0x1000, rva, 0, 0, 0, access << 24];
            sample.words(SECTIONS + 40 * index + 8, &header);
        }
        sample.put(TEXT, &[0xCC; 0x1000]);
        sample
    }

    pub fn put(&mut self, at: u32, bytes: &[u8]) {
        self.0[at as usize..][..bytes.len()].copy_from_slice(bytes);
    }

    pub fn words(&mut self, at: u32, words: &[u32]) {
        let bytes: Vec<u8> = words.iter().flat_map(|word| word.to_le_bytes()).collect();
        self.put(at, &bytes);
    }

    pub fn pointers(&mut self, at: u32, rvas: &[u32]) {
        let addresses = rvas.iter().map(|&rva| BASE + u64::from(rva));
        self.put(
            at,
            &addresses.flat_map(u64::to_le_bytes).collect::<Vec<_>>(),
        );
    }

    pub fn directory(&mut self, index: usize, start: u32, size: u32) {
        self.words(0xC8 + 8 * index as u32, &[start, size]);
    }

    /// A copy in which each of `damage` picks a word that is not zero, and gives it a new value.
    pub fn damaged(&self, from: u32, damage: &[(usize, u32)]) -> Self {
        let is_used = |&at: &u32| self.0[at as usize..][..4] != [0; 4];
        let used: Vec<u32> = (from..SIZE).step_by(4).filter(is_used).collect();
        let mut copy = self.clone();
        for &(choice, value) in damage {
            copy.words(used[choice % used.len()], &[value]);
        }
        copy
    }

    pub fn load(&self) -> Module {
        load_bytes(Path::new("a.dll"), &self.0).remove(0).unwrap()
    }
}

/// Runs `property` on 500 seeded lists of arguments for [`Sample::damaged`].
pub fn for_any_damage(property: impl Fn(&[(usize, u32)])) {
    use proptest::{prelude::*, test_runner::*};

    let value = prop_oneof![any::<u32>(), 0..SIZE + 8, 0..64u32, u32::MAX - 16..];
    let damage = proptest::collection::vec((any::<usize>(), value), 1..5);
    let config = Config {
        cases: 500,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    };
    let outcome = TestRunner::new(config).run(&damage, |damage| {
        property(&damage);
        Ok(())
    });
    outcome.unwrap();
}
