//! Conditions on the flags, and Thumb's IT blocks, which put them on instructions.

/// A condition in ARM's numbering, in which the lowest bit negates. x64's conditions take the
/// number of the one that means the same after a comparison, so its `jb` is [`Self::LOWER`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Condition(pub u8);

impl Condition {
    pub const EQUAL: Self = Self(0);
    pub const NOT_EQUAL: Self = Self(1);
    pub const HIGHER_OR_SAME: Self = Self(2);
    pub const LOWER: Self = Self(3);
    pub const NEGATIVE: Self = Self(4);
    pub const NOT_NEGATIVE: Self = Self(5);
    pub const OVERFLOW: Self = Self(6);
    pub const NO_OVERFLOW: Self = Self(7);
    pub const HIGHER: Self = Self(8);
    pub const LOWER_OR_SAME: Self = Self(9);
    pub const GREATER_OR_EQUAL: Self = Self(10);
    pub const LESS: Self = Self(11);
    pub const GREATER: Self = Self(12);
    pub const LESS_OR_EQUAL: Self = Self(13);
    pub const ALWAYS: Self = Self(14);

    /// The condition that holds exactly when this one does not.
    #[must_use]
    pub const fn negated(self) -> Self {
        Self(self.0 ^ 1)
    }

    /// Whether it holds for the flags N, Z, C and V in bits 3 to 0 of `nzcv`.
    pub const fn holds(self, nzcv: u8) -> bool {
        let (n, z, c, v) = (nzcv & 8 != 0, nzcv & 4 != 0, nzcv & 2 != 0, nzcv & 1 != 0);
        let plain = match self.0 >> 1 {
            0 => z,
            1 => c,
            2 => n,
            3 => v,
            4 => c && !z,
            5 => n == v,
            6 => n == v && !z,
            _ => return true,
        };
        plain != (self.0 & 1 == 1)
    }
}

/// What is left of a Thumb IT block, as the processor's ITSTATE holds it: the low byte of `it`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct ItBlock(pub u8);

impl ItBlock {
    /// The condition of the next instruction; `None` outside a block.
    pub fn condition(self) -> Option<Condition> {
        (self.0 & 0xF != 0).then_some(Condition(self.0 >> 4))
    }

    /// What is left after one more instruction.
    #[must_use]
    pub const fn advanced(self) -> Self {
        Self(match self.0 & 7 {
            0 => 0,
            _ => self.0 & 0xE0 | self.0 << 1 & 0x1F,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_negated_condition_holds_where_the_condition_does_not() {
        for condition in (0..14).map(Condition) {
            for nzcv in 0..16 {
                assert_ne!(condition.holds(nzcv), condition.negated().holds(nzcv));
            }
        }
    }

    #[test]
    fn an_it_block_alternates_as_its_mask_says() {
        let itete_eq = ItBlock(0x0B);
        let blocks = std::iter::successors(Some(itete_eq), |block| Some(block.advanced()));
        let conditions = blocks.map_while(ItBlock::condition).map(|it| it.0);
        assert_eq!(conditions.collect::<Vec<_>>(), [0, 1, 0, 1]);
    }
}
