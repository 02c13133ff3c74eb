//! A place outside the images for one copy of each distinct instruction.
//!
//! Translating an instruction takes Unicorn many times as long as running it, and in a check most
//! run only once. But compilers repeat themselves, so the translation of a copy is used again.

use std::ops::{Range, RangeInclusive};

use rustc_hash::FxHashMap;
use winunwind_model::Arch;

use super::Cpu;
use crate::process::Process;

/// The physical memory of the slots.
pub(super) const MEMORY: Range<u64> = 0x2000_0000..0x2200_0000;
const SIZE: u64 = MEMORY.end - MEMORY.start;

/// The slots of one machine.
pub(crate) struct Slots {
    start: u64,
    used: u64,
    /// By an instruction's bytes, with its length in the last.
    offsets: FxHashMap<[u8; 16], u32>,
}

impl Slots {
    /// They lie half the address space away from the images.
    pub(super) fn new(process: &Process) -> Self {
        let base = process.images.first().map_or(0, |image| image.base);
        let mask = process.arch.pointer_mask();
        Self {
            start: (base ^ (mask / 2 + 1)) & mask & !(SIZE - 1),
            used: 0,
            offsets: FxHashMap::default(),
        }
    }

    /// Their virtual addresses.
    pub(super) fn addresses(&self) -> RangeInclusive<u64> {
        self.start..=self.start + (SIZE - 1)
    }

    /// The address of a copy of `instruction`, or `None` when there is no more room. The driver is
    /// called after the copy has run, and must then stop or jump.
    pub(crate) fn address_of(&mut self, cpu: &mut Cpu, instruction: &[u8]) -> Option<u64> {
        let mut key = [0; 16];
        key[..instruction.len()].copy_from_slice(instruction);
        key[15] = instruction.len() as u8;
        if let Some(&offset) = self.offsets.get(&key) {
            return Some(self.start + u64::from(offset));
        }
        let content = [instruction, undefined_instruction(cpu.arch())].concat();
        let (offset, end) = (self.used, self.used + content.len() as u64);
        if end > SIZE {
            return None;
        }
        cpu.write_physical(MEMORY.start + offset, &content).ok()?;
        self.used = end;
        self.offsets.insert(key, offset as u32);
        Some(self.start + offset)
    }
}

/// Ends a translation.
fn undefined_instruction(arch: Arch) -> &'static [u8] {
    match arch {
        Arch::X64 => &[0x0F, 0x0B],
        Arch::Arm64 => &[0; 4],
        Arch::Arm => &[0xDE; 2],
    }
}
