//! Thumb-2, through Capstone. Each instruction is read as if it stood outside any IT block.

use capstone::arch::{
    ArchDetail, DetailsArchInsn,
    arm::{ArmCC, ArmInsnDetail, ArmOperand, ArmOperandType, ArmShift},
};
use winunwind_model::{Arch, Register, RegisterSet};

use super::{
    Access, Condition, Disassembler, Execution, Flow, Instruction, ItBlock, Operation, Place,
    Store, Sum,
};

const LR: Register = Register::Int(14);

pub(super) struct Decoder(Option<Disassembler>);

impl Decoder {
    pub fn new() -> Self {
        Self(Disassembler::new(Arch::Arm))
    }

    pub fn decode(&self, bytes: &[u8], place: Place) -> Option<Instruction> {
        let halfword = bytes
            .first_chunk()
            .filter(|_| place.rva.is_multiple_of(2))?;
        let halfword = u16::from_le_bytes(*halfword);
        if let Some(instruction) = special(halfword) {
            return Some(instruction);
        }
        let disassembler = self.0.as_ref()?;
        let capstone = &disassembler.capstone;
        let decoded = capstone.disasm_count(bytes, place.address(), 1).ok()?;
        let raw = decoded.first()?;
        let detail = capstone.insn_detail(raw).ok()?;
        let ArchDetail::ArmDetail(arm) = detail.arch_detail() else {
            return None;
        };
        let thumb = Thumb {
            disassembler,
            name: capstone.insn_name(raw.id())?,
            operands: arm.operands().collect(),
            arm,
            place,
        };
        let reads = disassembler.set(detail.regs_read());
        let reads_pc = reads.contains(Register::Pc) || may_count_from_pc(halfword);
        let mut instruction = Instruction {
            reads,
            writes: disassembler.set(detail.regs_write()),
            operation: thumb.operation().unwrap_or_default(),
            execution: thumb.execution(reads_pc),
            is_padding: thumb.name == "nop",
            ..Instruction::new(raw.len())
        };
        thumb.note_transfer(&mut instruction);
        instruction.flow = thumb.flow(&instruction);
        instruction.writes -= Register::Pc;
        instruction.reads -= Register::Pc;
        Some(instruction)
    }
}

/// `it`, padding, and the `udf` numbers that mean something to Windows.
fn special(halfword: u16) -> Option<Instruction> {
    let flow = match halfword.to_be_bytes() {
        [0xBF, state] if state & 0xF != 0 => Flow::IfThen(ItBlock(state)),
        [0xDE, 0xFA | 0xFC..=0xFE] | [0xBE, _] => Flow::Breakpoint,
        [0xDE, _] => Flow::Trap,
        // `nop`, `mov r8, r8`, and zero fill, which reads as `movs r0, r0`.
        [0xBF | 0, 0] | [0x46, 0xC0] => Flow::Next,
        _ => return None,
    };
    Some(Instruction {
        flow,
        is_padding: flow == Flow::Next || halfword == 0xDEFE,
        ..Instruction::new(2)
    })
}

/// Literal loads and `adr`, by their first halfword. Capstone does not list pc for them all.
fn may_count_from_pc(halfword: u16) -> bool {
    match halfword {
        0x4800..0x5000 | 0xA000..0xA800 => true,
        0xE800.. => halfword & 0xF == 0xF,
        _ => false,
    }
}

struct Thumb<'a> {
    disassembler: &'a Disassembler,
    name: String,
    operands: Vec<ArmOperand>,
    arm: ArmInsnDetail<'a>,
    place: Place,
}

fn left_shift(operand: &ArmOperand) -> Option<u8> {
    match operand.shift {
        ArmShift::Invalid => Some(0),
        ArmShift::Lsl(shift) => Some(shift as u8),
        _ => None,
    }
}

impl Thumb<'_> {
    fn named(&self, id: capstone::RegId) -> Option<Register> {
        self.disassembler.set(&[id]).iter().next()
    }

    fn register(&self, operand: usize) -> Option<Register> {
        match self.operands.get(operand)?.op_type {
            ArmOperandType::Reg(id) => self.named(id),
            _ => None,
        }
    }

    /// The register operands from `first` on, up to any operand of another kind.
    fn registers(&self, first: usize) -> RegisterSet {
        let ids = self.operands.iter().skip(first);
        let ids = ids.map_while(|operand| match operand.op_type {
            ArmOperandType::Reg(id) => Some(id),
            _ => None,
        });
        self.disassembler.set(&ids.collect::<Vec<_>>())
    }

    /// The last operand, if it is a number.
    fn immediate(&self) -> Option<i64> {
        let last = self.operands.last()?;
        match last.op_type {
            ArmOperandType::Imm(value) if last.subtracted => Some(-i64::from(value).abs()),
            ArmOperandType::Imm(value) => Some(value.into()),
            _ => None,
        }
    }

    /// Puts the value of pc in place of that register. Literals count from a whole word.
    fn without_pc(&self, sum: Sum) -> Sum {
        let pc = self.place.address() + 4;
        match (sum.base, sum.index) {
            (Some(Register::Pc), index) => Sum {
                base: None,
                constant: (sum.constant).wrapping_add(if index.is_none() { pc & !3 } else { pc }),
                ..sum
            },
            (_, Some(Register::Pc)) => Sum {
                index: None,
                constant: pc,
                ..sum
            },
            _ => sum,
        }
    }

    fn address(&self) -> Option<Sum> {
        self.operands.iter().find_map(|operand| {
            let ArmOperandType::Mem(memory) = operand.op_type else {
                return None;
            };
            Some(self.without_pc(Sum {
                base: self.named(memory.base()),
                index: self.named(memory.index()),
                shift: left_shift(operand)?,
                constant: i64::from(memory.disp()) as u64,
            }))
        })
    }

    fn access(&self, size: u8) -> Option<Access> {
        Some(Access {
            address: self.address()?,
            size,
            signed: self.name.starts_with("ldrs"),
        })
    }

    fn operation(&self) -> Option<Operation> {
        let load = |size| Some(Operation::Load(self.register(0)?, self.access(size)?));
        let (to, value) = (self.register(0), self.immediate());
        let last = self.operands.len().checked_sub(1)?;
        let first_source = self.register(last.saturating_sub(1));
        let sum = match (self.name.as_str(), value) {
            ("tbb", _) => return self.access(1).map(Operation::TableBranch),
            ("tbh", _) => return self.access(2).map(Operation::TableBranch),
            ("ldrb" | "ldrsb", _) => return load(1),
            ("ldrh" | "ldrsh", _) => return load(2),
            ("ldr", _) => return load(4),
            ("ldrd", _) => return load(8),
            ("vldr", _) => return load(if self.is_single(0) { 4 } else { 8 }),
            ("bx" | "blx", None) => return Some(Operation::Set(Register::Pc, Sum::offset(to?, 0))),
            ("cmp", Some(limit)) => {
                return Some(Operation::Compare(to?, Sum::constant(limit as u64)));
            }
            ("movt", Some(half)) => return Some(Operation::SetHighHalf(to?, half as u16)),
            ("adr", Some(offset)) => Sum::offset(Register::Pc, offset),
            ("mov" | "movs" | "movw", Some(value)) => Sum::constant(value as u32 as u64),
            ("mov" | "movs" | "uxtb" | "uxth", None) => Sum::offset(self.register(1)?, 0),
            ("add" | "adds" | "addw", Some(value)) => Sum::offset(first_source?, value),
            ("sub" | "subs" | "subw", Some(value)) => Sum::offset(first_source?, -value),
            ("add" | "adds", None) => {
                let shift = left_shift(&self.operands[last])?;
                Sum::indexed(first_source?, self.register(last)?, shift)
            }
            _ => return None,
        };
        Some(Operation::Set(to?, self.without_pc(sum)))
    }

    fn is_single(&self, operand: usize) -> bool {
        let ArmOperandType::Reg(id) = self.operands[operand].op_type else {
            return false;
        };
        let name = self.disassembler.capstone.reg_name(id);
        name.is_some_and(|name| name.starts_with('s'))
    }

    fn starts_with_any(&self, prefixes: &[&str]) -> bool {
        prefixes.iter().any(|prefix| self.name.starts_with(prefix))
    }

    /// Capstone leaves the lists of the multiple transfers out of what they read and write.
    fn note_transfer(&self, instruction: &mut Instruction) {
        let loads = self.starts_with_any(&["ld", "vld", "pop", "vpop"]);
        if !loads && !self.starts_with_any(&["st", "vst", "push", "vpush"]) {
            return;
        }
        let on_stack = self.name.ends_with("push") || self.name.ends_with("pop");
        let (address, moved) = match (self.address(), self.register(0)) {
            (Some(address), _) => (address, self.registers(0)),
            (None, Some(base)) if !on_stack => (Sum::offset(base, 0), self.registers(1)),
            (None, _) => (Sum::offset(Register::Sp, 0), self.registers(0)),
        };
        instruction.loads = loads;
        if loads {
            instruction.writes |= moved;
        } else {
            instruction.reads |= moved;
            instruction.store = Some(Store {
                address,
                sources: moved,
            });
        }
        let Some(base) = address.base.filter(|_| on_stack || self.arm.writeback()) else {
            return;
        };
        instruction.writes |= base;
        if base == Register::Sp && !(loads && moved.contains(base)) {
            let size: usize = moved.iter().map(|register| register.size(Arch::Arm)).sum();
            instruction.step_sp(match (self.address(), self.immediate()) {
                (Some(_), Some(after)) => after,
                (Some(before), None) => before.constant as i64,
                (None, _) if loads => size as i64,
                (None, _) => -(size as i64),
            });
        }
    }

    fn flow(&self, instruction: &Instruction) -> Flow {
        let target = self
            .immediate()
            .map(|address| self.place.rva_of(u64::from(address as u32)));
        let condition = match self.arm.cc() {
            ArmCC::ARM_CC_AL | ArmCC::ARM_CC_INVALID => None,
            code => Some(Condition(code as u8 - 1)),
        };
        match (self.name.as_str(), target) {
            ("b", Some(target)) if condition.is_none() => Flow::Jump(target),
            ("b" | "cbz" | "cbnz", Some(target)) => Flow::Branch(target, condition),
            ("bl" | "blx", Some(target)) => Flow::Call(target),
            ("blx", None) => Flow::IndirectCall,
            ("udf", _) => Flow::Trap,
            ("bx", _) if self.register(0) == Some(LR) => Flow::Return,
            ("bx" | "tbb" | "tbh", _) => Flow::IndirectJump,
            _ if !instruction.writes.contains(Register::Pc) => Flow::Next,
            _ if instruction.sp_step > 0 || instruction.reads.contains(LR) => Flow::Return,
            _ => Flow::IndirectJump,
        }
    }

    /// What could wait, trap or change the emulator's mode is not run.
    fn execution(&self, reads_pc: bool) -> Execution {
        let system = [
            "svc", "wf", "sev", "yield", "mcr", "mrc", "mrrc", "msr", "vmsr", "cps", "setend",
        ];
        if self.starts_with_any(&system) {
            Execution::Junk
        } else if reads_pc {
            Execution::EmulateInPlace
        } else {
            Execution::Emulate
        }
    }
}
