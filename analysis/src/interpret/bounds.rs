//! How many rows a jump's index can choose from, as the comparisons and masks before it have it.
//!
//! Few instructions feed a jump, so ranges are no part of the states. They are worked out when one
//! is met, along the path that first led there. If other paths join that one after its comparison, the
//! bound is a guess, and code that it leaves unreached keeps the function from being proved.

use super::{Code, InstructionId};
use crate::decode::{
    Condition, ExactFlags, Flow, Operand, Operation, Operator, Sum, Test, Unit, Units,
};

/// A bound is looked for among this many instructions before its use.
const LONGEST_PATH: usize = 64;

/// Both ends are inclusive. Every number that bounds a switch fits 32 signed bits.
type Interval = (i64, i64);

const ANY: Interval = (i32::MIN as i64, i32::MAX as i64);

/// The count of the index that the instruction at `load` reads a table by.
pub(super) fn count_at_load(code: &Code, load: InstructionId) -> Option<u32> {
    let mut bounds = Bounds::before(code, load);
    for operation in code.operations(load) {
        if let Operation::Load { address, .. } = operation {
            return bounds.count_in(*address);
        }
        bounds.apply(operation);
    }
    None
}

/// Whether another path may come to `id` past the last comparison of the first path.
pub(super) fn may_be_bypassed(code: &Code, id: InstructionId) -> bool {
    let path = code.first_path_back(id).take(LONGEST_PATH);
    let compares = |&id: &InstructionId| matches!(code[id].instruction.flow, Flow::Branch(..));
    path.take_while(|id| !compares(id))
        .any(|id| code[id].is_join)
}

/// The count of the index that `unit` is computed from, once the instruction at `id` has run.
pub(super) fn count_at_end(code: &Code, id: InstructionId, unit: Unit) -> Option<u32> {
    let mut bounds = Bounds::before(code, id);
    code.operations(id)
        .iter()
        .for_each(|operation| bounds.apply(operation));
    bounds.count(unit)
}

#[derive(Clone, Copy, Debug)]
struct Comparison {
    /// What is compared is this unit plus `offset`.
    unit: Unit,
    offset: i64,
    limit: i64,
}

#[derive(Debug, Default)]
struct Bounds {
    intervals: Vec<(Unit, Interval)>,
    /// The units that are computed from an index, each with that index's count.
    derived: Vec<(Unit, u32)>,
    /// `(to, from, offset)` says that `to` is `from + offset`. MSVC compares one such copy, and
    /// indexes with another.
    copies: Vec<(Unit, Unit, i64)>,
    /// What the flags describe.
    comparison: Option<Comparison>,
    /// After ARM64's `ccmp`: the comparison before, what it had to give, and the flags otherwise.
    guard: Option<(Option<Comparison>, Condition, u8)>,
}

fn moved((low, high): Interval, by: i64) -> Interval {
    let end = |end: i64, open: i64| if end == open { open } else { end + by };
    (end(low, ANY.0), end(high, ANY.1))
}

fn small(number: i64) -> i64 {
    (number as i32).into()
}

impl Bounds {
    fn before(code: &Code, id: InstructionId) -> Self {
        let mut path: Vec<InstructionId> = code.first_path_back(id).take(LONGEST_PATH).collect();
        path.reverse();
        let mut bounds = Self::default();
        for pair in path.windows(2) {
            let decoded = &code[pair[0]];
            code.operations(pair[0])
                .iter()
                .for_each(|operation| bounds.apply(operation));
            match decoded.instruction.flow {
                Flow::Branch(_, Test::Flags(condition)) if code[pair[1]].rva == decoded.end() => {
                    bounds.assume(condition.negated());
                }
                Flow::Branch(_, Test::Flags(condition)) => bounds.assume(condition),
                Flow::Call(_) | Flow::IndirectCall => {
                    bounds.forget(Units::of(Unit::int(0)) | Unit::FLAGS)
                }
                _ => {}
            }
        }
        bounds
    }

    fn interval(&self, unit: Unit) -> Interval {
        let found = self.intervals.iter().find(|(known, _)| *known == unit);
        found.map_or(
            if unit == Unit::ZERO { (0, 0) } else { ANY },
            |&(_, interval)| interval,
        )
    }

    /// A constant is only one path's choice of a row, so it gives no count.
    fn count(&self, unit: Unit) -> Option<u32> {
        let (low, high) = self.interval(unit);
        let own = (low < high && high < ANY.1)
            .then(|| u32::try_from(high + 1).ok())
            .flatten();
        own.or_else(|| Some(self.derived.iter().find(|(known, _)| *known == unit)?.1))
    }

    fn count_in(&self, sum: Sum) -> Option<u32> {
        self.count(sum.index)
            .or_else(|| self.count(sum.base).filter(|_| sum.shift == 0))
    }

    fn forget(&mut self, units: Units) {
        let stays = |unit: Unit| !units.contains(unit);
        // MSVC reuses the copy that it has compared before it branches.
        if let Some(comparison) = self.comparison.as_mut().filter(|it| !stays(it.unit))
            && let Some(&(_, from, by)) = self.copies.iter().find(|it| it.0 == comparison.unit)
        {
            (comparison.unit, comparison.offset) = (from, comparison.offset + by);
        }
        self.intervals.retain(|&(unit, _)| stays(unit));
        self.derived.retain(|&(unit, _)| stays(unit));
        self.copies
            .retain(|&(to, from, _)| stays(to) && stays(from));
        let holds = |comparison: &Comparison| stays(comparison.unit);
        self.comparison = self.comparison.filter(holds);
        if let Some((earlier, ..)) = &mut self.guard {
            *earlier = earlier.filter(holds);
        }
        if !stays(Unit::FLAGS) {
            (self.comparison, self.guard) = (None, None);
        }
    }

    fn comparing(&self, unit: Unit, with: Operand) -> Option<Comparison> {
        let limit = match with {
            Operand::Constant(limit) => small(limit),
            Operand::Unit(other) => {
                Some(self.interval(other))
                    .filter(|(low, high)| low == high)?
                    .0
            }
        };
        Some(Comparison {
            unit,
            offset: 0,
            limit,
        })
    }

    fn apply(&mut self, operation: &Operation) {
        match *operation {
            Operation::Compare {
                left,
                right,
                exact: ExactFlags::All,
                ..
            } => {
                (self.comparison, self.guard) = (self.comparing(left, right), None);
            }
            Operation::CompareIf {
                left,
                right,
                condition,
                otherwise,
                ..
            } => {
                self.guard = Some((self.comparison, condition, otherwise));
                self.comparison = self.comparing(left, right);
            }
            Operation::Set { to, sum, .. } if sum.index == Unit::ZERO => {
                self.copy(to, sum.base, small(sum.offset))
            }
            Operation::Set { to, sum, .. } => self.derive(to, self.count_in(sum)),
            Operation::Compute {
                to,
                operator,
                left,
                right: Operand::Constant(number),
                bits,
            } => match operator {
                Operator::Subtract => self.copy(to, left, -small(number)),
                Operator::ZeroExtend if number < 8 => self.mask(to, left, (1 << number) - 1),
                Operator::ShiftRight if (1..8).contains(&(i64::from(bits) - number)) => {
                    self.mask(to, Unit::UNKNOWN, (1 << (i64::from(bits) - number)) - 1)
                }
                Operator::ZeroExtend | Operator::SignExtend => self.copy(to, left, 0),
                Operator::ShiftLeft => self.derive(to, self.count(left)),
                Operator::And if (1..0x1_0000).contains(&number) => self.mask(to, left, number),
                _ => self.forget(to.into()),
            },
            _ => self.forget(operation.writes()),
        }
    }

    fn mask(&mut self, to: Unit, from: Unit, mask: i64) {
        let known = Some(self.interval(from)).filter(|it| it.0 >= 0);
        let high = known.map_or(mask, |it| it.1.min(mask));
        self.forget(to.into());
        self.intervals.push((to, (0, high)));
    }

    fn derive(&mut self, to: Unit, count: Option<u32>) {
        self.forget(to.into());
        self.derived.extend(count.map(|count| (to, count)));
    }

    fn copy(&mut self, to: Unit, from: Unit, offset: i64) {
        if to == from && offset == 0 {
            return;
        }
        let interval = moved(self.interval(from), offset);
        let derived = self
            .derived
            .iter()
            .find(|(known, _)| *known == from)
            .map(|it| it.1);
        let original = self.copies.iter().find(|copy| copy.0 == from);
        let (from, before) = original.map_or((from, 0), |&(_, from, offset)| (from, offset));
        self.derive(to, derived);
        self.intervals
            .extend((interval != ANY).then_some((to, interval)));
        if from != to && from.index() < 32 {
            self.copies.push((to, from, before + offset));
        }
    }

    fn assume(&mut self, condition: Condition) {
        match self.guard {
            Some((_, _, otherwise)) if condition.holds(otherwise) => return,
            Some((Some(earlier), needed, _)) => self.narrow(earlier, needed),
            _ => {}
        }
        if let Some(comparison) = self.comparison {
            self.narrow(comparison, condition);
        }
    }

    fn narrow(&mut self, comparison: Comparison, condition: Condition) {
        let Comparison { unit, limit, .. } = comparison;
        let interval = match (condition, limit) {
            (Condition::LOWER, 0..) => (0, limit - 1),
            (Condition::LOWER_OR_SAME, 0..) => (0, limit),
            (Condition::GREATER_OR_EQUAL, _) => (limit, ANY.1),
            (Condition::GREATER, _) => (limit + 1, ANY.1),
            (Condition::LESS_OR_EQUAL, _) => (ANY.0, limit),
            (Condition::LESS, _) => (ANY.0, limit - 1),
            _ => return,
        };
        let original = self.copies.iter().find(|copy| copy.0 == unit);
        let (original, offset) = original.map_or((unit, 0), |&(_, from, by)| (from, by));
        let interval = moved(interval, -offset - comparison.offset);
        let copies = self.copies.iter().filter(|copy| copy.1 == original);
        let related: Vec<_> = copies.map(|&(to, _, by)| (to, by)).collect();
        for (unit, by) in related.into_iter().chain([(original, 0)]) {
            let (low, high) = moved(interval, by);
            let known = Some(self.interval(unit))
                .filter(|(low, high)| low < high)
                .unwrap_or(ANY);
            self.intervals.retain(|&(other, _)| other != unit);
            // An earlier comparison may lie on this path alone, and the last one guards the table.
            let high = if high < ANY.1 { high } else { known.1 };
            self.intervals.push((unit, (low.max(known.0), high)));
        }
    }
}
