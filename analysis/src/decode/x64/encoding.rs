//! The fields of an x64 instruction: its prefixes, ModRM, SIB, displacement and immediate.

use super::integer;
use crate::decode::{
    Sum, Unit,
    emitter::{Emitter, T1},
};

const LONGEST_INSTRUCTION: usize = 15;

/// Where an integer operand is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Location {
    Register(Unit),
    /// ah, ch, dh or bh.
    HighByte(Unit),
    Memory(Sum),
    Immediate(i64),
}

/// The operands that a ModRM byte names. Numbers include the bits that a prefix adds.
#[derive(Clone, Copy)]
pub(super) struct ModRm {
    pub reg: u8,
    /// The second register, if there is no `address`.
    pub rm: u8,
    pub address: Option<Sum>,
}

/// An instruction, read as far as `length`.
#[derive(Default)]
pub(super) struct Encoding<'a> {
    bytes: &'a [u8],
    rva: i64,
    length: usize,
    pub has_operand_size_prefix: bool,
    pub has_address_size_prefix: bool,
    /// 0xF2, 0xF3 or 0.
    pub repeat: u8,
    /// There is a `lock` prefix, and nothing has yet shown that the instruction allows one.
    pub has_stray_lock: bool,
    /// An fs or gs prefix adds a base that the code does not show.
    pub has_segment_base: bool,
    pub has_rex: bool,
    is_wide: bool,
    /// What a prefix adds to the numbers in ModRM's reg, SIB's index, and the base or rm.
    reg_extension: u8,
    index_extension: u8,
    pub base_extension: u8,
    /// APX can send a result to another register than the first operand, and keep the flags.
    pub new_destination: Option<Unit>,
    pub keeps_flags: bool,
}

impl<'a> Encoding<'a> {
    /// Reads up to the first byte that is no legacy or REX prefix, and gives that byte too.
    #[inline]
    pub fn read_prefixes(bytes: &'a [u8], rva: i64) -> Option<(Self, u8)> {
        let mut encoding = Self {
            bytes,
            rva,
            ..Self::default()
        };
        let mut rex = 0;
        loop {
            let byte = encoding.byte()?;
            match byte {
                0x40..=0x4F => {
                    rex = byte;
                    continue;
                }
                0x66 => encoding.has_operand_size_prefix = true,
                0x67 => encoding.has_address_size_prefix = true,
                0xF0 => encoding.has_stray_lock = true,
                0xF2 | 0xF3 => encoding.repeat = byte,
                0x64 | 0x65 => encoding.has_segment_base = true,
                0x26 | 0x2E | 0x36 | 0x3E => {}
                _ => {
                    encoding.has_rex = rex != 0;
                    encoding.apply_rex(rex);
                    return Some((encoding, byte));
                }
            }
            // REX counts only right before the opcode.
            rex = 0;
            if encoding.length >= LONGEST_INSTRUCTION {
                return None;
            }
        }
    }

    /// Takes W, R, X and B from the low four bits.
    #[inline]
    fn apply_rex(&mut self, rex: u8) {
        self.is_wide = rex & 8 != 0;
        self.reg_extension = rex << 1 & 8;
        self.index_extension = rex << 2 & 8;
        self.base_extension = rex << 3 & 8;
    }

    /// The length of all that was read, unless the processor would refuse it.
    #[inline]
    pub fn valid_length(&self) -> Option<usize> {
        (self.length <= LONGEST_INSTRUCTION && !self.has_stray_lock).then_some(self.length)
    }

    /// The bytes that have not been read.
    #[inline]
    pub fn rest(&self) -> &'a [u8] {
        &self.bytes[self.length..]
    }

    #[inline]
    fn take<const N: usize>(&mut self) -> Option<[u8; N]> {
        let taken = *self.rest().first_chunk()?;
        self.length += N;
        Some(taken)
    }

    #[inline]
    pub fn byte(&mut self) -> Option<u8> {
        let byte = *self.bytes.get(self.length)?;
        self.length += 1;
        Some(byte)
    }

    /// A signed number of `size` bytes.
    #[inline]
    pub fn immediate(&mut self, size: u8) -> Option<i64> {
        Some(match size {
            0 => 0,
            1 => i8::from_le_bytes(self.take()?).into(),
            2 => i16::from_le_bytes(self.take()?).into(),
            4 => i32::from_le_bytes(self.take()?).into(),
            _ => i64::from_le_bytes(self.take()?),
        })
    }

    /// The RVA that follows what has been read.
    #[inline]
    pub fn next_rva(&self) -> i64 {
        self.rva + self.length as i64
    }

    /// Reads a branch's distance of `size` bytes.
    #[inline]
    pub fn target(&mut self, size: u8) -> Option<u32> {
        let distance = self.immediate(size)?;
        Some(u32::try_from(self.next_rva() + distance).unwrap_or(u32::MAX))
    }

    /// The width of the operands of an instruction that does not work on bytes.
    #[inline]
    pub fn bits(&self) -> u8 {
        match (self.is_wide, self.has_operand_size_prefix) {
            (true, _) => 64,
            (false, true) => 16,
            (false, false) => 32,
        }
    }

    /// The width of the operands, where an even opcode works on bytes.
    #[inline]
    pub fn bits_of(&self, opcode: u8) -> u8 {
        if opcode & 1 == 0 { 8 } else { self.bits() }
    }

    /// How many bytes a push or a pop moves.
    #[inline]
    pub fn stack_slot(&self) -> u8 {
        if self.bits() == 16 { 2 } else { 8 }
    }

    /// The opcode's extension in the ModRM byte that comes next.
    #[inline]
    pub fn group(&self) -> Option<u8> {
        Some(self.rest().first()? >> 3 & 7)
    }

    /// Reads ModRM and what belongs to it. `immediate_size` bytes follow, and rip counts from their
    /// end. An address of 32 bits is computed into the second temporary.
    #[inline(always)]
    pub fn modrm(&mut self, immediate_size: u8, out: &mut Emitter) -> Option<ModRm> {
        let byte = self.byte()?;
        let address = match byte {
            0xC0.. => None,
            _ => Some(self.address(byte, immediate_size, out)?),
        };
        Some(ModRm {
            reg: byte >> 3 & 7 | self.reg_extension,
            rm: byte & 7 | self.base_extension,
            address,
        })
    }

    fn address(&mut self, modrm: u8, immediate_size: u8, out: &mut Emitter) -> Option<Sum> {
        let mut sum = Sum::constant(0);
        let mut base = modrm & 7;
        let has_sib = base == 4;
        if has_sib {
            let sib = self.byte()?;
            let index = sib >> 3 & 7 | self.index_extension;
            if index != 4 {
                (sum.index, sum.shift) = (integer(index), sib >> 6);
            }
            base = sib & 7;
        }
        if modrm < 0x40 && base == 5 {
            sum.offset = self.immediate(4)?;
            if !has_sib {
                sum = Sum::in_image(self.next_rva() + i64::from(immediate_size) + sum.offset);
            }
        } else {
            sum.base = integer(base | self.base_extension);
            sum.offset = self.immediate([0, 1, 4, 0][usize::from(modrm >> 6)])?;
        }
        if self.has_address_size_prefix {
            out.set(T1, sum, 32);
            sum = Sum::of(T1);
        }
        if self.has_segment_base {
            out.read(sum.base);
            sum.base = Unit::UNKNOWN;
        }
        Some(sum)
    }

    #[inline]
    pub fn register(&self, number: u8, bits: u8) -> Location {
        match number {
            4..8 if bits == 8 && !self.has_rex => Location::HighByte(Unit::int(number - 4)),
            _ => Location::Register(integer(number)),
        }
    }

    /// The operand that may be in memory.
    #[inline]
    pub fn rm(&self, modrm: ModRm, bits: u8) -> Location {
        match modrm.address {
            Some(address) => Location::Memory(address),
            None => self.register(modrm.rm, bits),
        }
    }

    /// The destination and the source, where bit 1 of the opcode says that reg is the destination.
    #[inline(always)]
    pub fn directed_operands(
        &mut self,
        opcode: u8,
        out: &mut Emitter,
    ) -> Option<(Location, Location, u8)> {
        let (modrm, bits) = (self.modrm(0, out)?, self.bits_of(opcode));
        let (reg, rm) = (self.register(modrm.reg, bits), self.rm(modrm, bits));
        Some(match opcode & 2 {
            0 => (rm, reg, bits),
            _ => (reg, rm, bits),
        })
    }

    /// The operand in rm, and the immediate of `size` bytes that follows it.
    #[inline(always)]
    pub fn rm_and_immediate(
        &mut self,
        bits: u8,
        size: u8,
        out: &mut Emitter,
    ) -> Option<(Location, i64)> {
        let modrm = self.modrm(size, out)?;
        Some((self.rm(modrm, bits), self.immediate(size)?))
    }

    /// Notes that the instruction may have a `lock` prefix if it changes memory at `place`.
    #[inline]
    pub fn allow_lock(&mut self, place: Location) {
        self.has_stray_lock &= !matches!(place, Location::Memory(_));
    }
}

/// The size of a full immediate for operands of this width: there are none of 64 bits.
#[inline]
pub(super) fn immediate_size(bits: u8) -> u8 {
    (bits / 8).min(4)
}
