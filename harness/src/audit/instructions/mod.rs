//! Holds the model of each instruction against Unicorn, from random states.
//!
//! The instruction may change no register, flag or byte of memory that its operations keep. Where
//! they give a value, a comparison or a target, it must be the one that Unicorn comes to.

mod comparison;
mod world;

use std::sync::Mutex;

use rustc_hash::FxHashSet;
use winunwind_analysis::decode::{Decoder, Operation};
use winunwind_model::Arch;

use self::world::World;
use super::support::{Counts, setting, shipped_modules};
use crate::{
    confirm::{
        limits::{self, text},
        prediction::Prediction,
        step::step,
    },
    random::Random,
    threads,
};

/// Each emulator runs this many instructions, at one vector length.
const BATCH: usize = 2048;
const VECTOR_LENGTHS: [u16; 4] = [16, 32, 64, 256];

#[derive(Default)]
struct Results {
    agreed: u64,
    not_run: Counts,
    /// By mnemonic.
    faults: Counts,
}

/// Changes an instruction's operations before they are held against the emulator.
type Tamper = fn(&mut Vec<Operation>);

impl Results {
    fn run_batch(
        &mut self,
        arch: Arch,
        (number, batch): (usize, &[&[u8]]),
        states: usize,
        tamper: Tamper,
    ) {
        let world = World::new(arch, batch, VECTOR_LENGTHS[number % VECTOR_LENGTHS.len()]);
        let (mut machine, mut decoder, mut random) = (
            world.machine(),
            Decoder::new(arch),
            Random::new(number as u64),
        );
        let mut operations = Vec::new();
        for (index, bytes) in batch.iter().enumerate() {
            operations.clear();
            let rva = World::rva(index);
            let instruction = decoder.decode(bytes, rva, &mut operations).unwrap();
            if let Some(reason) = limits::reason_not_to_run(arch, bytes, &instruction) {
                self.not_run.add(reason, String::new);
                continue;
            }
            tamper(&mut operations);
            // A fault may come from one state's addresses, so a few more states are tried.
            let effects = (0..states + 3).filter_map(|_| {
                if arch == Arch::Arm64 && bytes[3] & 0x1E == 0x04 {
                    world.activate_predicates(&mut machine);
                }
                let before = world.random_state(rva, &mut random);
                Some((step(&mut machine, &world, &before, 1)?, before))
            });
            let mut has_run = false;
            let fault = effects.take(states).find_map(|(effect, before)| {
                has_run = true;
                let fault = |choice| {
                    comparison::fault(
                        Prediction::new(&world, &before, &operations, choice),
                        &instruction,
                        &effect,
                    )
                };
                fault(0).filter(|_| fault(1).is_some())
            });
            match fault {
                Some(fault) => {
                    let text = text(arch, bytes)
                        .unwrap_or_else(|| format!("({:02x?})", &bytes[bytes.len() / 2..]));
                    let model: Vec<String> = operations.iter().map(ToString::to_string).collect();
                    let example =
                        || format!("{bytes:02x?} {text}: {fault}, by `{}`", model.join("; "));
                    self.faults.add(text.split(' ').next().unwrap(), example);
                }
                None if has_run => self.agreed += 1,
                None => self.not_run.add("it faults in Unicorn", String::new),
            }
        }
    }

    fn of(arch: Arch, instructions: &[&[u8]], states: usize, tamper: Tamper) -> Self {
        let queue = Mutex::new(instructions.chunks(BATCH).enumerate());
        let parts = threads::on_each(threads::cores(), || {
            let mut results = Self::default();
            while let Some(batch) = threads::take(&queue) {
                results.run_batch(arch, batch, states, tamper);
            }
            results
        });
        parts.into_iter().fold(Self::default(), |mut all, part| {
            all.agreed += part.agreed;
            all.not_run.merge(part.not_run);
            all.faults.merge(part.faults);
            all
        })
    }
}

/// Runs each architecture's instructions, of which at least `least_share` must really run.
fn audit(
    source: &str,
    instructions: impl Fn(Arch) -> Vec<Vec<u8>>,
    states: usize,
    least_share: f64,
) {
    let mut faults = 0;
    for arch in Arch::ALL {
        let instructions = instructions(arch);
        let instructions: Vec<&[u8]> = instructions.iter().map(Vec::as_slice).collect();
        let results = Results::of(arch, &instructions, states, |_| {});
        let (count, agreed) = (instructions.len(), results.agreed);
        println!(
            "{arch}, {source}: {count} instructions, {agreed} agree, {} differ. Not run:\n{}",
            results.faults.total(),
            results.not_run
        );
        assert!(
            agreed as f64 > least_share * count as f64,
            "{arch}: too few were run"
        );
        print!("{}", results.faults);
        faults += results.faults.total();
    }
    assert_eq!(faults, 0, "the model and Unicorn differ");
}

/// Random bytes that the model takes for instructions.
fn random_encodings(arch: Arch, count: usize) -> Vec<Vec<u8>> {
    const X64_STARTS: [&[u8]; 12] = [
        &[],
        &[],
        &[],
        &[0x66],
        &[0x67],
        &[0xF0],
        &[0xF2],
        &[0xF3],
        &[0x65],
        &[0x66],
        &[0xC5],
        &[0xC4],
    ];
    const X64_ESCAPES: [&[u8]; 8] = [
        &[],
        &[],
        &[],
        &[0x0F],
        &[0x0F],
        &[0x0F],
        &[0x0F, 0x38],
        &[0x0F, 0x3A],
    ];
    let (mut random, mut decoder) = (Random::new(count as u64), Decoder::new(arch));
    let candidate = || {
        let mut bytes = Vec::new();
        if arch == Arch::X64 {
            bytes.extend(X64_STARTS[random.below(12) as usize]);
            if bytes
                .first()
                .is_none_or(|byte| !matches!(byte, 0xC4 | 0xC5))
            {
                bytes.extend(random.coin().then(|| 0x40 | random.below(16) as u8));
                bytes.extend(X64_ESCAPES[random.below(8) as usize]);
            }
        }
        // Runs of equal bits reach the encodings that have fixed fields, SP and the zero register.
        let run = ((1 << random.below(12)) - 1) << random.below(32);
        let mut word = if random.coin() {
            random.next() | run
        } else {
            random.next() & !run
        };
        if arch == Arch::Arm && random.below(8) != 0 {
            word = word & !0xF800 | [0xE800, 0xF000, 0xF800][random.below(3) as usize];
        }
        bytes.extend([word, random.next()].map(u64::to_le_bytes).concat());
        let length = decoder.decode(&bytes, 0, &mut Vec::new())?.length;
        Some(bytes[..length.into()].to_vec())
    };
    std::iter::repeat_with(candidate)
        .flatten()
        .take(count)
        .collect()
}

/// Each distinct instruction that a linear sweep finds in the files of `./run real-world`.
fn shipped(arch: Arch) -> Vec<Vec<u8>> {
    let (mut distinct, mut decoder, mut operations) =
        (FxHashSet::default(), Decoder::new(arch), Vec::new());
    for (_, module) in shipped_modules(arch) {
        for range in &module.executable {
            let mut rva = range.start;
            while rva < range.end {
                let bytes = &module.bytes()[rva as usize..range.end as usize];
                operations.clear();
                let Some(instruction) = decoder.skim(bytes, rva, &mut operations) else {
                    rva += arch.instruction_alignment();
                    continue;
                };
                let bytes = &bytes[..instruction.length.into()];
                if !distinct.contains(bytes) {
                    distinct.insert(bytes.to_vec());
                }
                rva += u32::from(instruction.length);
            }
        }
    }
    println!("{arch}: {} distinct instructions", distinct.len());
    distinct
        .into_iter()
        .step_by(setting("AUDIT_ONE_IN", 1))
        .collect()
}

#[test]
fn random_instructions_do_what_the_model_says() {
    audit("random", |arch| random_encodings(arch, 4000), 3, 0.5);
}

#[test]
#[ignore = "`./run audit` runs it"]
fn many_random_instructions_do_what_the_model_says() {
    let count = setting("AUDIT_ENCODINGS", 100_000);
    audit("random", |arch| random_encodings(arch, count), 3, 0.5);
}

#[test]
#[ignore = "`./run audit` runs it"]
fn shipped_instructions_do_what_the_model_says() {
    audit("shipped", shipped, 2, 0.8);
}

#[test]
fn a_model_that_leaves_something_out_is_caught() {
    let samples: [(Arch, &[&[u8]]); 3] = [
        // `push rbx`, `movups [rsp], xmm6`, `cmp rax, rcx`, `addsd xmm6, xmm0` and `std`.
        (
            Arch::X64,
            &[
                &[0x53],
                &[0x0F, 0x11, 0x34, 0x24],
                &[0x48, 0x39, 0xC8],
                &[0xF2, 0x0F, 0x58, 0xF0],
                &[0xFD],
            ],
        ),
        // `ldr d8, [sp, #8]`, `str p4, [sp, #7, mul vl]`, `st2d` and `msr fpcr, x0`.
        (
            Arch::Arm64,
            &[
                &[0xE8, 0x07, 0x40, 0xFD],
                &[0xE4, 0x1F, 0x80, 0xE5],
                &[0x00, 0x60, 0xA1, 0xE5],
                &[0x00, 0x44, 0x1B, 0xD5],
            ],
        ),
        // `pop {r4, pc}` and `vswp d0, d8`.
        (Arch::Arm, &[&[0x10, 0xBD], &[0xB2, 0xFF, 0x08, 0x00]]),
    ];
    for (arch, instructions) in samples {
        assert_eq!(
            Results::of(arch, instructions, 20, |_| {}).agreed,
            instructions.len() as u64
        );
        let results = Results::of(arch, instructions, 20, |operations| {
            operations.truncate(operations.len() - 1)
        });
        assert_eq!(
            results.faults.total(),
            instructions.len() as u64,
            "{}",
            results.faults
        );
    }
}
