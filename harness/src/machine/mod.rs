//! Unicorn, behind the one interface that the harness needs of it.
//!
//! Image pages are read-only. They are copied into the emulator when first touched, each to a
//! physical page that has not been used since the last flush, so no stale translation can run.
//! Every other access, and every write, goes to a [`Driver`].

#![expect(unsafe_code, reason = "this module is the edge of the Unicorn library")]

mod arm;
mod arm64;
mod cpu;
mod paging;
mod x64;

use std::{ptr::NonNull, sync::Arc};

use unicorn_engine::{
    ControlType, HookType, MemType, Mode, Prot, TlbType, Unicorn, uc_ctl, uc_error,
};
use winunwind_model::Arch;

pub(crate) use self::cpu::Cpu;
use self::paging::{POOL, Paging, WINDOWS};
use crate::process::Process;

/// Unicorn flushes its translations by itself when they fill this much.
const TRANSLATION_BUFFER: u32 = 32 << 20;

/// Unicorn notes each block that it translates under the code hook, and no flush forgets those. So
/// an emulator is replaced once it has been loaded this many times.
const MOST_LOADS: u32 = 2048;

/// Takes part in a run. A method that panics aborts the process, since Unicorn calls it.
pub(crate) trait Driver {
    /// Called before each instruction, but for those that a Thumb IT block skips. `address` has no
    /// Thumb bit. Inside an IT block, Unicorn puts off [`Cpu::stop`] and [`Cpu::jump`] to its end.
    fn before(&mut self, cpu: &mut Cpu, address: u64, size: u32);

    /// A read outside the images. Unicorn cuts accesses into pieces of at most 4 bytes.
    fn read(&mut self, address: u64, size: usize) -> u64;

    /// A write, anywhere.
    fn write(&mut self, address: u64, size: usize, value: u64);
}

/// Why a run ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Exit {
    /// The driver asked for it.
    Stopped,
    /// Control went to an address outside every image; pc says which.
    LeftImages,
    /// An instruction trapped, or is one that Unicorn lacks.
    Fault(uc_error),
}

/// Unicorn could not be set up.
#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("the emulator could not be set up: {0:?}")]
pub(crate) struct MachineError(uc_error);

impl From<uc_error> for MachineError {
    fn from(error: uc_error) -> Self {
        Self(error)
    }
}

/// What the hooks reach through Unicorn.
struct Hooks {
    paging: Paging,
    /// Set only for the length of [`Machine::run`].
    driver: Option<NonNull<dyn Driver>>,
    left_images: bool,
}

type Engine = Unicorn<'static, Hooks>;

/// An emulator for one architecture. Making one costs up to 2 ms, so keep it for many subjects.
pub(crate) struct Machine {
    engine: Engine,
    cpu: Cpu,
    loads: u32,
}

impl Machine {
    pub(crate) fn new(arch: Arch) -> Result<Self, MachineError> {
        let hooks = Hooks {
            paging: Paging::new(),
            driver: None,
            left_images: false,
        };
        let mut engine = new_engine(arch, hooks)?;
        connect_memory(&mut engine, arch)?;
        let mut cpu = Cpu::new(arch, engine.get_handle());
        engine.add_code_hook(1, 0, move |engine, address, size| {
            with_driver(engine, |driver| driver.before(&mut cpu, address, size));
        })?;
        let cpu = Cpu::new(arch, engine.get_handle());
        Ok(Self {
            engine,
            cpu,
            loads: 0,
        })
    }

    /// Replaces the images.
    pub(crate) fn load(&mut self, process: Arc<Process>) -> Result<(), MachineError> {
        if process.arch == Arch::Arm64 {
            arm64::set_vector_length(&mut self.engine, process.vector_length)?;
        }
        self.loads = self.loads.saturating_add(1);
        self.engine.get_data_mut().paging.load(process);
        Ok(self.engine.ctl_flush_tlb()?)
    }

    pub(crate) fn cpu(&mut self) -> &mut Cpu {
        &mut self.cpu
    }

    /// Runs from `start`, with the registers as they stand.
    pub(crate) fn run(&mut self, start: u64, driver: &mut dyn Driver) -> Exit {
        if self.engine.get_data_mut().paging.recycle() {
            let flushed = self.engine.ctl_flush_tb().and(self.engine.ctl_flush_tlb());
            if let Err(error) = flushed {
                return Exit::Fault(error);
            }
        }
        // SAFETY: only the lifetime changes, and the pointer is taken back before `driver`'s ends.
        let driver = unsafe {
            std::mem::transmute::<NonNull<dyn Driver + '_>, NonNull<dyn Driver>>(driver.into())
        };
        self.engine.get_data_mut().driver = Some(driver);
        self.cpu.leave_it_block();
        let start = start | self.cpu.arch().thumb_bit();
        let result = self.engine.emu_start(start, 0, 0, 0);
        let hooks = self.engine.get_data_mut();
        hooks.driver = None;
        match (result, std::mem::take(&mut hooks.left_images)) {
            (Ok(()), _) => Exit::Stopped,
            (Err(_), true) => Exit::LeftImages,
            (Err(error), false) => Exit::Fault(error),
        }
    }
}

/// A processor with no memory and no hooks. All have the same pointer-authentication keys.
pub(crate) fn new_engine<D>(arch: Arch, hooks: D) -> Result<Unicorn<'static, D>, MachineError> {
    let (family, mode) = match arch {
        Arch::X64 => (unicorn_engine::Arch::X86, Mode::MODE_64),
        Arch::Arm64 => (unicorn_engine::Arch::ARM64, Mode::ARM),
        Arch::Arm => (unicorn_engine::Arch::ARM, Mode::THUMB),
    };
    let mut engine = Unicorn::new_with_data(family, mode, hooks)?;
    let request = ControlType(ControlType::TCG_BUFFER_SIZE.0 | ControlType::IO_WRITE.0);
    // SAFETY: the handle is live, and this request takes one u32.
    Result::from(unsafe { uc_ctl(engine.get_handle(), request, TRANSLATION_BUFFER) })?;
    match arch {
        Arch::X64 => x64::set_up(&mut engine),
        Arch::Arm64 => arm64::set_up(&mut engine),
        Arch::Arm => arm::set_up(&mut engine),
    }?;
    // With an empty list of exits, Unicorn does no work for an end address on each start.
    engine.ctl_exits_enable()?;
    Ok(engine)
}

fn with_driver<T: Default>(
    engine: &mut Unicorn<Hooks>,
    action: impl FnOnce(&mut dyn Driver) -> T,
) -> T {
    engine
        .get_data()
        .driver
        .map_or_else(T::default, |mut driver| {
            // SAFETY: `Machine::run` holds the only other reference, and is waiting on Unicorn. A
            // driver can only read and write registers, so no hook runs inside another.
            action(unsafe { driver.as_mut() })
        })
}

fn connect_memory(engine: &mut Engine, arch: Arch) -> Result<(), uc_error> {
    engine.ctl_set_tlb_type(TlbType::VIRTUAL)?;
    let pool = engine.get_data().paging.pool();
    // SAFETY: the pool has this size, and is freed with the hooks, after the engine is closed.
    unsafe { engine.mem_map_ptr(POOL.start, POOL.end - POOL.start, Prot::ALL, pool.cast()) }?;
    let is_x64 = arch == Arch::X64;
    engine.mmio_map(
        WINDOWS.start,
        WINDOWS.end - WINDOWS.start,
        Some(move |engine: &mut Unicorn<Hooks>, offset, size| {
            let address = engine.get_data().paging.address_in_window(offset);
            match x64::read_descriptors(address).filter(|_| is_x64) {
                Some(value) => value,
                None => with_driver(engine, |driver| driver.read(address, size)),
            }
        }),
        Some(|engine: &mut Unicorn<Hooks>, offset, size, value| {
            let address = engine.get_data().paging.address_in_window(offset);
            with_driver(engine, |driver| driver.write(address, size, value));
        }),
    )?;
    // With no memory hook, Unicorn scans its whole TLB after each translation, to guard the code
    // against writes. Ours never reach it. This hook is never called.
    engine.add_mem_hook(HookType::MEM_WRITE_UNMAPPED, 1, 0, |_, _, _, _, _| false)?;
    let mut cpu = Cpu::new(arch, engine.get_handle());
    engine.add_tlb_hook(1, 0, move |engine, address, access| {
        if engine.get_data_mut().paging.enter_tlb(address) {
            engine.ctl_flush_tlb().ok()?;
        }
        let hooks = engine.get_data_mut();
        let entry = hooks.paging.translate(address, access);
        if access == MemType::FETCH {
            hooks.left_images = entry.is_none();
        } else {
            // Before this hook Unicorn stores the IT state, which translated code assumes to be
            // clear. Left there, it would make the instructions after the block conditional.
            cpu.leave_it_block();
        }
        entry
    })?;
    Ok(())
}

/// One emulator for each architecture, made when first needed.
#[derive(Default)]
pub(crate) struct Machines([Option<Machine>; 3]);

impl Machines {
    pub(crate) fn get(&mut self, arch: Arch) -> Result<&mut Machine, MachineError> {
        let slot = &mut self.0[arch as usize];
        slot.take_if(|machine| machine.loads >= MOST_LOADS);
        Ok(match slot {
            Some(machine) => machine,
            empty => empty.insert(Machine::new(arch)?),
        })
    }
}
