//! x64. The integer instructions that make up most code are read straight from their bytes, which
//! is several times quicker than a full decoder. iced decodes the rest, and says what they access.

mod apx;
mod arithmetic;
mod common;
mod encoding;
mod general;
pub(super) mod plain;
mod stack;
mod vector;

use iced_x86::InstructionInfoFactory;

use self::encoding::Encoding;
use super::{Condition, Instruction, Operation, Test, Unit, emitter::Emitter};

const RAX: Unit = Unit::int(0);
const RCX: Unit = Unit::int(1);
const RDX: Unit = Unit::int(2);
const RBP: Unit = Unit::int(5);
const RSI: Unit = Unit::int(6);
const RDI: Unit = Unit::int(7);

/// The integer register with this hardware number.
#[inline]
fn integer(number: u8) -> Unit {
    match number {
        4 => Unit::SP,
        _ => Unit::int(number % 32),
    }
}

/// The test that the low four bits of a conditional opcode name.
fn flag_test(opcode: u8) -> Test {
    let condition = match opcode >> 1 & 7 {
        0 => Condition::OVERFLOW,
        1 => Condition::LOWER,
        2 => Condition::EQUAL,
        3 => Condition::LOWER_OR_SAME,
        4 => Condition::NEGATIVE,
        5 => return Test::Other,
        6 => Condition::LESS,
        _ => Condition::LESS_OR_EQUAL,
    };
    Test::Flags(Condition(condition.0 ^ opcode & 1))
}

pub(super) struct Decoder(InstructionInfoFactory);

impl Decoder {
    pub fn new() -> Self {
        Self(InstructionInfoFactory::new())
    }

    #[inline(always)]
    pub fn decode(
        &mut self,
        bytes: &[u8],
        rva: u32,
        operations: &mut Vec<Operation>,
    ) -> Option<Instruction> {
        decode(bytes, rva, operations, Some(&mut self.0))
    }

    pub fn skim(
        &mut self,
        bytes: &[u8],
        rva: u32,
        operations: &mut Vec<Operation>,
    ) -> Option<Instruction> {
        decode(bytes, rva, operations, None)
    }
}

#[inline(always)]
fn decode(
    bytes: &[u8],
    rva: u32,
    operations: &mut Vec<Operation>,
    accesses: Option<&mut InstructionInfoFactory>,
) -> Option<Instruction> {
    let mut out = Emitter::new(operations);
    let (mut encoding, opcode) = Encoding::read_prefixes(bytes, rva.into())?;
    let is_common = common::decode(&mut encoding, opcode, &mut out).is_some();
    if let Some(length) = encoding.valid_length().filter(|_| is_common) {
        return Some(out.finish(length));
    }
    out.restart();
    let lowered = matches!(opcode, 0x62 | 0xD5).then(|| winunwind_apx::lower(bytes));
    let length = match lowered.flatten() {
        Some(lowered) => apx::decode(&lowered, rva, accesses, &mut out)?,
        None => {
            let raw = general::Raw::decode(bytes, rva.into())?;
            raw.emit(accesses, &mut out);
            raw.iced.len()
        }
    };
    Some(out.finish(length))
}
