//! The packed word of ARM64.

use super::code::{LR, Save, SaveCode};

/// The most locals that one `sub` of a packed prolog allocates.
pub const ONE_SUB: u32 = 4080;
pub const LARGEST_FRAME: u32 = 511 * 16;

/// The CR field.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Link {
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
pub struct Word {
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

    pub fn int_size(self) -> u32 {
        8 * (self.reg_i + u32::from(self.link == Link::Saved))
    }

    pub fn float_count(self) -> u32 {
        if self.reg_f > 0 { self.reg_f + 1 } else { 0 }
    }

    pub fn register_size(self) -> u32 {
        self.int_size() + 8 * self.float_count()
    }

    /// With nothing else saved, homing is left to the body.
    pub fn homes_in_prolog(self) -> bool {
        self.homes && self.register_size() > 0
    }

    pub fn save_size(self) -> u32 {
        (self.register_size() + 64 * u32::from(self.homes_in_prolog())).next_multiple_of(16)
    }

    pub fn encode(self) -> u32 {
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
}

/// What a whole packed word says.
pub fn describe(word: u32) -> String {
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
