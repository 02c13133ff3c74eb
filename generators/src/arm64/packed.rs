//! The frames that ARM64 packed words stand for.

pub(super) use winunwind_encoder::arm64::packed::{LARGEST_FRAME, Link, ONE_SUB, Word, describe};

use super::{
    code::{AllocCode, FP, Save, SaveCode},
    prolog::{self, Op},
};
use crate::catalog::present;
use crate::risc::{Effect, Ending, Frame, Packing, Step, Style};

fn layouts(word: Word) -> impl Iterator<Item = &'static str> {
    present([
        (word.link == Link::Unsaved, "packed, lr unsaved"),
        (word.link == Link::Saved, "packed, lr saved"),
        (word.link == Link::Signed, "packed, chained and signed"),
        (word.link == Link::Chained, "packed, chained"),
        (word.homes, "packed, homed arguments"),
        (word.reg_f > 0, "packed, d registers"),
        (word.locals > ONE_SUB, "packed, over 4080 bytes of locals"),
    ])
}

/// A packed prolog never probes.
fn allocate(frame: &mut Frame, bytes: u32) {
    let parts = [bytes.min(ONE_SUB), bytes.saturating_sub(ONE_SUB)];
    for bytes in parts.into_iter().filter(|&bytes| bytes > 0) {
        let code = AllocCode::shortest(bytes).encode(bytes);
        let action = prolog::immediate_allocation(bytes, &code);
        frame.push(bytes, action.expect("an immediate holds up to 4096"));
    }
}

pub(super) fn save_registers(frame: &mut Frame, word: Word) {
    for mut save in word.saves() {
        if save.offset == 0 && save.code == SaveCode::LrPair {
            // That code has no pre-indexed form.
            allocate(frame, word.save_size());
        } else if save.offset == 0 {
            save = Save::pushing(save.code, save.first, word.save_size());
        }
        prolog::store(frame, save, 0);
    }
    for pair in (0..4).filter(|_| word.homes_in_prolog()) {
        let offset = word.register_size() + 16 * u32::from(pair);
        prolog::apply(frame, Op::Home(2 * pair, offset));
    }
}

fn allocate_locals(frame: &mut Frame, word: Word) {
    if !word.link.is_chained() {
        return allocate(frame, word.locals);
    }
    if word.locals <= 512 {
        prolog::store(frame, Save::pushing(SaveCode::FpLr, FP, word.locals), 0);
    } else {
        allocate(frame, word.locals);
        prolog::store(frame, Save::at(SaveCode::FpLr, FP, 0), 0);
    }
    prolog::apply(frame, Op::SetFp);
}

/// No load undoes `stp x29, lr, [sp, #-512]!`. Of the two instructions that do, Windows takes the
/// load for body and the addition for the whole of that code.
fn undo_largest_push(frame: &Frame, steps: &mut [Step]) {
    let push = frame.actions.iter().rfind(|a| a.effect == Effect::Pushes);
    if let (Some(push), [load, release, ..]) = (push, steps) {
        load.codes.clear();
        release.codes.clone_from(&push.enter[0].codes);
    }
}

pub(super) fn build(frame: &mut Frame, word: Word) {
    if word.link == Link::Signed {
        prolog::apply(frame, Op::Sign);
    }
    save_registers(frame, word);
    allocate_locals(frame, word);
    let lean = Style {
        lean: true,
        ..Style::default()
    };
    let mut teardown = frame.teardown(lean, false);
    if word.link.is_chained() && word.locals == 512 {
        undo_largest_push(frame, &mut teardown.steps);
    }
    frame.packing = Some(Packing {
        word: word.encode(),
        teardown,
        endings: &[Ending::Return, Ending::Jump, Ending::JumpRegister],
        layouts: layouts(word).collect(),
    });
}
