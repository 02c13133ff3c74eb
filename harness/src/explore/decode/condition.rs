//! Conditions on the flags, and how to make one hold.

use winunwind_model::Arch;

/// A condition in ARM's numbering, where the lowest bit negates. x64's parity test is 16.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(in crate::explore) struct Condition(pub(super) u8);

/// The bits of N, Z, C and V, then of x64's parity.
fn flag_bits(arch: Arch) -> [u32; 5] {
    match arch {
        Arch::X64 => [0x80, 0x40, 0x1, 0x800, 0x4],
        Arch::Arm64 | Arch::Arm => [1 << 31, 1 << 30, 1 << 29, 1 << 28, 0],
    }
}

impl Condition {
    pub fn negated(self) -> Self {
        Self(self.0 ^ 1)
    }

    pub fn holds(self, arch: Arch, flags: u32) -> bool {
        let [n, z, carry, v, parity] = flag_bits(arch).map(|bit| flags & bit != 0);
        // After a comparison x64 has a borrow where ARM has its opposite.
        let c = carry != (arch == Arch::X64);
        let plain = match self.0 >> 1 {
            0 => z,
            1 => c,
            2 => n,
            3 => v,
            4 => c && !z,
            5 => n == v,
            6 => n == v && !z,
            7 => return true,
            _ => parity,
        };
        plain != (self.0 & 1 == 1)
    }

    /// `flags`, changed so that the condition has the other outcome, if it has another.
    pub fn flipped(self, arch: Arch, flags: u32) -> Option<u32> {
        let bits = flag_bits(arch);
        let toggles = |choice: u32| (0..5).map(move |i| bits[i] * (choice >> i & 1));
        (1..32)
            .map(|choice| toggles(choice).fold(flags, |flags, bit| flags ^ bit))
            .find(|&other| self.holds(arch, other) != self.holds(arch, flags))
    }

    /// The lowest and highest value of a register, if this holds after comparing it with `limit`.
    pub fn range(self, limit: i64) -> Option<(Option<i64>, Option<i64>)> {
        const NAMES: [&str; 14] = [
            "eq", "ne", "hs", "lo", "mi", "pl", "vs", "vc", "hi", "ls", "ge", "lt", "gt", "le",
        ];
        match (*NAMES.get(usize::from(self.0))?, limit) {
            ("lo", 0..) => Some((Some(0), Some(limit - 1))),
            ("ls", 0..) => Some((Some(0), Some(limit))),
            ("ge", _) => Some((Some(limit), None)),
            ("gt", _) => Some((Some(limit + 1), None)),
            ("le", _) => Some((None, Some(limit))),
            ("lt", _) => Some((None, Some(limit - 1))),
            _ => None,
        }
    }
}

/// What is left of a Thumb IT block, as the processor's ITSTATE holds it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(in crate::explore) struct ItBlock(pub(super) u8);

impl ItBlock {
    /// The condition of the next instruction; `None` outside a block.
    pub fn condition(self) -> Option<Condition> {
        (self.0 & 0xF != 0).then_some(Condition(self.0 >> 4))
    }

    pub fn advance(&mut self) {
        self.0 = match self.0 & 7 {
            0 => 0,
            _ => self.0 & 0xE0 | self.0 << 1 & 0x1F,
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_condition_but_always_can_be_flipped() {
        for arch in Arch::ALL {
            for condition in (0..14).map(Condition) {
                let flipped = condition.flipped(arch, 0).unwrap();
                assert_ne!(condition.holds(arch, flipped), condition.holds(arch, 0));
            }
            assert_eq!(Condition(14).flipped(arch, 0), None);
        }
    }

    #[test]
    fn an_it_block_alternates_as_its_mask_says() {
        // itete eq
        let mut block = ItBlock(0x0B);
        let conditions = std::iter::from_fn(|| {
            let condition = block.condition()?;
            block.advance();
            Some(condition.0)
        });
        assert_eq!(conditions.collect::<Vec<_>>(), [0, 1, 0, 1]);
    }
}
