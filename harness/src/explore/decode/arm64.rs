//! ARM64. The common classes of instruction are read straight from their bits, since Capstone
//! would take longer than emulating them; it gives the registers of the rest.

use std::cell::OnceCell;

use winunwind_model::{Arch, Register, RegisterSet};

use super::{
    Access, Condition, Disassembler, Execution, Flow, Instruction, Operation, Place, Store, Sum,
};

const LR: Register = Register::Int(30);

pub(super) struct Decoder(OnceCell<Option<Disassembler>>);

#[derive(Clone, Copy)]
struct Word(u32);

impl Word {
    fn field(self, low: u32, width: u32) -> u32 {
        self.0 >> low & ((1 << width) - 1)
    }

    fn signed(self, low: u32, width: u32) -> i64 {
        i64::from((self.0 << (32 - low - width)) as i32 >> (32 - width))
    }

    fn bit(self, bit: u32) -> bool {
        self.field(bit, 1) == 1
    }

    fn matches(self, mask: u32, value: u32) -> bool {
        self.0 & mask == value
    }

    /// The register of a field in which 31 is the zero register.
    fn int(self, low: u32) -> Option<Register> {
        let number = self.field(low, 5) as u8;
        (number != 31).then_some(Register::Int(number))
    }

    fn int_or_sp(self, low: u32) -> Register {
        self.int(low).unwrap_or(Register::Sp)
    }

    fn vector(self, low: u32) -> Register {
        Register::Quad(self.field(low, 5) as u8)
    }

    /// The register that a load or a store moves.
    fn transferred(self, low: u32) -> Option<Register> {
        if self.bit(26) {
            Some(self.vector(low))
        } else {
            self.int(low)
        }
    }

    /// The destination of arithmetic, which can be SP unless it sets the flags.
    fn destination(self, sets_flags: bool) -> Option<Register> {
        self.int(0).or((!sets_flags).then_some(Register::Sp))
    }
}

fn set<const N: usize>(registers: [Option<Register>; N]) -> RegisterSet {
    registers.into_iter().flatten().collect()
}

fn flags_if(condition: bool) -> Option<Register> {
    condition.then_some(Register::Flags)
}

fn computing(reads: RegisterSet, writes: RegisterSet) -> Instruction {
    Instruction {
        reads,
        writes,
        ..Instruction::new(4)
    }
}

fn assigning(to: Option<Register>, sum: Option<Sum>) -> Operation {
    to.zip(sum)
        .map_or(Operation::Other, |(to, sum)| Operation::Set(to, sum))
}

impl Decoder {
    pub fn new() -> Self {
        Self(OnceCell::new())
    }

    pub fn decode(&self, bytes: &[u8], place: Place) -> Option<Instruction> {
        let bytes = bytes
            .first_chunk()
            .filter(|_| place.rva.is_multiple_of(4))?;
        let word = Word(u32::from_le_bytes(*bytes));
        decode_common(word, place).or_else(|| self.ask_capstone(word))
    }

    fn ask_capstone(&self, word: Word) -> Option<Instruction> {
        let disassembler = self.0.get_or_init(|| Disassembler::new(Arch::Arm64));
        let disassembler = disassembler.as_ref()?;
        let capstone = &disassembler.capstone;
        let decoded = capstone.disasm_count(&word.0.to_le_bytes(), 0, 1).ok()?;
        let detail = capstone.insn_detail(decoded.first()?).ok()?;
        let mut instruction = computing(
            disassembler.set(detail.regs_read()),
            disassembler.set(detail.regs_write()),
        );
        instruction.loads = word.matches(0x0A00_0000, 0x0800_0000);
        Some(instruction)
    }
}

fn decode_common(word: Word, place: Place) -> Option<Instruction> {
    match word.field(25, 4) {
        0b0000 if word.field(16, 16) == 0 => Some(Instruction {
            flow: Flow::Trap,
            is_padding: word.0 == 0,
            ..Instruction::new(4)
        }),
        0b1000 | 0b1001 => with_immediate(word, place),
        0b1010 | 0b1011 => control(word, place),
        0b0101 | 0b1101 => with_registers(word),
        0b0100 | 0b0110 | 0b1100 | 0b1110 => load_or_store(word, place),
        0b0111 | 0b1111 => Some(floating_point(word)),
        _ => None,
    }
}

fn with_immediate(word: Word, place: Place) -> Option<Instruction> {
    let (to, from) = (word.int(0), word.int(5));
    let opcode = word.field(29, 2);
    let (reads, writes, operation) = match word.field(23, 3) {
        0 | 1 => {
            let offset = (word.signed(5, 19) << 2 | i64::from(opcode)) as u64;
            let address = if word.bit(31) {
                (place.address() & !0xFFF).wrapping_add(offset << 12)
            } else {
                place.address().wrapping_add(offset)
            };
            return Some(Instruction {
                operation: assigning(to, Some(Sum::constant(address))),
                execution: Execution::TakeAddress,
                ..computing(set([]), set([to]))
            });
        }
        2 => {
            let (from, to) = (word.int_or_sp(5), word.destination(word.bit(29)));
            let value = word.field(10, 12) << (12 * word.field(22, 1));
            let operation = match opcode {
                0b11 if to.is_none() => Operation::Compare(from, Sum::constant(value.into())),
                0b01 if to.is_none() => {
                    Operation::Compare(from, Sum::constant(value.wrapping_neg().into()))
                }
                0b10 | 0b11 => assigning(to, Some(Sum::offset(from, -i64::from(value)))),
                _ => assigning(to, Some(Sum::offset(from, value.into()))),
            };
            (from.into(), set([to, flags_if(word.bit(29))]), operation)
        }
        4 => {
            let writes = set([word.destination(opcode == 3), flags_if(opcode == 3)]);
            (set([from]), writes, Operation::Other)
        }
        5 => {
            let value = u64::from(word.field(5, 16)) << (16 * word.field(21, 2));
            let constant = (opcode == 2).then_some(Sum::constant(value));
            (
                set([to.filter(|_| opcode == 3)]),
                set([to]),
                assigning(to, constant),
            )
        }
        6 => {
            let extends = word.field(16, 6) == 0 && opcode != 1;
            let copy = from.filter(|_| extends).map(|from| Sum::offset(from, 0));
            let reads = set([from, to.filter(|_| opcode == 1)]);
            (reads, set([to]), assigning(to, copy))
        }
        7 => (set([from, word.int(16)]), set([to]), Operation::Other),
        _ => return None,
    };
    Some(Instruction {
        operation,
        ..computing(reads, writes)
    })
}

fn with_registers(word: Word) -> Option<Instruction> {
    let (to, first, second) = (word.int(0), word.int(5), word.int(16));
    let flags = Some(Register::Flags);
    let sets_flags = flags_if(word.bit(29));
    let mut instruction = computing(set([first, second]), set([to]));
    if word.matches(0x1F00_0000, 0x0A00_0000) {
        instruction.writes |= set([flags_if(word.field(29, 2) == 3)]);
        let is_move = word.matches(0x7FE0_FFE0, 0x2A00_03E0);
        let copy = second.filter(|_| is_move).map(|from| Sum::offset(from, 0));
        instruction.operation = assigning(to, copy);
    } else if word.matches(0x1F00_0000, 0x0B00_0000) {
        let (to, first, shift) = if word.bit(21) {
            let to = word.destination(word.bit(29));
            (to, Some(word.int_or_sp(5)), word.field(10, 3))
        } else {
            (to, first, word.field(10, 6))
        };
        instruction = computing(set([first, second]), set([to, sets_flags]));
        let operands = first.zip(second).filter(|_| word.field(22, 2) == 0);
        let sum = operands.map(|(base, index)| Sum::indexed(base, index, shift as u8));
        instruction.operation = match operands {
            Some((first, second)) if to.is_none() && word.bit(30) && shift == 0 => {
                Operation::Compare(first, Sum::offset(second, 0))
            }
            _ => match to.zip(sum) {
                Some((to, sum)) if word.bit(30) => Operation::Subtract(to, sum),
                _ => assigning(to, sum),
            },
        };
    } else if word.matches(0x1FE0_FC00, 0x1A00_0000) {
        instruction = computing(set([first, second, flags]), set([to, sets_flags]));
    } else if word.matches(0x3FE0_0410, 0x3A40_0000) {
        let second = second.filter(|_| !word.bit(11));
        instruction = computing(set([first, second, flags]), set([flags]));
        if let Some(first) = first.filter(|_| word.bit(30)) {
            let with = second.map_or(Sum::constant(word.field(16, 5).into()), |r| {
                Sum::offset(r, 0)
            });
            let (condition, otherwise) = (Condition(word.field(12, 4) as u8), word.0 << 28);
            instruction.operation = Operation::CompareIf(first, with, condition, otherwise);
        }
    } else if word.matches(0x3FE0_0800, 0x1A80_0000) {
        instruction.reads |= Register::Flags;
        instruction.flow = Flow::Select(Condition(word.field(12, 4) as u8));
    } else if word.matches(0x7FFF_0000, 0x5AC0_0000) {
        instruction.reads = set([first]);
    } else if word.matches(0x7F00_0000, 0x1B00_0000) {
        instruction.reads |= set([word.int(10)]);
    } else if !word.matches(0x7FE0_0000, 0x1AC0_0000) {
        return None;
    }
    Some(instruction)
}

fn control(word: Word, place: Place) -> Option<Instruction> {
    let target =
        |width: u32, low: u32| place.rva.wrapping_add((4 * word.signed(low, width)) as u32);
    let mut instruction = Instruction::new(4);
    instruction.flow = match word.field(24, 8) {
        0x14..=0x17 => Flow::Jump(target(26, 0)),
        0x94..=0x97 => Flow::Call(target(26, 0)),
        0x54 if word.field(0, 4) >= 14 => Flow::Jump(target(19, 5)),
        0x54 => Flow::Branch(target(19, 5), Some(Condition(word.field(0, 4) as u8))),
        0x34..=0x37 | 0xB4..=0xB7 => {
            instruction.reads = set([word.int(0)]);
            Flow::Branch(target(if word.bit(25) { 14 } else { 19 }, 5), None)
        }
        0xD4 => return Some(exception(word)),
        0xD5 => return Some(system(word)),
        0xD6 | 0xD7 => {
            let through = word.int(5);
            instruction.reads = set([through]);
            let copy = through.map(|through| Sum::offset(through, 0));
            instruction.operation = assigning(Some(Register::Pc), copy);
            match word.field(21, 3) {
                0 => Flow::IndirectJump,
                1 => Flow::IndirectCall,
                _ => Flow::Return,
            }
        }
        _ => return None,
    };
    Some(instruction)
}

fn exception(word: Word) -> Instruction {
    const BREAKPOINT: u32 = 0xF000;
    const ASSERTION: u32 = 0xF001;
    const DEBUG_SERVICE: u32 = 0xF002;
    let flow = match (word.field(21, 3), word.field(5, 16)) {
        (0, _) => Flow::Next,
        (1, BREAKPOINT | ASSERTION | DEBUG_SERVICE) => Flow::Breakpoint,
        _ => Flow::Trap,
    };
    Instruction {
        flow,
        execution: Execution::Junk,
        is_padding: flow != Flow::Next,
        ..Instruction::new(4)
    }
}

/// Only the hints that sign lr are run: the rest could wait, or change the emulator's mode.
fn system(word: Word) -> Instruction {
    const NOP: u32 = 0xD503_201F;
    const XPACLRI: u32 = 0xD503_20FF;
    if word.matches(0xFFFF_FF1F, 0xD503_231F) || word.0 == XPACLRI {
        return computing(LR.into(), LR.into());
    }
    Instruction {
        execution: Execution::Junk,
        is_padding: word.0 == NOP,
        ..computing(set([]), set([word.int(0).filter(|_| word.bit(21))]))
    }
}

fn load_or_store(word: Word, place: Place) -> Option<Instruction> {
    if word.matches(0x3B00_0000, 0x1800_0000) {
        Some(load_literal(word, place))
    } else if word.matches(0x3A00_0000, 0x2800_0000) {
        transfer_pair(word)
    } else if word.matches(0x3A00_0000, 0x3800_0000) {
        transfer_one(word)
    } else {
        None
    }
}

fn load_literal(word: Word, place: Place) -> Instruction {
    let (opcode, is_vector) = (word.field(30, 2), word.bit(26));
    let signed = opcode == 2 && !is_vector;
    let access = Access {
        address: Sum::constant(place.address().wrapping_add_signed(4 * word.signed(5, 19))),
        size: if signed { 4 } else { 4 << opcode },
        signed,
    };
    match word.transferred(0).filter(|_| opcode != 3) {
        Some(to) => Instruction {
            operation: Operation::Load(to, access),
            execution: Execution::EmulateInPlace,
            ..transfer(true, to.into(), access.address, None)
        },
        None => Instruction::new(4),
    }
}

fn transfer_pair(word: Word) -> Option<Instruction> {
    let scale = match (word.field(30, 2), word.bit(26)) {
        (3, _) => return None,
        (size, true) => 2 + size,
        (size, false) => 2 + size / 2,
    };
    let offset = word.signed(15, 7) << scale;
    let registers = set([word.transferred(0), word.transferred(10)]);
    let address = Sum::offset(word.int_or_sp(5), offset);
    let writeback = word.bit(23).then_some(offset);
    Some(transfer(word.bit(22), registers, address, writeback))
}

fn transfer_one(word: Word) -> Option<Instruction> {
    let (size, opcode, is_vector) = (word.field(30, 2), word.field(22, 2), word.bit(26));
    let scale = if is_vector && opcode >= 2 { 4 } else { size };
    let base = word.int_or_sp(5);
    let (address, writeback) = if word.bit(24) {
        (
            Sum::offset(base, (word.field(10, 12) << scale).into()),
            None,
        )
    } else if !word.bit(21) {
        let offset = word.signed(12, 9);
        (Sum::offset(base, offset), word.bit(10).then_some(offset))
    } else if word.field(10, 2) == 2 {
        let shift = (scale * word.field(12, 1)) as u8;
        (Sum::indexed(base, word.int(16)?, shift), None)
    } else {
        return None;
    };
    let is_prefetch = !is_vector && size == 3 && opcode >= 2;
    let register = word.transferred(0).filter(|_| !is_prefetch);
    let loads = if is_vector { word.bit(22) } else { opcode != 0 };
    let mut instruction = transfer(loads, set([register]), address, writeback);
    if let Some(to) = register.filter(|_| loads && writeback.is_none()) {
        let access = Access {
            address,
            size: 1 << scale,
            signed: !is_vector && opcode >= 2,
        };
        instruction.operation = Operation::Load(to, access);
    }
    Some(instruction)
}

fn transfer(loads: bool, moved: RegisterSet, address: Sum, writeback: Option<i64>) -> Instruction {
    let mut instruction = computing(set([address.base, address.index]), set([]));
    instruction.loads = loads;
    if loads {
        instruction.writes = moved;
    } else {
        instruction.reads |= moved;
        instruction.store = Some(Store {
            address,
            sources: moved,
        });
    }
    match (writeback, address.base) {
        (Some(step), Some(Register::Sp)) => instruction.step_sp(step),
        (Some(_), base) => instruction.writes |= set([base]),
        (None, _) => {}
    }
    instruction
}

/// The vector registers that these read are left out: no address comes from one.
fn floating_point(word: Word) -> Instruction {
    let converts = word.matches(0x5F20_FC00, 0x1E20_0000) || word.matches(0x5F20_0000, 0x1E00_0000);
    let from_int = converts && matches!(word.field(16, 3), 2 | 3 | 7);
    let extracts = word.matches(0xBFE0_EC00, 0x0E00_2C00);
    let compares = word.matches(0x5F20_3C00, 0x1E20_2000) || word.matches(0x5F20_0C00, 0x1E20_0400);
    let written = if compares {
        Some(Register::Flags)
    } else if extracts || converts && !from_int {
        word.int(0)
    } else {
        Some(word.vector(0))
    };
    // What comes out of a vector register is as unknown as what comes out of memory.
    let mut instruction = Instruction {
        loads: true,
        ..computing(set([]), set([written]))
    };
    if word.matches(0x5F20_0C00, 0x1E20_0C00) {
        instruction.flow = Flow::Select(Condition(word.field(12, 4) as u8));
    }
    instruction
}
