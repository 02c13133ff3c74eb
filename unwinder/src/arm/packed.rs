use super::code::r4_to;
use crate::bytes::{bit, field};
use crate::xdata::{Expansion, PackedFault, WindowsDifference};
use crate::{Arm, Error};

// Codes with all their operand bits 0.
const POP_WIDE: u32 = 0x8000;
const VPOP: u32 = 0xe0;
const ADD_SP_WIDE: u32 = 0xe800;
const POP_NARROW: u32 = 0xec00;
const NOP_NARROW: u32 = 0xfb;
const NOP_WIDE: u32 = 0xfc;
const END_NARROW: u32 = 0xfd;
const END_WIDE: u32 = 0xfe;
const END: u32 = 0xff;

/// `add sp, #16`, which drops the homed r0 to r3.
const DROP_HOME: u32 = 0x04;
/// `ldr pc, [sp], #20`, which returns and drops them.
const RETURN_AND_DROP_HOME: u32 = 0xef05;

/// The packed unwind data in the second word of an ARM table entry.
///
/// ```
/// use winunwind::arm::Packed;
///
/// let expansion = Packed::new(0x00d3_00d5).expand();
/// let prolog = expansion.record().codes(0).map(|code| code.unwrap().code.to_string());
/// assert_eq!(prolog.collect::<Vec<_>>(), ["add sp, #12", "pop {r4-r7, lr}", "end"]);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Packed(u32);

impl Packed {
    /// Reads `word`, whose flag should be 1 or 2.
    pub const fn new(word: u32) -> Self {
        Self(word)
    }

    /// Whether the flag is 2: the prolog lies outside the entry.
    #[inline]
    pub fn is_fragment(self) -> bool {
        field(self.0, 0, 2) == 2
    }

    /// The length of the entry's code in bytes.
    #[inline]
    pub fn function_length(self) -> u32 {
        2 * field(self.0, 2, 11)
    }

    /// Ret: 0 returns by a pop, 1 by a 16-bit branch, 2 by a 32-bit branch; 3 has no epilog.
    #[inline]
    pub fn ret(self) -> u32 {
        field(self.0, 13, 2)
    }

    /// H: whether r0 to r3 are homed.
    #[inline]
    pub fn h(self) -> bool {
        bit(self.0, 15)
    }

    /// Reg: the last saved register, counted from r4 or d8.
    #[inline]
    pub fn reg(self) -> u32 {
        field(self.0, 16, 3)
    }

    /// R: whether Reg counts d registers. Reg=7 then means none.
    #[inline]
    pub fn r(self) -> bool {
        bit(self.0, 19)
    }

    /// L: whether lr is saved.
    #[inline]
    pub fn l(self) -> bool {
        bit(self.0, 20)
    }

    /// C: whether r11 is saved and made to point at its slot.
    #[inline]
    pub fn c(self) -> bool {
        bit(self.0, 21)
    }

    /// StackAdjust as it is stored.
    #[inline]
    pub fn stack_adjust(self) -> u32 {
        field(self.0, 22, 10)
    }

    /// The size of the locals in bytes.
    #[inline]
    pub fn locals_size(self) -> u32 {
        4 * self.local_words()
    }

    /// PF: whether the push allocates the locals.
    #[inline]
    pub fn prolog_folds(self) -> bool {
        self.folds() && bit(self.stack_adjust(), 2)
    }

    /// EF: whether the pop frees the locals.
    #[inline]
    pub fn epilog_folds(self) -> bool {
        self.folds() && bit(self.stack_adjust(), 3)
    }

    /// How Windows unwinds this form differently from its instructions.
    pub fn windows_differs(self) -> Option<WindowsDifference> {
        let pop_is_first = !self.saves_d() && (self.local_words() == 0 || self.epilog_folds());
        if self.folds() && self.saves_d() {
            Some(WindowsDifference::FoldedWithDRegisters)
        } else if self.l() && matches!(self.ret(), 1 | 2) && !pop_is_first {
            Some(WindowsDifference::LrNotPopped)
        } else {
            None
        }
    }

    /// Checks that the word describes a possible function. Like Windows, a step does not.
    ///
    /// # Errors
    /// If its fields contradict each other, or the function is too short.
    pub fn validate(self) -> Result<(), Error> {
        let fault = if self.c() && !self.l() {
            PackedFault::ChainWithoutLr
        } else if self.ret() == 0 && !self.l() {
            PackedFault::ReturnWithoutLr
        } else if self.c() && !self.r() && self.reg() == 7 {
            PackedFault::R11SavedTwice
        } else {
            return self.expand().check_length(self.0);
        };
        Err(Error::InvalidPacked {
            word: self.0,
            fault,
        })
    }

    /// The unwind codes that the word stands for.
    #[inline]
    pub fn expand(self) -> Expansion<Arm> {
        let mut codes = Expansion::new(self.function_length(), self.is_fragment());
        self.push_prolog(&mut codes);
        if self.ret() != 3 {
            codes.start_epilog();
            self.push_epilog(&mut codes);
        }
        codes
    }

    #[inline]
    fn push_prolog(self, codes: &mut Expansion<Arm>) {
        let folds = self.prolog_folds();
        self.push_locals_and_d(codes, folds);
        if self.c() {
            // `mov r11, sp` if r11 is the lowest register pushed, else `add.w r11, sp, #n`.
            codes.push(if self.r() && !folds {
                NOP_NARROW
            } else {
                NOP_WIDE
            });
        }
        push_pop(codes, self.mask(folds), self.l(), false);
        if self.h() {
            codes.push(DROP_HOME);
        }
        codes.push(END);
    }

    #[inline]
    fn push_epilog(self, codes: &mut Expansion<Arm>) {
        let folds = self.epilog_folds();
        self.push_locals_and_d(codes, folds);
        let branches = self.ret() != 0;
        let pops_lr = self.l() && (branches || !self.h());
        // A 16-bit pop can load pc, but not lr.
        push_pop(codes, self.mask(folds), pops_lr, pops_lr && branches);
        if self.h() {
            codes.push(if branches {
                DROP_HOME
            } else {
                RETURN_AND_DROP_HOME
            });
        }
        codes.push(match self.ret() {
            1 => END_NARROW,
            2 => END_WIDE,
            _ => END,
        });
    }

    #[inline]
    fn push_locals_and_d(self, codes: &mut Expansion<Arm>, folded: bool) {
        match self.local_words() {
            _ if folded => {}
            0 => {}
            words @ ..0x80 => codes.push(words),
            words => codes.push(ADD_SP_WIDE + words),
        }
        if self.saves_d() {
            codes.push(VPOP + self.reg());
        }
    }

    /// Which of r0 to r11 are pushed or popped.
    #[inline]
    fn mask(self, folded: bool) -> u32 {
        let dummies = if folded {
            0x10 - (0x10 >> self.local_words())
        } else {
            0
        };
        let saved = if self.r() { 0 } else { r4_to(4 + self.reg()) };
        (dummies + saved) | (u32::from(self.c()) << 11)
    }

    #[inline]
    fn local_words(self) -> u32 {
        if self.folds() {
            self.stack_adjust() % 4 + 1
        } else {
            self.stack_adjust()
        }
    }

    #[inline]
    fn folds(self) -> bool {
        self.stack_adjust() >= 0x3f4
    }

    #[inline]
    fn saves_d(self) -> bool {
        self.r() && self.reg() != 7
    }
}

#[inline]
fn push_pop(codes: &mut Expansion<Arm>, mask: u32, lr: bool, force_wide: bool) {
    if mask >= 0x100 || force_wide {
        codes.push(POP_WIDE + mask + (u32::from(lr) << 13));
    } else if mask != 0 || lr {
        codes.push(POP_NARROW + mask + (u32::from(lr) << 8));
    }
}
