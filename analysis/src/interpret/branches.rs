//! Conditional branches: what each side learns, and which side the known flags rule out.

use winunwind_model::Arch;

use super::{Deferred, Interpreter, Mode};
use crate::{
    decode::{Condition, ExactFlags, Operand, Test, Unit},
    domain::{Flags, State, SymbolKind, Value},
};

impl Interpreter<'_, '_> {
    /// Sends a copy of `state` to `target`, and says whether control may also run on.
    #[inline]
    pub(super) fn branch(&mut self, target: u32, test: Test, state: &mut State) -> bool {
        let tested = self.tested(test, state);
        let is_taken = tested.and_then(|(flags, condition)| self.decide(flags, condition));
        if let Some(is_taken) = is_taken {
            let other_side = match is_taken {
                true => self.code[self.id].end(),
                false => target,
            };
            state.unrolling.decided = [(self.rva, other_side), state.unrolling.decided[0]];
        }
        let is_impossible = is_taken == Some(false) && !self.is_forced(target, Side::Taken);
        if self.mode == Mode::Path || !is_impossible && self.mode != Mode::Observe {
            let mut taken = self.spares.copy(state);
            if let Some((flags, condition)) = tested {
                self.assume(&mut taken, test, flags, condition);
            }
            self.jump_with(target, taken, is_impossible);
        }
        if is_taken == Some(true) && !self.is_forced(self.code[self.id].end(), Side::NotTaken) {
            self.is_impossible = true;
            if self.mode != Mode::Path {
                return false;
            }
        }
        if let Some((flags, condition)) = tested {
            self.assume(state, test, flags, condition.negated());
        }
        true
    }

    /// The flags that the branch goes by, and the condition on which it is taken.
    #[inline]
    fn tested(&mut self, test: Test, state: &mut State) -> Option<(Flags, Condition)> {
        let (unit, bits, condition) = match test {
            Test::Flags(condition) => return Some((state.flags, condition)),
            Test::Zero { unit, bits } => (unit, bits, Condition::EQUAL),
            Test::NotZero { unit, bits } => (unit, bits, Condition::NOT_EQUAL),
            Test::Other => return None,
        };
        let real = (state.flags, state.condition, state.has_changed);
        self.compare(state, unit, Operand::Constant(0), bits, ExactFlags::All);
        let flags = state.flags;
        (state.flags, state.condition, state.has_changed) = real;
        Some((flags, condition))
    }

    #[inline]
    fn decide(&self, flags: Flags, condition: Condition) -> Option<bool> {
        let Flags::Compared(pair) = flags else {
            return flags.decide(condition);
        };
        let mut settled = self.settled.iter().filter(|_| self.mode == Mode::Path);
        let earlier = settled.find(|(known, it)| *known == pair && it.0 >> 1 == condition.0 >> 1);
        earlier.map(|&(_, holds)| holds == condition)
    }

    /// Notes on a path that it has left the branch at which `state` is by the given side.
    pub fn settle(&mut self, test: Test, state: &mut State, is_taken: bool) {
        if let Some((Flags::Compared(pair), condition)) = self.tested(test, state) {
            let holds = if is_taken {
                condition
            } else {
                condition.negated()
            };
            self.settled.push((pair, holds));
        }
    }

    fn is_forced(&mut self, target: u32, side: Side) -> bool {
        let edge = Deferred {
            from: self.id,
            target,
        };
        let is_forced = self.forced.contains(&edge);
        if !is_forced
            && self.is_solving()
            && (side == Side::NotTaken || self.index.is_executable(target))
        {
            self.ruled_out.push(edge);
        }
        is_forced
    }

    #[inline]
    fn assume(&self, state: &mut State, test: Test, flags: Flags, holds: Condition) {
        if self.arch == Arch::Arm && matches!(test, Test::Flags(_)) {
            state.condition = Some(holds);
            state.has_changed = true;
        }
        let (Flags::Compared([first, second]), Condition::EQUAL) = (flags, holds) else {
            return;
        };
        // A probe loop steps SP down until it equals an address that is known.
        for (moving, fixed) in [(first, second), (second, first)] {
            let kind = |value: Value| Some(self.symbols.get(value.symbol()?).kind);
            let is_better = kind(fixed).is_some() && kind(moving) == Some(SymbolKind::Merged);
            if let Some(distance) = state.sp().distance_from(moving).filter(|_| is_better) {
                let sp = fixed.plus(distance);
                self.touch(state, sp);
                return state.set(Unit::SP, sp);
            }
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Side {
    Taken,
    NotTaken,
}
