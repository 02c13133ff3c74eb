//! Every other x64 instruction, through iced: it destroys what iced says that it may write.

use iced_x86::{
    CodeSize, DecoderOptions, FlowControl, InstructionInfoFactory, Mnemonic as M, OpAccess, OpKind,
    Register, RflagsBits, UsedMemory,
};

use super::{RAX, integer, stack::move_sp, vector};
use crate::decode::{
    Flow, Operator, Sum, Test, Unit, Units, Usage,
    emitter::{Emitter, T1, VECTORS},
};

// The interrupts that mean something to Windows.
const FAST_FAIL: u8 = 0x29;
const SYSTEM_CALL: u8 = 0x2E;

/// An instruction as iced decoded it, with RVAs for addresses.
pub(super) struct Raw {
    pub iced: iced_x86::Instruction,
}

fn is_read(access: OpAccess) -> bool {
    use OpAccess::{CondRead, Read, ReadCondWrite, ReadWrite};
    matches!(access, Read | CondRead | ReadWrite | ReadCondWrite)
}

fn is_written(access: OpAccess) -> bool {
    use OpAccess::{CondWrite, ReadCondWrite, ReadWrite, Write};
    matches!(access, Write | CondWrite | ReadWrite | ReadCondWrite)
}

impl Raw {
    #[inline]
    pub fn decode(bytes: &[u8], rva: i64) -> Option<Self> {
        let mut decoder =
            iced_x86::Decoder::try_with_ip(64, bytes, rva as u64, DecoderOptions::NONE).ok()?;
        let iced = decoder.decode();
        (!iced.is_invalid()).then_some(Self { iced })
    }

    /// Without `accesses`, the only operation is a load from the memory that the instruction names.
    pub fn emit(&self, accesses: Option<&mut InstructionInfoFactory>, out: &mut Emitter) {
        (out.flow, out.usage) = (self.flow(), self.usage());
        match accesses {
            Some(factory) => {
                let exact = vector::emit(self, out).or_else(|| self.emit_system(out));
                if exact.is_none() {
                    self.emit_accesses(factory, out);
                }
            }
            None if self.iced.op_kinds().any(|kind| kind == OpKind::Memory) => {
                let address = self.address(out);
                out.touch(address, self.iced.memory_size().size());
            }
            None => {}
        }
    }

    /// Emits APX's form of the instruction, which only reads its operands, and writes `to`.
    pub fn emit_as_sources(&self, to: Unit, out: &mut Emitter) {
        self.emit(None, out);
        for operand in 0..self.iced.op_count() {
            out.read(Self::units(self.iced.op_register(operand)));
        }
        out.clobber(Units::of(to) | Unit::FLAGS);
    }

    /// The unit of an integer register, or one of which nothing is known.
    pub fn scalar(register: Register) -> Unit {
        match register {
            Register::None => Unit::ZERO,
            _ if register.is_gpr() => integer(register.full_register().number() as u8),
            _ => Unit::UNKNOWN,
        }
    }

    fn units(register: Register) -> Units {
        match register {
            _ if register.is_gpr() => Self::scalar(register).into(),
            _ if register.is_vector_register() => Units::vector(register.number() as u8),
            _ => Units::EMPTY,
        }
    }

    /// The address of the explicit operand in memory.
    pub fn address(&self, out: &mut Emitter) -> Sum {
        let iced = &self.iced;
        let (base, index) = (iced.memory_base(), iced.memory_index());
        let sum = Sum {
            base: if base == Register::RIP {
                Unit::IMAGE
            } else {
                Self::scalar(base)
            },
            // `xlat` indexes by al.
            index: if index.is_gpr8() {
                Unit::UNKNOWN
            } else {
                Self::scalar(index)
            },
            shift: iced.memory_index_scale().trailing_zeros() as u8,
            offset: iced.memory_displacement64() as i64,
        };
        linear(
            sum,
            base.is_gpr32() || index.is_gpr32(),
            iced.memory_segment(),
            out,
        )
    }

    fn used_address(&self, used: &UsedMemory, out: &mut Emitter) -> Sum {
        let iced = &self.iced;
        let is_explicit = used.base() == iced.memory_base() && used.index() == iced.memory_index();
        if is_explicit && used.index() != Register::None
            || iced.is_ip_rel_memory_operand() && used.base() == Register::None
        {
            return self.address(out);
        }
        let sum = Sum::offset(Self::scalar(used.base()), used.displacement() as i64);
        linear(
            sum,
            used.address_size() == CodeSize::Code32,
            used.segment(),
            out,
        )
    }

    fn emit_accesses(&self, factory: &mut InstructionInfoFactory, out: &mut Emitter) {
        let iced = &self.iced;
        let info = factory.info(iced);
        for used in info.used_memory() {
            let mut address = self.used_address(used, out);
            let size = used.memory_size().size();
            // A bit's number in a register may reach any distance from the operand.
            if matches!(iced.mnemonic(), M::Bt | M::Bts | M::Btr | M::Btc)
                && iced.op1_kind() == OpKind::Register
            {
                address.index = Unit::UNKNOWN;
            }
            if is_read(used.access()) {
                out.touch(address, size);
            }
            match size {
                _ if !is_written(used.access()) => {}
                0 => out.overwrite(address, Unit::UNKNOWN),
                _ => out.overwrite(address, size as i64),
            }
        }
        let mut written = Units::EMPTY;
        for used in info.used_registers() {
            let units = Self::units(used.register());
            if is_read(used.access()) {
                out.read(units);
            }
            if is_written(used.access()) {
                written |= units;
            }
        }
        if vector::keeps_high_half(iced) {
            written -= Unit::high(iced.op0_register().number() as u8);
        }
        const CONDITIONS: u32 =
            RflagsBits::OF | RflagsBits::SF | RflagsBits::ZF | RflagsBits::CF | RflagsBits::PF;
        for (bits, unit) in [(CONDITIONS, Unit::FLAGS), (RflagsBits::DF, Unit::DIRECTION)] {
            if iced.rflags_read() & bits != 0 {
                out.read(unit);
            }
            if iced.rflags_modified() & bits != 0 {
                written |= unit;
            }
        }
        if matches!(
            out.flow,
            Flow::IndirectCall | Flow::IndirectJump | Flow::ReturnFromInterrupt
        ) {
            written |= Unit::TARGET;
        } else if matches!(iced.mnemonic(), M::Push | M::Pop)
            && iced.op0_register().is_segment_register()
        {
            written -= Unit::SP;
            move_sp(iced.stack_pointer_increment().into(), out);
        }
        out.clobber(written);
    }

    /// The instructions that access more than iced says, or whose exact effect is of use.
    fn emit_system(&self, out: &mut Emitter) -> Option<()> {
        // Where the area of `fxsave` and `xsave` keeps MXCSR and xmm0, and how long it is.
        const MXCSR: i64 = 24;
        const XMM0: i64 = 160;
        const FXSAVE_SIZE: i64 = 512;
        const LEAST_XSAVE_SIZE: i64 = 576;
        let slots = (0..16).map(|number| (number, XMM0 + 16 * i64::from(number)));
        match self.iced.mnemonic() {
            M::Stmxcsr | M::Vstmxcsr => {
                let address = self.address(out);
                out.store(Unit::FP_CONTROL, address, 4);
            }
            M::Ldmxcsr | M::Vldmxcsr => {
                let address = self.address(out);
                out.load(Unit::FP_CONTROL, address, 4);
            }
            M::Fxsave | M::Fxsave64 => {
                let area = self.address(out);
                out.overwrite(area, FXSAVE_SIZE);
                out.store(Unit::FP_CONTROL, area.plus(MXCSR), 4);
                slots.for_each(|(number, offset)| out.store_vector(number, area.plus(offset)));
            }
            M::Fxrstor | M::Fxrstor64 => {
                let area = self.address(out);
                out.load(Unit::FP_CONTROL, area.plus(MXCSR), 4);
                slots.for_each(|(number, offset)| out.load_vector(number, area.plus(offset)));
            }
            M::Xsave
            | M::Xsave64
            | M::Xsavec
            | M::Xsavec64
            | M::Xsaveopt
            | M::Xsaveopt64
            | M::Xsaves
            | M::Xsaves64 => {
                let area = self.address(out);
                out.read(Units::of(RAX) | super::RDX);
                out.overwrite(area, LEAST_XSAVE_SIZE);
                out.overwrite(area.plus(LEAST_XSAVE_SIZE), Unit::UNKNOWN);
            }
            M::Xrstor | M::Xrstor64 | M::Xrstors | M::Xrstors64 => {
                let area = self.address(out);
                out.read(Units::of(RAX) | super::RDX);
                out.touch(area, LEAST_XSAVE_SIZE as usize);
                out.clobber(
                    (16..32).map(Unit::int).collect::<Units>() | VECTORS | Unit::FP_CONTROL,
                );
            }
            M::Clzero => {
                out.compute(T1, Operator::And, RAX, -64, 64);
                out.overwrite(Sum::of(T1), 64);
            }
            M::Syscall => system_call(out),
            M::Int if self.iced.immediate8() == SYSTEM_CALL => {
                system_call(out);
            }
            M::Iretq => {
                out.load(Unit::TARGET, Sum::of(Unit::SP), 8);
                out.load(Unit::SP, Sum::offset(Unit::SP, 24), 8);
                out.clobber(Units::of(Unit::FLAGS) | Unit::DIRECTION);
            }
            // A handler that resumes gives everything back.
            M::Int | M::Int1 | M::Int3 => {}
            _ => return None,
        }
        Some(())
    }

    fn flow(&self) -> Flow {
        let iced = &self.iced;
        let target = u32::try_from(iced.near_branch_target()).unwrap_or(u32::MAX);
        match (iced.flow_control(), iced.mnemonic()) {
            (_, M::Int) if iced.immediate8() == FAST_FAIL => Flow::Trap,
            (_, M::Int) if iced.immediate8() == SYSTEM_CALL => Flow::Next,
            (FlowControl::Interrupt, _) | (_, M::Hlt) => Flow::Breakpoint,
            (FlowControl::ConditionalBranch, _) | (_, M::Xbegin) => {
                Flow::Branch(target, Test::Other)
            }
            // The near forms of these never come here. The far ones change mode, as `iretq` does.
            (FlowControl::IndirectBranch, _) => Flow::IndirectJump,
            (FlowControl::IndirectCall, _) => Flow::IndirectCall,
            (FlowControl::Return, _) => Flow::ReturnFromInterrupt,
            (FlowControl::Exception, _) => Flow::Trap,
            _ => Flow::Next,
        }
    }

    fn usage(&self) -> Usage {
        let iced = &self.iced;
        let names_segment =
            iced.op0_register().is_segment_register() || iced.op1_register().is_segment_register();
        match iced.mnemonic() {
            M::Nop => Usage::Padding,
            M::Hlt => Usage::Ordinary,
            M::Int if matches!(iced.immediate8(), 3 | FAST_FAIL..=SYSTEM_CALL) => Usage::Ordinary,
            M::Int | M::Int1 | M::Retf | M::Iret | M::Iretd | M::Xlatb | M::Call | M::Jmp => {
                Usage::Unlikely
            }
            M::Loope | M::Loopne | M::Reservednop => Usage::Unlikely,
            _ if iced.is_privileged() || names_segment => Usage::Unlikely,
            _ => Usage::Ordinary,
        }
    }
}

/// Applies the size of an address, and its segment.
fn linear(mut sum: Sum, has_32_bits: bool, segment: Register, out: &mut Emitter) -> Sum {
    if has_32_bits {
        out.set(T1, sum, 32);
        sum = Sum::of(T1);
    }
    if matches!(segment, Register::FS | Register::GS) {
        out.read(sum.base);
        sum.base = Unit::UNKNOWN;
    }
    sum
}

/// The kernel may change any volatile register.
fn system_call(out: &mut Emitter) {
    let integers: Units = [0, 1, 2, 8, 9, 10, 11].into_iter().map(Unit::int).collect();
    out.read(RAX);
    out.clobber(
        (0..6)
            .map(Units::vector)
            .fold(integers | Unit::FLAGS, |all, one| all | one),
    );
}
