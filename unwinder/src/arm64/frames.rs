//! The structures that the custom stack codes read.

use crate::Register::{self, Flags, FpControl, FpStatus, General, Pc, Sp, Vector};
use crate::machine::Machine;
use crate::xdata::saved_pc_kind;
use crate::{Arm64, Error, Memory, Observer, PcKind};

/// The ARM64EC registers that stand for rax to r15, and rip.
#[rustfmt::skip]
pub(crate) const EC_INTEGERS: [Register; 17] = [
    General(8), General(0), General(1), General(27), Sp, General(29), General(25), General(26),
    General(2), General(3), General(4), General(5),
    General(19), General(20), General(21), General(22), Pc,
];

/// The ARM64EC registers in the mantissas of the x87 registers. The exponents of the first four
/// make up x16, and the others x17.
const EC_X87: [(u8, [u8; 4]); 2] = [(16, [30, 6, 7, 9]), (17, [10, 11, 12, 15])];

/// The integer registers that have no place in an x64 context. Nor have v16 to v31.
const NOT_IN_EC: [usize; 6] = [13, 14, 18, 23, 24, 28];

/// The bits of eflags that hold N, Z, C and V, beside their bits in cpsr.
const EC_FLAGS: [(u32, u32); 4] = [(7, 31), (6, 30), (0, 29), (11, 28)];

impl<M: Memory + ?Sized, O: Observer<Arm64>> Machine<'_, Arm64, M, O> {
    #[cold]
    pub(super) fn load_machine_frame(&mut self, frame: u64) -> Result<(), Error> {
        self.context.pc_kind = PcKind::Interrupted;
        self.load_run::<8>(frame, 0, [Sp, Pc])
    }

    #[cold]
    pub(super) fn load_trap_frame(&mut self, frame: u64) -> Result<(), Error> {
        self.context.pc_kind = PcKind::Interrupted;
        self.load_run::<4>(frame, 0x90, [Flags])?;
        self.load_run::<8>(frame, 0x98, [Sp])?;
        self.load_run::<8>(frame, 0xa0, (0..=18).map(General))?;
        self.load_run::<8>(frame, 0x138, [General(30), General(29), Pc])?;
        let floats = self.read::<8>(frame.wrapping_add(0x10))? as u64;
        let absent = u32::MAX.into();
        if floats == 0
            || self.read::<4>(floats.wrapping_add(8))? == absent
            || self.read::<4>(floats.wrapping_add(0xc))? == absent
        {
            return Ok(());
        }
        self.load_run::<4>(floats, 8, [FpControl, FpStatus])?;
        self.load_run::<16>(floats, 0x10, (0..32).map(Vector))
    }

    #[cold]
    pub(crate) fn load_context(&mut self, frame: u64) -> Result<(), Error> {
        self.context.pc_kind = saved_pc_kind(self.read::<4>(frame)?);
        self.load_run::<4>(frame, 4, [Flags])?;
        self.load_run::<8>(frame, 8, (0..=30).map(General).chain([Sp, Pc]))?;
        self.load_run::<16>(frame, 0x110, (0..32).map(Vector))?;
        self.load_run::<4>(frame, 0x310, [FpControl, FpStatus])
    }

    /// An x64 `CONTEXT`, as ARM64EC code keeps its registers in one. Those that it has no place for
    /// come back as 0.
    #[cold]
    pub(crate) fn load_ec_context(&mut self, frame: u64) -> Result<(), Error> {
        self.context.pc_kind = saved_pc_kind(self.read::<4>(frame.wrapping_add(0x30))?);
        let eflags_slot = frame.wrapping_add(0x44);
        let eflags = self.read::<4>(eflags_slot)?;
        let cpsr = EC_FLAGS
            .iter()
            .map(|&(from, to)| ((eflags >> from) & 1) << to)
            .sum();
        self.restore(Flags, cpsr, eflags_slot);
        self.load_run::<8>(frame, 0x78, EC_INTEGERS)?;
        let mut slot = frame.wrapping_add(0x120);
        for (scattered, mantissas) in EC_X87 {
            let (first_exponent, mut value) = (slot.wrapping_add(8), 0);
            for (part, number) in mantissas.into_iter().enumerate() {
                self.load::<8>(General(number), slot)?;
                value += self.read::<2>(slot.wrapping_add(8))? << (16 * part);
                slot = slot.wrapping_add(16);
            }
            self.restore(General(scattered), value, first_exponent);
        }
        self.load_run::<16>(frame, 0x1a0, (0..16).map(Vector))?;
        // Only now, when the loads above have noted the old vectors in case the step is undone.
        self.context.v[16..].fill(0);
        for number in NOT_IN_EC {
            self.context.x[number] = 0;
        }
        Ok(())
    }
}
