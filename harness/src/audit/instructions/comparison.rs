//! Whether an instruction did what its operations predict.

use winunwind_analysis::decode::{Flow, Instruction, Test, Unit, Units};
use winunwind_model::{Arch, Register};

use crate::confirm::{
    prediction::{Prediction, Store, mask, nzcv, value_in},
    step::Effect,
};

/// The first way in which `effect` is not what was predicted.
pub(super) fn fault(
    prediction: Prediction<'_>,
    instruction: &Instruction,
    effect: &Effect,
) -> Option<String> {
    prediction.first_fault(instruction, effect)
}

/// The bits of a unit that count: arithmetic leaves its status beside the floating-point modes.
fn relevant_bits(arch: Arch, unit: Unit) -> u64 {
    match (unit, arch) {
        (Unit::FP_CONTROL, Arch::X64) => 0xFFC0,
        (Unit::FP_CONTROL, _) => 0x03C0_0000,
        _ => u64::MAX,
    }
}

impl Prediction<'_> {
    /// Adds what the operations of a call leave out.
    fn link(&mut self, next: u64) {
        let arch = self.world.arch();
        match arch.link_register() {
            Some(lr) => self.written.extend(
                Units::from(lr)
                    .iter()
                    .map(|unit| (unit, Some(next | arch.thumb_bit()))),
            ),
            None => {
                let address = self.get(Unit::SP).map(|sp| sp.wrapping_sub(8));
                self.written.push((Unit::SP, address));
                self.stores.push(Store {
                    address,
                    size: Some(8),
                    value: Some(next),
                });
            }
        }
    }

    fn is_taken(&self, test: Test) -> Option<bool> {
        match test {
            Test::Flags(condition) => Some(condition.holds(self.present_flags().nzcv)),
            Test::Zero { unit, bits } => Some(self.get(unit)? & mask(bits.into()) == 0),
            Test::NotZero { unit, bits } => Some(self.get(unit)? & mask(bits.into()) != 0),
            Test::Other => None,
        }
    }

    fn allows_pc(&self, flow: Flow, next: u64, pc: u64) -> bool {
        let arch = self.world.arch();
        let is_target = |rva: u32| {
            u32::try_from(pc.wrapping_sub(self.world.base()) & arch.pointer_mask()).map_or(
                rva == u32::MAX,
                |actual| {
                    rva == actual
                        || rva == u32::MAX && arch == Arch::Arm && actual > i32::MAX as u32
                },
            )
        };
        match flow {
            Flow::Jump(target) | Flow::Call(target) => is_target(target),
            Flow::Branch(target, test) => {
                let is_taken = self.is_taken(test);
                is_taken != Some(false) && is_target(target) || is_taken != Some(true) && pc == next
            }
            Flow::IndirectJump | Flow::IndirectCall | Flow::Return => self
                .get(Unit::TARGET)
                .is_none_or(|target| target & !arch.thumb_bit() == pc),
            _ => pc == next,
        }
    }

    fn first_fault(mut self, instruction: &Instruction, effect: &Effect) -> Option<String> {
        let arch = self.world.arch();
        let next = self.before.pc + u64::from(instruction.length);
        if !self.allows_pc(instruction.flow, next, effect.after.pc) {
            return Some(format!("it went to {:#x}", effect.after.pc));
        }
        if instruction.flow.is_call() {
            self.link(next);
        }
        let changed = Units::from(effect.after.differences(
            self.before,
            arch.registers() | Register::Sp | Register::FpControl,
        ));
        let written: Units = self.written.iter().map(|&(unit, _)| unit).collect();
        for unit in (changed | written | Unit::DIRECTION).iter() {
            if let (Some(predicted), Some(actual)) = (self.get(unit), value_in(&effect.after, unit))
            {
                let from_modes =
                    self.world.arch() != Arch::X64 && instruction.reads.contains(Unit::FP_CONTROL);
                if (predicted ^ actual)
                    & relevant_bits(arch, if from_modes { Unit::FP_CONTROL } else { unit })
                    != 0
                {
                    return Some(format!("{unit} is {actual:#x}, not {predicted:#x}"));
                }
            }
        }
        let (flags, actual) = (self.present_flags(), nzcv(arch, effect.after.flags));
        if (flags.nzcv ^ actual) & flags.known != 0 {
            return Some(format!("NZCV is {actual:04b}, not {:04b}", flags.nzcv));
        }
        let exact = self
            .stores
            .iter()
            .filter_map(|store| Some((store.address?, store.value.and(store.size)?)));
        let promised = exact
            .flat_map(|(address, size)| (0..size).map(move |offset| address.wrapping_add(offset)));
        let mut addresses = promised.chain(effect.stored.iter().map(|&(address, _)| address));
        addresses.find_map(|address| {
            let (predicted, actual) = (
                self.byte(address)?,
                effect.byte(self.world, address & arch.pointer_mask()),
            );
            (predicted != actual)
                .then(|| format!("the byte at {address:#x} is {actual:#x}, not {predicted:#x}"))
        })
    }
}
