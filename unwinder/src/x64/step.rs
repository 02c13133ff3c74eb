use super::epilog::{CutOff, Scanner, is_tail_call, may_start_epilog};
use super::{Chain, Code, Context, EpilogInstruction, Operation, Record};
use crate::machine::Machine;
use crate::{Action, Decoded, Error, Function, Handler, Memory, Observer, PcKind};
use crate::{Region, Register, Registers, Step, Tables, X64};

/// What looking for an epilog at the pc came to.
#[derive(PartialEq)]
enum Epilog {
    Finished,
    Absent,
    AssumedAbsent,
}

impl<M: Memory + ?Sized, O: Observer<X64>> Machine<'_, X64, M, O> {
    #[inline]
    pub(super) fn unwind(&mut self, tables: &impl Tables) -> Result<Step, Error> {
        self.context.pc_kind = PcKind::ReturnAddress;
        let Some(function) = tables.find(self.context.rip)? else {
            let establisher_frame = self.context.sp();
            self.pop(Register::Pc)?;
            return Ok(Step::leaf(establisher_frame, self.restored));
        };
        let rva = function.rva_of(self.context.rip);
        let offset = rva.wrapping_sub(function.entry.begin);
        let chain = Chain::new(function.image, function.entry)?;
        let record = chain.record();
        let establisher_frame = self.frame_base(&record, offset);
        let code = function.image.bytes_at(rva);
        let epilog = match record.version() {
            1 if may_start_epilog(code) => {
                self.finish_scanned_epilog(tables, &function, &chain, code)?
            }
            1 => Epilog::Absent,
            _ => self.finish_listed_epilog(chain, rva)?,
        };
        let (region, handler) = if epilog == Epilog::Finished {
            (Region::Epilog, None)
        } else {
            let in_prolog = offset < record.prolog_size().into();
            let handler = self.undo_prologs(chain, rva, establisher_frame)?;
            (
                if in_prolog {
                    Region::Prolog
                } else {
                    Region::Body
                },
                handler,
            )
        };
        Ok(Step {
            region,
            image_base: function.image_base,
            entry: Some(function.entry),
            handler,
            establisher_frame,
            restored: self.restored,
            assumed_body: epilog == Epilog::AssumedAbsent,
        })
    }

    /// The address that save codes count from, fixed for the whole step.
    #[inline]
    fn frame_base(&self, record: &Record<'_>, offset: u32) -> u64 {
        let is_set = || {
            offset >= record.prolog_size().into()
                || record.is_chained()
                || sets_frame_register_by(record, offset)
        };
        self.framed_sp(record)
            .filter(|_| is_set())
            .unwrap_or(self.context.sp())
    }

    /// The stack pointer at the moment when the record's frame register was set.
    #[inline]
    fn framed_sp(&self, record: &Record<'_>) -> Option<u64> {
        let value = self.context.gpr[usize::from(record.frame_register()?)];
        Some(value.wrapping_sub(record.frame_offset().into()))
    }

    /// Undoes the codes of the whole chain, returns, and gives the handler.
    #[inline]
    fn undo_prologs(
        &mut self,
        mut chain: Chain<'_>,
        rva: u32,
        base: u64,
    ) -> Result<Option<Handler>, Error> {
        loop {
            // A fragment below its parent wraps to a large offset, so that every code applies.
            let offset = rva.wrapping_sub(chain.entry().begin);
            let record = chain.record();
            let mut codes = record.codes();
            while let Some(code) = codes.next_in_prolog() {
                let code = code?;
                if self.report(code, u32::from(code.code.offset) <= offset) {
                    self.undo(&record, code, base)?;
                }
            }
            if !chain.advance()? {
                // Only a machine frame makes the pc an interrupted one, and it has set the pc.
                if self.context.pc_kind == PcKind::ReturnAddress {
                    self.pop(Register::Pc)?;
                }
                let in_prolog = offset < record.prolog_size().into();
                return if in_prolog {
                    Ok(None)
                } else {
                    record.handler()
                };
            }
        }
    }

    #[inline(always)]
    fn undo(&mut self, record: &Record<'_>, code: Decoded<Code>, base: u64) -> Result<(), Error> {
        match code.code.operation {
            Operation::PushNonvol(register) => self.pop(Register::General(register))?,
            Operation::AllocLarge { size, .. } | Operation::AllocSmall(size) => {
                self.release(size.into());
            }
            Operation::SetFpreg => {
                let Some(sp) = self.framed_sp(record) else {
                    let opcode = *record.code_bytes().get(code.index + 1).unwrap_or(&0);
                    return Err(Error::InvalidCode {
                        index: code.index,
                        opcode,
                    });
                };
                self.context.gpr[Context::RSP] = sp;
            }
            Operation::SaveNonvol {
                register, offset, ..
            } => {
                self.load::<8>(
                    Register::General(register),
                    base.wrapping_add(offset.into()),
                )?;
            }
            Operation::SaveXmm128 {
                register, offset, ..
            } => {
                self.load::<16>(Register::Vector(register), base.wrapping_add(offset.into()))?;
            }
            Operation::PushMachframe { error_code } => self.pop_machine_frame(error_code)?,
            Operation::EpilogSize { .. }
            | Operation::EpilogStart { .. }
            | Operation::Obsolete(_) => {}
        }
        Ok(())
    }

    /// Version 1: if the code at the pc is an epilog, simulates the rest of it.
    #[inline]
    fn finish_scanned_epilog(
        &mut self,
        tables: &impl Tables,
        function: &Function<'_>,
        chain: &Chain<'_>,
        code: &[u8],
    ) -> Result<Epilog, Error> {
        let rva = function.rva_of(self.context.rip);
        let scanner = Scanner::new(code, chain.record().frame_register());
        let is_epilog = match scanner.clone().ending() {
            Ok(Some((position, EpilogInstruction::Jump(distance)))) => {
                let target = self
                    .context
                    .rip
                    .wrapping_add_signed(position as i64 + distance);
                is_tail_call(tables, function, chain, target)?
            }
            Ok(ending) => ending.is_some(),
            Err(CutOff) if self.options.assume_body_without_code => {
                return Ok(Epilog::AssumedAbsent);
            }
            Err(CutOff) => return Err(Error::MissingCode { rva }),
        };
        if !is_epilog {
            return Ok(Epilog::Absent);
        }
        self.simulate(scanner, rva)?;
        Ok(Epilog::Finished)
    }

    #[inline]
    fn simulate(&mut self, mut scanner: Scanner<'_>, rva: u32) -> Result<(), Error> {
        loop {
            let at = rva.wrapping_add(scanner.position as u32);
            let instruction = scanner.instruction().ok().flatten();
            let instruction = instruction.ok_or(Error::MissingCode { rva })?;
            self.observer.instruction(at, instruction);
            match instruction {
                EpilogInstruction::AddRsp(size) => self.release(size.into()),
                EpilogInstruction::LeaRsp {
                    register,
                    displacement,
                } => {
                    self.context.gpr[Context::RSP] = self.context.gpr[usize::from(register) % 16];
                    self.release(displacement.into());
                }
                EpilogInstruction::Pop(register) => self.pop(Register::General(register))?,
                EpilogInstruction::Return
                | EpilogInstruction::Jump(_)
                | EpilogInstruction::IndirectJump => return self.pop(Register::Pc),
            }
        }
    }

    /// Version 2: if the record lists an epilog at the pc, undoes the pushes that it has yet to pop.
    fn finish_listed_epilog(&mut self, mut chain: Chain<'_>, rva: u32) -> Result<Epilog, Error> {
        let mut epilogs = chain.record().epilogs(chain.entry().end);
        let Some(epilog) = epilogs.find(|epilog| epilog.contains(&rva)) else {
            return Ok(Epilog::Absent);
        };
        let done = rva - epilog.start;
        let mut codes = chain.record().codes();
        let mut next = loop {
            let code = codes.next_in_prolog().transpose()?;
            match code.map(|code| code.code.operation) {
                Some(Operation::PushNonvol(_) | Operation::PushMachframe { .. }) => break code,
                Some(_) => {}
                None if chain.advance()? => codes = chain.record().codes(),
                None => break None,
            }
        };
        let mut position = 0;
        while let Some(code) = next
            && let Operation::PushNonvol(register) = code.code.operation
        {
            if self.report(code, position >= done) {
                self.pop(Register::General(register))?;
            }
            position += if register < 8 { 1 } else { 2 };
            next = codes.next().transpose()?;
        }
        // An initial `pushfq`, which a one-byte pop undoes.
        if let Some(code) = next.filter(|code| code.code.operation == Operation::AllocSmall(8)) {
            if self.report(code, position >= done) {
                self.release(8);
            }
            next = codes.next().transpose()?;
        }
        match next {
            Some(code) if matches!(code.code.operation, Operation::PushMachframe { .. }) => {
                self.report(code, true);
                // `iretq` needs any error code to be gone.
                self.pop_machine_frame(false)?;
            }
            _ => self.pop(Register::Pc)?,
        }
        Ok(Epilog::Finished)
    }

    /// Tells the observer whether `code` `runs`, and passes that on.
    #[inline(always)]
    fn report(&mut self, code: Decoded<Code>, runs: bool) -> bool {
        self.observer
            .code(code, if runs { Action::Ran } else { Action::Skipped });
        runs
    }

    #[inline(always)]
    pub(super) fn release(&mut self, size: i64) {
        self.context.gpr[Context::RSP] = self.context.sp().wrapping_add_signed(size);
    }

    #[inline(always)]
    pub(super) fn pop(&mut self, register: Register) -> Result<(), Error> {
        self.load::<8>(register, self.context.sp())?;
        self.release(8);
        Ok(())
    }

    #[inline]
    pub(super) fn pop_machine_frame(&mut self, error_code: bool) -> Result<(), Error> {
        let frame = self
            .context
            .sp()
            .wrapping_add(if error_code { 8 } else { 0 });
        self.context.pc_kind = PcKind::Interrupted;
        self.load::<8>(Register::Pc, frame)?;
        self.load::<8>(Register::Sp, frame.wrapping_add(24))
    }
}

fn sets_frame_register_by(record: &Record<'_>, offset: u32) -> bool {
    let mut codes = record.codes();
    core::iter::from_fn(|| codes.next_in_prolog()?.ok())
        .find(|code| code.code.operation == Operation::SetFpreg)
        .is_some_and(|code| u32::from(code.code.offset) <= offset)
}
