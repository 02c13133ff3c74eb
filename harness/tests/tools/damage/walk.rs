//! Runs a function on made-up values, once through each instruction, to give unwinding a state.
//!
//! Two tables are compared on these states, so whatever is not known becomes junk: that can make two
//! tables differ which mean the same, and so only counts against the check. For the same reason each
//! branch junks the registers that the function changes anywhere.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
};

use winunwind_analysis::decode::{
    Decoder, Flow, Instruction, Operand, Operation, Operator, Sum, Unit, Units, Usage,
};
use winunwind_checker::binary::{Module, range_at};
use winunwind_judge::random::{Random, mix};
use winunwind_model::{Arch, Register, RegisterSet, Registers};

const ENTRY_SP: u64 = 0x7000_0008;
/// A value this close to the entry's SP points into the frame.
const FRAME_REACH: u64 = 1 << 24;

#[derive(Clone, Copy)]
pub struct Step {
    pub rva: u32,
    pub instruction: Instruction,
    pub writes: Units,
    /// The word of the image that it loads, if it names one.
    pub literal: Option<u32>,
    /// No guess leads to it, it is in no IT block, and it neither stores nor uses SP.
    pub is_plain: bool,
}

impl Step {
    pub fn end(&self) -> u32 {
        self.rva + u32::from(self.instruction.length)
    }

    pub fn is_call(&self) -> bool {
        self.instruction.flow.is_call()
    }
}

#[derive(Clone)]
pub struct State {
    arch: Arch,
    pub registers: Registers,
    temporaries: [u64; 2],
    /// Words of four bytes, by address.
    stack: BTreeMap<u64, u32>,
    random: Random,
    /// How many more instructions an IT block holds.
    conditional: u32,
    /// No guess was needed to come here.
    is_certain: bool,
}

impl State {
    fn new(arch: Arch) -> Self {
        let (mut registers, mut random) = (Registers::default(), Random::new(0));
        random.junk(arch, &mut registers, arch.registers());
        registers.sp = ENTRY_SP - if arch == Arch::X64 { 0 } else { 8 };
        Self {
            arch,
            registers,
            temporaries: [0; 2],
            stack: BTreeMap::new(),
            random,
            conditional: 0,
            is_certain: true,
        }
    }

    pub fn read(&self, address: u64, bytes: &mut [u8]) {
        for (index, word) in (0..).zip(bytes.chunks_mut(4)) {
            let at = address.wrapping_add(4 * index);
            let value = self.stack.get(&at).copied().unwrap_or(mix(at) as u32);
            word.copy_from_slice(&value.to_le_bytes()[..word.len()]);
        }
    }

    fn get(&mut self, unit: Unit) -> u64 {
        match unit.register() {
            Some(register @ Register::Quad(_)) => (self.registers.get(register) >> 64) as u64,
            Some(register) => self.registers.get(register) as u64,
            None if unit == Unit::ZERO => 0,
            None => match Unit::TEMPORARY.iter().position(|&it| it == unit) {
                Some(index) => self.temporaries[index],
                None => self.random.next(),
            },
        }
    }

    fn set(&mut self, unit: Unit, value: u64) {
        match unit.register() {
            Some(Register::Quad(n)) => {
                let low = self.registers.vector[usize::from(n)] as u64;
                self.registers.vector[usize::from(n)] = u128::from(value) << 64 | u128::from(low);
            }
            Some(register @ Register::Double(_)) => self.registers.set(register, value.into()),
            Some(it) => (self.registers).set(it, (value & self.arch.pointer_mask()).into()),
            None => {
                if let Some(index) = Unit::TEMPORARY.iter().position(|&it| it == unit) {
                    self.temporaries[index] = value;
                }
            }
        }
    }

    fn sum(&mut self, sum: Sum) -> u64 {
        let parts = self
            .get(sum.base)
            .wrapping_add(self.get(sum.index) << sum.shift);
        parts.wrapping_add_signed(sum.offset)
    }

    fn run(&mut self, operation: &Operation) {
        match *operation {
            Operation::Set { to, sum, bits } => {
                let value = self.sum(sum) & u64::MAX >> (64 - bits);
                self.set(to, value);
            }
            Operation::Compute {
                to,
                operator: Operator::And,
                left,
                right: Operand::Constant(mask),
                bits: 64,
            } if to == Unit::SP => {
                // As for a caller whose SP needs the most rounding.
                let value = self.get(left).wrapping_add_signed(mask) & mask as u64;
                self.set(to, value);
            }
            Operation::Load {
                to,
                address,
                size: size @ (4 | 8),
                ..
            } => {
                let (address, mut bytes) = (self.sum(address), [0; 8]);
                self.read(
                    address & self.arch.pointer_mask(),
                    &mut bytes[..size.into()],
                );
                self.set(to, u64::from_le_bytes(bytes));
            }
            Operation::Store {
                from,
                address,
                size: Operand::Constant(size),
            } => {
                let address = self.sum(address) & self.arch.pointer_mask();
                let value = if size >= 4 {
                    self.get(from)
                } else {
                    self.random.next()
                };
                if address.abs_diff(ENTRY_SP) < FRAME_REACH {
                    let words = (address & !3..address + size as u64).step_by(4);
                    (self.stack).extend(
                        words.zip([value as u32, (value >> 32) as u32].into_iter().cycle()),
                    );
                }
            }
            // Unwinding clears these bits if the table says that the address is signed.
            Operation::Sign { unit, .. } => {
                let value = self.get(unit) | 1 << 60;
                self.set(unit, value);
            }
            _ => self.junk(operation.writes().registers()),
        }
    }

    fn junk(&mut self, registers: RegisterSet) {
        self.random.junk(self.arch, &mut self.registers, registers);
    }

    /// An interrupt may overwrite what lies below SP, and a callee its home area too.
    fn forget_below(&mut self, bytes_above_sp: i64) {
        let lowest = self.registers.sp.wrapping_add_signed(bytes_above_sp);
        self.stack = self.stack.split_off(&lowest);
    }

    fn call(&mut self) {
        let link: RegisterSet = self.arch.link_register().into_iter().collect();
        self.junk(self.arch.volatile().without(RegisterSet::PC_AND_SP) | link);
        self.forget_below(if self.arch == Arch::X64 { 32 } else { 0 });
    }

    fn branch(&mut self, changed: RegisterSet) {
        let is_in_frame = |it| (self.registers.get(it) as u64).abs_diff(ENTRY_SP) < FRAME_REACH;
        self.junk(changed.iter().filter(|&it| !is_in_frame(it)).collect());
    }
}

/// The first instruction in `range` that is no padding.
pub fn first_instruction(module: &Module, mut range: Range<u32>) -> Option<u32> {
    let mut decoder = Decoder::new(module.arch);
    while !range.is_empty() {
        let bytes = &module.bytes()[range.start as usize..];
        match decoder.decode(bytes, range.start, &mut Vec::new()) {
            Some(it) if it.usage == Usage::Padding => range.start += u32::from(it.length),
            Some(_) => return Some(range.start),
            None => range.start += module.arch.instruction_alignment(),
        }
    }
    None
}

#[derive(Clone)]
pub struct Function {
    pub start: u32,
    /// In order.
    pub code: Vec<Range<u32>>,
    pub has_handler: bool,
}

/// Visits each instruction of `function` that its start may lead to, with the state before it.
pub fn walk(module: &Module, function: &Function, visit: impl FnMut(&Step, &State)) {
    let mut changed = RegisterSet::EMPTY;
    walk_with(module, function, RegisterSet::EMPTY, |step, _| {
        // A pop or another load through SP gives the caller's value back, as a rule.
        if !step.instruction.reads.contains(Unit::SP) {
            changed |= step.writes.registers() & module.arch.non_volatile();
        }
    });
    walk_with(module, function, changed, visit);
}

fn walk_with(
    module: &Module,
    function: &Function,
    changed: RegisterSet,
    mut visit: impl FnMut(&Step, &State),
) {
    let (arch, mut decoder) = (module.arch, Decoder::new(module.arch));
    let code = &function.code;
    let (mut seen, mut operations) = (BTreeSet::new(), Vec::new());
    let mut waiting = vec![(function.start, State::new(arch))];
    // A switch or an exception may lead to any code that follows what has been seen.
    let (mut ends, mut body): (Vec<u32>, Option<State>) = (Vec::new(), None);
    loop {
        let guess = || {
            let mut state = body.clone()?;
            state.is_certain = false;
            let unseen = |end| first_instruction(module, end..range_at(code, end)?.end);
            Some((std::iter::from_fn(|| ends.pop()).find_map(unseen)?, state))
        };
        let Some((rva, mut state)) = waiting.pop().or_else(guess) else {
            return;
        };
        if range_at(code, rva).is_none() || !seen.insert(rva) {
            continue;
        }
        operations.clear();
        let bytes = &module.bytes()[rva as usize..];
        let Some(instruction) = decoder.decode(bytes, rva, &mut operations) else {
            ends.push(rva + arch.instruction_alignment());
            continue;
        };
        let stores = (operations.iter()).any(|it| matches!(it, Operation::Store { .. }));
        let step = Step {
            rva,
            instruction,
            writes: (operations.iter()).fold(Units::EMPTY, |all, it| all | it.writes()),
            literal: operations.iter().find_map(|operation| match operation {
                Operation::Load { address, .. } if *address == Sum::in_image(address.offset) => {
                    address.offset.try_into().ok()
                }
                _ => None,
            }),
            is_plain: state.is_certain
                && state.conditional == 0
                && !stores
                && !instruction.reads.contains(Unit::SP),
        };
        state.registers.pc = (module.base() + u64::from(rva)) | arch.thumb_bit();
        visit(&step, &state);

        if state.conditional > 0 {
            state.conditional -= 1;
            if instruction.flow != Flow::Next {
                waiting.push((step.end(), state.clone()));
            }
        }
        operations.iter().for_each(|operation| state.run(operation));
        if step.writes.contains(Unit::SP) {
            state.forget_below(-(arch.red_zone() as i64));
        }
        match instruction.flow {
            Flow::Next => waiting.push((step.end(), state)),
            Flow::IfThen(block) => {
                state.conditional = 4 - block.0.trailing_zeros();
                waiting.push((step.end(), state));
            }
            Flow::Call(_) | Flow::IndirectCall => {
                state.call();
                if function.has_handler {
                    body.get_or_insert_with(|| state.clone());
                }
                // On x64 the return address is looked up, even if nothing runs there.
                let is_last = is_trap(&mut decoder, module, step.end());
                if arch == Arch::X64 || !is_last {
                    waiting.push((step.end(), state));
                }
            }
            Flow::Branch(target, _) => {
                state.branch(changed);
                waiting.extend([(target, state.clone()), (step.end(), state)]);
            }
            Flow::Jump(target) => waiting.push((target, state)),
            Flow::IndirectJump if state.registers.sp < ENTRY_SP - 8 => body = Some(state),
            _ => {}
        }
        ends.push(step.end());
    }
}

fn is_trap(decoder: &mut Decoder, module: &Module, rva: u32) -> bool {
    let next = decoder.decode(&module.bytes()[rva as usize..], rva, &mut Vec::new());
    next.is_some_and(|it| matches!(it.flow, Flow::Trap | Flow::Breakpoint))
}
