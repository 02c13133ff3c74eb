//! Collects one instruction's operations, and the units that they read, for all three decoders.

use super::{ExactFlags, Flow, Instruction, Operand, Operation, Operator, Sum, Unit, Units, Usage};

pub(super) const T0: Unit = Unit::TEMPORARY[0];
pub(super) const T1: Unit = Unit::TEMPORARY[1];

/// The scalar units that are registers of the processor.
const HARDWARE: u64 = (Units::of(Unit::TARGET).scalars - 1) | Units::of(Unit::FLAGS).scalars;

/// Every vector unit.
pub(super) const VECTORS: Units = Units {
    scalars: 0,
    vectors: u64::MAX,
};

pub(super) struct Emitter<'a> {
    operations: &'a mut Vec<Operation>,
    first: usize,
    reads: Units,
    pub flow: Flow,
    pub usage: Usage,
}

impl From<Unit> for Operand {
    fn from(unit: Unit) -> Self {
        Self::Unit(unit)
    }
}

impl From<i64> for Operand {
    fn from(value: i64) -> Self {
        Self::Constant(value)
    }
}

/// The target of a branch, as [`Flow`] gives it.
pub(super) fn branch_target(from: u32, distance: i64) -> u32 {
    u32::try_from(i64::from(from) + distance).unwrap_or(u32::MAX)
}

impl<'a> Emitter<'a> {
    #[inline]
    pub fn new(operations: &'a mut Vec<Operation>) -> Self {
        Self {
            first: operations.len(),
            operations,
            reads: Units::EMPTY,
            flow: Flow::Next,
            usage: Usage::Ordinary,
        }
    }

    /// Forgets all that was emitted, so that another decoder can try.
    pub fn restart(&mut self) {
        self.operations.truncate(self.first);
        (self.reads, self.flow, self.usage) = (Units::EMPTY, Flow::Next, Usage::Ordinary);
    }

    #[inline]
    pub fn finish(mut self, length: usize) -> Instruction {
        self.reads.scalars &= HARDWARE;
        Instruction {
            length: length as u8,
            flow: self.flow,
            usage: self.usage,
            reads: self.reads,
        }
    }

    /// Puts other units in the place of those in all that was emitted.
    pub fn rename(&mut self, rename: impl Fn(Unit) -> Unit + Copy) {
        let all = |units: Units| units.iter().map(rename).collect();
        let sum = |sum: &mut Sum| (sum.base, sum.index) = (rename(sum.base), rename(sum.index));
        let operand = |operand: &mut Operand| {
            if let Operand::Unit(unit) = operand {
                *unit = rename(*unit);
            }
        };
        self.reads = all(self.reads);
        for operation in &mut self.operations[self.first..] {
            match operation {
                Operation::Clobber(units) => *units = all(*units),
                Operation::Set {
                    to, sum: address, ..
                }
                | Operation::Load { to, address, .. } => {
                    *to = rename(*to);
                    sum(address);
                }
                Operation::Compute {
                    to, left, right, ..
                } => {
                    (*to, *left) = (rename(*to), rename(*left));
                    operand(right);
                }
                Operation::Store {
                    from,
                    address,
                    size,
                } => {
                    *from = rename(*from);
                    sum(address);
                    operand(size);
                }
                Operation::Select { to, choices } => {
                    (*to, *choices) = (rename(*to), choices.map(rename))
                }
                Operation::Compare { left, right, .. }
                | Operation::CompareIf { left, right, .. } => {
                    *left = rename(*left);
                    operand(right);
                }
                Operation::Sign { unit, .. } | Operation::Unsign { unit } => *unit = rename(*unit),
            }
        }
    }

    /// Appends an operation whose inputs do not count as read.
    #[inline]
    pub fn push(&mut self, operation: Operation) {
        self.operations.push(operation);
    }

    #[inline]
    pub fn read(&mut self, units: impl Into<Units>) {
        self.reads |= units;
    }

    #[inline]
    pub fn read_operand(&mut self, operand: Operand) {
        if let Operand::Unit(unit) = operand {
            self.read(unit);
        }
    }

    #[inline]
    fn read_sum(&mut self, sum: Sum) {
        self.read(Units::of(sum.base) | sum.index);
    }

    #[inline]
    pub fn clobber(&mut self, units: impl Into<Units>) {
        let units = units.into() - Unit::ZERO;
        if !units.is_empty() {
            self.push(Operation::Clobber(units));
        }
    }

    #[inline]
    pub fn set(&mut self, to: Unit, sum: Sum, bits: u8) {
        self.read_sum(sum);
        if to != Unit::ZERO {
            self.push(Operation::Set { to, sum, bits });
        }
    }

    /// Copies all 64 bits of a unit.
    #[inline]
    pub fn copy(&mut self, to: Unit, from: Unit) {
        if to != from {
            self.set(to, Sum::of(from), 64);
        }
    }

    /// Gives both halves of a vector register the values that two units had before.
    pub fn set_vector(&mut self, number: u8, [low, mut high]: [Unit; 2]) {
        if high == Unit::low(number) && low != high {
            self.copy(T1, high);
            high = T1;
        }
        self.copy(Unit::low(number), low);
        self.copy(Unit::high(number), high);
    }

    /// Clears the upper half of a unit that this instruction has just written.
    #[inline]
    pub fn truncate_to_32_bits(&mut self, unit: Unit) {
        if unit != Unit::ZERO {
            self.push(Operation::Set {
                to: unit,
                sum: Sum::of(unit),
                bits: 32,
            });
        }
    }

    #[inline]
    pub fn compute(
        &mut self,
        to: Unit,
        operator: Operator,
        left: Unit,
        right: impl Into<Operand>,
        bits: u8,
    ) {
        let right = right.into();
        self.read(left);
        self.read_operand(right);
        if to != Unit::ZERO {
            self.push(Operation::Compute {
                to,
                operator,
                left,
                right,
                bits,
            });
        }
    }

    /// Puts a constant in some bits of a unit, and keeps the rest.
    pub fn insert(&mut self, unit: Unit, mask: u64, value: u64, bits: u8) {
        let reads = self.reads;
        self.compute(unit, Operator::And, unit, !mask as i64, bits);
        self.compute(unit, Operator::Or, unit, value as i64, bits);
        self.reads = reads;
    }

    /// Extends the low `width` bits of `from`.
    #[inline]
    pub fn extend(&mut self, to: Unit, from: Unit, width: u8, signed: bool, bits: u8) {
        let operator = match signed {
            true => Operator::SignExtend,
            false => Operator::ZeroExtend,
        };
        match width < bits {
            true => self.compute(to, operator, from, i64::from(width), bits),
            false => self.set(to, Sum::of(from), bits),
        }
    }

    /// Extends the `width` bits of `from` that start at bit `low`. An arithmetic shift is one case.
    pub fn extract(
        &mut self,
        to: Unit,
        from: Unit,
        (low, width): (u8, u8),
        signed: bool,
        bits: u8,
    ) {
        if low == 0 {
            self.extend(to, from, width, signed, bits);
        } else if low + width == bits && !signed {
            self.compute(to, Operator::ShiftRight, from, i64::from(low), bits);
        } else {
            self.compute(T1, Operator::ShiftRight, from, i64::from(low), bits);
            self.extend(to, T1, width, signed, bits);
        }
    }

    /// `to = left + right`.
    #[inline]
    pub fn add(&mut self, to: Unit, left: Unit, right: Operand, bits: u8) {
        let sum = match right {
            Operand::Unit(index) => Sum::indexed(left, index, 0),
            Operand::Constant(value) => Sum::offset(left, value),
        };
        self.set(to, sum, bits);
    }

    /// `to = left - right`. Taking a constant away is an addition.
    #[inline]
    pub fn subtract(&mut self, to: Unit, left: Unit, right: Operand, bits: u8) {
        match right {
            Operand::Constant(value) => self.set(to, Sum::offset(left, value.wrapping_neg()), bits),
            Operand::Unit(_) => self.compute(to, Operator::Subtract, left, right, bits),
        }
    }

    #[inline]
    pub fn load(&mut self, to: Unit, address: Sum, size: u8) {
        self.load_extending(to, address, size, false);
    }

    #[inline]
    pub fn load_extending(&mut self, to: Unit, address: Sum, size: u8, signed: bool) {
        self.read_sum(address);
        self.push(Operation::Load {
            to,
            address,
            size,
            signed,
        });
    }

    /// A load of which the value is of no use.
    #[inline]
    pub fn touch(&mut self, address: Sum, size: usize) {
        self.load(Unit::ZERO, address, size.clamp(1, u8::MAX.into()) as u8);
    }

    #[inline]
    pub fn store(&mut self, from: Unit, address: Sum, size: u8) {
        self.read(from);
        self.read_sum(address);
        self.push(Operation::Store {
            from,
            address,
            size: Operand::Constant(size.into()),
        });
    }

    /// A store of which the value is not known.
    #[inline]
    pub fn overwrite(&mut self, address: Sum, size: impl Into<Operand>) {
        self.read_sum(address);
        self.push(Operation::Store {
            from: Unit::UNKNOWN,
            address,
            size: size.into(),
        });
    }

    #[inline]
    pub fn load_vector(&mut self, number: u8, address: Sum) {
        self.load(Unit::low(number), address, 8);
        self.load(Unit::high(number), address.plus(8), 8);
    }

    #[inline]
    pub fn store_vector(&mut self, number: u8, address: Sum) {
        self.store(Unit::low(number), address, 8);
        self.store(Unit::high(number), address.plus(8), 8);
    }

    #[inline]
    pub fn select(&mut self, to: Unit, choices: [Unit; 2], bits: u8) {
        self.read(Units::of(Unit::FLAGS) | choices[0] | choices[1]);
        if to != Unit::ZERO {
            self.push(Operation::Select { to, choices });
        }
        if bits == 32 {
            self.truncate_to_32_bits(to);
        }
    }

    #[inline]
    pub fn compare(&mut self, left: Unit, right: impl Into<Operand>, bits: u8, exact: ExactFlags) {
        let right = right.into();
        self.read(left);
        self.read_operand(right);
        self.push(Operation::Compare {
            left,
            right,
            bits,
            exact,
        });
    }

    /// Sets the flags from a unit that this instruction has just written.
    #[inline]
    pub fn test_result(&mut self, result: Unit, bits: u8, exact: ExactFlags) {
        self.push(Operation::Compare {
            left: result,
            right: Operand::Constant(0),
            bits,
            exact,
        });
    }

    /// An addition that sets the flags. `exact` says which of them the architecture sets as it does
    /// when it subtracts the negated constant, which fails only for zero and the least number.
    pub fn add_with_flags(
        &mut self,
        to: Unit,
        left: Unit,
        right: Operand,
        bits: u8,
        exact: ExactFlags,
    ) {
        match right {
            Operand::Constant(value) if value << (65 - bits) != 0 => {
                self.compare(left, value.wrapping_neg(), bits, exact);
                self.add(to, left, right, bits);
            }
            _ => {
                let to = if to == Unit::ZERO { T0 } else { to };
                self.add(to, left, right, bits);
                self.test_result(to, bits, ExactFlags::ZeroAndSign);
            }
        }
    }
}
