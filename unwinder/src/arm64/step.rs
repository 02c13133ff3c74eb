use super::{Bank, Code, Context, Save};
use crate::machine::Machine;
use crate::xdata::Codes;
use crate::{Action, Arm64, Error, Memory, Observer, PcKind, Register, Registers};

impl<M: Memory + ?Sized, O: Observer<Arm64>> Machine<'_, Arm64, M, O> {
    #[inline]
    pub(super) fn run(&mut self, mut codes: Codes<'_, Arm64>) -> Result<(), Error> {
        let mut pc_is_set = false;
        // The `save_next` codes that wait for their pair save, and the index that follows them.
        let (mut next_pairs, mut anchor_index) = (0, 0);
        while let Some(decoded) = codes.next() {
            let decoded = decoded?;
            self.observer.code(decoded, Action::Ran);
            let code = decoded.code;
            if code == Code::SaveNext {
                (next_pairs, anchor_index) = (next_pairs + 1, decoded.index + 1);
            } else if next_pairs != 0 && !code.anchors_save_next() {
                break;
            } else if let Some(save) = code.save() {
                if !registers_exist(save, next_pairs) {
                    return Err(codes.invalid(&decoded));
                }
                self.undo_save(save, next_pairs as u8)?;
                next_pairs = 0;
            } else if let Code::Invalid(_) = code {
                return Err(codes.invalid(&decoded));
            } else {
                pc_is_set |= self.undo(code)?;
            }
        }
        if next_pairs != 0 {
            return Err(Error::DanglingSaveNext {
                index: anchor_index,
            });
        }
        if !pc_is_set {
            self.context.pc = self.context.x[Context::LR];
        }
        Ok(())
    }

    /// Undoes any code but an ordinary save, and says whether it set the pc.
    #[inline(always)]
    fn undo(&mut self, code: Code) -> Result<bool, Error> {
        let (sp, fp) = (self.context.sp, self.context.x[Context::FP]);
        match code {
            Code::AllocS(size) | Code::AllocM(size) | Code::AllocL(size) => {
                self.context.sp = sp.wrapping_add(size.into());
            }
            Code::AllocZ(count) => self.context.sp = sp.wrapping_add(self.vector_lengths(count)?),
            Code::SetFp => self.context.sp = fp,
            Code::AddFp(offset) => self.context.sp = fp.wrapping_sub(offset.into()),
            Code::SaveZreg { register, offset } => {
                let address = sp.wrapping_add(self.vector_lengths(offset)?);
                self.load::<16>(Register::Vector(register), address)?;
            }
            Code::PacSignLr => self.strip_signature(),
            Code::TrapFrame => return self.load_trap_frame(sp).map(|()| true),
            Code::MachineFrame => return self.load_machine_frame(sp).map(|()| true),
            Code::Context => return self.load_context(sp).map(|()| true),
            Code::EcContext => return self.load_ec_context(sp).map(|()| true),
            Code::ClearUnwoundToCall => {
                self.context.pc = self.context.x[Context::LR];
                self.context.pc_kind = PcKind::Interrupted;
                return Ok(true);
            }
            _ => {}
        }
        Ok(false)
    }

    #[inline(always)]
    fn undo_save(&mut self, save: Save, next_pairs: u8) -> Result<(), Error> {
        let moved = self.context.sp.wrapping_add(save.offset.into());
        let slot = if save.pre_indexed {
            self.context.sp
        } else {
            moved
        };
        let mut slot = self.load_saved(save.bank, save.first, slot)?;
        if let Some(second) = save.second {
            for number in second..second + 1 + 2 * next_pairs {
                slot = self.load_saved(save.bank, number, slot)?;
            }
        }
        if save.pre_indexed {
            self.context.sp = moved;
        }
        Ok(())
    }

    /// Loads one register from `slot`, and returns the next slot.
    #[inline(always)]
    fn load_saved(&mut self, bank: Bank, number: u8, slot: u64) -> Result<u64, Error> {
        match bank {
            Bank::X => self.load::<8>(Register::General(number), slot)?,
            Bank::D => {
                let high = self.context.get(Register::Vector(number)).unwrap_or(0) >> 64 << 64;
                let value = high + self.read::<8>(slot)?;
                self.restore(Register::Vector(number), value, slot);
            }
            Bank::Q => self.load::<16>(Register::Vector(number), slot)?,
        }
        Ok(slot.wrapping_add(if bank == Bank::Q { 16 } else { 8 }))
    }

    #[inline]
    fn strip_signature(&mut self) {
        let (lr, mask) = (self.context.x[Context::LR], self.options.pac_mask);
        self.context.x[Context::LR] = if lr & (1 << 55) == 0 {
            lr & !mask
        } else {
            lr | mask
        };
    }

    #[inline]
    fn vector_lengths(&self, count: u8) -> Result<u64, Error> {
        let length = self
            .options
            .sve_vector_length
            .ok_or(Error::UnknownVectorLength)?;
        Ok(u64::from(length) * u64::from(count))
    }
}

#[inline(always)]
fn registers_exist(save: Save, next_pairs: u32) -> bool {
    let last = u32::from(save.first.max(save.second.unwrap_or(0))) + 2 * next_pairs;
    last <= if save.bank == Bank::X { 30 } else { 31 }
}
