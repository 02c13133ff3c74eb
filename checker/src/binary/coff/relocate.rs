//! The COFF relocations of the three architectures. Each field holds its own addend.

use object::pe::{self, RelocationType};
use winunwind_model::Arch;

use super::resolve::Target;
use crate::binary::fields;

/// What is wrong with a relocation, as the end of a sentence.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum RelocationFault {
    #[error("lies outside its section")]
    Outside,
    #[error("is of no type that linkers know")]
    UnknownType,
    #[error("names no symbol")]
    NoSymbol,
    #[error("cannot reach its target")]
    TooFar,
}

type RelocationResult = Result<(), RelocationFault>;

/// Follows a relocation that needs a displacement, and holds that in place of a symbol.
const IMAGE_REL_ARM_PAIR: RelocationType = RelocationType(0x16);

const ADR_IMMEDIATE: u32 = 0x60FF_FFE0;

/// A field to relocate.
pub(super) struct RelocationSite<'a> {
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

/// Whether the field reaches so little way that a linker may have to add a thunk for it.
pub(super) fn has_short_reach(arch: Arch, kind: RelocationType) -> bool {
    match arch {
        Arch::X64 => false,
        Arch::Arm64 => matches!(
            kind,
            pe::IMAGE_REL_ARM64_BRANCH14 | pe::IMAGE_REL_ARM64_BRANCH19 | pe::IMAGE_REL_ARM64_REL21
        ),
        Arch::Arm => kind == pe::IMAGE_REL_THUMB_BRANCH20,
    }
}

/// Whether the relocation changes nothing that code depends on. Those of debuggers and of .NET's
/// metadata do not, nor do those that only mark an instruction for the linker.
pub(super) fn is_inert(arch: Arch, kind: RelocationType) -> bool {
    match arch {
        Arch::X64 => {
            kind == pe::IMAGE_REL_AMD64_ABSOLUTE
                || kind == pe::IMAGE_REL_AMD64_SECTION
                || (pe::IMAGE_REL_AMD64_SECREL7..=pe::IMAGE_REL_AMD64_INDIR_CALL).contains(&kind)
                || (pe::IMAGE_REL_AMD64_INDIR_BR_SWITCHTABLE_FIRST
                    ..=pe::IMAGE_REL_AMD64_INDIR_BR_SWITCHTABLE_LAST)
                    .contains(&kind)
        }
        Arch::Arm64 => matches!(
            kind,
            pe::IMAGE_REL_ARM64_ABSOLUTE | pe::IMAGE_REL_ARM64_SECTION | pe::IMAGE_REL_ARM64_TOKEN
        ),
        // No Windows image has the global pointer that the GPREL types count from.
        Arch::Arm => matches!(
            kind,
            pe::IMAGE_REL_ARM_ABSOLUTE
                | pe::IMAGE_REL_ARM_SECTION
                | pe::IMAGE_REL_ARM_TOKEN
                | pe::IMAGE_REL_ARM_GPREL12
                | pe::IMAGE_REL_ARM_GPREL7
                | IMAGE_REL_ARM_PAIR
        ),
    }
}

impl RelocationSite<'_> {
    /// The RVA that the field will name, unless it is a branch's or holds only part of an address.
    /// `in_code` says that the field lies in a code section.
    pub fn named_rva(&self, arch: Arch, kind: RelocationType, in_code: bool) -> Option<u32> {
        let word = self.word().ok()?;
        let addend = match (arch, kind) {
            (Arch::X64, pe::IMAGE_REL_AMD64_REL32) if in_code && self.follows_branch_opcode() => {
                return None;
            }
            (
                Arch::X64,
                pe::IMAGE_REL_AMD64_ADDR64
                | pe::IMAGE_REL_AMD64_ADDR32
                | pe::IMAGE_REL_AMD64_ADDR32NB
                | pe::IMAGE_REL_AMD64_REL32,
            )
            | (
                Arch::Arm64,
                pe::IMAGE_REL_ARM64_ADDR64
                | pe::IMAGE_REL_ARM64_ADDR32
                | pe::IMAGE_REL_ARM64_ADDR32NB
                | pe::IMAGE_REL_ARM64_REL32,
            )
            | (
                Arch::Arm,
                pe::IMAGE_REL_ARM_ADDR32 | pe::IMAGE_REL_ARM_ADDR32NB | pe::IMAGE_REL_ARM_REL32,
            ) => word,
            (Arch::Arm64, pe::IMAGE_REL_ARM64_PAGEBASE_REL21 | pe::IMAGE_REL_ARM64_REL21) => {
                adr_addend(word) as u32
            }
            (Arch::Arm, pe::IMAGE_REL_THUMB_MOV32) => {
                fields::thumb_constant(self.section, self.offset)?
            }
            _ => return None,
        };
        Some((self.target.rva as u32).wrapping_add(addend))
    }

    /// No ModRM byte of a RIP-relative operand looks like the opcode of a call or a jump.
    fn follows_branch_opcode(&self) -> bool {
        matches!(
            self.section[..self.offset as usize],
            [.., 0xE8 | 0xE9] | [.., 0x0F, 0x80..=0x8F]
        )
    }

    /// Makes a field [of short reach](has_short_reach) name `rva`, whatever its addend.
    pub fn redirect(mut self, arch: Arch, kind: RelocationType, rva: u32) -> RelocationResult {
        let addend_bits = match (arch, kind) {
            (Arch::Arm64, pe::IMAGE_REL_ARM64_BRANCH14) => 0x7_FFE0,
            (Arch::Arm64, pe::IMAGE_REL_ARM64_BRANCH19) => 0xFF_FFE0,
            (Arch::Arm64, _) => ADR_IMMEDIATE,
            _ => 0,
        };
        fields::change_word(self.section, self.offset, |old| old & !addend_bits);
        self.target.rva = rva.into();
        self.apply(arch, kind)
    }

    pub fn apply(self, arch: Arch, kind: RelocationType) -> RelocationResult {
        match arch {
            Arch::X64 => self.x64(kind),
            Arch::Arm64 => self.arm64(kind),
            Arch::Arm => self.arm(kind),
        }
    }

    fn x64(self, kind: RelocationType) -> RelocationResult {
        let (target, address) = (self.target, self.address());
        match kind {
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
            _ => Err(RelocationFault::UnknownType),
        }
    }

    fn arm64(self, kind: RelocationType) -> RelocationResult {
        let (target, address) = (self.target, self.address());
        let in_section = u64::from(target.section_offset);
        match kind {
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
            _ => Err(RelocationFault::UnknownType),
        }
    }

    fn arm(mut self, kind: RelocationType) -> RelocationResult {
        self.target.rva |= u64::from(self.target.is_code);
        let (target, address) = (self.target, self.address());
        match kind {
            pe::IMAGE_REL_ARM_ADDR32 => self.add32(address),
            pe::IMAGE_REL_ARM_ADDR32NB => self.add32(target.rva),
            pe::IMAGE_REL_ARM_SECREL => self.add32(target.section_offset.into()),
            pe::IMAGE_REL_ARM_REL32 => self.add_distance32(),
            pe::IMAGE_REL_THUMB_MOV32 => {
                fields::add_to_thumb_constant(self.section, self.offset, address)
                    .ok_or(RelocationFault::Outside)
            }
            pe::IMAGE_REL_THUMB_BRANCH20 => self.thumb_conditional_branch(),
            // The two instructions of 11 bits each are how older manuals describe `bl`.
            pe::IMAGE_REL_THUMB_BRANCH24
            | pe::IMAGE_REL_THUMB_BLX23
            | pe::IMAGE_REL_ARM_BRANCH11
            | pe::IMAGE_REL_ARM_BLX11 => self.thumb_branch(),
            pe::IMAGE_REL_ARM_MOV32 => {
                fields::add_to_arm_constant(self.section, self.offset, address)
                    .ok_or(RelocationFault::Outside)
            }
            pe::IMAGE_REL_ARM_BRANCH24 | pe::IMAGE_REL_ARM_BLX24 => {
                let words = fit(self.distance(8) >> 2, 24)?;
                self.set(0xFF_FFFF, words)
            }
            _ => Err(RelocationFault::UnknownType),
        }
    }

    fn address(&self) -> u64 {
        self.base.wrapping_add(self.target.rva)
    }

    /// How far the target lies from the place `ahead` bytes after the field's start.
    fn distance(&self, ahead: u64) -> i64 {
        self.target.rva.wrapping_sub(u64::from(self.rva) + ahead) as i64
    }

    fn word(&self) -> Result<u32, RelocationFault> {
        fields::word(self.section, self.offset).ok_or(RelocationFault::Outside)
    }

    /// Replaces the bits of `mask` with those of `bits`.
    fn set(self, mask: u32, bits: u32) -> RelocationResult {
        fields::change_word(self.section, self.offset, |old| old & !mask | bits & mask)
            .ok_or(RelocationFault::Outside)
    }

    fn add32(self, amount: u64) -> RelocationResult {
        fields::add_to_word(self.section, self.offset, amount).ok_or(RelocationFault::Outside)
    }

    fn add64(self, amount: u64) -> RelocationResult {
        fields::add_to_double_word(self.section, self.offset, amount)
            .ok_or(RelocationFault::Outside)
    }

    fn add_distance32(self) -> RelocationResult {
        let distance = self.distance(4);
        self.add32(distance as u64)
    }

    fn arm64_branch(self, shift: u32, width: u32) -> RelocationResult {
        let addend = sign_extend(self.word()? >> shift, width);
        let words = fit((self.distance(0) >> 2) + addend, width)?;
        self.set(((1 << width) - 1) << shift, words << shift)
    }

    /// `adr`, or with a `shift` of 12 `adrp`, whose addend is still in bytes.
    fn arm64_adr(self, shift: u32) -> RelocationResult {
        let addend = adr_addend(self.word()?);
        let target = (self.target.rva as i64).wrapping_add(addend);
        let units = fit((target >> shift) - (i64::from(self.rva) >> shift), 21)?;
        self.set(
            ADR_IMMEDIATE,
            (units & 3) << 29 | (units >> 2 & 0x7FFFF) << 5,
        )
    }

    /// Adds the low twelve bits of `value` to an immediate that counts units of `1 << scale`.
    fn arm64_immediate(self, value: u64, scale: u32) -> RelocationResult {
        let addend = (self.word()? >> 10 & 0xFFF) << scale;
        let low = (value as u32).wrapping_add(addend) & 0xFFF;
        self.set(0xFFF << 10, low >> scale << 10)
    }

    fn arm64_access(self, value: u64) -> RelocationResult {
        const QUAD_REGISTER: u32 = 0x0480_0000;
        let word = self.word()?;
        let is_quad = word & QUAD_REGISTER == QUAD_REGISTER;
        self.arm64_immediate(value, if is_quad { 4 } else { word >> 30 })
    }

    /// `b<cond>.w`, whose halfword count is S:J2:J1:imm6:imm11.
    fn thumb_conditional_branch(self) -> RelocationResult {
        let n = fit(self.distance(4) >> 1, 20)?;
        let first = (n >> 19 & 1) << 10 | n >> 11 & 0x3F;
        let second = (n >> 17 & 1) << 13 | (n >> 18 & 1) << 11 | n & 0x7FF;
        self.set(0x2FFF_043F, second << 16 | first)
    }

    /// `b.w` or `bl`, whose halfword count is S:I1:I2:imm10:imm11, with J = not (I xor S). There
    /// is only Thumb code to call, so a `blx` becomes a `bl`.
    fn thumb_branch(self) -> RelocationResult {
        let n = fit(self.distance(4) >> 1, 24)?;
        let sign = n >> 23 & 1;
        let j = |bit: u32| !(n >> bit ^ sign) & 1;
        let first = sign << 10 | n >> 11 & 0x3FF;
        let second = j(22) << 13 | 1 << 12 | j(21) << 11 | n & 0x7FF;
        self.set(0x3FFF_07FF, second << 16 | first)
    }
}

fn adr_addend(word: u32) -> i64 {
    sign_extend(word >> 29 & 3 | (word >> 5) << 2, 21)
}

fn sign_extend(value: u32, width: u32) -> i64 {
    i64::from((value << (32 - width)) as i32 >> (32 - width))
}

/// `value` as a signed field of `width` bits.
fn fit(value: i64, width: u32) -> Result<u32, RelocationFault> {
    (sign_extend(value as u32, width) == value)
        .then_some(value as u32)
        .ok_or(RelocationFault::TooFar)
}
