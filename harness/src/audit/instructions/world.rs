//! An image of instructions to be run one at a time, in memory that holds junk everywhere else.

use std::sync::Arc;

use winunwind_model::{Arch, Registers};

use crate::{
    confirm::step::{self, step},
    machine::Machine,
    process::{Image, PAGE_SIZE, Process},
    random::{Random, mix},
};

/// Each instruction has this many bytes of the image to itself.
const SLOT: usize = 32;

/// The image starts with code that makes every element of every SVE predicate active.
const PREDICATES: u32 = 16;
const FIRST_SLOT: usize = 128;

pub(super) struct World {
    pub arch: Arch,
    pub base: u64,
    pub vector_length: u16,

    bytes: Arc<Vec<u8>>,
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

            bytes: Arc::new(bytes),
        }
    }

    pub fn rva(index: usize) -> u32 {
        (FIRST_SLOT + SLOT * index) as u32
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
        let mut state = Registers::default();
        state.pc = self.base;
        step(machine, self, &state, PREDICATES).unwrap();
    }
}

impl step::World for World {
    fn arch(&self) -> Arch {
        self.arch
    }

    fn base(&self) -> u64 {
        self.base
    }

    fn vector_length(&self) -> u16 {
        self.vector_length
    }

    fn byte(&self, address: u64) -> u8 {
        let in_image = usize::try_from(address.wrapping_sub(self.base))
            .ok()
            .and_then(|rva| self.bytes.get(rva));
        in_image.copied().unwrap_or_else(|| mix(address) as u8)
    }
}
