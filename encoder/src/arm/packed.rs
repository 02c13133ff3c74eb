//! The packed word of ARM (Thumb-2).

use super::code::LR;

/// The first value of StackAdjust that stands for a folded adjustment.
pub const FOLDED: u32 = 0x3F4;
/// The Ret field of a word that describes no epilog.
pub const NO_EPILOG: u32 = 3 << 13;

/// The values of the Ret field that describe an epilog.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ret {
    Pop = 0,
    Branch = 1,
    WideBranch = 2,
}

/// The fields of a packed word, but for the flag and the length.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Word {
    pub ret: Ret,
    pub homes: bool,
    pub reg: u32,
    /// R: `reg` counts d registers.
    pub floats: bool,
    pub link: bool,
    pub chained: bool,
    pub adjust: u32,
}

impl Word {
    /// Why no function has this word, if none has. With no epilog, Ret is 3 in its place.
    pub fn flaw(self, has_epilog: bool) -> Option<&'static str> {
        let flaws = [
            (self.chained && !self.link, "invalid: chained without lr"),
            (
                self.ret == Ret::Pop && !self.link,
                "invalid: returns by a pop without lr",
            ),
            (
                self.chained && !self.floats && self.reg == 7,
                "invalid: saves r11 twice",
            ),
            (
                has_epilog && self.saves_doubles() && self.prolog_folds() != self.epilog_folds(),
                "folded on one side of d registers, so the epilog does not undo the prolog",
            ),
        ];
        let flaw = flaws.into_iter().find(|(holds, _)| *holds);
        flaw.map(|(_, reason)| reason)
    }

    pub fn saves_doubles(self) -> bool {
        self.floats && self.reg != 7
    }

    pub fn prolog_folds(self) -> bool {
        self.adjust >= FOLDED && self.adjust & 4 != 0
    }

    pub fn epilog_folds(self) -> bool {
        self.adjust >= FOLDED && self.adjust & 8 != 0
    }

    pub fn adjustment_words(self) -> u32 {
        if self.adjust < FOLDED {
            self.adjust
        } else {
            (self.adjust & 3) + 1
        }
    }

    /// The mask of a push or pop.
    pub fn mask(self, folds: bool) -> u32 {
        let range = if self.floats {
            0
        } else {
            (0x20 << self.reg) - 0x10
        };
        let dummies = if folds {
            0x10 - (0x10 >> self.adjustment_words())
        } else {
            0
        };
        dummies | range | u32::from(self.chained) << 11 | u32::from(self.link) << LR
    }

    /// The word whose frame is one word larger or smaller, if that is what lets its body call.
    pub fn aligned(self) -> Self {
        let words = self.mask(false).count_ones() + self.adjustment_words();
        Self {
            adjust: self.adjust ^ (words & 1),
            ..self
        }
    }

    pub fn encode(self) -> u32 {
        (self.ret as u32) << 13
            | u32::from(self.homes) << 15
            | self.reg << 16
            | u32::from(self.floats) << 19
            | u32::from(self.link) << 20
            | u32::from(self.chained) << 21
            | self.adjust << 22
    }
}

/// What a whole packed word says.
pub fn describe(word: u32) -> String {
    let field = |low: u32, bits: u32| word >> low & ((1 << bits) - 1);
    format!(
        "packed: Flag={} length={} Ret={} H={} Reg={} R={} L={} C={} StackAdjust={}",
        field(0, 2),
        2 * field(2, 11),
        field(13, 2),
        field(15, 1),
        field(16, 3),
        field(19, 1),
        field(20, 1),
        field(21, 1),
        field(22, 10),
    )
}
