//! One linear pass over all the code, for the addresses that it names, calls and jumps to.

use std::ops::Range;

use rustc_hash::FxHashMap;
use winunwind_model::Arch;

use super::ImageIndex;
use crate::{
    decode::{Decoder, Flow, Operand, Operation, Operator, Sum, Unit, Units, Usage},
    parallel,
};

/// A thread takes this many bytes of code at a time, or a little more.
const BATCH_SIZE: u32 = 64 << 10;

#[derive(Debug, Default)]
pub(super) struct Swept {
    pub references: Vec<u32>,
    /// The code that is named by code under a table entry, which is to say by a compiler's.
    pub named_under_entries: Vec<u32>,
    pub call_sites: FxHashMap<u32, CallSites>,
    /// Targets and sources of the jumps that may leave their function.
    pub far_jumps: Vec<(u32, u32)>,
}

/// What the calls of one callee show.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct CallSites {
    pub under_an_entry: bool,
    /// The lowest and the highest of their RVAs.
    pub span: Option<(u32, u32)>,
    /// One is followed by a trap or the end of its entry, as compilers leave a call that they know
    /// never returns.
    pub ends_somewhere: bool,
}

impl CallSites {
    fn add(&mut self, other: Self) {
        self.under_an_entry |= other.under_an_entry;
        self.ends_somewhere |= other.ends_somewhere;
        let spans = self.span.into_iter().chain(other.span);
        self.span = spans.reduce(|one, other| (one.0.min(other.0), one.1.max(other.1)));
    }
}

/// The code under one entry, or between two.
struct Stretch {
    range: Range<u32>,
    has_entry: bool,
}

pub(super) fn sweep(index: &ImageIndex<'_>, jobs: usize) -> Swept {
    let stretches = stretches(index);
    let batches: Vec<&[Stretch]> = stretches
        .chunk_by(|one, next| one.range.start / BATCH_SIZE == next.range.start / BATCH_SIZE)
        .collect();
    let decoder = || Decoder::new(index.input.arch);
    let parts = parallel::map(&batches, jobs, decoder, |decoder, batch| {
        let mut swept = Swept::default();
        batch
            .iter()
            .for_each(|stretch| swept.add(index, decoder, stretch));
        swept.references.sort_unstable();
        swept.references.dedup();
        swept
    });
    let mut all = Swept::default();
    for part in parts {
        all.references.extend(part.references);
        all.named_under_entries.extend(part.named_under_entries);
        all.far_jumps.extend(part.far_jumps);
        for (callee, sites) in part.call_sites {
            all.call_sites.entry(callee).or_default().add(sites);
        }
    }
    all
}

/// Each entry is read from its start, since data may put the decoder out of step.
fn stretches(index: &ImageIndex<'_>) -> Vec<Stretch> {
    let mut all = Vec::new();
    let mut entries = index
        .input
        .entries
        .iter()
        .map(|it| it.range.clone())
        .peekable();
    for section in index.input.executable {
        let mut add = |range: Range<u32>, has_entry| {
            all.extend((!range.is_empty()).then_some(Stretch { range, has_entry }));
        };
        let mut from = section.start;
        while let Some(entry) = entries.next_if(|entry| entry.start < section.end) {
            add(from..entry.start, false);
            from = entry.end;
            add(entry, true);
        }
        add(from..section.end, false);
    }
    all
}

impl Swept {
    fn add(&mut self, index: &ImageIndex<'_>, decoder: &mut Decoder, stretch: &Stretch) {
        let Range { start, end } = stretch.range;
        let code = index.code_from(start);
        let (mut operations, mut addresses) = (Vec::new(), Addresses::default());
        let (mut rva, mut last_callee) = (start, None);
        while rva < end {
            operations.clear();
            let bytes = code.get((rva - start) as usize..).unwrap_or_default();
            if let Some(plain) = decoder.plain(bytes) {
                addresses.slot = addresses.slot.filter(|_| !plain.uses_memory);
                (rva, last_callee) = (rva + u32::from(plain.length), None);
                continue;
            }
            let Some(instruction) = decoder.skim(bytes, rva, &mut operations) else {
                rva += index.input.arch.instruction_alignment();
                continue;
            };
            for operation in &operations {
                if let Some(named) = addresses.named_by(index, operation) {
                    self.add_reference(index, named, operation, stretch);
                }
            }
            if matches!(instruction.flow, Flow::Trap | Flow::Breakpoint) {
                self.end_after(last_callee);
            }
            if instruction.usage != Usage::Padding {
                last_callee = None;
            }
            match instruction.flow {
                Flow::Call(callee) => last_callee = Some(callee),
                Flow::IndirectCall => last_callee = addresses.import(index),
                Flow::Jump(target) | Flow::Branch(target, _)
                    if !stretch.has_entry || !stretch.range.contains(&target) =>
                {
                    self.far_jumps.push((target, rva));
                }
                _ => {}
            }
            if let Some(callee) = last_callee {
                self.call_sites.entry(callee).or_default().add(CallSites {
                    under_an_entry: stretch.has_entry,
                    span: Some((rva, rva)),
                    ends_somewhere: false,
                });
            }
            rva += u32::from(instruction.length);
        }
        self.end_after(last_callee.filter(|_| stretch.has_entry));
    }

    fn end_after(&mut self, callee: Option<u32>) {
        if let Some(callee) = callee {
            self.call_sites.entry(callee).or_default().ends_somewhere = true;
        }
    }

    fn add_reference(&mut self, index: &ImageIndex<'_>, rva: u32, by: &Operation, at: &Stretch) {
        self.references.push(rva);
        let code = index.without_thumb_bit(rva);
        let is_read = matches!(by, Operation::Load { .. } | Operation::Store { .. });
        if at.has_entry && !is_read && index.is_executable(code) {
            self.named_under_entries.push(code);
        }
    }
}

/// The import that the code at `rva` jumps to, if that is ARM64's or ARM's thunk of three
/// instructions.
pub(super) fn import_of_thunk(
    index: &ImageIndex<'_>,
    decoder: &mut Decoder,
    rva: u32,
) -> Option<u32> {
    let (mut addresses, mut flows) = (Addresses::default(), Vec::new());
    for (_, instruction, operations) in index.instructions_from(decoder, rva).take(3) {
        for operation in &operations {
            addresses.named_by(index, operation);
        }
        flows.push(instruction.flow);
    }
    addresses
        .import(index)
        .filter(|_| flows == [Flow::Next, Flow::Next, Flow::IndirectJump])
}

/// What registers hold of addresses that take two instructions: `adrp`'s page, `movw`'s low half.
#[derive(Default)]
struct Addresses {
    halves: [i64; 32],
    known: Units,
    /// The slot that was last loaded from.
    slot: Option<u32>,
}

impl Addresses {
    fn half(&self, unit: Unit) -> Option<i64> {
        self.known.contains(unit).then(|| self.halves[unit.index()])
    }

    /// The import that an indirect call goes to.
    fn import(&mut self, index: &ImageIndex<'_>) -> Option<u32> {
        let slot = self
            .slot
            .take()
            .filter(|slot| index.input.imports.contains_key(slot))?;
        Some(index.without_thumb_bit(index.rva_of(index.pointer_at(slot)?)?))
    }

    #[inline]
    fn named_by(&mut self, index: &ImageIndex<'_>, operation: &Operation) -> Option<u32> {
        let arch = index.input.arch;
        let mut half = None;
        let named = match *operation {
            Operation::Set { to, sum, .. } if is_half(arch, sum) => {
                half = Some((to, sum.offset));
                None
            }
            Operation::Set { sum, .. } => self.address(index, sum),
            Operation::Load { address, .. } => {
                self.slot = self.address(index, address);
                self.slot
            }
            Operation::Compute {
                to,
                operator,
                left,
                right: Operand::Constant(constant),
                ..
            } if arch == Arch::Arm => match (operator, self.half(left)) {
                (Operator::And, Some(low)) => {
                    half = Some((to, low & constant));
                    None
                }
                (Operator::Or, Some(low)) => index.rva_of((low | constant) as u32 as u64),
                _ => None,
            },
            _ => None,
        };
        if arch != Arch::X64 {
            self.known -= operation.writes();
        }
        if let Some((to, half)) = half.filter(|(to, _)| to.index() < self.halves.len()) {
            self.halves[to.index()] = half;
            self.known |= to;
        }
        named
    }

    #[inline]
    fn address(&self, index: &ImageIndex<'_>, sum: Sum) -> Option<u32> {
        let rva = match (index.input.arch, sum.base) {
            (_, Unit::IMAGE) => sum.offset,
            (_, Unit::ZERO) => return index.rva_of(sum.offset as u64),
            (Arch::Arm64, base) => self.half(base)?.wrapping_add(sum.offset),
            // MSVC reads a table among its code at an offset from the image's base.
            (Arch::X64, base) if sum.index != Unit::ZERO && base != Unit::SP => {
                return u32::try_from(sum.offset)
                    .ok()
                    .filter(|&rva| rva > 0x1000 && index.is_executable(rva));
            }
            _ => return None,
        };
        u32::try_from(rva).ok()
    }
}

fn is_half(arch: Arch, sum: Sum) -> bool {
    match arch {
        Arch::X64 => false,
        Arch::Arm64 => sum.base == Unit::IMAGE && sum.offset % 0x1000 == 0,
        Arch::Arm => sum == Sum::constant(sum.offset & 0xFFFF),
    }
}
