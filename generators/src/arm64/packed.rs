//! The frames that ARM64 packed words stand for.

use super::{
    code::{AllocCode, FP, LR, Save, SaveCode},
    prolog::{self, Op},
};
use crate::catalog::present;
use crate::risc::{Effect, Ending, Frame, Packing, Step, Style};

/// The most locals that one `sub` of a packed prolog allocates.
pub(super) const ONE_SUB: u32 = 4080;
pub(super) const LARGEST_FRAME: u32 = 511 * 16;

/// The CR field.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Link {
    Unsaved = 0,
    Saved = 1,
    Signed = 2,
    Chained = 3,
}

impl Link {
    pub const ALL: [Self; 4] = [Self::Unsaved, Self::Saved, Self::Signed, Self::Chained];

    pub const fn is_chained(self) -> bool {
        matches!(self, Self::Signed | Self::Chained)
    }
}

/// The fields of a packed word, but for the flag and the length.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Word {
    pub reg_i: u32,
    pub reg_f: u32,
    pub homes: bool,
    pub link: Link,
    /// The bytes of the frame below the saved registers, with x29 and lr if it is chained.
    pub locals: u32,
}

impl Word {
    /// The word with this CR, and its locals kept to what fits.
    pub fn with_link(self, link: Link) -> Self {
        let word = Self { link, ..self };
        let least = if link.is_chained() { 16 } else { 0 };
        let locals = word.locals.clamp(least, LARGEST_FRAME - word.save_size());
        Self { locals, ..word }
    }

    fn int_size(self) -> u32 {
        8 * (self.reg_i + u32::from(self.link == Link::Saved))
    }

    fn float_count(self) -> u32 {
        if self.reg_f > 0 { self.reg_f + 1 } else { 0 }
    }

    fn register_size(self) -> u32 {
        self.int_size() + 8 * self.float_count()
    }

    /// With nothing else saved, homing is left to the body.
    fn homes_in_prolog(self) -> bool {
        self.homes && self.register_size() > 0
    }

    pub fn save_size(self) -> u32 {
        (self.register_size() + 64 * u32::from(self.homes_in_prolog())).next_multiple_of(16)
    }

    fn encode(self) -> u32 {
        let frame_size = (self.save_size() + self.locals) / 16;
        self.reg_f << 13
            | self.reg_i << 16
            | u32::from(self.homes) << 20
            | (self.link as u32) << 21
            | frame_size << 23
    }

    /// The stores of the save area, each at its offset.
    pub fn saves(self) -> Vec<Save> {
        let lr = self.link == Link::Saved;
        let mut saves = Vec::new();
        for index in (0..self.reg_i).step_by(2) {
            let code = match (index + 1 < self.reg_i, lr) {
                (true, _) => SaveCode::RegPair,
                (false, true) => SaveCode::LrPair,
                (false, false) => SaveCode::Reg,
            };
            saves.push(Save::at(code, 19 + index as u8, 8 * index));
        }
        if lr && self.reg_i.is_multiple_of(2) {
            saves.push(Save::at(SaveCode::Reg, LR, self.int_size() - 8));
        }
        for index in (0..self.float_count()).step_by(2) {
            let is_pair = index + 1 < self.float_count();
            let code = if is_pair {
                SaveCode::FRegPair
            } else {
                SaveCode::FReg
            };
            saves.push(Save::at(code, 8 + index as u8, self.int_size() + 8 * index));
        }
        saves
    }

    fn layouts(self) -> impl Iterator<Item = &'static str> {
        present([
            (self.link == Link::Unsaved, "packed, lr unsaved"),
            (self.link == Link::Saved, "packed, lr saved"),
            (self.link == Link::Signed, "packed, chained and signed"),
            (self.link == Link::Chained, "packed, chained"),
            (self.homes, "packed, homed arguments"),
            (self.reg_f > 0, "packed, d registers"),
            (self.locals > ONE_SUB, "packed, over 4080 bytes of locals"),
        ])
    }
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
        layouts: word.layouts().collect(),
    });
}

/// What a whole packed word says.
pub(super) fn describe(word: u32) -> String {
    let field = |low: u32, bits: u32| word >> low & ((1 << bits) - 1);
    format!(
        "packed: Flag={} length={} RegF={} RegI={} H={} CR={} frame={}",
        field(0, 2),
        4 * field(2, 11),
        field(13, 3),
        field(16, 4),
        field(20, 1),
        field(21, 2),
        16 * field(23, 9),
    )
}
