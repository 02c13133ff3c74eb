//! The COFF relocations of the three architectures. Each field holds its own addend.

use object::pe::{self, RelocationType};
use winunwind_model::Arch;

use super::resolve::Target;
use crate::binary::fields;

/// What is wrong with a relocation, as the end of a sentence.
type Outcome = Result<(), &'static str>;

const OUTSIDE: &str = "lies outside its section";
const UNKNOWN: &str = "is of no type that linkers know";
const TOO_FAR: &str = "cannot reach its target";

/// A field to relocate.
pub(super) struct Site<'a> {
    pub section: &'a mut [u8],
    pub offset: u32,
    pub rva: u32,
    pub base: u64,
    pub target: Target,
}

/// Whether the relocation leaves a whole address in its field.
pub(super) fn is_pointer(arch: Arch, kind: RelocationType) -> bool {
    kind == match arch {
        Arch::X64 => pe::IMAGE_REL_AMD64_ADDR64,
        Arch::Arm64 => pe::IMAGE_REL_ARM64_ADDR64,
        Arch::Arm => pe::IMAGE_REL_ARM_ADDR32,
    }
}

impl Site<'_> {
    pub fn apply(self, arch: Arch, kind: RelocationType) -> Outcome {
        match arch {
            Arch::X64 => self.x64(kind),
            Arch::Arm64 => self.arm64(kind),
            Arch::Arm => self.arm(kind),
        }
    }

    fn x64(self, kind: RelocationType) -> Outcome {
        let (target, address) = (self.target, self.address());
        match kind {
            pe::IMAGE_REL_AMD64_ABSOLUTE | pe::IMAGE_REL_AMD64_SECTION => Ok(()),
            pe::IMAGE_REL_AMD64_ADDR64 => self.add64(address),
            pe::IMAGE_REL_AMD64_ADDR32 => self.add32(address),
            pe::IMAGE_REL_AMD64_ADDR32NB => self.add32(target.rva),
            pe::IMAGE_REL_AMD64_SECREL => self.add32(target.section_offset.into()),
            // REL32_1 to REL32_5 follow REL32, and count the instruction's bytes after the field.
            _ if (pe::IMAGE_REL_AMD64_REL32..=pe::IMAGE_REL_AMD64_REL32_5).contains(&kind) => {
                let after = kind.0 - pe::IMAGE_REL_AMD64_REL32.0;
                let distance = self.distance(4 + u64::from(after));
                self.add32(distance as u64)
            }
            _ => Err(UNKNOWN),
        }
    }

    fn arm64(self, kind: RelocationType) -> Outcome {
        let (target, address) = (self.target, self.address());
        let in_section = u64::from(target.section_offset);
        match kind {
            pe::IMAGE_REL_ARM64_ABSOLUTE | pe::IMAGE_REL_ARM64_SECTION => Ok(()),
            pe::IMAGE_REL_ARM64_ADDR64 => self.add64(address),
            pe::IMAGE_REL_ARM64_ADDR32 => self.add32(address),
            pe::IMAGE_REL_ARM64_ADDR32NB => self.add32(target.rva),
            pe::IMAGE_REL_ARM64_SECREL => self.add32(in_section),
            pe::IMAGE_REL_ARM64_REL32 => self.add_distance32(),
            pe::IMAGE_REL_ARM64_BRANCH26 => self.arm64_branch(0, 26),
            pe::IMAGE_REL_ARM64_BRANCH19 => self.arm64_branch(5, 19),
            pe::IMAGE_REL_ARM64_BRANCH14 => self.arm64_branch(5, 14),
            pe::IMAGE_REL_ARM64_PAGEBASE_REL21 => self.arm64_adr(12),
            pe::IMAGE_REL_ARM64_REL21 => self.arm64_adr(0),
            pe::IMAGE_REL_ARM64_PAGEOFFSET_12A => self.arm64_immediate(target.rva, 0),
            pe::IMAGE_REL_ARM64_SECREL_LOW12A => self.arm64_immediate(in_section, 0),
            pe::IMAGE_REL_ARM64_SECREL_HIGH12A => self.arm64_immediate(in_section >> 12, 0),
            pe::IMAGE_REL_ARM64_PAGEOFFSET_12L => self.arm64_access(target.rva),
            pe::IMAGE_REL_ARM64_SECREL_LOW12L => self.arm64_access(in_section),
            _ => Err(UNKNOWN),
        }
    }

    fn arm(mut self, kind: RelocationType) -> Outcome {
        self.target.rva |= u64::from(self.target.is_code);
        let (target, address) = (self.target, self.address());
        match kind {
            pe::IMAGE_REL_ARM_ABSOLUTE | pe::IMAGE_REL_ARM_SECTION => Ok(()),
            pe::IMAGE_REL_ARM_ADDR32 => self.add32(address),
            pe::IMAGE_REL_ARM_ADDR32NB => self.add32(target.rva),
            pe::IMAGE_REL_ARM_SECREL => self.add32(target.section_offset.into()),
            pe::IMAGE_REL_ARM_REL32 => self.add_distance32(),
            pe::IMAGE_REL_THUMB_MOV32 => {
                fields::add_to_thumb_constant(self.section, self.offset, address).ok_or(OUTSIDE)
            }
            pe::IMAGE_REL_THUMB_BRANCH20 => self.thumb_conditional_branch(),
            pe::IMAGE_REL_THUMB_BRANCH24 | pe::IMAGE_REL_THUMB_BLX23 => self.thumb_branch(),
            _ => Err(UNKNOWN),
        }
    }

    fn address(&self) -> u64 {
        self.base.wrapping_add(self.target.rva)
    }

    /// How far the target lies from the place `ahead` bytes after the field's start.
    fn distance(&self, ahead: u64) -> i64 {
        self.target.rva.wrapping_sub(u64::from(self.rva) + ahead) as i64
    }

    fn word(&self) -> Result<u32, &'static str> {
        fields::word(self.section, self.offset).ok_or(OUTSIDE)
    }

    /// Replaces the bits of `mask` with those of `bits`.
    fn set(self, mask: u32, bits: u32) -> Outcome {
        fields::change_word(self.section, self.offset, |old| old & !mask | bits & mask)
            .ok_or(OUTSIDE)
    }

    fn add32(self, amount: u64) -> Outcome {
        fields::add_to_word(self.section, self.offset, amount).ok_or(OUTSIDE)
    }

    fn add64(self, amount: u64) -> Outcome {
        fields::add_to_double_word(self.section, self.offset, amount).ok_or(OUTSIDE)
    }

    fn add_distance32(self) -> Outcome {
        let distance = self.distance(4);
        self.add32(distance as u64)
    }

    fn arm64_branch(self, shift: u32, width: u32) -> Outcome {
        let addend = sign_extend(self.word()? >> shift, width);
        let words = fit((self.distance(0) >> 2) + addend, width)?;
        self.set(((1 << width) - 1) << shift, words << shift)
    }

    /// `adr`, or with a `shift` of 12 `adrp`, whose addend is still in bytes.
    fn arm64_adr(self, shift: u32) -> Outcome {
        let word = self.word()?;
        let addend = sign_extend(word >> 29 & 3 | (word >> 5) << 2, 21);
        let target = (self.target.rva as i64).wrapping_add(addend);
        let units = fit((target >> shift) - (i64::from(self.rva) >> shift), 21)?;
        self.set(0x60FF_FFE0, (units & 3) << 29 | (units >> 2 & 0x7FFFF) << 5)
    }

    /// Adds the low twelve bits of `value` to an immediate that counts units of `1 << scale`.
    fn arm64_immediate(self, value: u64, scale: u32) -> Outcome {
        let addend = (self.word()? >> 10 & 0xFFF) << scale;
        let low = (value as u32).wrapping_add(addend) & 0xFFF;
        self.set(0xFFF << 10, low >> scale << 10)
    }

    fn arm64_access(self, value: u64) -> Outcome {
        const QUAD_REGISTER: u32 = 0x0480_0000;
        let word = self.word()?;
        let is_quad = word & QUAD_REGISTER == QUAD_REGISTER;
        self.arm64_immediate(value, if is_quad { 4 } else { word >> 30 })
    }

    /// `b<cond>.w`, whose halfword count is S:J2:J1:imm6:imm11.
    fn thumb_conditional_branch(self) -> Outcome {
        let n = fit(self.distance(4) >> 1, 20)?;
        let first = (n >> 19 & 1) << 10 | n >> 11 & 0x3F;
        let second = (n >> 17 & 1) << 13 | (n >> 18 & 1) << 11 | n & 0x7FF;
        self.set(0x2FFF_043F, second << 16 | first)
    }

    /// `b.w` or `bl`, whose halfword count is S:I1:I2:imm10:imm11, with J = not (I xor S). There
    /// is only Thumb code to call, so a `blx` becomes a `bl`.
    fn thumb_branch(self) -> Outcome {
        let n = fit(self.distance(4) >> 1, 24)?;
        let sign = n >> 23 & 1;
        let j = |bit: u32| !(n >> bit ^ sign) & 1;
        let first = sign << 10 | n >> 11 & 0x3FF;
        let second = j(22) << 13 | 1 << 12 | j(21) << 11 | n & 0x7FF;
        self.set(0x3FFF_07FF, second << 16 | first)
    }
}

fn sign_extend(value: u32, width: u32) -> i64 {
    i64::from((value << (32 - width)) as i32 >> (32 - width))
}

/// `value` as a signed field of `width` bits.
fn fit(value: i64, width: u32) -> Result<u32, &'static str> {
    (sign_extend(value as u32, width) == value)
        .then_some(value as u32)
        .ok_or(TOO_FAR)
}
