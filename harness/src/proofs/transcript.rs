//! Writes down what the judge asks and expects, for `./run mutants`.
//!
//! A mutant of the unwinder has to be judged in about a second, so it can be neither linked with the
//! emulator nor made to parse text. `unwinder/tests/suite/transcript.rs` reads these files, and
//! describes them. They hold a part of the sweep's boundaries, so what they catch the sweep catches.

use std::{collections::BTreeMap, env, fs, hash::BuildHasher, path::Path};

use rustc_hash::{FxBuildHasher, FxHashMap};

use winunwind_judge::memory::StackRead;
use winunwind_model::{Arch, Region, Register, RegisterSet, Registers, Subject};

use crate::{
    Facts, Image, PcKind, Winunwind, case, corpus,
    judge::{Judge, Verdict},
    machine::Machines,
    run::{self, RecordedRun},
    sweep::{
        DEFAULT_CASES, DEFAULT_SEED,
        source::{Amount, Selection, generate},
    },
    trace::{Boundary, Trace},
};

/// How many boundaries of one kind are kept.
const REPEATS: u32 = 6;
const CHUNK_SIZE: usize = 64;

#[derive(Default)]
struct Transcript {
    words: Vec<u64>,
    machines: Machines,
    kinds: FxHashMap<u64, u32>,
    boundaries: usize,
}

/// Writes `items` after their count.
fn list(items: impl IntoIterator<Item = Vec<u64>>) -> Vec<u64> {
    let items: Vec<_> = items.into_iter().collect();
    [vec![items.len() as u64], items.concat()].concat()
}

fn image_words(image: &Image) -> Vec<u64> {
    let chunks = image.bytes().chunks(CHUNK_SIZE).enumerate();
    let filled = chunks.filter(|(_, chunk)| chunk.iter().any(|&byte| byte != 0));
    let chunks = list(filled.map(|(index, chunk)| {
        let mut bytes = [0; CHUNK_SIZE];
        bytes[..chunk.len()].copy_from_slice(chunk);
        let words = bytes.as_chunks().0.iter().copied().map(u64::from_le_bytes);
        [(index * CHUNK_SIZE) as u64]
            .into_iter()
            .chain(words)
            .collect()
    }));
    let (size, table_size) = (image.bytes().len() as u64, image.table().len() as u64);
    [
        vec![image.base(), size, image.table_rva().into(), table_size],
        chunks,
    ]
    .concat()
}

fn register_words(registers: &Registers, which: RegisterSet) -> Vec<u64> {
    list(which.iter().map(|register| {
        let (bank, number) = match register {
            Register::Pc => (0, 0),
            Register::Sp => (1, 0),
            Register::Int(number) => (2, number),
            Register::Double(number) => (3, number),
            Register::Quad(number) => (4, number),
            Register::Flags => (5, 0),
            Register::FpControl => (6, 0),
            Register::FpStatus => (7, 0),
        };
        let value = registers.get(register);
        vec![bank, number.into(), value as u64, (value >> 64) as u64]
    }))
}

fn fact_words(facts: &Facts) -> Vec<u64> {
    let regions = [Region::Prolog, Region::Body, Region::Epilog, Region::Leaf];
    let handler = |field: fn(crate::ActiveHandler) -> u64| Some(facts.handler?.map_or(0, field));
    let values = [
        facts
            .region
            .and_then(|region| Some(regions.iter().position(|&it| it == region)? as u64)),
        facts.establisher,
        facts
            .pc_kind
            .map(|kind| (kind == PcKind::ReturnAddress).into()),
        handler(|handler| handler.address),
        handler(|handler| handler.data),
        handler(|handler| u64::from(handler.search) + 2 * u64::from(handler.unwind)),
    ];
    list(
        (0..)
            .zip(values)
            .filter_map(|(index, value)| Some(vec![index, value?])),
    )
}

/// All that was written, and the junk that the unwinder reads.
fn stack_words(trace: &Trace, boundary: &Boundary, reads: &[StackRead]) -> Vec<u64> {
    let mut words: BTreeMap<u64, u64> = trace.stack.written(boundary.mark).collect();
    for read in reads {
        for address in (read.address & !7..read.address + read.size as u64).step_by(8) {
            words
                .entry(address)
                .or_insert(trace.stack.junk_word(address));
        }
    }
    list(
        words
            .into_iter()
            .map(|(address, value)| vec![address, value]),
    )
}

impl Transcript {
    /// Whether few boundaries like this one have been kept: with the same code, in such a frame.
    fn is_new(&mut self, subject: &Subject, run: &RecordedRun, index: usize) -> bool {
        let visit = run.visits[index];
        let (function, instruction) = visit.site.of(subject);
        let mnemonic = instruction.text.split(' ').next();
        let own = (subject.arch, visit.region, visit.skipped);
        let features = instruction.label.features.iter();
        let codes = function
            .body_codes
            .iter()
            .filter(|_| visit.region == Some(Region::Body));
        let frame = function.layouts.iter().chain(codes).map(Some).chain([None]);
        let features: Vec<_> = features.collect();
        let mut is_new = false;
        for part in frame {
            let kind = FxBuildHasher.hash_one((own, mnemonic, &features, part));
            let seen = self.kinds.entry(kind).or_default();
            *seen += 1;
            is_new |= *seen <= REPEATS;
        }
        is_new
    }

    fn add(&mut self, subject: &Subject, keep_all: bool) {
        let run = run::run(subject, &mut self.machines).unwrap();
        let (trace, arch) = (&run.trace, subject.arch);
        let mut unwinder = Winunwind;
        let mut judge = Judge::new(trace, &mut unwinder, RegisterSet::ALL);
        let (mut live, mut boundaries) = (Registers::default(), Vec::new());
        for (index, boundary) in trace.boundaries.iter().enumerate() {
            if run.breach.is_some() || !(keep_all || self.is_new(subject, &run, index)) {
                continue;
            }
            // The corpus holds wrong tables on purpose.
            let examination = judge.examine(index);
            if examination.verdict != Verdict::Right {
                continue;
            }
            let changed = boundary.registers.differences(&live, RegisterSet::ALL);
            live.clone_from(&boundary.registers);
            let floor = live.sp.saturating_sub(arch.red_zone());
            let steps = trace.steps(boundary).map(|step| {
                [
                    register_words(trace.caller(step), step.compared),
                    fact_words(&step.facts),
                ]
                .concat()
            });
            let parts = [
                vec![floor, (boundary.pc_kind == PcKind::ReturnAddress).into()],
                stack_words(trace, boundary, &examination.reads),
                register_words(&live, changed),
                list(steps),
            ];
            boundaries.push(parts.concat());
        }
        if !boundaries.is_empty() {
            self.add_block(trace, boundaries);
        }
    }

    fn add_block(&mut self, trace: &Trace, boundaries: Vec<Vec<u64>>) {
        self.boundaries += boundaries.len();
        let process = &trace.process;
        let arch = [Arch::X64, Arch::Arm64, Arch::Arm]
            .iter()
            .position(|&it| it == process.arch());
        let block = [
            vec![
                arch.unwrap() as u64,
                process.signature_mask(),
                process.vector_length().into(),
            ],
            vec![trace.stack.range.start, trace.stack.range.end],
            list(process.images().iter().map(image_words)),
            list(boundaries),
        ];
        self.words
            .extend(list(block.concat().into_iter().map(|word| vec![word])));
    }

    fn save(&self, name: &str) {
        let path = Path::new(&env::var_os("WINUNWIND_TRANSCRIPTS").unwrap()).join(name);
        let bytes: Vec<u8> = self
            .words
            .iter()
            .flat_map(|word| word.to_le_bytes())
            .collect();
        fs::write(path, bytes).unwrap();
        println!("{name}: {} boundaries", self.boundaries);
    }
}

#[test]
#[ignore = "./run mutants runs it"]
fn record_the_sweep() {
    let selection = Selection {
        archs: Arch::ALL.to_vec(),
        families: Vec::new(),
        amount: Amount::Cases(DEFAULT_CASES),
        seed: DEFAULT_SEED,
    };
    let sources = selection.sources().unwrap();
    let mut transcript = Transcript::default();
    for subject in generate(&sources).filter_map(|(.., drawn)| drawn.ok()) {
        transcript.add(&subject.unwrap(), false);
    }
    transcript.save("sweep");
}

#[test]
#[ignore = "./run mutants runs it"]
fn record_the_corpus() {
    let mut transcript = Transcript::default();
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../corpus");
    for path in corpus::files(&folder).unwrap() {
        transcript.add(
            &case::parse(&case::read_text(&path).unwrap()).unwrap(),
            true,
        );
    }
    transcript.save("corpus");
}
