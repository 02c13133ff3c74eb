//! Version 1 records do not describe epilogs, so Windows recognises them by their bytes: at most
//! one release of the stack, any number of pops, then a return or a tail call.

use core::fmt;

use super::{Chain, Record, register_name, v3};
use crate::{Error, Function, Tables};

/// More pops than the longest chain of full records can push. It bounds the scan.
const MAX_INSTRUCTIONS: usize = 10_000;

/// An instruction that Windows accepts in an epilog.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum EpilogInstruction {
    /// `add rsp, n`.
    AddRsp(i32),
    /// `lea rsp, [register + displacement]`.
    LeaRsp {
        /// The number of the frame register.
        register: u8,
        /// The displacement.
        displacement: i32,
    },
    /// `pop`, with the register's number.
    Pop(u8),
    /// `ret` in any form. Windows ignores an immediate.
    Return,
    /// A direct `jmp`, with the distance from the start of the instruction to its target.
    Jump(i64),
    /// `jmp [rip + n]`, or any indirect `jmp` with REX.W.
    IndirectJump,
}

impl fmt::Display for EpilogInstruction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::AddRsp(size) => write!(f, "add rsp, {size}"),
            Self::LeaRsp {
                register,
                displacement,
            } => {
                write!(f, "lea rsp, [{}{displacement:+}]", register_name(register))
            }
            Self::Pop(register) => write!(f, "pop {}", register_name(register)),
            Self::Return => f.write_str("ret"),
            Self::Jump(distance) => write!(f, "jmp ${distance:+}"),
            Self::IndirectJump => f.write_str("jmp indirect"),
        }
    }
}

/// Whether `code` might start with an epilog instruction: a quick "no" for most of a body.
///
/// The bytes are often not in the cache. With no branch on them but the caller's, which is easy to
/// predict, the processor gets on with the step while it waits.
#[inline]
pub(super) fn may_start_epilog(code: &[u8]) -> bool {
    /// Masks and values of the first three bytes.
    const STARTS: [(u32, u32); 11] = [
        (0xf8_00_00, 0x58_00_00), // pop
        (0xf0_f8_00, 0x40_58_00), // pop with REX
        (0xff_fd_ff, 0x48_81_c4), // add rsp
        (0xfe_ff_f8, 0x48_8d_60), // lea rsp with 8 bits
        (0xfe_ff_f8, 0x48_8d_a0), // lea rsp with 32 bits
        (0xfe_00_00, 0xc2_00_00), // ret
        (0xff_ff_00, 0xf3_c3_00), // rep ret
        (0xfd_00_00, 0xe9_00_00), // jmp
        (0xff_ff_00, 0xff_25_00), // jmp [rip + n]
        (0xf8_ff_38, 0x48_ff_20), // jmp with REX.W
        (0xff_40_00, 0xf2_40_00), // bnd before any of the last five
    ];
    code.first_chunk().is_none_or(|&bytes| {
        let start = u32::from_be_bytes(bytes) >> 8;
        STARTS.iter().fold(false, |found, &(mask, value)| {
            found | (start & mask == value)
        })
    })
}

/// The bytes ran out before they settled the question.
pub(super) struct CutOff;

/// Reads epilog instructions from code bytes.
#[derive(Clone)]
pub(super) struct Scanner<'a> {
    bytes: &'a [u8],
    /// How many bytes have been read.
    pub(super) position: usize,
    frame_register: Option<u8>,
}

type Scanned = Result<Option<EpilogInstruction>, CutOff>;

impl<'a> Scanner<'a> {
    #[inline]
    pub(super) fn new(bytes: &'a [u8], frame_register: Option<u8>) -> Self {
        Self {
            bytes,
            position: 0,
            frame_register,
        }
    }

    /// The instruction that ends the epilog, and its position, if the bytes have an epilog's shape.
    #[inline]
    pub(super) fn ending(mut self) -> Result<Option<(usize, EpilogInstruction)>, CutOff> {
        use EpilogInstruction::*;

        for _ in 0..MAX_INSTRUCTIONS {
            let position = self.position;
            match self.instruction()? {
                Some(AddRsp(_) | LeaRsp { .. } | Pop(_)) => {}
                ending => return Ok(ending.map(|ending| (position, ending))),
            }
        }
        Ok(None)
    }

    /// The next instruction, if an epilog may have it here.
    #[inline]
    pub(super) fn instruction(&mut self) -> Scanned {
        let start = self.position;
        match self.byte()? {
            opcode @ 0x58..=0x5f => Ok(Some(EpilogInstruction::Pop(opcode & 7))),
            rex @ 0x40..=0x4f => match (rex, self.byte()?) {
                (_, opcode @ 0x58..=0x5f) => Ok(Some(EpilogInstruction::Pop(extend(rex, opcode)))),
                (0x48, opcode @ (0x81 | 0x83)) if start == 0 => self.add(opcode == 0x81),
                (0x48 | 0x49, 0x8d) if start == 0 => self.lea(rex),
                (0x48.., 0xff) => self.marked_jump(),
                _ => Ok(None),
            },
            0xf2 => {
                let opcode = self.byte()?;
                self.transfer(start, opcode)
            }
            opcode => self.transfer(start, opcode),
        }
    }

    #[inline]
    fn add(&mut self, wide: bool) -> Scanned {
        if self.byte()? != 0xc4 {
            return Ok(None);
        }
        Ok(Some(EpilogInstruction::AddRsp(self.immediate(wide)?)))
    }

    /// Like Windows, this takes the SIB byte that r12 needs for the displacement.
    #[inline]
    fn lea(&mut self, rex: u8) -> Scanned {
        let modrm = self.byte()?;
        let register = extend(rex, modrm);
        if !matches!(modrm, 0x60..=0x67 | 0xa0..=0xa7) || self.frame_register != Some(register) {
            return Ok(None);
        }
        let displacement = self.immediate(modrm >= 0xa0)?;
        Ok(Some(EpilogInstruction::LeaRsp {
            register,
            displacement,
        }))
    }

    /// The return or jump that began at `start`, of which `opcode` is the last byte read.
    #[inline]
    fn transfer(&mut self, start: usize, opcode: u8) -> Scanned {
        Ok(match opcode {
            0xc2 | 0xc3 => Some(EpilogInstruction::Return),
            0xf3 if self.byte()? == 0xc3 => Some(EpilogInstruction::Return),
            0xe9 | 0xeb => {
                let displacement = i64::from(self.immediate(opcode == 0xe9)?);
                Some(EpilogInstruction::Jump(
                    (self.position - start) as i64 + displacement,
                ))
            }
            0xff if self.byte()? == 0x25 => Some(EpilogInstruction::IndirectJump),
            0x48..=0x4f if self.byte()? == 0xff => self.marked_jump()?,
            _ => None,
        })
    }

    /// The rest of `REX.W FF /4`. The prefix is redundant, and marks a tail call.
    #[inline]
    fn marked_jump(&mut self) -> Scanned {
        Ok((self.byte()? & 0x38 == 0x20).then_some(EpilogInstruction::IndirectJump))
    }

    #[inline]
    fn immediate(&mut self, wide: bool) -> Result<i32, CutOff> {
        Ok(if wide {
            i32::from_le_bytes(self.take()?)
        } else {
            (self.byte()? as i8).into()
        })
    }

    #[inline]
    fn byte(&mut self) -> Result<u8, CutOff> {
        self.take().map(u8::from_le_bytes)
    }

    #[inline]
    fn take<const N: usize>(&mut self) -> Result<[u8; N], CutOff> {
        let bytes = crate::bytes::array_at(self.bytes, self.position).ok_or(CutOff)?;
        self.position += N;
        Ok(bytes)
    }
}

/// The register in the low three bits of `byte`, with REX.B.
#[inline]
fn extend(rex: u8, byte: u8) -> u8 {
    8 * (rex & 1) + (byte & 7)
}

/// Whether a direct jump to `target` leaves the function, or enters it anew.
pub(super) fn is_tail_call(
    tables: &impl Tables,
    function: &Function<'_>,
    chain: &Chain<'_>,
    target: u64,
) -> Result<bool, Error> {
    let Function {
        image_base, entry, ..
    } = *function;
    let Ok(rva) = u32::try_from(target.wrapping_sub(image_base)) else {
        return Ok(true);
    };
    if entry.contains(rva) {
        return Ok(rva == entry.begin && !chain.record().is_chained());
    }
    let primary = chain.primary()?.begin;
    if rva == primary {
        return Ok(true);
    }
    match tables.find(target) {
        Ok(Some(other)) if other.image_base == image_base => Ok(primary_begin(&other)? != primary),
        Err(error) if !error.is_outside_tables() => Err(error),
        _ => Ok(true),
    }
}

/// Reads no more of an unchained record than its flags, so that a tail call to a function whose
/// record has another version can still be unwound.
fn primary_begin(function: &Function<'_>) -> Result<u32, Error> {
    match function.image.bytes_at(function.entry.unwind_data).first() {
        Some(first) if (first >> 3) & Record::CHAININFO == 0 => Ok(function.entry.begin),
        _ if v3::is_at(&function.image, function.entry.unwind_data) => {
            Ok(v3::Chain::new(function.image, function.entry)?
                .primary()?
                .begin)
        }
        _ => Ok(Chain::new(function.image, function.entry)?.primary()?.begin),
    }
}
