//! A step by a version 3 record.
//!
//! Each code names the first byte of its instruction, and the instruction at the pc has not run.
//! So with `done` bytes of a prolog behind the pc, the codes below `done` are undone; and with
//! `done` bytes of an epilog behind it, those from `done` up.

use super::{Chain, Code, Codes, Operation};
use crate::machine::Machine;
use crate::x64::Context;
use crate::{Action, Decoded, Error, Function, Memory, Observer, PcKind};
use crate::{Region, Register, Registers, Step, X64};

/// How far the pc has come in one record's code.
#[derive(Clone, Copy)]
enum Progress {
    Prolog { done: u16 },
    Body,
    Epilog { done: u16 },
}

impl Progress {
    /// Whether the effect of `code` is in the frame, and so has to be undone.
    fn includes(self, code: Code) -> bool {
        match self {
            // It stands for no instruction, so its offset says nothing.
            _ if matches!(code.operation, Operation::PushCanonicalFrame(_)) => true,
            Self::Prolog { done } => code.offset < done,
            Self::Body => true,
            Self::Epilog { done } => code.offset >= done,
        }
    }
}

impl<M: Memory + ?Sized, O: Observer<X64>> Machine<'_, X64, M, O> {
    pub(in crate::x64) fn unwind_version3(
        &mut self,
        function: Function<'_>,
    ) -> Result<Step, Error> {
        self.context.pc_kind = PcKind::ReturnAddress;
        let (entry, rva) = (function.entry, function.rva_of(self.context.rip));
        let mut chain = Chain::new(function.image, entry)?;
        let (record, offset) = (chain.record(), rva.wrapping_sub(entry.begin));
        let mut epilogs = record.epilogs(entry.end.wrapping_sub(entry.begin));
        let epilog = epilogs.find_map(|epilog| Some((epilog, epilog.progress_at(offset)?)));
        let (region, progress, codes) = match (epilog, u16::try_from(offset)) {
            (Some((epilog, done)), _) => {
                (Region::Epilog, Progress::Epilog { done }, epilog.codes())
            }
            (None, Ok(done)) if done < record.prolog_size() => {
                (Region::Prolog, Progress::Prolog { done }, record.codes())
            }
            (None, _) => (Region::Body, Progress::Body, record.codes()),
        };

        let mut establisher_frame = self.undo_record(&chain, codes, progress)?;
        // An epilog that returns lists what its parents did too.
        if epilog.is_none_or(|(epilog, _)| epilog.goes_to_parent()) {
            while chain.advance()? {
                // A fragment may move rsp, and handlers know the frame by the primary's base.
                establisher_frame =
                    self.undo_record(&chain, chain.record().codes(), Progress::Body)?;
            }
        }
        // Only a machine frame makes the pc an interrupted one, and it has set the pc.
        if self.context.pc_kind == PcKind::ReturnAddress {
            self.pop(Register::Pc)?;
        }

        let primary = chain.record();
        let past_prolog = rva.wrapping_sub(chain.entry().begin) >= primary.prolog_size().into();
        Ok(Step {
            region,
            image_base: function.image_base,
            entry: Some(entry),
            handler: match epilog.is_none() && past_prolog {
                true => primary.handler()?,
                false => None,
            },
            establisher_frame,
            restored: self.restored,
            assumed_body: false,
        })
    }

    /// Undoes `codes`, which are of the record that `chain` stands at, and gives the address that
    /// its saves count from.
    fn undo_record(
        &mut self,
        chain: &Chain<'_>,
        codes: Codes<'_>,
        progress: Progress,
    ) -> Result<u64, Error> {
        let base = match frame_register(*chain, codes.clone(), progress)? {
            Some((register, offset)) => self.below_register(register, offset),
            None => self.context.sp(),
        };
        for code in codes {
            let code = code?;
            if progress.includes(code.code) {
                self.observer.version3_code(code, Action::Ran);
                self.undo_operation(code, base)?;
            } else {
                self.observer.version3_code(code, Action::Skipped);
            }
        }
        Ok(base)
    }

    fn undo_operation(&mut self, code: Decoded<Code>, base: u64) -> Result<(), Error> {
        let operation = code.code.operation;
        match operation {
            Operation::Push(_) | Operation::Push2 { .. } | Operation::PushConsecutive2(_) => {
                for register in operation.integer_registers() {
                    self.pop(Register::General(register))?;
                }
            }
            Operation::AllocSmall(size)
            | Operation::AllocLarge(size)
            | Operation::AllocHuge(size) => self.release(size.into()),
            Operation::SetFpreg { register, offset } => {
                self.context.gpr[Context::RSP] = self.below_register(register, offset);
            }
            Operation::SaveNonvol {
                register, offset, ..
            } => {
                let slot = base.wrapping_add(offset.into());
                self.load::<8>(Register::General(register), slot)?;
            }
            Operation::SaveXmm128 {
                register, offset, ..
            } => {
                let slot = base.wrapping_add(offset.into());
                self.load::<16>(Register::Vector(register), slot)?;
            }
            Operation::PushCanonicalFrame(frame_type @ (0 | 1)) => {
                self.pop_machine_frame(frame_type == 1)?;
            }
            Operation::PushCanonicalFrame(frame_type) => {
                return Err(Error::UnsupportedFrame { frame_type });
            }
        }
        Ok(())
    }

    fn below_register(&self, register: u8, distance: u8) -> u64 {
        let value = self.context.get(Register::General(register));
        (value.unwrap_or_default() as u64).wrapping_sub(distance.into())
    }
}

/// The frame register and its offset, if it points into the frame at `progress` through `codes`.
///
/// No header names it, so it is that of the latest `SET_FPREG` that has run, in this record's
/// prolog or in a parent's. In an epilog it is good until it is itself restored.
fn frame_register(
    mut chain: Chain<'_>,
    codes: Codes<'_>,
    progress: Progress,
) -> Result<Option<(u8, u8)>, Error> {
    let mut in_prolog = match progress {
        Progress::Prolog { .. } => progress,
        Progress::Body | Progress::Epilog { .. } => Progress::Body,
    };
    let (register, offset) = 'chain: loop {
        for code in chain.record().codes() {
            let code = code?.code;
            if let Operation::SetFpreg { register, offset } = code.operation
                && in_prolog.includes(code)
            {
                break 'chain (register, offset);
            }
        }
        if !chain.advance()? {
            return Ok(None);
        }
        in_prolog = Progress::Body;
    };
    let restores_it = |code: Decoded<Code>| {
        let mut registers = code.code.operation.integer_registers();
        !progress.includes(code.code) && registers.any(|restored| restored == register)
    };
    let is_restored =
        matches!(progress, Progress::Epilog { .. }) && codes.flatten().any(restores_it);
    Ok((!is_restored).then_some((register, offset)))
}
