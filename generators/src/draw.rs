//! Strategies that all architectures use. They cost far less to draw than `prop_oneof!`, which
//! copies the test runner for each alternative.

use std::{fmt::Debug, ops::RangeInclusive};

use proptest::{
    num::u64::BinarySearch,
    prelude::*,
    strategy::{NewTree, ValueTree},
    test_runner::TestRunner,
};

/// Draws a number by any rule, and shrinks it towards 0.
#[derive(Clone)]
struct Drawn<F>(F);

impl<F> Debug for Drawn<F> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Drawn")
    }
}

impl<F: Fn(&mut Dice) -> u64> Strategy for Drawn<F> {
    type Tree = BinarySearch;
    type Value = <BinarySearch as ValueTree>::Value;

    fn new_tree(&self, runner: &mut TestRunner) -> NewTree<Self> {
        Ok(BinarySearch::new(self.0(&mut Dice(runner))))
    }
}

struct Dice<'a>(&'a mut TestRunner);

impl Dice<'_> {
    fn below(&mut self, bound: u64) -> u64 {
        ((u128::from(self.0.rng().next_u64()) * u128::from(bound)) >> 64) as u64
    }
}

/// The start of `range` plus a multiple of `step`, drawn towards small values, the ends of the
/// range, and both sides of each of `limits`. It shrinks towards the start.
pub(crate) fn size(
    range: RangeInclusive<u32>,
    step: u32,
    limits: &[u32],
) -> impl Strategy<Value = u32> + Clone + use<> {
    let start = *range.start();
    let steps = |value: &u32| u64::from((value - start) / step);
    let last = steps(range.end());
    let inside = limits.iter().filter(|limit| range.contains(limit));
    let edges: Vec<u64> = inside.map(steps).chain([0, last]).collect();
    let drawn = Drawn(move |dice: &mut Dice| {
        let value = match dice.below(8) {
            0..4 => {
                let edge = edges[dice.below(edges.len() as u64) as usize];
                edge.saturating_add_signed([0, 0, 0, 1, 1, -1, 2, -2][dice.below(8) as usize])
            }
            4 => dice.below(last.min(16) + 1),
            5 => dice.below(last + 1),
            // Every number of bits is as likely as any other.
            _ => {
                let bits = dice.below(u64::from(u64::BITS - last.leading_zeros()) + 1);
                dice.below((1 << bits).min(last + 1))
            }
        };
        value.min(last)
    });
    drawn.prop_map(move |steps| start + steps as u32 * step)
}

/// One of `choices`, as often as its weight says. It shrinks towards the first.
pub(crate) fn weighted<T: Clone + Debug>(
    choices: &[(u32, T)],
) -> impl Strategy<Value = T> + Clone + use<T> {
    let indexes = choices.iter().zip(0..);
    let lots: Vec<u64> = indexes
        .flat_map(|((weight, _), index)| std::iter::repeat_n(index, *weight as usize))
        .collect();
    let values: Vec<T> = choices.iter().map(|(_, value)| value.clone()).collect();
    Drawn(move |dice: &mut Dice| lots[dice.below(lots.len() as u64) as usize])
        .prop_map(move |index| values[index as usize].clone())
}

/// One of `choices`. It shrinks towards the first.
pub(crate) fn one_of<T: Clone + Debug>(choices: &[T]) -> impl Strategy<Value = T> + Clone + use<T> {
    let even: Vec<(u32, T)> = choices.iter().map(|value| (1, value.clone())).collect();
    weighted(&even)
}

/// True `percent` times in a hundred. It shrinks to false, unless it is always true.
pub(crate) fn chance(percent: u32) -> impl Strategy<Value = bool> + Clone {
    Drawn(move |dice: &mut Dice| u64::from(dice.below(100) < u64::from(percent)))
        .prop_map(move |drawn| drawn == 1 || percent >= 100)
}

/// A value `percent` times in a hundred. It shrinks to `None`, unless there is always one.
pub(crate) fn maybe<S: Strategy>(
    percent: u32,
    value: S,
) -> impl Strategy<Value = Option<S::Value>> {
    (chance(percent), value).prop_map(|(present, value)| present.then_some(value))
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn sizes_reach_both_sides_of_each_limit_and_stay_in_range() {
        let strategy = size(8..=0xFFFF_FFF8, 8, &[128, 0x7FFF8]);
        let mut runner = TestRunner::deterministic();
        let drawn: BTreeSet<u32> = (0..500)
            .map(|_| strategy.new_tree(&mut runner).unwrap().current())
            .collect();
        for edge in [8, 128, 136, 0x7FFF8, 0x80000, 0xFFFF_FFF8] {
            assert!(drawn.contains(&edge), "{edge:#x}");
        }
        assert!(drawn.iter().all(|size| size % 8 == 0 && *size >= 8));
    }

    #[test]
    fn a_size_shrinks_to_the_smallest_that_fails() {
        let result = TestRunner::deterministic().run(&size(16..=1 << 20, 16, &[]), |size| {
            prop_assert!(size <= 4080);
            Ok(())
        });
        assert!(matches!(
            result,
            Err(proptest::test_runner::TestError::Fail(_, 4096))
        ));
    }
}
