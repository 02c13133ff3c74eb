//! ARM64, read straight from its bits by the encoding classes of the Arm ARM's section C4.
//!
//! Within the classes of vector arithmetic, some unallocated encodings pass for instructions that
//! destroy their destination. That is sound, since nothing runs after one. SME is not decoded.

mod control;
mod integer;
mod memory;
mod simd;
mod sve;

use super::{Flow, Instruction, Operation, Unit, Usage, emitter::Emitter, word::Word};

const LR: Unit = Unit::int(30);

impl Word {
    /// The register of a field in which 31 is the zero register.
    #[inline]
    fn x(self, low: u32) -> Unit {
        match self.number(low) {
            31 => Unit::ZERO,
            number => Unit::int(number),
        }
    }

    /// The register of a field in which 31 is SP.
    #[inline]
    fn x_or_sp(self, low: u32) -> Unit {
        match self.number(low) {
            31 => Unit::SP,
            number => Unit::int(number),
        }
    }

    #[inline]
    fn number(self, low: u32) -> u8 {
        self.field(low, 5) as u8
    }

    /// The width that the top bit gives an integer instruction.
    #[inline]
    fn bits(self) -> u8 {
        if self.bit(31) { 64 } else { 32 }
    }
}

#[inline(always)]
pub(super) fn decode(
    bytes: &[u8],
    rva: u32,
    operations: &mut Vec<Operation>,
) -> Option<Instruction> {
    let bytes = bytes.first_chunk().filter(|_| rva.is_multiple_of(4))?;
    let word = Word(u32::from_le_bytes(*bytes));
    let mut out = Emitter::new(operations);
    match word.field(25, 4) {
        // `udf`. Zeros fill gaps, and any other small number is more often data.
        0b0000 if word.0 == 0 => (out.flow, out.usage) = (Flow::Trap, Usage::Padding),
        0b0000 if word.0 <= 0xFFFF => (out.flow, out.usage) = (Flow::Trap, Usage::Unlikely),
        0b0010 => sve::decode(word, &mut out)?,
        0b1000 | 0b1001 => integer::with_immediate(word, rva, &mut out)?,
        0b1010 | 0b1011 => control::decode(word, rva, &mut out)?,
        0b0101 | 0b1101 => integer::with_registers(word, &mut out)?,
        0b0100 | 0b0110 | 0b1100 | 0b1110 => memory::decode(word, rva, &mut out)?,
        0b0111 | 0b1111 => simd::decode(word, &mut out)?,
        _ => return None,
    }
    Some(out.finish(4))
}
