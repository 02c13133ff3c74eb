//! Runs a few instructions on plain numbers, to see where a thunk leads or a cookie is stored.

use winunwind_analysis::decode::{Operand, Operation, Operator, Sum, Unit, Units};

/// The units whose values are known.
#[derive(Clone, Debug)]
pub struct KnownValues(Vec<(Unit, u64)>);

/// A store whose address and value are known.
#[derive(Clone, Copy, Debug)]
pub struct Store {
    pub address: u64,
    pub value: u64,
}

impl KnownValues {
    /// Nothing is known but the image's `base`.
    pub fn new(base: u64) -> Self {
        Self(vec![(Unit::IMAGE, base)])
    }

    pub fn get(&self, unit: Unit) -> Option<u64> {
        let known = self.0.iter().find(|(known, _)| *known == unit);
        let value = known.map(|(_, value)| *value);
        (unit == Unit::ZERO).then_some(0).or(value)
    }

    pub fn set(&mut self, unit: Unit, value: u64) {
        self.forget(unit.into());
        self.0.push((unit, value));
    }

    fn forget(&mut self, units: Units) {
        self.0.retain(|(known, _)| !units.contains(*known));
    }

    /// Does `operation`. `load` gives the value at an address, for a size in bytes.
    pub fn apply(
        &mut self,
        operation: &Operation,
        load: impl FnOnce(u64, u8) -> Option<u64>,
    ) -> Option<Store> {
        let result = match *operation {
            Operation::Set { to, sum, bits } => self.sum(sum).map(|it| (to, low(it, bits))),
            Operation::Compute {
                to,
                operator,
                left,
                right,
                bits,
            } => self
                .compute(operator, left, right)
                .map(|it| (to, low(it, bits))),
            Operation::Load {
                to, address, size, ..
            } => self.sum(address).and_then(|it| Some((to, load(it, size)?))),
            Operation::Store { from, address, .. } => {
                let (address, value) = (self.sum(address)?, self.get(from)?);
                return Some(Store { address, value });
            }
            _ => None,
        };
        self.forget(operation.writes());
        self.0.extend(result.filter(|(to, _)| *to != Unit::ZERO));
        None
    }

    fn sum(&self, sum: Sum) -> Option<u64> {
        let index = self.get(sum.index)? << sum.shift;
        let base = self.get(sum.base)?;
        Some(base.wrapping_add(index).wrapping_add_signed(sum.offset))
    }

    fn compute(&self, operator: Operator, left: Unit, right: Operand) -> Option<u64> {
        let left = self.get(left)?;
        let right = match right {
            Operand::Unit(unit) => self.get(unit)?,
            Operand::Constant(constant) => constant.cast_unsigned(),
        };
        match operator {
            Operator::Subtract => Some(left.wrapping_sub(right)),
            Operator::And => Some(left & right),
            Operator::Or => Some(left | right),
            Operator::Xor => Some(left ^ right),
            Operator::ShiftLeft => left.checked_shl(right.try_into().ok()?),
            _ => None,
        }
    }
}

/// The low 32 or 64 bits of `value`.
pub fn low(value: u64, bits: u8) -> u64 {
    value & u64::MAX >> (64 - bits)
}
