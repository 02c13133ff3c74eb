//! Intel's APX adds r16 to r31 and new forms of old instructions, behind the REX2 prefix and new
//! bits of EVEX. Neither iced nor Capstone knows it, so [`lower`] rewrites such an instruction as
//! the legacy one that it extends, and says what that leaves out.
//!
//! The analysis and the listings both build on this. It promises no stable interface.

mod evex;
mod operands;
mod rex2;
mod text;

const LONGEST_INSTRUCTION: usize = 15;

/// An APX instruction, as a legacy one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Lowered {
    /// The legacy instruction, followed by what followed the APX one.
    pub bytes: Vec<u8>,
    /// How many bytes longer the APX instruction is than the legacy one.
    pub extra_length: i8,
    /// The integer register that each of the legacy instruction's sixteen stands for.
    pub registers: [u8; 16],
    pub form: Form,
    /// It leaves the flags alone, whatever the legacy instruction does.
    pub keeps_flags: bool,
    /// How its name differs from the legacy instruction's.
    name: text::Name,
}

/// How an APX instruction's operands differ from the legacy instruction's. Registers are numbered
/// as in that one, so [`Lowered::registers`] applies to them too.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    Same,
    /// The result goes to this register, zero-extended, and the legacy destination is only read.
    NewDestination {
        register: u8,
        bits: u8,
    },
    /// `push2` and `pop2` move this register first, and then the legacy instruction's.
    Pair {
        first: u8,
    },
    /// `ccmp` and `ctest` make the legacy comparison only on a condition, and else set OF, SF, ZF
    /// and CF from bits 3 to 0 of `otherwise`.
    ConditionalCompare {
        otherwise: u8,
    },
    /// `jmpabs`. The legacy instruction only has the right length.
    AbsoluteJump {
        target: u64,
    },
}

impl Lowered {
    /// The APX instruction's length, given the legacy one's, unless that is too long to be one.
    pub fn length(&self, legacy_length: usize) -> Option<usize> {
        let length = legacy_length.checked_add_signed(self.extra_length.into())?;
        (length <= LONGEST_INSTRUCTION).then_some(length)
    }

    /// `head` takes the place of all of `original` that comes before `operands`.
    fn new(original: &[u8], head: &[&[u8]], operands: &operands::Operands) -> Self {
        let mut bytes = head.concat();
        bytes.extend(&operands.bytes);
        Self {
            extra_length: original.len() as i8 - bytes.len() as i8,
            bytes,
            registers: operands.registers,
            form: Form::Same,
            keeps_flags: false,
            name: text::Name::Same,
        }
    }
}

/// Lowers the instruction at the start of `bytes`. `None` means that it uses nothing of APX, or is
/// not valid. What is lowered may still turn out to be no valid legacy instruction.
pub fn lower(bytes: &[u8]) -> Option<Lowered> {
    let bytes = &bytes[..bytes.len().min(LONGEST_INSTRUCTION)];
    let is_prefix = |byte: &&u8| {
        matches!(
            byte,
            0x26 | 0x2E | 0x36 | 0x3E | 0x64..=0x67 | 0xF0 | 0xF2 | 0xF3
        )
    };
    let (prefixes, rest) = bytes.split_at(bytes.iter().take_while(is_prefix).count());
    match *rest {
        [0xD5, payload, opcode, ref tail @ ..] => {
            rex2::lower(bytes, prefixes, payload, opcode, tail)
        }
        [0x62, p0, p1, p2, opcode, ref tail @ ..] => {
            let evex = evex::Evex {
                original: bytes,
                prefixes,
                payload: [p0, p1, p2],
                opcode,
                tail,
            };
            evex.lower()
        }
        _ => None,
    }
}
