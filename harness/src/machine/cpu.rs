//! The emulator's registers. Unicorn's own batch calls allocate, so these use the C interface.

use std::{ffi::c_void, mem::offset_of, sync::LazyLock};

use unicorn_engine::{
    uc_emu_stop, uc_engine, uc_reg_read, uc_reg_read_batch, uc_reg_write, uc_reg_write_batch,
};
use winunwind_model::{Arch, Register, RegisterSet, Registers};

use super::{arm, arm64, x64};

const _: () = assert!(
    cfg!(target_endian = "little"),
    "Unicorn writes a narrow register into the first bytes of a wider field"
);

/// ARM64 has the most: sp, 31 integer registers, 32 vectors and the flags.
const MOST_REGISTERS: usize = 65;

/// Unicorn's number for each register, and its place in [`Registers`]. The flags come last.
struct Batch {
    ids: Vec<i32>,
    offsets: Vec<usize>,
}

static BATCHES: LazyLock<[Batch; 3]> = LazyLock::new(|| {
    Arch::ALL.map(|arch| {
        let all: RegisterSet = arch.registers() | Register::Sp | Register::Flags;
        Batch {
            ids: all
                .iter()
                .filter_map(|register| id(arch, register))
                .collect(),
            offsets: all.iter().map(field_offset).collect(),
        }
    })
});

fn id(arch: Arch, register: Register) -> Option<i32> {
    match arch {
        Arch::X64 => x64::id(register),
        Arch::Arm64 => Some(arm64::id(register)),
        Arch::Arm => Some(arm::id(register)),
    }
}

fn field_offset(register: Register) -> usize {
    match register {
        Register::Pc => offset_of!(Registers, pc),
        Register::Sp => offset_of!(Registers, sp),
        Register::Int(n) => offset_of!(Registers, int) + 8 * usize::from(n),
        Register::Double(n) | Register::Quad(n) => {
            offset_of!(Registers, vector) + 16 * usize::from(n)
        }
        Register::Flags => offset_of!(Registers, flags),
        Register::FpControl => offset_of!(Registers, fp_control),
        Register::FpStatus => offset_of!(Registers, fp_status),
    }
}

/// Access to the registers of a [`Machine`](super::Machine), which lends it and outlives it.
#[derive(Debug)]
pub(crate) struct Cpu {
    arch: Arch,
    handle: *mut uc_engine,
}

impl Cpu {
    pub(crate) fn new(arch: Arch, handle: *mut uc_engine) -> Self {
        Self { arch, handle }
    }

    pub(crate) fn arch(&self) -> Arch {
        self.arch
    }

    fn batch(&self, registers: *mut Registers) -> (&'static [i32], [*mut c_void; MOST_REGISTERS]) {
        let batch = &BATCHES[self.arch as usize];
        let mut fields = [std::ptr::null_mut(); MOST_REGISTERS];
        for (field, &offset) in fields.iter_mut().zip(&batch.offsets) {
            *field = registers.wrapping_byte_add(offset).cast();
        }
        (&batch.ids, fields)
    }

    /// Reads sp, the integer and vector registers and the flags. pc is left alone.
    pub(crate) fn read_all(&self, registers: &mut Registers) {
        let (ids, mut fields) = self.batch(registers);
        // SAFETY: the engine is live, and each pointer is to a field as wide as its register.
        unsafe {
            uc_reg_read_batch(
                self.handle,
                ids.as_ptr(),
                fields.as_mut_ptr(),
                ids.len() as _,
            )
        };
    }

    /// Writes what [`read_all`](Self::read_all) reads. Translated code caches the flags, so in a
    /// hook this is sound only at the target of a branch, or together with a `jump`.
    pub(crate) fn write_all(&mut self, registers: &Registers) {
        let (ids, fields) = self.batch(std::ptr::from_ref(registers).cast_mut());
        // SAFETY: the engine is live, and only reads fields as wide as their registers.
        unsafe { uc_reg_write_batch(self.handle, ids.as_ptr(), fields.as_ptr(), ids.len() as _) };
    }

    fn read_id(&self, id: i32) -> u128 {
        let mut value = 0u128;
        // SAFETY: the engine is live, and no register that we name is wider than 128 bits.
        unsafe { uc_reg_read(self.handle, id, (&raw mut value).cast()) };
        value
    }

    fn write_id(&mut self, id: i32, value: u128) {
        // SAFETY: the engine is live, and no register that we name is wider than 128 bits.
        unsafe { uc_reg_write(self.handle, id, (&raw const value).cast()) };
    }

    /// The value of one register. pc has no Thumb bit. One that the emulator lacks reads as 0.
    pub(crate) fn get(&self, register: Register) -> u128 {
        id(self.arch, register).map_or(0, |id| self.read_id(id))
    }

    pub(crate) fn set(&mut self, register: Register, value: u128) {
        if let Some(id) = id(self.arch, register) {
            self.write_id(id, value);
        }
    }

    /// From a hook: goes on at `address`, and does not run the present instruction.
    pub(crate) fn jump(&mut self, address: u64) {
        self.set(Register::Pc, (address | self.arch.thumb_bit()).into());
    }

    /// From a hook: ends the run, and does not run the present instruction.
    pub(crate) fn stop(&mut self) {
        // SAFETY: the engine is live.
        unsafe { uc_emu_stop(self.handle) };
    }

    pub(crate) fn leave_it_block(&mut self) {
        if self.arch == Arch::Arm {
            let cpsr = self.read_id(arm::CPSR);
            if cpsr & arm::IT_STATE != 0 {
                self.write_id(arm::CPSR, cpsr & !arm::IT_STATE);
            }
        }
    }
}
