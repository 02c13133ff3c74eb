//! The `winunwind` crate, as an unwinder under test.

use winunwind::{Entry, Registers as _, Step, Table, Tables, arm, arm64, x64};
use winunwind_model::{Arch, Region, RegisterSet, Registers};

use super::{ActiveHandler, Facts, PcKind, Refusal, Unwinder, Visitor, Walker};
use crate::{Image, Memory, Process, trace::Trace};

/// This project's own unwinder.
#[derive(Clone, Copy, Debug, Default)]
pub struct Winunwind;

/// Runs `$body` with `$A` standing for `winunwind`'s type for an architecture.
#[macro_export]
macro_rules! with_native {
    ($arch:expr, $A:ident => $body:expr) => {
        match $arch {
            winunwind_model::Arch::X64 => {
                type $A = winunwind::X64;
                $body
            }
            winunwind_model::Arch::Arm64 => {
                type $A = winunwind::Arm64;
                $body
            }
            winunwind_model::Arch::Arm => {
                type $A = winunwind::Arm;
                $body
            }
        }
    };
}
pub use with_native;

impl Unwinder for Winunwind {
    fn restores(&self, _arch: Arch) -> RegisterSet {
        RegisterSet::ALL
    }

    fn reads_version_3(&self) -> bool {
        true
    }

    fn step(
        &mut self,
        registers: &mut Registers,
        pc_kind: PcKind,
        memory: &Memory<'_>,
    ) -> Result<Facts, Refusal> {
        let process = memory.process();
        with_native!(process.arch, A => {
            let mut context = A::context(registers, pc_kind);
            let step = unwinder::<A>(process).step(&mut context, &mut reader(memory));
            A::store(&context, registers);
            Ok(facts(&step.map_err(refusal)?, context.pc_kind()))
        })
    }
}

impl Walker for Winunwind {
    fn restores(&self, arch: Arch) -> RegisterSet {
        Unwinder::restores(self, arch)
    }

    fn reads_version_3(&self) -> bool {
        true
    }

    fn prepare(&mut self, _trace: &Trace) -> Result<(), Refusal> {
        Ok(())
    }

    /// Goes through the crate's own iterator, so that its rules for ending a walk are judged too.
    fn walk(
        &mut self,
        trace: &Trace,
        index: usize,
        memory: &Memory<'_>,
        visit: &mut Visitor<'_>,
    ) -> Result<(), Refusal> {
        let boundary = &trace.boundaries[index];
        let mut registers = boundary.registers.clone();
        // One step is all that is known to be true, and a wrong one is best shown by its registers.
        if boundary.expected.next.is_none() {
            let facts = self.step(&mut registers, boundary.pc_kind, memory)?;
            visit(&registers, &facts);
            return Ok(());
        }
        with_native!(trace.process.arch, A => {
            let (unwinder, mut reader) = (unwinder::<A>(&trace.process), reader(memory));
            let mut walk = unwinder.walk(A::context(&registers, boundary.pc_kind), &mut reader);
            while let Some(frame) = walk.next() {
                let facts = facts(&frame.map_err(refusal)?.step, walk.context().pc_kind());
                A::store(walk.context(), &mut registers);
                if !visit(&registers, &facts) {
                    break;
                }
            }
        });
        Ok(())
    }
}

pub fn table<A: winunwind::Arch>(image: &Image) -> Table<'_, A> {
    let bytes = winunwind::Image::mapped(image.bytes());
    Table::new(image.base, image.table(), bytes)
}

/// The entry that covers `rva`.
pub fn entry_at(arch: Arch, image: &Image, rva: u32) -> Result<Option<Entry>, winunwind::Error> {
    with_native!(arch, A => table::<A>(image).lookup(rva))
}

/// Whether an x64 record of version 3 describes the code at `rva`.
pub fn has_version_3(image: &Image, rva: u32) -> bool {
    let table = table::<winunwind::X64>(image);
    matches!(table.lookup(rva), Ok(Some(entry)) if x64::v3::is_at(&table.image(), entry.unwind_data))
}

/// Whether any walk of `trace` starts at, or comes to, code with an x64 record of version 3.
pub fn meets_version_3(trace: &Trace) -> bool {
    let own = trace.boundaries.iter().map(|it| it.registers.pc);
    let mut addresses = own.chain(trace.callers.iter().map(|caller| caller.pc));
    trace.process.arch == Arch::X64
        && addresses.any(|address| {
            let image = trace.process.image_at(address);
            image.is_some_and(|image| has_version_3(image, (address - image.base) as u32))
        })
}

pub fn unwinder<A: winunwind::Arch>(
    process: &Process,
) -> winunwind::Unwinder<impl Tables<Arch = A>> {
    let tables = winunwind::Callback::new(move |address| process.image_at(address).map(table));
    winunwind::Unwinder::new(tables)
        .pac_mask(process.signature_mask())
        .sve_vector_length(process.vector_length)
}

pub fn reader(memory: &Memory<'_>) -> impl winunwind::Memory {
    |address: u64, bytes: &mut [u8]| memory.read(address, bytes).is_some()
}

fn refusal(error: winunwind::Error) -> Refusal {
    match error {
        // Reasons are counted by their text, so it holds no address.
        winunwind::Error::MixedChain { .. } => {
            Refusal::Unsupported("a chain that mixes version 3 with an older one".to_owned())
        }
        winunwind::Error::UnsupportedEntry { .. } => {
            Refusal::Unsupported("a table entry with flag 3".to_owned())
        }
        _ if error.is_unsupported() => Refusal::Unsupported(error.to_string()),
        _ => Refusal::Failed(error.to_string()),
    }
}

pub fn region(region: winunwind::Region) -> Region {
    match region {
        winunwind::Region::Prolog => Region::Prolog,
        winunwind::Region::Body => Region::Body,
        winunwind::Region::Epilog => Region::Epilog,
        winunwind::Region::Leaf => Region::Leaf,
    }
}

fn facts(step: &Step, pc_kind: winunwind::PcKind) -> Facts {
    let addresses = step.handler_address().zip(step.handler_data_address());
    let handler = step.handler.zip(addresses);
    let mut facts = Facts::default();
    facts.region = Some(region(step.region));
    facts.handler = Some(handler.map(|(handler, (address, data))| ActiveHandler {
        address,
        data,
        search: handler.on_search,
        unwind: handler.on_unwind,
    }));
    facts.establisher = Some(step.establisher_frame);
    facts.pc_kind = Some(match pc_kind {
        winunwind::PcKind::Interrupted => PcKind::Interrupted,
        winunwind::PcKind::ReturnAddress => PcKind::ReturnAddress,
    });
    facts
}

fn native_kind(pc_kind: PcKind) -> winunwind::PcKind {
    match pc_kind {
        PcKind::Interrupted => winunwind::PcKind::Interrupted,
        PcKind::ReturnAddress => winunwind::PcKind::ReturnAddress,
    }
}

/// Moves registers in and out of an architecture's context.
pub trait Native: winunwind::Arch {
    fn context(registers: &Registers, pc_kind: PcKind) -> Self::Context;
    fn store(context: &Self::Context, registers: &mut Registers);
}

impl Native for winunwind::X64 {
    fn context(registers: &Registers, pc_kind: PcKind) -> x64::Context {
        let mut context = x64::Context::new(registers.pc, 0);
        context.gpr.copy_from_slice(&registers.int[..16]);
        context.gpr[x64::Context::RSP] = registers.sp;
        context.egpr.copy_from_slice(&registers.int[16..]);
        context.xmm.copy_from_slice(&registers.vector[..16]);
        context.pc_kind = native_kind(pc_kind);
        context
    }

    fn store(context: &x64::Context, registers: &mut Registers) {
        registers.pc = context.rip;
        registers.int[..16].copy_from_slice(&context.gpr);
        registers.int[16..].copy_from_slice(&context.egpr);
        registers.sp = std::mem::take(&mut registers.int[x64::Context::RSP]);
        registers.vector[..16].copy_from_slice(&context.xmm);
    }
}

impl Native for winunwind::Arm64 {
    fn context(registers: &Registers, pc_kind: PcKind) -> arm64::Context {
        let mut context = arm64::Context::new(registers.pc, registers.sp);
        context.x.copy_from_slice(&registers.int[..31]);
        context.v = registers.vector;
        context.cpsr = registers.flags;
        (context.fpcr, context.fpsr) = (registers.fp_control, registers.fp_status);
        context.pc_kind = native_kind(pc_kind);
        context
    }

    fn store(context: &arm64::Context, registers: &mut Registers) {
        (registers.pc, registers.sp) = (context.pc, context.sp);
        registers.int[..31].copy_from_slice(&context.x);
        registers.vector = context.v;
        registers.flags = context.cpsr;
        (registers.fp_control, registers.fp_status) = (context.fpcr, context.fpsr);
    }
}

const ARM_SP: usize = 13;
const ARM_PC: usize = 15;

impl Native for winunwind::Arm {
    fn context(registers: &Registers, pc_kind: PcKind) -> arm::Context {
        let mut context = arm::Context::new(0, 0);
        context.r = std::array::from_fn(|n| registers.int[n] as u32);
        (context.r[ARM_SP], context.r[ARM_PC]) = (registers.sp as u32, registers.pc as u32);
        context.d = registers.vector.map(|value| value as u64);
        (context.cpsr, context.fpscr) = (registers.flags, registers.fp_control);
        context.pc_kind = native_kind(pc_kind);
        context
    }

    fn store(context: &arm::Context, registers: &mut Registers) {
        registers.int[..16].copy_from_slice(&context.r.map(u64::from));
        registers.sp = std::mem::take(&mut registers.int[ARM_SP]);
        registers.pc = std::mem::take(&mut registers.int[ARM_PC]);
        registers.vector = context.d.map(u128::from);
        (registers.flags, registers.fp_control) = (context.cpsr, context.fpscr);
    }
}
