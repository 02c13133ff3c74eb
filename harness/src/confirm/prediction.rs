//! What an instruction's operations say that it does to one concrete state.

use winunwind_analysis::decode::{ExactFlags, Operand, Operation, Operator, Sum, Unit};
use winunwind_model::{Arch, Register, Registers};

use super::step::World;

/// The flags N, Z, C and V, as ARM has them, and which of them are known.
#[derive(Clone, Copy)]
pub(crate) struct Flags {
    pub nzcv: u8,
    #[cfg_attr(not(test), expect(dead_code, reason = "only the audit compares flags"))]
    pub known: u8,
}

/// A store, of which any part may be unknown.
pub(crate) struct Store {
    pub address: Option<u64>,
    pub size: Option<u64>,
    pub value: Option<u64>,
}

pub(crate) struct Prediction<'a> {
    pub world: &'a dyn World,
    pub before: &'a Registers,
    /// The units that were written, latest last.
    pub written: Vec<(Unit, Option<u64>)>,
    /// `None` while the flags are kept.
    flags: Option<Flags>,
    pub stores: Vec<Store>,
}

pub(crate) fn mask(bits: u64) -> u64 {
    if bits >= 64 {
        u64::MAX
    } else {
        (1 << bits) - 1
    }
}

fn sign_extend(value: u64, bits: u64) -> u64 {
    ((value << (64 - bits)) as i64 >> (64 - bits)) as u64
}

pub(crate) fn nzcv(arch: Arch, flags: u32) -> u8 {
    let bit = |number: u32| (flags >> number & 1) as u8;
    match arch {
        Arch::X64 => bit(7) << 3 | bit(6) << 2 | (bit(0) ^ 1) << 1 | bit(11),
        _ => (flags >> 28) as u8,
    }
}

fn compare(left: u64, right: u64, bits: u64) -> u8 {
    let (left, right) = (left << (64 - bits), right << (64 - bits));
    let (difference, overflows) = (left as i64).overflowing_sub(right as i64);
    u8::from(difference < 0) << 3
        | u8::from(difference == 0) << 2
        | u8::from(left >= right) << 1
        | u8::from(overflows)
}

pub(crate) fn value_in(registers: &Registers, unit: Unit) -> Option<u64> {
    match unit.register() {
        Some(Register::Quad(number)) => Some((registers.get(Register::Quad(number)) >> 64) as u64),
        Some(register) => Some(registers.get(register) as u64),
        None if unit == Unit::DIRECTION => Some(u64::from(registers.flags >> 10 & 1)),
        None => None,
    }
}

impl<'a> Prediction<'a> {
    /// `choice` says which value each [`Operation::Select`] takes.
    pub fn new(
        world: &'a dyn World,
        before: &'a Registers,
        operations: &[Operation],
        choice: usize,
    ) -> Self {
        let mut prediction = Self {
            world,
            before,
            written: Vec::new(),
            flags: None,
            stores: Vec::new(),
        };
        operations
            .iter()
            .for_each(|&operation| prediction.run(operation, choice));
        prediction
    }

    pub fn get(&self, unit: Unit) -> Option<u64> {
        match (
            unit,
            self.written.iter().rfind(|(written, _)| *written == unit),
        ) {
            (Unit::ZERO, _) => Some(0),
            (Unit::IMAGE, _) => Some(self.world.base()),
            (Unit::PREDICATE_SIZE, _) => Some(u64::from(self.world.vector_length() / 8)),
            (_, Some(&(_, value))) => value,
            _ => value_in(self.before, unit),
        }
    }

    fn operand(&self, operand: Operand) -> Option<u64> {
        match operand {
            Operand::Unit(unit) => self.get(unit),
            Operand::Constant(value) => Some(value as u64),
        }
    }

    fn sum(&self, sum: Sum) -> Option<u64> {
        Some(
            self.get(sum.base)?
                .wrapping_add(self.get(sum.index)? << sum.shift)
                .wrapping_add(sum.offset as u64),
        )
    }

    fn compute(&self, operator: Operator, left: Unit, right: Operand, bits: u64) -> Option<u64> {
        let (left, right) = (self.get(left)? & mask(bits), self.operand(right)?);
        let result = match operator {
            Operator::Subtract => left.wrapping_sub(right),
            Operator::Multiply => left.wrapping_mul(right),
            Operator::And => left & right,
            Operator::Or => left | right,
            Operator::Xor => left ^ right,
            Operator::ShiftLeft => left << right,
            Operator::ShiftRight => left >> right,
            Operator::ZeroExtend => left & mask(right),
            Operator::SignExtend => sign_extend(left, right),
        };
        Some(result & mask(bits))
    }

    /// What the stores so far have left at `address`.
    pub fn byte(&self, address: u64) -> Option<u8> {
        let address = address & self.world.arch().pointer_mask();
        for store in self.stores.iter().rev() {
            let offset = address.wrapping_sub(store.address?) & self.world.arch().pointer_mask();
            if offset < store.size.unwrap_or(u64::MAX / 2) {
                return Some((store.value? >> (8 * offset)) as u8);
            }
        }
        Some(self.world.byte(address))
    }

    fn load(&self, address: Sum, size: u8, signed: bool) -> Option<u64> {
        let address = self.sum(address)?;
        let mut bytes = (0..size)
            .rev()
            .map(|offset| self.byte(address.wrapping_add(offset.into())));
        let value = bytes.try_fold(0, |value, byte| Some(value << 8 | u64::from(byte?)))?;
        Some(if signed {
            sign_extend(value, 8 * u64::from(size))
        } else {
            value
        })
    }

    pub fn present_flags(&self) -> Flags {
        self.flags.unwrap_or(Flags {
            nzcv: nzcv(self.world.arch(), self.before.flags),
            known: 15,
        })
    }

    fn set_flags(&mut self, nzcv: Option<u8>, known: u8) {
        self.flags = Some(Flags {
            nzcv: nzcv.unwrap_or(0),
            known: if nzcv.is_some() { known } else { 0 },
        });
    }

    fn comparison(&self, left: Unit, right: Operand, bits: u8) -> Option<u8> {
        Some(compare(self.get(left)?, self.operand(right)?, bits.into()))
    }

    fn run(&mut self, operation: Operation, choice: usize) {
        let (to, value) = match operation {
            Operation::Clobber(units) => {
                if units.contains(Unit::FLAGS) {
                    self.set_flags(None, 0);
                }
                return self.written.extend(units.iter().map(|unit| (unit, None)));
            }
            Operation::Set { to, sum, bits } => {
                (to, self.sum(sum).map(|value| value & mask(bits.into())))
            }
            Operation::Compute {
                to,
                operator,
                left,
                right,
                bits,
            } => (to, self.compute(operator, left, right, bits.into())),
            Operation::Load { to: Unit::ZERO, .. } => return,
            Operation::Load {
                to,
                address,
                size,
                signed,
            } => (to, self.load(address, size, signed)),
            Operation::Store {
                from,
                address,
                size,
            } => {
                let value = self.get(from);
                return self.stores.push(Store {
                    address: self.sum(address),
                    size: self.operand(size),
                    value,
                });
            }
            Operation::Select { to, choices } => (to, self.get(choices[choice])),
            Operation::Compare {
                left,
                right,
                bits,
                exact,
            } => {
                let known = match exact {
                    ExactFlags::All => 0b1111,
                    ExactFlags::AllButCarry => 0b1101,
                    ExactFlags::ZeroAndSign => 0b1100,
                };
                return self.set_flags(self.comparison(left, right, bits), known);
            }
            Operation::CompareIf {
                left,
                right,
                bits,
                condition,
                otherwise,
            } => {
                let holds = condition.holds(self.present_flags().nzcv);
                return self.set_flags(
                    if holds {
                        self.comparison(left, right, bits)
                    } else {
                        Some(otherwise)
                    },
                    15,
                );
            }
            Operation::Sign { unit, .. } | Operation::Unsign { unit } => (unit, None),
        };
        self.written.push((to, value));
    }
}
