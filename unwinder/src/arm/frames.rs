//! The structures that the 0xEE codes read.

use super::{Code, Context};
use crate::Register::{self, Flags, FpControl, General, Pc, Sp, Vector};
use crate::machine::Machine;
use crate::xdata::saved_pc_kind;
use crate::{Arm, Error, Memory, Observer, PcKind};

const LR: Register = General(14);

/// The words with which both kinds of trap frame end.
#[rustfmt::skip]
const TRAP_REGISTERS: [Register; 10] = [
    General(0), General(1), General(2), General(3), General(12), Sp, LR, General(11), Pc, Flags,
];

impl<M: Memory + ?Sized, O: Observer<Arm>> Machine<'_, Arm, M, O> {
    #[cold]
    pub(super) fn load_special_frame(&mut self, code: Code, frame: u64) -> Result<(), Error> {
        if code == Code::RedZone {
            self.context.r[Context::PC] = self.context.r[Context::LR];
            return self.load::<4>(LR, (frame as u32).wrapping_sub(8).into());
        }
        self.context.pc_kind = PcKind::Interrupted;
        match code {
            Code::OldTrapFrame => self.load_old_trap_frame(frame),
            Code::Context => self.load_context(frame),
            Code::TrapFrame => self.load_trap_frame(frame),
            _ => self.load_run::<4>(frame, 0, [Sp, Pc]),
        }
    }

    fn load_old_trap_frame(&mut self, frame: u64) -> Result<(), Error> {
        self.load_run::<4>(frame, 0x5c, [FpControl])?;
        self.load_run::<8>(frame, 0x60, (0..8).map(Vector))?;
        self.load_run::<4>(frame, 0xa0, TRAP_REGISTERS)
    }

    pub(crate) fn load_context(&mut self, frame: u64) -> Result<(), Error> {
        self.context.pc_kind = saved_pc_kind(self.read::<4>(frame)?);
        self.load_run::<4>(
            frame,
            4,
            (0..=12).map(General).chain([Sp, LR, Pc, Flags, FpControl]),
        )?;
        self.load_run::<8>(frame, 0x50, (0..32).map(Vector))
    }

    fn load_trap_frame(&mut self, frame: u64) -> Result<(), Error> {
        self.load_run::<4>(frame, 0x60, TRAP_REGISTERS)?;
        let floats = self.read::<4>(frame + 0x14)? as u64;
        if floats == 0 || self.read::<4>(floats + 4)? == u32::MAX.into() {
            return Ok(());
        }
        self.load_run::<4>(floats, 4, [FpControl])?;
        self.load_run::<8>(floats, 0x10, (0..32).map(Vector))
    }
}
