//! The frames that ARM packed words stand for.

use super::{
    code::PopCode,
    prolog::{self, LR_BIT, Op, load_link, pop_step, release},
};
use crate::catalog::present;
use crate::risc::{Effect, Ending, Frame, Packing, Step, Teardown};

/// The first value of StackAdjust that stands for a folded adjustment.
pub(super) const FOLDED: u32 = 0x3F4;
/// The Ret field of a word that describes no epilog.
pub(super) const NO_EPILOG: u32 = 3 << 13;

/// The values of the Ret field that describe an epilog.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ret {
    Pop = 0,
    Branch = 1,
    WideBranch = 2,
}

/// The fields of a packed word, but for the flag and the length.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Word {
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

    fn saves_doubles(self) -> bool {
        self.floats && self.reg != 7
    }

    fn prolog_folds(self) -> bool {
        self.adjust >= FOLDED && self.adjust & 4 != 0
    }

    fn epilog_folds(self) -> bool {
        self.adjust >= FOLDED && self.adjust & 8 != 0
    }

    fn adjustment_words(self) -> u32 {
        if self.adjust < FOLDED {
            self.adjust
        } else {
            (self.adjust & 3) + 1
        }
    }

    /// The mask of a push or pop.
    fn mask(self, folds: bool) -> u32 {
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
        dummies | range | u32::from(self.chained) << 11 | (u32::from(self.link) * LR_BIT)
    }

    /// The word whose frame is one word larger or smaller, if that is what lets its body call.
    pub fn aligned(self) -> Self {
        let words = self.mask(false).count_ones() + self.adjustment_words();
        Self {
            adjust: self.adjust ^ (words & 1),
            ..self
        }
    }

    fn encode(self) -> u32 {
        (self.ret as u32) << 13
            | u32::from(self.homes) << 15
            | self.reg << 16
            | u32::from(self.floats) << 19
            | u32::from(self.link) << 20
            | u32::from(self.chained) << 21
            | self.adjust << 22
    }

    fn layouts(self) -> impl Iterator<Item = &'static str> {
        present([
            (self.homes, "packed, homed arguments"),
            (self.chained, "packed, chained"),
            (self.saves_doubles(), "packed, d registers"),
            (self.prolog_folds(), "packed, folded prolog"),
            (self.epilog_folds(), "packed, folded epilog"),
            (self.link, "packed, lr saved"),
            (!self.link, "packed, lr unsaved"),
        ])
    }
}

/// A packed word implies the narrowest instruction.
fn narrowest(mask: u32) -> PopCode {
    PopCode::mask(!PopCode::Mask.holds(mask))
}

fn epilog(word: Word, pop_doubles: Vec<Step>) -> Teardown {
    let returns = word.ret == Ret::Pop;
    // Over d registers the sides must agree. A word in which they do not describes no epilog.
    let folds = match word.saves_doubles() {
        true => word.prolog_folds(),
        false => word.epilog_folds(),
    };
    let mut steps = Vec::new();
    if word.adjustment_words() > 0 && !folds {
        steps.push(release(4 * word.adjustment_words()));
    }
    steps.extend(pop_doubles);
    let mut mask = word.mask(folds);
    if returns && word.homes {
        mask &= !LR_BIT;
    }
    if mask != 0 {
        steps.push(pop_step(narrowest(mask), mask, returns && !word.homes));
    }
    if word.homes {
        steps.push(if returns {
            load_link("pc", 20)
        } else {
            release(16)
        });
    }
    Teardown { steps, returns }
}

pub(super) fn build(frame: &mut Frame, word: Word) {
    if word.homes {
        prolog::apply(frame, Op::Home(4));
    }
    let mask = word.mask(word.prolog_folds());
    prolog::push(frame, narrowest(mask), mask);
    if word.chained {
        prolog::chain(frame, 4 * (mask & 0x7FF).count_ones());
    }
    let mut pop_doubles = Vec::new();
    if word.saves_doubles() {
        prolog::apply(frame, Op::PushD8(8 + word.reg as u8));
        let vpush = frame.actions.iter().rfind(|a| a.effect == Effect::Pushes);
        pop_doubles.extend(vpush.into_iter().flat_map(|action| action.leave.clone()));
    }
    if !word.prolog_folds() {
        prolog::allocate(frame, 4 * word.adjustment_words());
    }
    frame.packing = Some(Packing {
        word: word.encode(),
        teardown: epilog(word, pop_doubles),
        endings: match word.ret {
            Ret::Pop => &[Ending::Return],
            Ret::Branch => &[Ending::Return, Ending::JumpRegister],
            Ret::WideBranch => &[Ending::Jump],
        },
        layouts: word.layouts().collect(),
    });
}

/// What a whole packed word says.
pub(super) fn describe(word: u32) -> String {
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
