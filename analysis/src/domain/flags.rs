//! What is known of the condition flags. That decides the branches of counted loops, and teaches
//! where SP is once a probe loop has ended.

use super::Value;
use crate::decode::{Condition, ExactFlags};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Flags {
    Unknown,
    /// N, Z, C and V in bits 3 to 0, as far as the bits of `known` are set.
    Known {
        nzcv: u8,
        known: u8,
    },
    /// These two were compared, and their distance is not known.
    Compared([Value; 2]),
}

impl Flags {
    #[inline]
    pub fn of_comparison(left: Value, right: Value, bits: u8, exact: ExactFlags) -> Self {
        if let (Some(left), Some(right)) = (left.as_number(), right.as_number()) {
            return Self::of_subtraction(left, right, bits, exact);
        }
        if left.symbol().is_none() || right.symbol().is_none() {
            return Self::Unknown;
        }
        // No stack wraps round the end of memory, so any base far from both ends will do.
        const STAND_IN: i64 = 1 << 48;
        match left.distance_from(right) {
            Some(distance) => Self::of_subtraction(STAND_IN + distance, STAND_IN, 64, exact),
            None => Self::Compared([left, right]),
        }
    }

    fn of_subtraction(left: i64, right: i64, bits: u8, exact: ExactFlags) -> Self {
        let [left, right] = [left, right].map(|value| value << (64 - bits));
        let (difference, overflows) = left.overflowing_sub(right);
        let flags = [
            difference < 0,
            difference == 0,
            left as u64 >= right as u64,
            overflows,
        ];
        Self::Known {
            nzcv: flags.iter().fold(0, |all, &flag| all << 1 | u8::from(flag)),
            known: match exact {
                ExactFlags::All => 0b1111,
                ExactFlags::AllButCarry => 0b1101,
                ExactFlags::ZeroAndSign => 0b1100,
            },
        }
    }

    /// Whether `condition` holds, if that is known.
    #[inline]
    pub fn decide(self, condition: Condition) -> Option<bool> {
        let Self::Known { nzcv, known } = self else {
            return None;
        };
        let holds = condition.holds(nzcv);
        let mut others =
            (0..4).map(|carry_and_overflow| nzcv & known | carry_and_overflow & !known);
        others
            .all(|other| condition.holds(other) == holds)
            .then_some(holds)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decide(left: i64, right: i64, bits: u8, exact: ExactFlags, on: Condition) -> Option<bool> {
        Flags::of_comparison(Value::number(left), Value::number(right), bits, exact).decide(on)
    }

    #[test]
    fn a_comparison_has_its_width() {
        let less = |bits| decide(0xFFFF_FFFF, 0, bits, ExactFlags::All, Condition::LESS);
        assert_eq!((less(32), less(64)), (Some(true), Some(false)));
    }

    #[test]
    fn a_flag_that_is_not_set_decides_nothing() {
        let after_dec = |condition| decide(2, 1, 32, ExactFlags::AllButCarry, condition);
        assert_eq!(after_dec(Condition::GREATER), Some(true));
        assert_eq!(after_dec(Condition::HIGHER), None);
    }
}
