//! Runs one instruction in Unicorn, and tells what it did.

use winunwind_model::{Arch, Register, Registers};

use super::limits::x64_prefixes;
use crate::machine::{Cpu, Driver, Exit, Machine};

/// A string instruction shows each round as a step of its own.
const MOST_ROUNDS: u32 = 40;

/// All that an instruction sees, but for the registers.
pub(crate) trait World {
    fn arch(&self) -> Arch;

    /// The address of the image that holds the instruction.
    fn base(&self) -> u64;

    /// SVE's, in bytes.
    fn vector_length(&self) -> u16;

    fn byte(&self, address: u64) -> u8;
}

pub(crate) struct Effect {
    pub after: Registers,
    /// Each byte that was stored, in order.
    pub stored: Vec<(u64, u8)>,
}

impl Effect {
    pub fn byte(&self, world: &dyn World, address: u64) -> u8 {
        let latest = self.stored.iter().rfind(|&&(at, _)| at == address);
        latest.map_or_else(|| world.byte(address), |&(_, byte)| byte)
    }
}

/// Runs `count` instructions from `before`, whose pc has no Thumb bit. `None` means that one
/// faulted, or did not come to an end.
pub(crate) fn step(
    machine: &mut Machine,
    world: &dyn World,
    before: &Registers,
    count: u32,
) -> Option<Effect> {
    machine.cpu().write_all(before);
    machine
        .cpu()
        .set(Register::FpControl, before.fp_control.into());
    let mut stepper = Stepper {
        world,
        start: before.pc,
        steps: count,
        rounds: MOST_ROUNDS,
        effect: Effect {
            after: before.clone(),
            stored: Vec::new(),
        },
        stopped_at: None,
    };
    let pc = match machine.run(before.pc, &mut stepper) {
        Exit::Stopped => stepper.stopped_at.filter(|&pc| pc != before.pc)?,
        Exit::LeftImages => machine.cpu().get(Register::Pc) as u64,
        Exit::Fault(_) => return None,
    };
    let after = &mut stepper.effect.after;
    machine.cpu().read_all(after);
    (after.pc, after.fp_control) = (pc, machine.cpu().get(Register::FpControl) as u32);
    Some(stepper.effect)
}

struct Stepper<'a> {
    world: &'a dyn World,
    start: u64,
    /// How many more instructions may run.
    steps: u32,
    /// How many more times the one at `start` may run again.
    rounds: u32,
    effect: Effect,
    stopped_at: Option<u64>,
}

impl Stepper<'_> {
    fn is_string_instruction(&self) -> bool {
        let bytes: [u8; 16] =
            std::array::from_fn(|offset| self.world.byte(self.start + offset as u64));
        self.world.arch() == Arch::X64
            && matches!(bytes.get(x64_prefixes(&bytes).len()), Some(0xA4..0xB0))
    }
}

impl Driver for Stepper<'_> {
    fn before(&mut self, cpu: &mut Cpu, address: u64, _: u32) {
        if self.steps > 0 {
            self.steps -= 1;
        } else if address == self.start && self.rounds > 0 && self.is_string_instruction() {
            self.rounds -= 1;
        } else {
            self.stopped_at.get_or_insert(address);
            cpu.stop();
        }
    }

    fn read(&mut self, address: u64, size: usize) -> u64 {
        let bytes = (0..size as u64)
            .map(|offset| self.effect.byte(self.world, address.wrapping_add(offset)));
        bytes
            .rev()
            .fold(0, |value, byte| value << 8 | u64::from(byte))
    }

    fn write(&mut self, address: u64, size: usize, value: u64) {
        let bytes = (0..size as u64)
            .map(|offset| (address.wrapping_add(offset), (value >> (8 * offset)) as u8));
        self.effect.stored.extend(bytes);
    }
}
