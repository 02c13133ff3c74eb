//! Runs one instruction in Unicorn from a random state, in memory that holds junk everywhere.

use std::sync::Arc;

use winunwind_model::{Arch, Register, RegisterSet, Registers};

use super::limits::x64_prefixes;
use crate::{
    machine::{Cpu, Driver, Exit, Machine},
    process::{Image, PAGE_SIZE, Process},
    random::{Random, mix},
};

/// Each instruction has this many bytes of the image to itself.
const SLOT: usize = 32;

/// The image starts with code that makes every element of every SVE predicate active.
const PREDICATES: u32 = 16;
const FIRST_SLOT: usize = 128;

/// A string instruction shows each round as a step of its own.
const MOST_ROUNDS: u32 = 40;

/// An image of instructions, and the memory around it.
pub(super) struct World {
    pub arch: Arch,
    pub base: u64,
    pub vector_length: u16,
    /// The registers that the model answers for, but for the flags.
    pub tracked: RegisterSet,
    bytes: Arc<Vec<u8>>,
}

/// What one instruction did.
pub(super) struct Effect {
    pub after: Registers,
    /// Each byte that it stored, in order.
    pub stored: Vec<(u64, u8)>,
}

impl Effect {
    pub fn byte(&self, world: &World, address: u64) -> u8 {
        let latest = self.stored.iter().rfind(|&&(at, _)| at == address);
        latest.map_or_else(|| world.byte(address), |&(_, byte)| byte)
    }
}

impl World {
    pub fn new(arch: Arch, instructions: &[&[u8]], vector_length: u16) -> Self {
        const PTRUE_P0_B: u32 = 0x2518_E3E0;
        // A jump to itself, which ends Unicorn's translation.
        let filler: &[u8] = match arch {
            Arch::X64 => &[0xEB, 0xFE],
            Arch::Arm64 => &[0, 0, 0, 0x14],
            Arch::Arm => &[0xFE, 0xE7],
        };
        let mut bytes: Vec<u8> = (0..PREDICATES)
            .flat_map(|number| (PTRUE_P0_B + number).to_le_bytes())
            .collect();
        let fill = |bytes: &mut Vec<u8>, end: usize| {
            bytes.extend(filler.iter().cycle().take(end - bytes.len()))
        };
        fill(&mut bytes, FIRST_SLOT);
        for (index, instruction) in instructions.iter().enumerate() {
            bytes.extend(*instruction);
            fill(&mut bytes, Self::rva(index + 1) as usize);
        }
        let end = bytes.len().next_multiple_of(PAGE_SIZE as usize);
        fill(&mut bytes, end);
        Self {
            arch,
            base: 0x7FF6_4000_0000 & arch.pointer_mask(),
            vector_length,
            tracked: arch.registers() | Register::Sp | Register::FpControl,
            bytes: Arc::new(bytes),
        }
    }

    pub fn rva(index: usize) -> u32 {
        (FIRST_SLOT + SLOT * index) as u32
    }

    pub fn byte(&self, address: u64) -> u8 {
        let in_image = usize::try_from(address.wrapping_sub(self.base))
            .ok()
            .and_then(|rva| self.bytes.get(rva));
        in_image.copied().unwrap_or_else(|| mix(address) as u8)
    }

    pub fn machine(&self) -> Machine {
        let image = Image {
            base: self.base,
            bytes: self.bytes.clone(),
            table: 0..0,
        };
        let process = Process {
            arch: self.arch,
            images: vec![image],
            vector_length: self.vector_length,
        };
        let mut machine = Machine::new(self.arch).unwrap();
        machine.load(Arc::new(process)).unwrap();
        machine
    }

    /// Values that make addresses, counts, equal operands and carries likely.
    pub fn random_state(&self, rva: u32, random: &mut Random) -> Registers {
        let arch = self.arch;
        let mut state = Registers::default();
        (state.pc, state.flags) = (self.base + u64::from(rva), random.flags(arch));
        random.junk(arch, &mut state, arch.registers());
        let (shared, all_aligned) = (random.next(), random.coin());
        for value in state.int.iter_mut().chain([&mut state.sp]) {
            let bits = random.next();
            let chosen = match bits % 8 {
                0 | 1 => bits >> 59,
                2 => shared,
                3 => (1_u64 << (7 + 8 * (bits >> 61)))
                    .wrapping_mul(1 + (bits >> 8 & 1))
                    .wrapping_sub(bits >> 9 & 1),
                _ => mix(bits),
            };
            *value = if all_aligned {
                chosen & 0xFFF_FFFF_FFC0
            } else {
                chosen
            } & arch.pointer_mask();
        }
        // ARM has no bits 0 and 1 in SP.
        state.sp &= !3;
        let rounding = random.below(4) as u32;
        state.fp_control = if arch == Arch::X64 {
            0x1F80 | rounding << 13
        } else {
            rounding << 22
        };
        if arch == Arch::X64 && random.coin() {
            state.flags |= 1 << 10;
        }
        state
    }

    pub fn activate_predicates(&self, machine: &mut Machine) {
        let mut driver = Stepper {
            world: self,
            start: self.base,
            steps: PREDICATES,
            rounds: 0,
            stored: Vec::new(),
            pc: None,
        };
        assert_eq!(machine.run(self.base, &mut driver), Exit::Stopped);
    }

    /// `None` if the instruction faulted, or did not come to an end.
    pub fn step(&self, machine: &mut Machine, before: &Registers) -> Option<Effect> {
        machine.cpu().write_all(before);
        machine
            .cpu()
            .set(Register::FpControl, before.fp_control.into());
        let mut driver = Stepper {
            world: self,
            start: before.pc,
            steps: 1,
            rounds: MOST_ROUNDS,
            stored: Vec::new(),
            pc: None,
        };
        let pc = match machine.run(before.pc, &mut driver) {
            Exit::Stopped => driver.pc.filter(|&pc| pc != before.pc)?,
            Exit::LeftImages => machine.cpu().get(Register::Pc) as u64,
            Exit::Fault(_) => return None,
        };
        let mut after = before.clone();
        after.pc = pc;
        machine.cpu().read_all(&mut after);
        after.fp_control = machine.cpu().get(Register::FpControl) as u32;
        Some(Effect {
            after,
            stored: driver.stored,
        })
    }
}

struct Stepper<'a> {
    world: &'a World,
    start: u64,
    /// How many more instructions may run.
    steps: u32,
    /// How many more times the one at `start` may run again.
    rounds: u32,
    stored: Vec<(u64, u8)>,
    pc: Option<u64>,
}

impl Driver for Stepper<'_> {
    fn before(&mut self, cpu: &mut Cpu, address: u64, _: u32) {
        let repeats = || {
            let bytes = &self.world.bytes[(address - self.world.base) as usize..];
            self.world.arch == Arch::X64 && matches!(bytes[x64_prefixes(bytes).len()], 0xA4..0xB0)
        };
        if self.steps > 0 {
            self.steps -= 1;
        } else if address == self.start && self.rounds > 0 && repeats() {
            self.rounds -= 1;
        } else {
            self.pc.get_or_insert(address);
            cpu.stop();
        }
    }

    fn read(&mut self, address: u64, size: usize) -> u64 {
        let byte = |at| {
            self.stored
                .iter()
                .rfind(|&&(stored, _)| stored == at)
                .map_or_else(|| self.world.byte(at), |&(_, byte)| byte)
        };
        (0..size as u64).rev().fold(0, |value, offset| {
            value << 8 | u64::from(byte(address + offset))
        })
    }

    fn write(&mut self, address: u64, size: usize, value: u64) {
        self.stored.extend(
            (0..size as u64).map(|offset| (address + offset, (value >> (8 * offset)) as u8)),
        );
    }
}
