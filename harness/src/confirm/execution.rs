//! One run along a path.
//!
//! Arguments, results of calls and memory that nothing has written hold small multiples of 16. They
//! serve as counts, as sizes of allocations and, since every address can be read, as pointers.

use std::{ops::Range, sync::Arc};

use winunwind_analysis::{
    Arrival, CallEffect,
    decode::{Decoder, Flow, Instruction, ItBlock, Operation, Unit, Units},
};
use winunwind_checker::proof::{PathStep, Witness};
use winunwind_model::{Arch, Contract, Register, RegisterSet, Registers};

use super::{
    limits,
    prediction::{Prediction, nzcv},
    step::{World, step},
};
use crate::{
    PcKind, Process,
    binary::Module,
    frames,
    machine::Machine,
    random::{Random, mix},
    stack::Stack,
    trace::{Boundary, Expected, Trace},
};

/// A loop that moves SP may run for this many instructions more than its path has.
const MOST_LOOP_STEPS: usize = 100_000;
/// Of a store that the model stands in for, this many bytes are made.
const LONGEST_STORE: u64 = 1 << 16;

pub(super) struct Execution<'a> {
    module: &'a Module,
    /// Its stack holds all that is written, wherever that is.
    trace: Trace,
    expected: Expected,
    /// pc has no Thumb bit.
    live: Registers,
    random: Random,
    decoder: Decoder,
    modelled: u32,
}

fn small_number(bits: u64) -> u64 {
    16 * (1 + bits % 255)
}

impl World for Execution<'_> {
    fn arch(&self) -> Arch {
        self.module.arch
    }

    fn base(&self) -> u64 {
        self.module.base()
    }

    fn vector_length(&self) -> u16 {
        self.trace.process.vector_length
    }

    fn byte(&self, address: u64) -> u8 {
        if let Some(image) = self.trace.process.image_at(address) {
            return image.bytes_from(address).first().copied().unwrap_or(0);
        }
        let (stack, size) = (&self.trace.stack, self.arch().pointer_size());
        let within = address % size as u64;
        let word = stack.load(address - within, size);
        let junk = stack.junk_word(address & !7) >> (8 * ((address - within) % 8))
            & self.arch().pointer_mask();
        let word = if word == junk {
            small_number(mix(junk))
        } else {
            word
        };
        (word >> (8 * within)) as u8
    }
}

impl<'a> Execution<'a> {
    /// The function has just been entered, with its frame to come in `stack`.
    pub fn new(
        module: &'a Module,
        process: Arc<Process>,
        stack: Range<u64>,
        contract: Contract,
        seed: u64,
    ) -> Self {
        let (arch, mut random) = (module.arch, Random::new(seed));
        let mut caller = Registers::default();
        random.junk(
            arch,
            &mut caller,
            arch.registers() | arch.extended_registers() | Register::Flags,
        );
        for register in (arch.volatile() - contract.kept(arch))
            .iter()
            .filter(|it| matches!(it, Register::Int(_)))
        {
            caller.set(register, small_number(random.next()).into());
        }
        caller.sp = (stack.start + (stack.end - stack.start) / 8 * 7) / 0x1000 * 0x1000
            + seed * arch.call_alignment();
        // No image lies on the stack.
        caller.pc = (stack.start & !0xF) | arch.thumb_bit();
        caller.fp_control = if arch == Arch::X64 { 0x1F80 } else { 0 };
        let mut trace = Trace::new(process, Stack::new(stack, random.next()));
        let (mut live, mut compared) =
            (caller.clone(), RegisterSet::PC_AND_SP | contract.kept(arch));
        if let Some(kind) = contract.frame.filter(|kind| kind.exists_on(arch)) {
            let entered = frames::enter(
                (arch, kind),
                &caller,
                PcKind::Interrupted,
                &mut trace.stack,
                &mut random,
            );
            (live, compared) = (entered.live, (compared | entered.held) - entered.lost);
        } else if let Some(lr) = arch.link_register() {
            live.set(lr, caller.pc.into());
        } else {
            live.sp -= 8;
            trace.stack.store(live.sp, 8, caller.pc.into());
        }
        let expected = Expected {
            caller: trace.add_caller(caller),
            compared,
            facts: Default::default(),
            next: None,
        };
        Self {
            module,
            trace,
            expected,
            live,
            random,
            decoder: Decoder::new(arch),
            modelled: 0,
        }
    }

    /// For a helper that moves its caller's SP, and so is judged through a caller. That caller's
    /// frame is the analysis's, from the first boundary of `evidence`, and counts as modelled.
    pub fn below_caller(module: &'a Module, evidence: &Trace, seed: u64) -> Option<Self> {
        let mut trace = evidence.clone();
        let entry = std::mem::take(&mut trace.boundaries).into_iter().next()?;
        trace.stack.rewind(entry.mark);
        Some(Self {
            module,
            trace,
            expected: entry.expected,
            live: entry.registers,
            random: Random::new(seed),
            decoder: Decoder::new(module.arch),
            modelled: 1,
        })
    }

    /// A trace of the one boundary at the path's end, and for how many instructions the model stood
    /// in. An error is the RVA at which SP was not where the path has it.
    pub fn follow(mut self, machine: &mut Machine, witness: &Witness) -> Result<(Trace, u32), u32> {
        let (entry_sp, mut block) = (self.live.sp, ItBlock::default());
        let is_in_place = |this: &Self, step: &PathStep| {
            step.sp_offset.is_none_or(|offset| {
                entry_sp.wrapping_add_signed(offset) & this.arch().pointer_mask() == this.live.sp
            })
        };
        for (index, present) in witness.steps.iter().enumerate() {
            if !is_in_place(&self, present) {
                return Err(present.rva);
            }
            self.live.pc = self.address(present.rva);
            let Some(next) = witness.steps.get(index + 1) else {
                if let Some(effect) = present.call.filter(|_| witness.ends_in_callee) {
                    self.enter_callee(present, &effect);
                }
                break;
            };
            let (flags, condition) = (self.live.flags, block.condition());
            block = block.advanced();
            if let Some(effect) = present.call {
                self.enter_callee(present, &effect);
                if next.arrival != Arrival::Exception {
                    self.leave_callee(&effect);
                }
            } else if next.arrival == Arrival::Exception {
                self.clobber(self.arch().volatile().into());
            } else if condition.is_none_or(|it| it.holds(nzcv(Arch::Arm, flags))) {
                match self.run_one(machine).ok_or(present.rva)?.flow {
                    Flow::IfThen(started) => {
                        block = started;
                        self.choose_flags(
                            block,
                            &witness.steps[index + 1..],
                            witness.ends_in_callee,
                        );
                    }
                    Flow::Branch(..) if !is_in_place(&self, next) => {
                        self.finish_loop(machine, next.rva)
                    }
                    _ => {}
                }
            }
            if condition.is_some() {
                self.live.flags = flags;
            }
        }
        self.live.pc |= self.arch().thumb_bit();
        let boundary = Boundary {
            registers: self.live,
            pc_kind: if witness.ends_in_callee {
                PcKind::ReturnAddress
            } else {
                PcKind::Interrupted
            },
            mark: self.trace.stack.mark(),
            at_call: witness.ends_in_callee,
            expected: self.expected,
        };
        self.trace.boundaries.push(boundary);
        Ok((self.trace, self.modelled))
    }

    fn address(&self, rva: u32) -> u64 {
        self.base().wrapping_add(rva.into())
    }

    fn decode(&mut self, rva: u32) -> Option<(Instruction, Vec<Operation>)> {
        let mut operations = Vec::new();
        let instruction = self.decoder.decode(
            self.module.bytes().get(rva as usize..)?,
            rva,
            &mut operations,
        )?;
        Some((instruction, operations))
    }

    /// Picks flags for an IT block, under which its last instruction does as it does on the path.
    fn choose_flags(&mut self, block: ItBlock, steps: &[PathStep], ends_in_callee: bool) {
        let conditions = std::iter::successors(Some(block), |it| Some(it.advanced()))
            .map_while(ItBlock::condition);
        let last = conditions
            .enumerate()
            .last()
            .and_then(|(index, condition)| {
                let step = steps.get(index)?;
                let has_run = match (self.decode(step.rva)?.0.flow, steps.get(index + 1)) {
                    (Flow::Next, _) => return None,
                    (Flow::Call(_) | Flow::IndirectCall, next)
                        if next.is_some() || ends_in_callee =>
                    {
                        step.call.is_some()
                    }
                    (_, next) => next?.arrival == Arrival::Jump,
                };
                Some((condition, has_run))
            });
        let first = self.random.below(16) as u8;
        let mut choices = (first..first + 16).map(|flags| flags % 16);
        let chosen = choices.find(|&flags| {
            last.is_none_or(|(condition, has_run)| condition.holds(flags) == has_run)
        });
        self.live.flags = self.live.flags & 0x0FFF_FFFF | u32::from(chosen.unwrap_or(first)) << 28;
    }

    /// A path has one turn of a loop that probes the stack, so the rest are run as they come.
    fn finish_loop(&mut self, machine: &mut Machine, exit: u32) {
        for _ in 0..MOST_LOOP_STEPS {
            if self.live.pc == self.address(exit) || self.run_one(machine).is_none() {
                break;
            }
        }
    }

    /// Runs the instruction at pc, and then destroys what an interrupt could.
    fn run_one(&mut self, machine: &mut Machine) -> Option<Instruction> {
        let rva = u32::try_from(self.live.pc.wrapping_sub(self.base())).ok()?;
        let (instruction, operations) = self.decode(rva)?;
        let bytes = &self.module.bytes()[rva as usize..][..instruction.length.into()];
        let can_run = limits::reason_not_to_run(self.arch(), bytes, &instruction).is_none();
        match can_run
            .then(|| step(machine, self, &self.live, 1))
            .flatten()
        {
            Some(effect) => {
                self.live = effect.after;
                for (address, byte) in effect.stored {
                    self.store(address, byte);
                }
            }
            None => {
                self.stand_in(&operations);
                self.live.pc += u64::from(instruction.length);
            }
        }
        let floor = self.live.sp.saturating_sub(self.arch().red_zone());
        self.junk_below(floor);
        Some(instruction)
    }

    /// Memory off the stack is not kept, since the small numbers that point to it would alias.
    fn store(&mut self, address: u64, byte: u8) {
        if self.trace.stack.range.contains(&address) {
            self.trace.stack.write(address, &[byte]);
        }
    }

    fn junk_below(&mut self, floor: u64) {
        if self.trace.stack.range.contains(&floor) {
            self.trace.stack.junk_below(floor);
        }
    }

    /// Does what the model says that an instruction does.
    fn stand_in(&mut self, operations: &[Operation]) {
        self.modelled += u32::from(!operations.is_empty());
        let choice = self.random.below(2) as usize;
        let Prediction {
            written, stores, ..
        } = Prediction::new(self, &self.live, operations, choice);
        for (unit, value) in written {
            match value {
                Some(value) => self.set(unit, value),
                None => self.clobber(unit.into()),
            }
        }
        for store in stores {
            let Some((address, size)) = store.address.zip(store.size) else {
                continue;
            };
            for offset in 0..size.min(LONGEST_STORE) {
                let byte = store
                    .value
                    .map_or_else(|| self.random.next(), |value| value >> (8 * offset));
                self.store(address.wrapping_add(offset), byte as u8);
            }
        }
    }

    fn set(&mut self, unit: Unit, value: u64) {
        match unit.register() {
            Some(Register::Quad(number)) => {
                let low = self.live.get(Register::Double(number));
                self.live
                    .set(Register::Quad(number), u128::from(value) << 64 | low);
            }
            Some(register) => self.live.set(register, value.into()),
            None => {}
        }
    }

    fn clobber(&mut self, units: Units) {
        for unit in (units - Unit::FP_CONTROL).iter() {
            let value = small_number(self.random.next());
            self.set(unit, value);
        }
    }

    fn enter_callee(&mut self, call: &PathStep, effect: &CallEffect) {
        self.clobber(effect.clobbers);
        self.live.pc = self.address(call.rva) + u64::from(call.length);
        if let Some(lr) = self.arch().link_register() {
            self.live
                .set(lr, (self.live.pc | self.arch().thumb_bit()).into());
        }
        self.junk_below(self.live.sp);
        for word in (0..4).filter(|word| effect.home_words >> word & 1 == 1) {
            self.trace
                .stack
                .junk(self.live.sp.wrapping_add(8 * word), 8);
        }
    }

    fn leave_callee(&mut self, effect: &CallEffect) {
        let mask = self.arch().pointer_mask();
        self.live.sp = self
            .live
            .sp
            .wrapping_add_signed(i64::from(effect.moves_sp) + i64::from(effect.pops))
            & mask;
        // ARM's probe turns words into bytes.
        if effect.is_probe && self.arch() == Arch::Arm {
            self.live.int[4] = self.live.int[4] << 2 & mask;
        }
    }
}
