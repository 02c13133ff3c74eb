//! What an instruction that computes does to a path. Made-up data must never fake a fault, so a
//! store or an allocation that depends on it is kept within bounds.

use winunwind_model::{Arch, Kind, Register, RegisterSet};

use super::{Next, Run, path::overlaps};
use crate::{
    explore::decode::{Execution, Operation, Sum},
    process::PAGE_SIZE,
    random::mix,
};

/// What is allocated when the size is made up, and not believable.
const STAND_IN_ALLOCATION: u64 = 0x110;
/// A made-up size is believed up to this, since it may come from aligning SP.
const LARGEST_MADE_UP_ALLOCATION: u64 = 0x1_0000;

impl Run<'_, '_> {
    pub(super) fn execute(&mut self) -> Next {
        let is_emulated = matches!(
            self.instruction.execution,
            Execution::Emulate | Execution::EmulateInPlace
        );
        if is_emulated && !self.instruction.is_padding && !self.loads_only_junk() {
            return Next::Emulate;
        }
        self.imitate();
        Next::Boundary
    }

    /// Whether the instruction only loads from nowhere, for which Unicorn would have to map a page.
    fn loads_only_junk(&self) -> bool {
        let Operation::Load(to, access) = self.instruction.operation else {
            return false;
        };
        let address = self.evaluate(access.address);
        self.instruction.writes == to.into()
            && !self.instruction.computes_sp()
            && !self.trace.stack.range.contains(&address)
            && self.module.process.image_at(address).is_none()
    }

    /// Takes the instruction's place, where Unicorn is not asked or has failed.
    pub(super) fn imitate(&mut self) {
        let instruction = self.instruction;
        let before = (self.path.registers.sp, self.path.registers.flags);
        let is_move = instruction.execution == Execution::MoveVector;
        if let Some(store) = instruction.store.filter(|_| self.arch == Arch::X64) {
            let address = self.evaluate(store.address);
            let source = store.sources.iter().next().filter(|_| is_move);
            let value = source.map(|source| self.path.registers.get(source));
            let value = value.unwrap_or_else(|| self.random.next().into());
            for at in (0..if is_move { 16 } else { 4 }).step_by(4) {
                self.store(address.wrapping_add(at), 4, (value >> (8 * at)) as u64);
            }
        }
        let moved = match instruction.operation {
            Operation::Set(
                to,
                Sum {
                    base: Some(from), ..
                },
            ) if is_move => Some((to, self.path.registers.get(from))),
            Operation::Set(to, sum) if instruction.execution == Execution::TakeAddress => {
                Some((to, sum.constant.into()))
            }
            Operation::Load(to, access) if is_move => {
                let address = self.evaluate(access.address);
                let [low, high] =
                    [0, 8].map(|at| u128::from(self.load(address.wrapping_add(at), 8)));
                Some((to, high << 64 | low))
            }
            _ => None,
        };
        let registers = &mut self.path.registers;
        match moved {
            Some((to, value)) => registers.set(to, value),
            None => self.random.junk(self.arch, registers, instruction.writes),
        }
        registers.sp = registers.sp.wrapping_add_signed(instruction.sp_step.into());
        self.emulator_is_behind |= !instruction.writes.is_empty() || instruction.sp_step != 0;
        self.complete(before);
    }

    /// Takes in an instruction that has run, given SP and the flags before it.
    pub(super) fn complete(&mut self, (sp, flags): (u64, u32)) {
        let instruction = self.instruction;
        // Most 16-bit instructions set the flags only outside an IT block, where this one was run.
        let is_quiet =
            instruction.length == 2 && overlaps(instruction.writes, self.arch.registers());
        if is_quiet && self.path.block.condition().is_some() {
            self.path.registers.flags = flags;
            self.emulator_is_behind = true;
        }
        let is_made_up = instruction.computes_sp() && self.settle_sp(sp);
        if self.path.registers.sp < sp {
            self.check_probe(is_made_up);
        }
        let (frame, path) = (&self.frames[self.path.frame], &mut self.path);
        path.origins.apply(self.arch, &instruction);
        path.has_released = path.registers.sp > sp;
        let written = instruction.writes & frame.kept;
        if !written.is_empty() {
            let mut changed = path.registers.differences(&frame.entry, written);
            // Signing lr leaves the return address in it.
            let signature = self.module.process.signature_mask();
            if self.arch == Arch::Arm64
                && (path.registers.int[30] ^ frame.entry.int[30]) & !signature == 0
            {
                changed -= Register::Int(30);
            }
            path.has_released |= overlaps(path.changed, written - changed);
            path.changed = (path.changed - written) | changed;
        }
        self.skip();
    }

    /// Brings a computed SP back to the stack if junk took it away, and says whether it did.
    fn settle_sp(&mut self, before: u64) -> bool {
        let (instruction, origins) = (&self.instruction, &self.path.origins);
        let sp = self.path.registers.sp;
        // A constant size can be absurd too: it is how `alloca` makes an overflow fault.
        if !origins.is_made_up(instruction) && self.trace.stack.range.contains(&sp) {
            return false;
        }
        let is_allocation = origins.is_from_sp(instruction) || self.path.has_probed;
        let is_believable = if is_allocation {
            (1..=LARGEST_MADE_UP_ALLOCATION).contains(&before.wrapping_sub(sp))
        } else {
            self.trace.stack.range.contains(&sp)
        };
        if is_believable {
            return is_allocation;
        }
        if !is_allocation {
            self.note_stack_switch(before);
        }
        let settled = before.wrapping_sub(STAND_IN_ALLOCATION) & self.arch.pointer_mask();
        self.path.registers.sp = settled;
        if let Operation::Set(
            _,
            Sum {
                base: Some(from),
                index: None,
                constant,
                ..
            },
        ) = self.instruction.operation
        {
            self.path
                .registers
                .set(from, settled.wrapping_sub(constant).into());
        }
        self.emulator_is_behind = true;
        true
    }

    /// SP has just moved down.
    fn check_probe(&mut self, is_made_up: bool) {
        let sp = self.path.registers.sp;
        let gap = self.path.touched.saturating_sub(sp);
        let is_excused = std::mem::take(&mut self.path.has_probed) || is_made_up;
        if !is_excused && (gap < PAGE_SIZE || gap == PAGE_SIZE && self.touches_stack_next()) {
            return;
        }
        self.path.touched = sp;
        if !is_excused {
            let message =
                format!("SP moves {gap:#x} bytes past the last that was touched, with no probe");
            self.warn(Kind::MissingProbe, message);
        }
    }

    fn touches_stack_next(&mut self) -> bool {
        let after = self.instruction.end(self.rva());
        let mut next = self.decoder.from(after).take(2).map(|(_, next)| next);
        next.any(|next| next.reads.contains(Register::Sp) && (next.loads || next.store.is_some()))
    }

    pub(super) fn evaluate(&self, sum: Sum) -> u64 {
        let value =
            |register: Option<Register>| register.map_or(0, |r| self.path.registers.get(r) as u64);
        let variable = value(sum.base).wrapping_add(value(sum.index) << sum.shift);
        variable.wrapping_add(sum.constant) & self.arch.pointer_mask()
    }

    /// Up to 8 bytes. Whatever is not stack reads as junk.
    pub(super) fn load(&mut self, address: u64, size: usize) -> u64 {
        if !self.trace.stack.range.contains(&address) {
            return mix(address) >> (64 - 8 * size);
        }
        if self.is_near_stack_top(address) {
            self.path.touched = self.path.touched.min(address);
        }
        self.trace.stack.load(address, size)
    }

    /// On ARM, where junk often points into the stack's range, this tells the frame from the rest.
    fn is_near_stack_top(&self, address: u64) -> bool {
        address.saturating_add(2 * PAGE_SIZE) >= self.path.touched.min(self.path.registers.sp)
    }

    /// Only the stack keeps what is written.
    pub(super) fn store(&mut self, address: u64, size: usize, value: u64) {
        if !self.trace.stack.range.contains(&address) || !self.is_near_stack_top(address) {
            return;
        }
        let (path, store) = (&mut self.path, self.instruction.store);
        let word_size = self.arch.pointer_size() as u64;
        let words = [address, address + size as u64 - 1].map(|at| at & !(word_size - 1));
        let sources = store.map_or(RegisterSet::EMPTY, |store| store.sources);
        let is_exact = store.is_some_and(|store| path.origins.is_exact(&store));
        let saves = (sources & self.frames[path.frame].kept) - path.changed;
        let is_trusted = is_exact || !saves.is_empty();
        if !is_trusted && words.iter().any(|word| self.guarded.contains(word)) {
            return;
        }
        if !saves.is_empty() || path.origins.holds_stack_address(sources) {
            self.guarded.insert(words[0]);
        }
        path.saved |= saves;
        path.touched = path.touched.min(address);
        self.trace.stack.store(address, size, value.into());
    }
}
