use crate::bytes::{bit, field};
use crate::xdata::{Expansion, PackedFault, WindowsDifference};
use crate::{Arm64, Error};

// Codes with all their operand bits 0.
const SAVE_FPLR: u32 = 0x40;
const SAVE_FPLR_X: u32 = 0x80;
const ALLOC_M: u32 = 0xc000;
const SAVE_REGP: u32 = 0xc800;
const SAVE_REGP_X: u32 = 0xcc00;
const SAVE_REG: u32 = 0xd000;
const SAVE_REG_X: u32 = 0xd400;
const SAVE_LRPAIR: u32 = 0xd600;
const SAVE_FREGP: u32 = 0xd800;
const SAVE_FREGP_X: u32 = 0xda00;
const SAVE_FREG: u32 = 0xdc00;
const SET_FP: u32 = 0xe1;
const NOP: u32 = 0xe3;
const END: u32 = 0xe4;
const PAC_SIGN_LR: u32 = 0xfc;

/// lr, as `save_reg` numbers it.
const LR: u32 = 11;
/// The most that one `sub sp` of a packed prolog allocates.
const MAX_SUB: u32 = 4080;

/// The packed unwind data in the second word of an ARM64 table entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Packed(u32);

impl Packed {
    /// Reads `word`, whose flag should be 1 or 2.
    pub const fn new(word: u32) -> Self {
        Self(word)
    }

    /// Whether the flag is 2: the entry holds neither prolog nor epilog.
    #[inline]
    pub fn is_fragment(self) -> bool {
        field(self.0, 0, 2) == 2
    }

    /// The length of the entry's code in bytes.
    #[inline]
    pub fn function_length(self) -> u32 {
        4 * field(self.0, 2, 11)
    }

    /// RegF: 0, or one less than the number of d registers that are saved.
    #[inline]
    pub fn reg_f(self) -> u32 {
        field(self.0, 13, 3)
    }

    /// RegI: the number of integer registers that are saved, from x19 up.
    #[inline]
    pub fn reg_i(self) -> u32 {
        field(self.0, 16, 4)
    }

    /// H: whether x0 to x7 are homed.
    #[inline]
    pub fn h(self) -> bool {
        bit(self.0, 20)
    }

    /// CR: 0 lr is not saved, 1 lr is saved, 2 chained and signed, 3 chained.
    #[inline]
    pub fn cr(self) -> u32 {
        field(self.0, 21, 2)
    }

    /// The size of the whole frame in bytes.
    #[inline]
    pub fn frame_size(self) -> u32 {
        16 * field(self.0, 23, 9)
    }

    /// The size in bytes of the area for saved and homed registers.
    #[inline]
    pub fn save_size(self) -> u32 {
        let home_slots = if self.homes_in_prolog() { 8 } else { 0 };
        8 * (self.integer_slots() + self.float_slots() + home_slots).next_multiple_of(2)
    }

    /// The size in bytes of the rest of the frame, or `None` if the saves do not fit in it.
    #[inline]
    pub fn locals_size(self) -> Option<u32> {
        self.frame_size().checked_sub(self.save_size())
    }

    /// How Windows may unwind this form differently from its instructions.
    pub fn windows_differs(self) -> Option<WindowsDifference> {
        (self.locals_size()? > MAX_SUB).then_some(WindowsDifference::LargeLocals)
    }

    /// Checks that the word describes a possible function.
    ///
    /// # Errors
    /// As for [`expand`](Self::expand), and if the function is too short, which a step ignores.
    pub fn validate(self) -> Result<(), Error> {
        self.expand()?.check_length(self.0)
    }

    /// The unwind codes that the word stands for.
    ///
    /// # Errors
    /// If it saves too many registers, or they do not fit in its frame.
    #[inline]
    pub fn expand(self) -> Result<Expansion<Arm64>, Error> {
        let invalid = |fault| Error::InvalidPacked {
            word: self.0,
            fault,
        };
        if self.reg_i() > 10 {
            return Err(invalid(PackedFault::TooManyRegisters));
        }
        let chained = self.cr() >= 2;
        let locals = (self.locals_size())
            .filter(|&locals| locals != 0 || !chained)
            .ok_or(invalid(PackedFault::FrameTooSmall))?;
        let mut codes = Expansion::new(self.function_length(), self.is_fragment());
        if chained {
            codes.push(SET_FP);
        }
        // The epilog lacks `set_fp` and the homing, and so can share the codes unless there is any.
        if self.homes_in_prolog() {
            self.push_frame(&mut codes, locals, 4);
            if self.is_fragment() {
                return Ok(codes);
            }
        }
        if !self.is_fragment() {
            codes.start_epilog();
        }
        self.push_frame(&mut codes, locals, 0);
        Ok(codes)
    }

    /// Pushes the codes below `set_fp`, last instruction first.
    #[inline]
    fn push_frame(self, codes: &mut Expansion<Arm64>, locals: u32, homing_stores: u32) {
        match (self.cr(), locals) {
            (2.., ..=512) => codes.push(SAVE_FPLR_X + locals / 8 - 1),
            (2.., _) => {
                codes.push(SAVE_FPLR);
                push_allocation(codes, locals);
            }
            _ => push_allocation(codes, locals),
        }
        for _ in 0..homing_stores {
            codes.push(NOP);
        }
        self.push_float_saves(codes);
        self.push_integer_saves(codes);
        if self.cr() == 2 {
            codes.push(PAC_SIGN_LR);
        }
        codes.push(END);
    }

    #[inline]
    fn push_float_saves(self, codes: &mut Expansion<Arm64>) {
        let count = self.float_slots();
        for register in (0..count.div_ceil(2)).rev().map(|pair| 2 * pair) {
            let slot = self.integer_slots() + register;
            codes.push(match slot {
                0 => SAVE_FREGP_X + self.lowering(),
                _ if register + 1 == count => SAVE_FREG + 64 * register + slot,
                _ => SAVE_FREGP + 64 * register + slot,
            });
        }
    }

    /// Register n, counted from x19, lies in slot n, and lr in the slot after the last.
    #[inline]
    fn push_integer_saves(self, codes: &mut Expansion<Arm64>) {
        let saves_lr = self.cr() == 1;
        for slot in (0..self.integer_slots().div_ceil(2))
            .rev()
            .map(|pair| 2 * pair)
        {
            let code = match (slot, self.reg_i() - slot, saves_lr) {
                (0, 0, _) => SAVE_REG_X + 32 * LR + self.lowering(),
                (0, 1, false) => SAVE_REG_X + self.lowering(),
                // `save_lrpair` has no pre-indexed form, so an allocation comes before it.
                (0, 1, true) => {
                    codes.push(SAVE_LRPAIR);
                    self.save_size() / 16
                }
                (0, ..) => SAVE_REGP_X + self.lowering(),
                (_, 0, _) => SAVE_REG + 64 * LR + slot,
                (_, 1, false) => SAVE_REG + 64 * slot + slot,
                (_, 1, true) => SAVE_LRPAIR + 64 * (slot / 2) + slot,
                _ => SAVE_REGP + 64 * slot + slot,
            };
            codes.push(code);
        }
    }

    /// The operand with which the first store allocates the whole save area.
    #[inline]
    fn lowering(self) -> u32 {
        self.save_size() / 8 - 1
    }

    #[inline]
    fn integer_slots(self) -> u32 {
        self.reg_i() + u32::from(self.cr() == 1)
    }

    #[inline]
    fn float_slots(self) -> u32 {
        if self.reg_f() == 0 {
            0
        } else {
            self.reg_f() + 1
        }
    }

    /// With nothing else saved, the homing stores belong to the body.
    #[inline]
    fn homes_in_prolog(self) -> bool {
        self.h() && self.integer_slots() + self.float_slots() != 0
    }
}

#[inline]
fn push_allocation(codes: &mut Expansion<Arm64>, size: u32) {
    for part in [size.saturating_sub(MAX_SUB), size.min(MAX_SUB)] {
        match part / 16 {
            0 => {}
            units @ ..32 => codes.push(units),
            units => codes.push(ALLOC_M + units),
        }
    }
}
