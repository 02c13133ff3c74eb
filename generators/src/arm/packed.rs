//! The frames that ARM packed words stand for.

pub(super) use winunwind_encoder::arm::packed::{FOLDED, NO_EPILOG, Ret, Word, describe};

use super::{
    code::PopCode,
    prolog::{self, LR_BIT, Op, load_link, pop_step, release},
};
use crate::catalog::present;
use crate::risc::{Effect, Ending, Frame, Packing, Step, Teardown};

fn layouts(word: Word) -> impl Iterator<Item = &'static str> {
    present([
        (word.homes, "packed, homed arguments"),
        (word.chained, "packed, chained"),
        (word.saves_doubles(), "packed, d registers"),
        (word.prolog_folds(), "packed, folded prolog"),
        (word.epilog_folds(), "packed, folded epilog"),
        (word.link, "packed, lr saved"),
        (!word.link, "packed, lr unsaved"),
    ])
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
        layouts: layouts(word).collect(),
    });
}
