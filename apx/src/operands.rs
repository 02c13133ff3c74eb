//! Rewrites the register fields of an instruction, so that r8 to r15 stand in for r16 to r31.

/// The registers that may stand in. r12 and r13 would change what ModRM means.
const STAND_INS: [u8; 6] = [8, 9, 10, 11, 14, 15];

/// What a prefix adds to the three bits of ModRM's reg, SIB's index, and the base or rm.
#[derive(Clone, Copy)]
pub(crate) struct Extensions {
    pub reg: u8,
    pub index: u8,
    pub base: u8,
}

/// Which fields name integer registers. The others keep their low four bits.
#[derive(Clone, Copy, Default)]
pub(crate) struct Fields {
    pub reg: bool,
    /// rm, where it is no address.
    pub rm: bool,
    /// SIB's index is a vector register.
    pub has_vector_index: bool,
    /// The number in EVEX's vvvv, or in the opcode.
    pub other: Option<u8>,
}

/// The operands of the legacy instruction.
pub(crate) struct Operands {
    /// All that follows the opcode.
    pub bytes: Vec<u8>,
    /// R, X and B, as in bits 2 to 0 of REX.
    pub rxb: u8,
    /// What [`Fields::other`] has become.
    pub other: u8,
    pub registers: [u8; 16],
}

impl Operands {
    /// For an instruction that has no ModRM byte.
    pub fn without_modrm(tail: &[u8], other: Option<u8>) -> Self {
        let mut numbers = [other];
        let registers = stand_in(&mut numbers);
        Self {
            bytes: tail.to_vec(),
            rxb: 0,
            other: numbers[0].unwrap_or(0),
            registers,
        }
    }

    /// `tail` starts with ModRM.
    pub fn new(tail: &[u8], extensions: Extensions, fields: Fields) -> Option<Self> {
        let modrm = *tail.first()?;
        let (is_register, has_sib) = (modrm >= 0xC0, modrm < 0xC0 && modrm & 7 == 4);
        let base_byte = *tail.get(usize::from(has_sib))?;
        let reg = modrm >> 3 & 7 | extensions.reg;
        let index = if has_sib { base_byte >> 3 & 7 } else { 0 } | extensions.index;
        let base = base_byte & 7 | extensions.base;
        let has_base = if is_register {
            fields.rm
        } else {
            modrm >= 0x40 || base & 7 != 5
        };
        let mut numbers = [
            fields.reg.then_some(reg),
            (has_sib && !fields.has_vector_index).then_some(index),
            has_base.then_some(base),
            fields.other,
        ];
        let registers = stand_in(&mut numbers);
        let [reg, index, base] =
            [(0, reg), (1, index), (2, base)].map(|(field, plain)| numbers[field].unwrap_or(plain));
        let mut bytes = tail.to_vec();
        bytes[0] = modrm & 0xC7 | (reg & 7) << 3;
        match has_sib {
            true => bytes[1] = base_byte & 0xC0 | (index & 7) << 3 | base & 7,
            false => bytes[0] = bytes[0] & 0xF8 | base & 7,
        }
        Some(Self {
            bytes,
            rxb: (reg & 8) >> 1 | (index & 8) >> 2 | (base & 8) >> 3,
            other: numbers[3].unwrap_or(0),
            registers,
        })
    }

    pub fn rex(&self, is_wide: bool) -> u8 {
        0x40 | u8::from(is_wide) << 3 | self.rxb
    }
}

/// Replaces each number above 15 by one that is not in use, and gives what each stands for.
fn stand_in(numbers: &mut [Option<u8>]) -> [u8; 16] {
    let mut registers = std::array::from_fn(|number| number as u8);
    for free in STAND_INS {
        let extended = numbers
            .iter()
            .flatten()
            .copied()
            .find(|&number| number > 15);
        if let Some(extended) = extended.filter(|_| !numbers.contains(&Some(free))) {
            registers[usize::from(free)] = extended;
            for number in numbers
                .iter_mut()
                .flatten()
                .filter(|number| **number == extended)
            {
                *number = free;
            }
        }
    }
    registers
}
