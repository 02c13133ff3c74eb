//! Damages the unwind data of valid functions, one bit at a time, so that each field of each code
//! and header changes alone. The judge must catch each change, unless it means the same.
//!
//! A change means the same if, at every instruction, the two tables give the same results from
//! registers and memory that are random. That asks more than the judge does, which sees only the
//! states that one run was in.

use std::{collections::BTreeMap, path::Path, sync::Arc};

use winunwind::Registers as _;
use winunwind_model::{
    Arch, Function, Register, RegisterSet, Registers, Role, Subject, Unwind, case,
};

use crate::{
    PcKind, Process, Winunwind, corpus,
    judge::{Judge, Verdict},
    machine::Machines,
    random::{Random, mix},
    run::{self, RecordedRun},
};
use winunwind_judge::unwinders::builtin::{self, Native, with_native};

/// How often each bit of each kind of code or header is flipped, in different functions.
const FLIPS_OF_A_BIT: u32 = 8;

const CAUGHT: &str = "caught";
const UNEXPLAINED: &str = "unexplained";

/// One bit of a function's unwind data.
pub(crate) struct Bit {
    /// Counted from the start of the record or the word.
    pub(crate) position: usize,
    /// The name of its code or header, and its place in that.
    field: (String, usize),
}

/// The bits of `function`'s unwind data. No unwinder reads padding or a handler's own data.
pub(crate) fn bits(function: &Function) -> Vec<Bit> {
    let (parts, data_at): (Vec<(&str, usize)>, u32) = match &function.unwind {
        _ if function.role == Role::Decoy => return Vec::new(),
        Unwind::Word { meaning, .. } => (vec![(meaning, 4)], u32::MAX),
        Unwind::Record { rva, parts } => (
            parts
                .iter()
                .map(|part| (&*part.meaning, part.bytes.len()))
                .collect(),
            function
                .handler
                .as_ref()
                .and_then(|it| it.data.checked_sub(*rva))
                .unwrap_or(u32::MAX),
        ),
        _ => return Vec::new(),
    };
    let fields = parts.into_iter().flat_map(|(meaning, size)| {
        let mut words = meaning.split([' ', ':', '=', ',']);
        let name = words.find(|word| word.len() > 2 && !word.starts_with("0x"));
        (0..8 * size).map(move |bit| (name.unwrap_or(meaning).to_owned(), bit))
    });
    let fields = fields.take(8 * data_at as usize).enumerate();
    let fields = fields.filter(|(_, (name, _))| name != "padding");
    fields
        .map(|(position, field)| Bit { position, field })
        .collect()
}

pub(crate) fn flip(function: &mut Function, position: usize) {
    match &mut function.unwind {
        Unwind::Word { value, .. } => *value ^= 1 << position,
        Unwind::Record { parts, .. } => {
            let mut bytes = parts.iter_mut().flat_map(|part| &mut part.bytes);
            *bytes.nth(position / 8).unwrap() ^= 1 << (position % 8);
        }
        _ => unreachable!("there are no bits to flip"),
    }
}

fn is_caught(run: &RecordedRun) -> bool {
    let mut unwinder = Winunwind;
    let mut judge = Judge::new(&run.trace, &mut unwinder, RegisterSet::ALL);
    (0..run.trace.boundaries.len()).any(|index| judge.verdict(index) != Verdict::Right)
}

/// One step over memory that is a hash of its address, with `unused_bytes` of each word zero.
fn step_in_the_dark<A: Native>(
    process: &Process,
    registers: &Registers,
    unused_bytes: u64,
) -> Option<(Registers, impl PartialEq + use<A>)> {
    let mut memory = |address: u64, bytes: &mut [u8]| {
        for (byte, offset) in bytes.iter_mut().zip(0..) {
            let at = address.wrapping_add(offset);
            *byte = mix(at) as u8 * u8::from(at % 8 < 8 - unused_bytes);
        }
        true
    };
    let mut context = A::context(registers, PcKind::Interrupted);
    let step = builtin::unwinder::<A>(process)
        .step(&mut context, &mut memory)
        .ok()?;
    let mut result = registers.clone();
    A::store(&context, &mut result);
    Some((result, (step.region, step.handler, context.pc_kind())))
}

/// Whether the two tables agree at every boundary from a random state. With `keep_addresses`, a
/// frame register keeps its distance from SP, and return addresses carry no signature.
fn agree(run: &RecordedRun, intact: &Process, keep_addresses: bool) -> bool {
    let (arch, mut random) = (intact.arch, Random::new(0));
    let unused_bytes = if keep_addresses && arch == Arch::Arm64 {
        3
    } else {
        0
    };
    run.trace.boundaries.iter().all(|boundary| {
        let mut registers = boundary.registers.clone();
        let is_address = |&register: &Register| {
            let on_stack = run.layout.stack.contains(&(registers.get(register) as u64));
            keep_addresses && (on_stack || Some(register) == arch.link_register())
        };
        let kept: RegisterSet = arch.registers().iter().filter(is_address).collect();
        random.junk(arch, &mut registers, arch.registers() - kept);
        with_native!(arch, A => {
            let step = |process| step_in_the_dark::<A>(process, &registers, unused_bytes);
            match (step(intact), step(&run.trace.process)) {
                (Some(a), Some(b)) => {
                    a.1 == b.1 && a.0.differences(&b.0, boundary.expected.compared).is_empty()
                }
                (a, b) => a.is_none() && b.is_none(),
            }
        })
    })
}

fn outcome(run: &RecordedRun, intact: &Process, damaged: &Function) -> &'static str {
    if is_caught(run) {
        CAUGHT
    } else if agree(run, intact, false) {
        "the same from any state"
    } else if agree(run, intact, true) {
        "the same while addresses are as the function leaves them"
    } else if damaged.contract.moves_sp != 0 {
        "a helper that moves SP may count its call as done or not"
    } else {
        UNEXPLAINED
    }
}

/// The corpus, which has every code and layout, and then some functions of every family.
fn covering_subjects(arch: Arch) -> Vec<Subject> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../corpus");
    let cases = corpus::files(&folder).unwrap().into_iter();
    let cases =
        cases.map(|path| crate::case::parse(&crate::case::read_text(&path).unwrap()).unwrap());
    let mut subjects: Vec<Subject> = cases
        .filter(|it| it.strict && it.expected.is_empty() && it.arch == arch)
        .collect();
    for feature in winunwind_generators::features(arch) {
        let functions = subjects.iter().flat_map(|subject| &subject.functions);
        let mut found = functions.flat_map(|function| {
            feature
                .regions
                .iter()
                .flat_map(|&region| function.features_in(region))
        });
        assert!(
            found.any(|name| name == feature.name),
            "the corpus has no case for {}",
            feature.name
        );
    }
    subjects.extend(super::subjects(arch, "*", 200));
    subjects
}

fn damage_is_caught_or_harmless(arch: Arch) {
    let mut machines = Machines::default();
    let mut flips: BTreeMap<(String, usize), u32> = BTreeMap::new();
    let mut outcomes: BTreeMap<&str, u32> = BTreeMap::new();
    let mut unexplained = Vec::new();
    for subject in covering_subjects(arch) {
        let mut run = run::run(&subject, &mut machines).unwrap();
        assert!(!is_caught(&run));
        let (intact, mut damaged) = (run.trace.process.clone(), subject.clone());
        for (index, function) in subject.functions.iter().enumerate() {
            for Bit { position, field } in bits(function) {
                let count = flips.entry(field.clone()).or_default();
                *count += 1;
                if *count > FLIPS_OF_A_BIT {
                    continue;
                }
                flip(&mut damaged.functions[index], position);
                // The code is as it was, so the trace holds for the damaged tables too.
                run.trace.process = Arc::new(Process::of_subject(&damaged, &run.layout));
                let outcome = outcome(&run, &intact, function);
                *outcomes.entry(outcome).or_default() += 1;

                if outcome == UNEXPLAINED {
                    let (name, case) = (&function.name, case::write(&damaged));
                    unexplained.push(format!("{field:?} of {name}, which gives\n{case}"));
                }
                flip(&mut damaged.functions[index], position);
            }
        }
    }
    println!("{arch}: {outcomes:#?}");
    assert!(unexplained.is_empty(), "{}", unexplained.join("\n"));
    assert!(outcomes[CAUGHT] > 1000);
}

#[test]
fn on_x64() {
    damage_is_caught_or_harmless(Arch::X64);
}

#[test]
fn on_arm64() {
    damage_is_caught_or_harmless(Arch::Arm64);
}

#[test]
fn on_arm() {
    damage_is_caught_or_harmless(Arch::Arm);
}
