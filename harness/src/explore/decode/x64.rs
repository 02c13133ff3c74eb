//! x64, through iced, which knows what every VEX and EVEX instruction writes.

use iced_x86::{
    Code, ConditionCode, DecoderOptions, EncodingKind, FlowControl, InstructionInfo,
    InstructionInfoFactory, Mnemonic as M, OpAccess, OpKind,
};
use winunwind_model::{Register, RegisterSet};

use super::{Access, Condition, Execution, Flow, Instruction, Operation, Place, Store, Sum};

type Raw = iced_x86::Instruction;

pub(super) struct Decoder(Option<InstructionInfoFactory>);

impl Decoder {
    pub fn new() -> Self {
        Self(Some(InstructionInfoFactory::new()))
    }

    pub fn leave_out_accesses(&mut self) {
        self.0 = None;
    }

    pub fn decode(&mut self, bytes: &[u8], place: Place) -> Option<Instruction> {
        let mut decoder =
            iced_x86::Decoder::try_with_ip(64, bytes, place.address(), DecoderOptions::NONE)
                .ok()?;
        let raw = decoder.decode();
        if raw.is_invalid() {
            return None;
        }
        let mut instruction = Instruction {
            flow: flow(&raw, place),
            operation: operation(&raw).unwrap_or_default(),
            execution: execution(&raw),
            is_padding: is_padding(&raw),
            ..Instruction::new(raw.len())
        };
        if let Some(factory) = self.0.as_mut().filter(|_| !instruction.is_padding) {
            note_accesses(&mut instruction, &raw, factory.info(&raw));
        }
        Some(instruction)
    }
}

fn register(raw: iced_x86::Register) -> Option<Register> {
    let number = raw.full_register().number() as u8;
    match number {
        4 if raw.is_gpr() => Some(Register::Sp),
        0..16 if raw.is_gpr() => Some(Register::Int(number)),
        0..16 if raw.is_vector_register() => Some(Register::Quad(number)),
        _ => None,
    }
}

fn register_operand(raw: &Raw, operand: u32) -> Option<Register> {
    (operand < raw.op_count() && raw.op_kind(operand) == OpKind::Register)
        .then(|| register(raw.op_register(operand)))?
}

fn is_read(access: OpAccess) -> bool {
    use OpAccess::{CondRead, Read, ReadCondWrite, ReadWrite};
    matches!(access, Read | CondRead | ReadWrite | ReadCondWrite)
}

fn is_written(access: OpAccess) -> bool {
    use OpAccess::{CondWrite, ReadCondWrite, ReadWrite, Write};
    matches!(access, Write | CondWrite | ReadWrite | ReadCondWrite)
}

fn note_accesses(instruction: &mut Instruction, raw: &Raw, info: &InstructionInfo) {
    for used in info.used_registers() {
        let set = register(used.register()).map_or(RegisterSet::EMPTY, RegisterSet::of);
        if is_read(used.access()) && raw.mnemonic() != M::Vzeroupper {
            instruction.reads |= set;
        }
        if is_written(used.access()) && !writes_only_upper_lanes(raw) {
            instruction.writes |= set;
        }
    }
    if raw.rflags_read() != 0 {
        instruction.reads |= Register::Flags;
    }
    if raw.rflags_modified() != 0 {
        instruction.writes |= Register::Flags;
    }
    let is_call = matches!(instruction.flow, Flow::Call(_) | Flow::IndirectCall);
    for used in info.used_memory() {
        instruction.loads |= is_read(used.access());
        if is_written(used.access()) && !is_call {
            let sources = (0..raw.op_count()).filter_map(|operand| register_operand(raw, operand));
            instruction.store = Some(Store {
                address: Sum {
                    base: register(used.base()),
                    index: register(used.index()),
                    shift: used.scale().trailing_zeros() as u8,
                    constant: used.displacement(),
                },
                sources: sources.collect(),
            });
        }
    }
    let step = raw.stack_pointer_increment();
    if is_call || instruction.flow == Flow::Return {
        instruction.step_sp(0);
    } else if step < 0 || step > 0 && register_operand(raw, 0) != Some(Register::Sp) {
        instruction.step_sp(step.into());
    }
}

fn writes_only_upper_lanes(raw: &Raw) -> bool {
    match raw.mnemonic() {
        M::Vzeroupper => true,
        M::Vinsertf128 | M::Vinserti128 => {
            raw.op0_register() == raw.op1_register() && raw.immediate8() & 1 == 1
        }
        _ => false,
    }
}

fn condition(raw: &Raw) -> Option<Condition> {
    use ConditionCode as C;
    const ARM_ORDER: [C; 14] = [
        C::e,
        C::ne,
        C::ae,
        C::b,
        C::s,
        C::ns,
        C::o,
        C::no,
        C::a,
        C::be,
        C::ge,
        C::l,
        C::g,
        C::le,
    ];
    match raw.condition_code() {
        C::p => Some(Condition(16)),
        C::np => Some(Condition(17)),
        code => Some(Condition(ARM_ORDER.iter().position(|&c| c == code)? as u8)),
    }
}

fn flow(raw: &Raw, place: Place) -> Flow {
    const FAST_FAIL: u8 = 0x29;
    let target = place.rva_of(raw.near_branch_target());
    match raw.flow_control() {
        FlowControl::Next if raw.op_count() == 2 => condition(raw).map_or(Flow::Next, Flow::Select),
        FlowControl::Next if raw.mnemonic() == M::Hlt => Flow::Breakpoint,
        FlowControl::UnconditionalBranch => Flow::Jump(target),
        FlowControl::ConditionalBranch => Flow::Branch(target, condition(raw)),
        FlowControl::XbeginXabortXend if raw.mnemonic() == M::Xbegin => Flow::Branch(target, None),
        FlowControl::IndirectBranch => Flow::IndirectJump,
        FlowControl::Call if raw.is_call_near() => Flow::Call(target),
        FlowControl::IndirectCall => Flow::IndirectCall,
        FlowControl::Return => Flow::Return,
        FlowControl::Interrupt if raw.op_count() == 1 && raw.immediate8() == FAST_FAIL => {
            Flow::Trap
        }
        FlowControl::Interrupt => Flow::Breakpoint,
        FlowControl::Exception => Flow::Trap,
        _ => Flow::Next,
    }
}

fn address(raw: &Raw) -> Option<Sum> {
    use iced_x86::Register::{FS, GS};
    (!matches!(raw.segment_prefix(), FS | GS)).then(|| Sum {
        base: register(raw.memory_base()),
        index: register(raw.memory_index()),
        shift: raw.memory_index_scale().trailing_zeros() as u8,
        constant: raw.memory_displacement64(),
    })
}

/// `to` gets the value of an operand. Extending a register counts as copying it.
fn assignment(raw: &Raw, to: Register, operand: u32) -> Option<Operation> {
    Some(match raw.op_kind(operand) {
        OpKind::Register => Operation::Set(to, Sum::offset(register_operand(raw, operand)?, 0)),
        OpKind::Memory => Operation::Load(
            to,
            Access {
                address: address(raw)?,
                size: raw.memory_size().size().min(u8::MAX.into()) as u8,
                signed: matches!(raw.mnemonic(), M::Movsx | M::Movsxd),
            },
        ),
        _ => Operation::Set(to, Sum::constant(raw.try_immediate(operand).ok()?)),
    })
}

fn operation(raw: &Raw) -> Option<Operation> {
    const RAX: Register = Register::Int(0);
    match raw.mnemonic() {
        M::Jmp | M::Call => return assignment(raw, Register::Pc, 0),
        M::Cdqe => return Some(Operation::Set(RAX, Sum::offset(RAX, 0))),
        _ if raw.op_count() < 2 => return None,
        _ => {}
    }
    let to = register_operand(raw, 0)?;
    let sum = match (raw.mnemonic(), raw.try_immediate(1).ok()) {
        (M::Mov | M::Movzx | M::Movsx | M::Movsxd, _) => return assignment(raw, to, 1),
        (M::Cmp, limit) => return Some(Operation::Compare(to, Sum::constant(limit?))),
        (M::Lea, _) => address(raw)?,
        (M::Add, Some(value)) => Sum::offset(to, value as i64),
        (M::Sub, Some(value)) => Sum::offset(to, value.wrapping_neg() as i64),
        (M::Add, None) => Sum::indexed(to, register_operand(raw, 1)?, 0),
        (M::Shl, Some(shift @ 1..4)) => Sum {
            index: Some(to),
            shift: shift as u8,
            ..Sum::default()
        },
        _ if is_vector_move(raw) || loads_vector_literal(raw, to) => {
            return assignment(raw, to, 1);
        }
        _ => return None,
    };
    Some(Operation::Set(to, sum))
}

fn loads_vector_literal(raw: &Raw, to: Register) -> bool {
    let is_literal = raw.op1_kind() == OpKind::Memory && raw.is_ip_rel_memory_operand();
    is_literal && matches!(to, Register::Quad(_))
}

fn is_vector_move(raw: &Raw) -> bool {
    let moves_all = matches!(
        raw.mnemonic(),
        M::Vmovaps
            | M::Vmovups
            | M::Vmovapd
            | M::Vmovupd
            | M::Vmovdqa
            | M::Vmovdqu
            | M::Vmovdqa32
            | M::Vmovdqa64
            | M::Vmovdqu8
            | M::Vmovdqu16
            | M::Vmovdqu32
            | M::Vmovdqu64
    );
    moves_all && !raw.has_op_mask()
}

fn execution(raw: &Raw) -> Execution {
    // These fault or spin on junk, differ from run to run, or change the processor's mode.
    let is_unruly = matches!(
        raw.mnemonic(),
        M::Div
            | M::Idiv
            | M::Cpuid
            | M::Rdtsc
            | M::Rdtscp
            | M::Rdrand
            | M::Rdseed
            | M::Xgetbv
            | M::Adcx
            | M::Adox
            | M::Pause
            | M::Wait
            | M::Popfq
            | M::Ldmxcsr
            | M::Fldcw
            | M::Fldenv
            | M::Wrfsbase
            | M::Wrgsbase
    );
    let repeats = raw.is_string_instruction() && (raw.has_rep_prefix() || raw.has_repne_prefix());
    if is_vector_move(raw) {
        Execution::MoveVector
    } else if is_unruly
        || repeats
        || raw.encoding() != EncodingKind::Legacy
        || raw.is_privileged()
        || raw.flow_control() != FlowControl::Next
        || raw.op0_register().is_segment_register()
    {
        Execution::Junk
    } else if !raw.is_ip_rel_memory_operand() {
        Execution::Emulate
    } else if raw.code() == Code::Lea_r64_m && address(raw).is_some() {
        Execution::TakeAddress
    } else {
        Execution::EmulateInPlace
    }
}

fn is_padding(raw: &Raw) -> bool {
    matches!(raw.mnemonic(), M::Nop | M::Int3 | M::Ud2)
}
