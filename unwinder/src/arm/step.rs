use super::{Code, Context};
use crate::machine::Machine;
use crate::xdata::Codes;
use crate::{Action, Arm, Error, Memory, Observer, Register, Registers};

impl<M: Memory + ?Sized, O: Observer<Arm>> Machine<'_, Arm, M, O> {
    #[inline]
    pub(super) fn run(&mut self, mut codes: Codes<'_, Arm>) -> Result<(), Error> {
        let mut pc_is_set = false;
        while let Some(decoded) = codes.next() {
            let decoded = decoded?;
            self.observer.code(decoded, Action::Ran);
            let sp = self.context.sp();
            match decoded.code {
                Code::AddSp { size, .. } => self.release(size),
                Code::Pop { mask, .. } => {
                    // In a packed word, r0 to r3 only stand for locals.
                    let dummies = if decoded.record.is_none() {
                        mask % 0x10
                    } else {
                        0
                    };
                    self.release(4 * dummies.count_ones());
                    self.pop(mask - dummies)?;
                }
                Code::MovSp(number) => {
                    self.context.r[Context::SP] = self.context.r[usize::from(number) % 16];
                }
                Code::Vpop { first, last } => {
                    for number in first..last + 1 {
                        self.load::<8>(Register::Vector(number), self.context.sp())?;
                        self.release(8);
                    }
                }
                Code::LoadLr(size) => {
                    self.load::<4>(Register::General(14), sp)?;
                    self.release(size);
                }
                Code::Nop(_) | Code::End(_) => {}
                Code::Invalid(_) => return Err(codes.invalid(&decoded)),
                special => {
                    self.load_special_frame(special, sp)?;
                    pc_is_set = true;
                }
            }
        }
        if !pc_is_set {
            self.context.r[Context::PC] = self.context.r[Context::LR];
        }
        Ok(())
    }

    #[inline(always)]
    fn pop(&mut self, mut mask: u16) -> Result<(), Error> {
        while mask != 0 {
            self.load::<4>(
                Register::General(mask.trailing_zeros() as u8),
                self.context.sp(),
            )?;
            self.release(4);
            mask &= mask - 1;
        }
        Ok(())
    }

    #[inline(always)]
    fn release(&mut self, size: u32) {
        self.context.r[Context::SP] = self.context.r[Context::SP].wrapping_add(size);
    }
}
