//! Calls `RtlVirtualUnwind` in Unicorn.
//!
//! The library and its stack are RAM. Every other address is served from the boundary's
//! [`Memory`], so the judge sees each read. What is not there reads as zero, which also stands in
//! for the thread and process blocks; writes to it are dropped.

#![expect(
    unsafe_code,
    reason = "Unicorn's hooks outlive the memory that they read"
)]

use std::{ops::Range, ptr::NonNull};

use unicorn_engine::{Prot, TlbEntry, TlbType, Unicorn};
use winunwind_judge::unwinders::windows::{
    Call, Reply,
    context::{Layout, number},
};
use winunwind_model::{Arch, Register};

use super::library::{self, Library};
use crate::{
    Memory, Refusal,
    machine::{self, Cpu, MachineError},
    process::PAGE_SIZE,
};

/// The addresses that are not the subject's.
pub(super) const OWN: Range<u64> = library::BASE..SCRATCH.end;

/// Where the routine returns to: a page of zeros, which is never run.
const RETURN: u64 = library::BASE + library::LARGEST;
const SCRATCH: Range<u64> = RETURN + PAGE_SIZE..RETURN + 0x10_0000;
/// SP at the call. Above it lie the stack arguments, the two results and the context.
const FRAME: u64 = SCRATCH.end - PAGE_SIZE;
const HANDLER_DATA_AT: usize = 0x60;
const ESTABLISHER_AT: usize = 0x68;
const CONTEXT_AT: usize = 0x80;
/// A call takes some hundred basic blocks, and the longest records some hundred thousand.
const MOST_BLOCKS: u32 = 2_000_000;

#[derive(Default)]
struct Hooks {
    /// Set only for the length of [`Emulator::run`].
    memory: Option<NonNull<Memory<'static>>>,
    blocks: u32,
    returned: bool,
}

type Engine = Unicorn<'static, Hooks>;

pub(super) struct Emulator {
    engine: Engine,
    cpu: Cpu,
    start: u64,
    layout: Layout,
    /// The bytes from [`FRAME`] up.
    frame: Vec<u8>,
}

impl Emulator {
    pub(super) fn new(library: &Library) -> Result<Self, MachineError> {
        let mut engine = machine::new_engine(library.arch, Hooks::default())?;
        engine.ctl_set_tlb_type(TlbType::VIRTUAL)?;
        let size = (library.bytes.len() as u64).next_multiple_of(PAGE_SIZE);
        engine.mem_map(library::BASE, size, Prot::ALL)?;
        engine.mem_write(library::BASE, &library.bytes)?;
        engine.mem_map(RETURN, PAGE_SIZE, Prot::READ | Prot::EXEC)?;
        engine.mem_map(
            SCRATCH.start,
            SCRATCH.end - SCRATCH.start,
            Prot::READ | Prot::WRITE,
        )?;
        serve(&mut engine, 0..OWN.start)?;
        serve(
            &mut engine,
            OWN.end..library.arch.pointer_mask() & !(PAGE_SIZE - 1),
        )?;
        let mut cpu = Cpu::new(library.arch, engine.get_handle());
        engine.add_tlb_hook(1, 0, move |_, paddr, _| {
            // On a TLB miss inside a Thumb IT block, Unicorn stores the block's state and never
            // clears it, which makes later instructions conditional. Which accesses miss depends on
            // the calls before, so the results would too.
            cpu.leave_it_block();
            let perms = Prot::ALL;
            Some(TlbEntry { paddr, perms })
        })?;
        engine.add_block_hook(1, 0, |engine, address, _| {
            let hooks = engine.get_data_mut();
            hooks.blocks += 1;
            hooks.returned |= address == RETURN;
            if hooks.returned || hooks.blocks > MOST_BLOCKS {
                // It fails only on an engine that is not running.
                let _ = engine.emu_stop();
            }
        })?;
        let layout = Layout::of(library.arch);
        Ok(Self {
            cpu: Cpu::new(library.arch, engine.get_handle()),
            engine,
            start: library.unwind,
            frame: vec![0; CONTEXT_AT + layout.size],
            layout,
        })
    }

    pub(super) fn call(&mut self, call: &Call<'_>, memory: &Memory<'_>) -> Result<Reply, Refusal> {
        let crashed = |error| Refusal::Crashed(format!("RtlVirtualUnwind crashed: {error:?}"));
        self.frame.fill(0);
        self.layout
            .write(call.registers, &mut self.frame[CONTEXT_AT..]);
        self.pass_arguments(call);
        self.engine.mem_write(FRAME, &self.frame).map_err(crashed)?;
        self.run(memory).map_err(|error| match error {
            // Wild reads are served everywhere but between this emulator's own mappings.
            unicorn_engine::uc_error::READ_UNMAPPED => {
                Refusal::Failed("RtlVirtualUnwind reads through a wild pointer".into())
            }
            error => crashed(error),
        })?;
        if !self.engine.get_data().returned {
            return Err(Refusal::Crashed("RtlVirtualUnwind does not return".into()));
        }
        self.engine
            .mem_read(FRAME, &mut self.frame)
            .map_err(crashed)?;
        let (registers, pc_kind) = self.layout.read(&self.frame[CONTEXT_AT..]);
        let result = |at: usize| number(&self.frame[at..at + 8]) as u64;
        Ok(Reply {
            registers,
            pc_kind,
            handler: self.cpu.get(Register::Int(0)) as u64,
            handler_data: result(HANDLER_DATA_AT),
            establisher: result(ESTABLISHER_AT),
        })
    }

    fn pass_arguments(&mut self, call: &Call<'_>) {
        let arch = self.cpu.arch();
        let [context, data, establisher] =
            [CONTEXT_AT, HANDLER_DATA_AT, ESTABLISHER_AT].map(|at| FRAME + at as u64);
        // The last is the optional record of the addresses that registers came from.
        let arguments = [
            call.passes,
            call.image_base,
            call.pc,
            call.entry,
            context,
            data,
            establisher,
            0,
        ];
        // On x64 the return address and the home area come before the stack arguments.
        let (in_registers, sp_at, rest_at): (&[u8], usize, usize) = match arch {
            Arch::X64 => (&[1, 2, 8, 9], 8, 0x30),
            Arch::Arm64 => (&[0, 1, 2, 3, 4, 5, 6, 7], 0, 0),
            Arch::Arm => (&[0, 1, 2, 3], 0, 0),
        };
        for (&register, value) in in_registers.iter().zip(arguments) {
            self.cpu.set(Register::Int(register), value.into());
        }
        let size = arch.pointer_size();
        let slots = self.frame[rest_at..].chunks_mut(size);
        for (slot, value) in slots.zip(&arguments[in_registers.len()..]) {
            slot.copy_from_slice(&value.to_le_bytes()[..size]);
        }
        self.cpu.set(Register::Sp, (FRAME + sp_at as u64).into());
        match arch.link_register() {
            Some(lr) => self.cpu.set(lr, (RETURN | arch.thumb_bit()).into()),
            None => self.frame[sp_at..sp_at + 8].copy_from_slice(&RETURN.to_le_bytes()),
        }
    }

    fn run(&mut self, memory: &Memory<'_>) -> Result<(), unicorn_engine::uc_error> {
        *self.engine.get_data_mut() = Hooks {
            memory: Some(NonNull::from(memory).cast()),
            ..Hooks::default()
        };
        self.cpu.leave_it_block();
        let result = self.engine.emu_start(self.start, 0, 0, 0);
        self.engine.get_data_mut().memory = None;
        result
    }
}

fn serve(engine: &mut Engine, range: Range<u64>) -> Result<(), MachineError> {
    let read = move |engine: &mut Unicorn<Hooks>, offset: u64, size: usize| {
        let mut bytes = [0; 8];
        if let Some(memory) = engine.get_data().memory {
            // SAFETY: `Emulator::run` borrows the memory for as long as the pointer is set.
            let _ =
                unsafe { memory.as_ref() }.read(range.start + offset, &mut bytes[..size.min(8)]);
        }
        u64::from_le_bytes(bytes)
    };
    let write = |_: &mut Unicorn<Hooks>, _, _, _| {};
    Ok(engine.mmio_map(
        range.start,
        range.end - range.start,
        Some(read),
        Some(write),
    )?)
}
