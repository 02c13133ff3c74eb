//! Operations on registers. A result is exact only where every run gives that same result.

use winunwind_model::Arch;

use super::{Interpreter, Mode};
use crate::{
    Hazard,
    decode::{ExactFlags, Key, Operand, Operator, Sum, Unit},
    domain::{Base, Flags, Rows, State, Value},
};

/// The names below this are the units'.
const FIRST_NAME: u32 = 128;
/// No table's rows are further apart than two to this power.
const LARGEST_SCALE: u8 = 8;
const PAGE_SIZE: i64 = 0x1000;

impl Interpreter<'_, '_> {
    #[inline]
    pub(super) fn set(&mut self, state: &mut State, to: Unit, sum: Sum, bits: u8) {
        if to == Unit::SP && sum.index != Unit::ZERO && self.release_variably(state, sum) {
            return;
        }
        let value = self.evaluate(state, sum);
        let value = self.truncate(value, bits);
        if value.base() == Base::Image {
            self.note_named(state, sum, value);
        }
        self.assign(state, to, value);
        // `alloca` computes the new SP in a register, and goes on to use that as the block.
        if to == Unit::SP && value == Value::SOMEWHERE_ON_STACK && sum == Sum::of(sum.base) {
            state.set(sum.base, state.sp());
        }
    }

    #[inline]
    pub(super) fn evaluate(&mut self, state: &State, sum: Sum) -> Value {
        if sum.index == Unit::ZERO {
            return match sum.base {
                Unit::ZERO => self.constant(sum.offset),
                base => self.offset(state.get(base), sum.offset),
            };
        }
        let index = self.shift_left(state.get(sum.index), sum.shift);
        let offset = self.constant(sum.offset);
        let variable = self.add(state.get(sum.base), index);
        self.add(variable, offset)
    }

    /// A number, or the address in the image that it is.
    #[inline]
    pub(super) fn constant(&self, number: i64) -> Value {
        match self.index.rva_of(number as u64 & self.arch.pointer_mask()) {
            Some(rva) if self.index.input.base != 0 => Value::in_image(rva),
            _ if self.arch == Arch::Arm => Value::number((number as i32).into()),
            _ => Value::number(number),
        }
    }

    /// The number that `value` is. On ARM a constant can look like an address by chance.
    fn number(&self, value: Value) -> Option<i64> {
        let address = || Some(self.index.input.base as i64 + i64::from(value.as_rva()?));
        value
            .as_number()
            .or_else(|| address().filter(|_| self.arch == Arch::Arm))
    }

    #[inline]
    fn offset(&mut self, value: Value, bytes: i64) -> Value {
        let Base::Targets(_) = value.base() else {
            return value.plus(bytes);
        };
        match self.targets.rows(value) {
            _ if bytes == 0 => value,
            Some(
                rows @ Rows {
                    origin: Some(origin),
                    ..
                },
            ) => self.targets.of_rows(Rows {
                origin: Some(origin.wrapping_add(bytes as u32)),
                ..rows
            }),
            _ => Value::UNKNOWN,
        }
    }

    #[inline]
    fn add(&mut self, first: Value, second: Value) -> Value {
        match (first.base(), second.base()) {
            (_, Base::Zero) => self.offset(first, second.offset()),
            (Base::Zero, _) => self.offset(second, first.offset()),
            _ if first.is_on_stack() != second.is_on_stack() => Value::SOMEWHERE_ON_STACK,
            (Base::Image, _) => self.add_to_address(first, second, false),
            (_, Base::Image) => self.add_to_address(second, first, false),
            _ => Value::UNKNOWN,
        }
    }

    fn add_to_address(&mut self, address: Value, other: Value, is_negated: bool) -> Value {
        match (other.base(), self.targets.rows(other)) {
            (_, Some(rows @ Rows { origin: None, .. })) => self.targets.of_rows(Rows {
                origin: Some(address.offset() as u32),
                is_negated,
                ..rows
            }),
            _ if is_negated => Value::UNKNOWN,
            (Base::Scaled(shift), _) => Value::of(Base::Indexed(shift)).plus(address.offset()),
            _ => Value::of(Base::Indexed(0)).plus(address.offset()),
        }
    }

    #[inline]
    pub(super) fn shift_left(&mut self, value: Value, by: u8) -> Value {
        match (value.base(), self.targets.rows(value)) {
            _ if by == 0 => value,
            (Base::Zero, _) => Value::number(value.offset().wrapping_shl(by.into())),
            _ if by > LARGEST_SCALE => Value::UNKNOWN,
            (_, Some(rows @ Rows { origin: None, .. })) => self.targets.of_rows(Rows {
                shift: (rows.shift + by).min(LARGEST_SCALE),
                ..rows
            }),
            (Base::Scaled(shift), _) => Value::of(Base::Scaled((shift + by).min(LARGEST_SCALE))),
            _ => Value::of(Base::Scaled(by)),
        }
    }

    /// What is left of `value` after an operation that is `bits` wide.
    #[inline]
    fn truncate(&self, value: Value, bits: u8) -> Value {
        match value.base() {
            _ if bits == 64 => value,
            Base::Zero if self.arch == Arch::Arm => self.constant(value.offset()),
            _ if self.arch == Arch::Arm => value,
            _ => extend(value, bits, false),
        }
    }

    #[inline]
    pub(super) fn compute(
        &mut self,
        state: &mut State,
        to: Unit,
        (left, operator, right): (Unit, Operator, Operand),
        bits: u8,
    ) {
        let first = state.get(left);
        let second = match right {
            Operand::Unit(unit) => state.get(unit),
            Operand::Constant(number) => Value::number(number),
        };
        if left == Unit::PREDICATE_SIZE || right == Operand::Unit(Unit::PREDICATE_SIZE) {
            self.notes.is_scalable = true;
        }
        let constant = match right {
            Operand::Constant(number) => Some(number),
            Operand::Unit(_) => self.number(second),
        };
        let is_whole = usize::from(bits) == 8 * self.arch.pointer_size();
        let value = match (operator, self.number(first), constant) {
            (_, Some(first), Some(second)) => self.constant(fold(operator, first, second, bits)),
            (Operator::Subtract, _, Some(second)) => self.offset(first, second.wrapping_neg()),
            (Operator::Subtract, ..) => match first.distance_from(second) {
                Some(distance) => Value::number(distance),
                None if to == Unit::SP && first.symbol().is_some() => {
                    return self.allocate_variably(state, first, right);
                }
                None if first.is_on_stack() && !second.is_on_stack() => Value::SOMEWHERE_ON_STACK,
                None if first.base() == Base::Image => self.add_to_address(first, second, true),
                None => Value::UNKNOWN,
            },
            (Operator::And, _, Some(mask)) if first.is_on_stack() && is_whole => {
                let mask = if bits == 32 {
                    (mask as i32).into()
                } else {
                    mask
                };
                self.realign(state, first, mask)
            }
            (Operator::And, _, Some(-1)) | (Operator::Or | Operator::Xor, _, Some(0)) => first,
            (Operator::And | Operator::Multiply, _, Some(0)) | (Operator::Multiply, Some(0), _) => {
                Value::ZERO
            }
            // The Thumb bit, which a jump drops again.
            (Operator::Or, _, Some(1)) if self.arch == Arch::Arm && !first.is_exact() => first,
            (Operator::ShiftLeft, _, Some(by @ 0..64)) => self.shift_left(first, by as u8),
            (Operator::ZeroExtend, _, Some(width @ 1..64)) => extend(first, width as u8, false),
            (Operator::SignExtend, _, Some(width @ 1..64)) => self.extend_sign(first, width as u8),
            _ => Value::UNKNOWN,
        };
        let value = self.truncate(value, bits);
        if self.arch == Arch::Arm && operator == Operator::Or {
            self.note_address(value);
        }
        self.assign(state, to, value);
    }

    fn extend_sign(&mut self, value: Value, bits: u8) -> Value {
        match self.targets.rows(value) {
            Some(
                rows @ Rows {
                    origin: None,
                    shift: 0,
                    ..
                },
            ) if rows.row_size * 8 == bits => self.targets.of_rows(Rows {
                is_signed: true,
                ..rows
            }),
            _ => extend(value, bits, true),
        }
    }

    #[inline]
    pub(super) fn compare(
        &mut self,
        state: &mut State,
        left: Unit,
        right: Operand,
        bits: u8,
        exact: ExactFlags,
    ) {
        let first = state.get(left);
        let second = match right {
            Operand::Unit(unit) => state.get(unit),
            Operand::Constant(number) => Value::number(number),
        };
        let is_partial = first.is_on_stack() && usize::from(bits) != 8 * self.arch.pointer_size();
        let mut flags = match is_partial {
            true => Flags::Unknown,
            false => Flags::of_comparison(first, second, bits, exact),
        };
        if self.mode == Mode::Path && flags == Flags::Unknown && second.is_exact() {
            flags = Flags::Compared([self.name(state, left), second]);
        }
        state.set_flags(flags);
    }

    /// The value of `unit`, which is given a name if it is not exact.
    pub(super) fn name(&mut self, state: &mut State, unit: Unit) -> Value {
        if state.get(unit).is_exact() || unit == Unit::UNKNOWN {
            return state.get(unit);
        }
        // A path has no joins, so it can afford a new name each time.
        self.names += u32::from(self.mode == Mode::Path);
        let number = if self.mode == Mode::Path {
            self.names
        } else {
            self.id
        };
        let name = Value::of(Base::Named(FIRST_NAME.saturating_add(number)));
        if name.is_exact() {
            state.forget(name, &self.symbols);
            state.set(unit, name);
        }
        name
    }

    pub(super) fn sign(&mut self, state: &mut State, unit: Unit, key: Option<Key>) {
        let value = state.get(unit);
        let is_return_address =
            matches!(value.base(), Base::ReturnAddress(_)) && value.offset() == 0;
        if is_return_address && key == Some(Key::A) {
            self.notes.hazards.push((self.rva, Hazard::SignsWithKeyA));
        }
        let signed = match is_return_address && (key.is_none() || value == Value::RETURN_ADDRESS) {
            true => Value::of(Base::ReturnAddress(key)),
            false => Value::UNKNOWN,
        };
        self.assign(state, unit, signed);
    }

    /// One of two values. Both are kept only if a jump can have a use for them.
    pub fn either(&mut self, first: Value, second: Value) -> Value {
        let may_be_jumped_to = |value: Value| match (value.base(), self.targets.rows(value)) {
            (_, Some(rows)) => {
                rows.origin.is_some() || usize::from(rows.row_size) == self.arch.pointer_size()
            }
            (Base::Targets(_), None) => true,
            (Base::Image, _) => value
                .as_rva()
                .is_some_and(|rva| self.index.is_executable(rva)),
            _ => false,
        };
        match may_be_jumped_to(first) && may_be_jumped_to(second) {
            true => self.targets.either(first, second),
            false => Value::UNKNOWN,
        }
    }

    /// Notes `value` if `sum` names it, and does not merely step a pointer.
    fn note_named(&mut self, state: &State, sum: Sum, value: Value) {
        let is_page = |value: Value| self.arch == Arch::Arm64 && value.offset() % PAGE_SIZE == 0;
        let is_named = match sum.base {
            Unit::IMAGE | Unit::ZERO => !is_page(value),
            base => is_page(state.get(base)) && sum.index == Unit::ZERO,
        };
        if is_named {
            self.note_address(value);
        }
    }

    pub(super) fn note_address(&mut self, value: Value) {
        let in_code = |&rva: &u32| self.is_solving() && self.index.is_executable(rva);
        let rva = value.as_rva().filter(in_code);
        self.notes.named.extend(rva);
    }
}

/// The low `bits` of `value`, extended. An index or a row is taken to fit, since it only guides the
/// search for code.
#[inline]
fn extend(value: Value, bits: u8, is_signed: bool) -> Value {
    match value.base() {
        Base::Zero => Value::number(low_bits(value.offset(), bits, is_signed)),
        Base::Scaled(_) | Base::Targets(_) => value,
        _ if bits >= 32 && value == State::passed_in(Unit::FP_CONTROL, false) => value,
        _ => Value::UNKNOWN,
    }
}

fn low_bits(number: i64, bits: u8, is_signed: bool) -> i64 {
    let spare = 64 - u32::from(bits.clamp(1, 64));
    match is_signed {
        true => number << spare >> spare,
        false => ((number as u64) << spare >> spare) as i64,
    }
}

fn fold(operator: Operator, left: i64, right: i64, bits: u8) -> i64 {
    let by = right as u32 % u32::from(bits);
    match operator {
        Operator::Subtract => left.wrapping_sub(right),
        Operator::Multiply => left.wrapping_mul(right),
        Operator::And => left & right,
        Operator::Or => left | right,
        Operator::Xor => left ^ right,
        Operator::ShiftLeft => left << by,
        Operator::ShiftRight => (low_bits(left, bits, false) as u64 >> by) as i64,
        Operator::ZeroExtend => low_bits(left, right as u8, false),
        Operator::SignExtend => low_bits(left, right as u8, true),
    }
}
