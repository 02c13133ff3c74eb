//! The range of each register, as the comparisons on a path have narrowed it.

use winunwind_model::{Arch, Register, RegisterSet};

use crate::explore::decode::{Condition, Instruction, Operation, Sum};

/// Both ends are inclusive. Every number that bounds a switch fits 32 signed bits.
type Range = (i64, i64);

const ANY: Range = (i32::MIN as i64, i32::MAX as i64);

#[derive(Clone, Copy, Debug)]
struct Comparison {
    register: Register,
    limit: i64,
}

/// What the flags describe.
#[derive(Clone, Copy, Debug, Default)]
struct Flags {
    last: Option<Comparison>,
    /// After ARM64's `ccmp`: the comparison before, what it had to give, and the flags otherwise.
    guard: Option<(Option<Comparison>, Condition, u32)>,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Bounds {
    ranges: Vec<(Register, Range)>,
    /// `(to, from, offset)` says that `to` is `from + offset`. MSVC compares one such copy, and
    /// indexes with another.
    copies: Vec<(Register, Register, i64)>,
    flags: Flags,
}

fn small(number: u64) -> i64 {
    (number as i32).into()
}

fn moved((low, high): Range, by: i64) -> Range {
    let end = |end: i64, open: i64| if end == open { open } else { end + by };
    (end(low, ANY.0), end(high, ANY.1))
}

impl Bounds {
    fn range(&self, register: Register) -> Range {
        let found = self.ranges.iter().find(|(known, _)| *known == register);
        found.map_or(ANY, |&(_, range)| range)
    }

    pub fn constant(&self, register: Register) -> Option<i64> {
        let (low, high) = self.range(register);
        (low == high).then_some(low)
    }

    /// How many rows `register` can index. A constant is only the first path's choice of one.
    pub fn count(&self, register: Register) -> Option<u32> {
        let (low, high) = self.range(register);
        (low < high && high < ANY.1).then(|| u32::try_from(high + 1).ok())?
    }

    pub fn forget(&mut self, registers: RegisterSet) {
        let stays = |register: Register| !registers.contains(register);
        self.ranges.retain(|&(register, _)| stays(register));
        self.copies
            .retain(|&(to, from, _)| stays(to) && stays(from));
        let holds = |comparison: &Comparison| stays(comparison.register);
        self.flags.last = self.flags.last.filter(holds);
        if let Some((earlier, ..)) = &mut self.flags.guard {
            *earlier = earlier.filter(holds);
        }
        if !stays(Register::Flags) {
            self.flags = Flags::default();
        }
    }

    pub fn apply(&mut self, instruction: &Instruction) {
        let compare = |register, with: Sum| {
            let limit = with
                .base
                .map_or(Some(small(with.constant)), |with| self.constant(with));
            limit.map(|limit| Comparison { register, limit })
        };
        let (last, guard) = match instruction.operation {
            Operation::Compare(register, with) => (compare(register, with), None),
            Operation::CompareIf(register, with, condition, otherwise) => (
                compare(register, with),
                Some((self.flags.last, condition, otherwise)),
            ),
            Operation::Set(to @ Register::Int(_), sum @ Sum { index: None, .. }) => {
                return self.assign(to, sum, instruction.writes);
            }
            _ => return self.forget(instruction.writes),
        };
        self.flags = Flags { last, guard };
    }

    fn assign(&mut self, to: Register, sum: Sum, writes: RegisterSet) {
        let offset = small(sum.constant);
        let range = sum
            .base
            .map_or((offset, offset), |from| moved(self.range(from), offset));
        let copy = sum.base.and_then(|from| {
            let original = self.copies.iter().find(|copy| copy.0 == from);
            let (from, before) = original.map_or((from, 0), |&(_, from, offset)| (from, offset));
            (from != to && from != Register::Sp).then_some((to, from, before + offset))
        });
        self.forget(writes);
        self.ranges.extend((range != ANY).then_some((to, range)));
        self.copies.extend(copy);
    }

    /// Takes in that `condition` holds, and gives the register that it speaks of.
    pub fn assume(&mut self, condition: Condition) -> Option<Register> {
        match self.flags.guard {
            Some((_, _, otherwise)) if condition.holds(Arch::Arm64, otherwise) => return None,
            Some((Some(earlier), needed, _)) => self.narrow(earlier, needed),
            _ => {}
        }
        let last = self.flags.last?;
        self.narrow(last, condition);
        Some(last.register)
    }

    fn narrow(&mut self, Comparison { register, limit }: Comparison, condition: Condition) {
        let Some((low, high)) = condition.range(limit) else {
            return;
        };
        let original = self.copies.iter().find(|copy| copy.0 == register);
        let (original, offset) = original.map_or((register, 0), |&(_, from, by)| (from, by));
        let range = moved((low.unwrap_or(ANY.0), high.unwrap_or(ANY.1)), -offset);
        let copies = self.copies.iter().filter(|copy| copy.1 == original);
        let related: Vec<_> = copies.map(|&(to, _, by)| (to, by)).collect();
        for (register, by) in related.into_iter().chain([(original, 0)]) {
            let (low, high) = moved(range, by);
            let known = Some(self.range(register)).filter(|(low, high)| low < high);
            let (known_low, known_high) = known.unwrap_or(ANY);
            self.ranges.retain(|&(known, _)| known != register);
            self.ranges
                .push((register, (low.max(known_low), high.min(known_high))));
        }
    }
}
