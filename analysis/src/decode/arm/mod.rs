//! ARMv7's Thumb-2 with VFP and NEON, read straight from its bits by the encoding classes of the
//! Arm ARM's sections A6 and A7. Each instruction is read as if it stood outside any IT block.
//!
//! A 32-bit instruction is one [`Word`], with its first halfword on top. As on ARM64, some
//! unallocated encodings of arithmetic pass for instructions that destroy their destination.

mod control;
mod integer;
mod memory;
mod narrow;
mod simd;

use super::{Instruction, Operation, Sum, Unit, emitter::Emitter, word::Word};

const LR: Unit = Unit::int(14);

/// What the number 15 names. Writing it is a jump, and it is never read as a unit.
const PC: Unit = Unit::TARGET;

#[inline]
fn register(number: u32) -> Unit {
    match number {
        13 => Unit::SP,
        15 => PC,
        _ => Unit::int(number as u8 % 16),
    }
}

impl Word {
    #[inline]
    fn r(self, low: u32) -> Unit {
        register(self.field(low, 4))
    }

    /// The register of a field in which pc is unpredictable.
    #[inline]
    fn r_but_pc(self, low: u32) -> Option<Unit> {
        Some(self.r(low)).filter(|&unit| unit != PC)
    }

    /// The register of a 3-bit field.
    #[inline]
    fn low_r(self, low: u32) -> Unit {
        register(self.field(low, 3))
    }
}

/// What the instruction at `rva` reads from pc.
fn pc(rva: u32) -> Sum {
    Sum::in_image(i64::from(rva) + 4)
}

/// What literals count from.
fn aligned_pc(rva: u32) -> Sum {
    pc(rva & !3)
}

pub(super) fn decode(
    bytes: &[u8],
    rva: u32,
    operations: &mut Vec<Operation>,
) -> Option<Instruction> {
    let halfword = |at| {
        Some(u32::from(u16::from_le_bytes(
            *bytes.get(at..)?.first_chunk()?,
        )))
    };
    let first = halfword(0).filter(|_| rva.is_multiple_of(2))?;
    let mut out = Emitter::new(operations);
    if first < 0xE800 {
        narrow::decode(Word(first), rva, &mut out)?;
        return Some(out.finish(2));
    }
    let word = Word(first << 16 | halfword(2)?);
    match first >> 8 {
        0xE8 | 0xE9 if word.bit(22) => memory::dual_or_exclusive(word, rva, &mut out),
        0xE8 | 0xE9 => memory::wide_multiple(word, &mut out),
        0xEA | 0xEB => integer::with_shifted_register(word, &mut out),
        0xEC..=0xEE if word.field(9, 3) == 0b101 => simd::floating_point(word, rva, &mut out),
        0xEC..=0xEE => control::coprocessor(word, &mut out),
        0xEF | 0xFF => simd::advanced(word, &mut out),
        0xF0..=0xF7 if word.bit(15) => control::decode(word, rva, &mut out),
        0xF0..=0xF7 if word.bit(25) => integer::with_plain_immediate(word, rva, &mut out),
        0xF0..=0xF7 => integer::with_modified_immediate(word, &mut out),
        0xF9 if !word.bit(20) => simd::structures(word, &mut out),
        0xF8 | 0xF9 => memory::single(word, rva, &mut out),
        0xFA => integer::with_registers(word, &mut out),
        0xFB => integer::multiply(word, &mut out),
        _ => None,
    }?;
    Some(out.finish(4))
}
