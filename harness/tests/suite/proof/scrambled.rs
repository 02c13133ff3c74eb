//! The check on code that makes no sense: the corpus's instructions, in random order.

use std::fs;

use winunwind_harness::{Arch, Jit, JitUnwind};
use winunwind_judge::random::Random;

/// The bytes of each instruction that the corpus has for `arch`.
fn instructions(arch: Arch) -> Vec<Vec<u8>> {
    let corpus = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../corpus")).unwrap();
    let texts = corpus.filter_map(|entry| fs::read_to_string(entry.unwrap().path()).ok());
    let mut all = Vec::new();
    for text in texts.filter(|text| text.contains(&format!("arch = \"{arch}\""))) {
        for line in text.lines().filter(|line| line.contains("asm = ")) {
            if let Some((_, rest)) = line.split_once("hex = \"") {
                let digits = rest.split('"').next().unwrap().split(' ');
                all.push(
                    digits
                        .map(|it| u8::from_str_radix(it, 16).unwrap())
                        .collect(),
                );
            }
        }
    }
    all.sort();
    all
}

#[test]
fn scrambled_code_gets_a_verdict() {
    let count = std::env::var("WINUNWIND_SCRAMBLED").map_or(400, |it| it.parse().unwrap());
    for arch in Arch::ALL {
        let instructions = instructions(arch);
        let (mut proved, mut wrong) = (0, 0);
        for seed in 0..count {
            let mut random = Random::new(seed);
            let (mut code, mut ends) = (Vec::new(), Vec::new());
            for _ in 0..3 {
                for _ in 0..=random.below(24) {
                    code.extend(&instructions[random.below(instructions.len() as u64) as usize]);
                }
                ends.push(code.len() as u32);
            }
            let at = random.below(code.len() as u64) as usize;
            code[at] ^= random.next() as u8;
            // A valid record for no codes, or whatever the bytes make.
            let empty = if arch == Arch::X64 {
                1
            } else {
                0x1000_0008_u64
            };
            let unwind = [empty | 0xE4FF << 32, random.next(), 0, 0]
                .map(u64::to_le_bytes)
                .concat();
            let report = Jit::new(arch, &code, &unwind)
                .function("a", 0..ends[0], JitUnwind::None)
                .function("b", ends[0]..ends[1], JitUnwind::Record(0))
                .function("c", ends[1]..ends[2], JitUnwind::Record(8))
                .check()
                .unwrap();
            let totals = &report.totals;
            assert!(totals.proved <= totals.functions, "{arch}, seed {seed}");
            assert!(
                totals.wrong == 0 || !report.findings.is_empty(),
                "{arch}, seed {seed}"
            );
            proved += totals.proved;
            wrong += totals.wrong;
        }
        assert!(proved > 0 && wrong > 0, "{arch}");
    }
}
