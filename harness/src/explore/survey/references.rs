//! Every address that the code names, or that a pointer holds.

use std::{
    ops::Range,
    sync::{Mutex, OnceLock},
};

use winunwind_model::{Arch, Register};

use super::{Atlas, values::rva_of};
use crate::{
    binary::Module,
    explore::decode::{Decoder, Instruction, Operation, Sum},
    threads,
};

/// A module with fewer bytes than this is read on one thread.
const BYTES_PER_THREAD: usize = 1 << 20;

/// In order. It takes a pass over all the code, so it is made when first needed.
#[derive(Debug)]
pub(super) struct References {
    all: OnceLock<Vec<u32>>,
    jobs: usize,
}

impl References {
    pub fn new(jobs: usize) -> Self {
        let all = OnceLock::new();
        Self { all, jobs }
    }

    pub fn contains(&self, atlas: &Atlas<'_>, rva: u32) -> bool {
        self.all(atlas).binary_search(&rva).is_ok()
    }

    pub fn first_after(&self, atlas: &Atlas<'_>, rva: u32) -> u32 {
        let all = self.all(atlas);
        let next = all.get(all.partition_point(|&other| other <= rva));
        next.copied().unwrap_or(u32::MAX)
    }

    fn all(&self, atlas: &Atlas<'_>) -> &[u32] {
        self.all.get_or_init(|| {
            let module = atlas.module;
            let queue = Mutex::new(
                module
                    .executable
                    .iter()
                    .flat_map(|code| stretches(atlas, code)),
            );
            let count = (module.bytes().len() / BYTES_PER_THREAD).clamp(1, self.jobs.max(1));
            let parts = threads::on_each(count, || {
                let (mut decoder, mut found) = (Decoder::cursory(module), Vec::new());
                while let Some(stretch) = threads::take(&queue) {
                    sweep(module, &mut decoder, stretch, &mut found);
                }
                found
            });
            let mut all = parts.concat();
            all.extend(&atlas.pointer_targets);
            all.sort_unstable();
            all.dedup();
            all
        })
    }
}

/// Each entry is read from its start, since data may put the decoder out of step.
fn stretches(atlas: &Atlas<'_>, code: &Range<u32>) -> impl Iterator<Item = Range<u32>> {
    let from = |start: u32| {
        (start < code.end).then(|| start..atlas.pieces.stretch_at(start).range.end.min(code.end))
    };
    std::iter::successors(from(code.start), move |last| from(last.end))
}

fn sweep(module: &Module, decoder: &mut Decoder<'_>, code: Range<u32>, found: &mut Vec<u32>) {
    let mut halves = Halves::default();
    let mut rva = code.start;
    while rva < code.end {
        let Some(instruction) = decoder.at(rva) else {
            rva = rva.saturating_add(decoder.alignment());
            continue;
        };
        let address = halves.address_named(module, &instruction);
        found.extend(address.and_then(|address| rva_of(module, address)));
        rva = instruction.end(rva);
    }
}

/// What registers hold of addresses that take two instructions: `adrp`'s page, `movw`'s low half.
#[derive(Default)]
struct Halves(Vec<(Register, u64)>);

impl Halves {
    fn get(&self, register: Register) -> Option<u64> {
        let found = self.0.iter().find(|(known, _)| *known == register);
        found.map(|&(_, half)| half)
    }

    fn address_named(&mut self, module: &Module, instruction: &Instruction) -> Option<u64> {
        let mut half = None;
        let address = match instruction.operation {
            Operation::Set(to, sum) if sum.is_constant() && is_half(module, sum.constant) => {
                half = Some((to, sum.constant));
                None
            }
            Operation::Set(_, sum) => self.value(module, sum),
            Operation::Load(_, access) => self.value(module, access.address),
            Operation::SetHighHalf(to, high) => self.get(to).map(|low| u64::from(high) << 16 | low),
            _ => None,
        };
        self.0
            .retain(|&(known, _)| !instruction.writes.contains(known));
        self.0.extend(half);
        address
    }

    fn value(&self, module: &Module, sum: Sum) -> Option<u64> {
        match (module.arch, sum.base) {
            (_, None) => Some(sum.constant),
            (Arch::Arm64, Some(base)) => Some(self.get(base)?.wrapping_add(sum.constant)),
            // MSVC reads a table among its code at an offset from the image's base.
            (Arch::X64, Some(_)) if sum.index.is_some() => {
                let rva = u32::try_from(sum.constant)
                    .ok()
                    .filter(|&rva| module.is_executable(rva));
                rva.map(|rva| module.base().wrapping_add(rva.into()))
            }
            _ => None,
        }
    }
}

fn is_half(module: &Module, constant: u64) -> bool {
    match module.arch {
        Arch::X64 => false,
        Arch::Arm64 => constant.is_multiple_of(0x1000),
        Arch::Arm => constant <= 0xFFFF,
    }
}
