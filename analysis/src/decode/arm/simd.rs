//! VFP and NEON. A write to an s register destroys the d register that it is half of.
//!
//! Only moves are followed, and the vector registers that arithmetic uses do not count as read.

use super::{PC, aligned_pc, memory::Block};
use crate::decode::{
    Sum, Unit, Units,
    emitter::Emitter,
    word::{Word, require},
};

/// A field that names a vector register: its four bits, and the one that stands apart.
#[derive(Clone, Copy)]
struct Field(u32, u32);

const D: Field = Field(12, 22);
const N: Field = Field(16, 7);
const M: Field = Field(0, 5);

impl Word {
    fn double(self, Field(low, top): Field) -> u8 {
        (self.field(top, 1) << 4 | self.field(low, 4)) as u8
    }

    fn single(self, Field(high, bottom): Field) -> u8 {
        (self.field(high, 4) << 1 | self.field(bottom, 1)) as u8
    }

    /// The d register, or the one that holds the s register.
    fn unit(self, field: Field, is_double: bool) -> Unit {
        Unit::low(if is_double {
            self.double(field)
        } else {
            self.single(field) / 2
        })
    }

    /// The d register, or the two of a q register.
    fn vector(self, field: Field, is_quad: bool) -> Option<Units> {
        let first = self.double(field);
        require(!is_quad || first.is_multiple_of(2))?;
        Some(Units::of(Unit::low(first)) | Unit::low(first + u8::from(is_quad)))
    }
}

pub(super) fn floating_point(word: Word, rva: u32, out: &mut Emitter) -> Option<()> {
    match word.field(21, 5) {
        0b00010 => move_two_words(word, out),
        0..0b10000 => load_or_store(word, rva, out),
        _ if word.bit(4) => move_word(word, out),
        _ => {
            compute(word, out);
            Some(())
        }
    }
}

fn compute(word: Word, out: &mut Emitter) {
    let is_double = word.bit(8);
    let has_one_source = word.matches(0x00B0_0040, 0x00B0_0040);
    let writes_double = match word.field(16, 4) {
        _ if !has_one_source => is_double,
        0 if is_double && !word.bit(7) => return out.copy(word.unit(D, true), word.unit(M, true)),
        // `vcmp` leaves its result in FPSCR.
        4 | 5 => return,
        7 if word.bit(7) => !is_double,
        3 | 12 | 13 => false,
        _ => is_double,
    };
    out.clobber(word.unit(D, writes_double));
}

fn move_between(integers: Units, vectors: Units, to_integers: bool, out: &mut Emitter) {
    let (to, from) = if to_integers {
        (integers, vectors)
    } else {
        (vectors, integers)
    };
    out.read(from);
    out.clobber(to);
}

fn move_two_words(word: Word, out: &mut Emitter) -> Option<()> {
    require(word.matches(0xD0, 0x10) && (word.bit(8) || word.single(M) < 31))?;
    let vectors = match word.bit(8) {
        true => word.unit(M, true).into(),
        false => Units::of(word.unit(M, false)) | Unit::low(word.single(M).div_ceil(2)),
    };
    move_between(
        Units::of(word.r_but_pc(12)?) | word.r_but_pc(16)?,
        vectors,
        word.bit(20),
        out,
    );
    Some(())
}

fn move_word(word: Word, out: &mut Emitter) -> Option<()> {
    const FPSCR: u32 = 1;
    let to_integer = word.bit(20);
    let vectors = match (word.bit(8), word.field(21, 3)) {
        (false, 7) if word.field(16, 4) == FPSCR => {
            match (to_integer, word.r(12)) {
                (true, PC) => out.clobber(Unit::FLAGS),
                (true, to) => out.set(to, Sum::of(Unit::FP_CONTROL), 32),
                (false, _) => out.set(Unit::FP_CONTROL, Sum::of(word.r_but_pc(12)?), 32),
            }
            return Some(());
        }
        (false, 7) => Units::EMPTY,
        (false, 0) => word.unit(N, false).into(),
        (false, _) => return None,
        // `vdup`.
        (true, 4..) if !to_integer => word.vector(N, word.bit(21))?,
        (true, _) => word.unit(N, true).into(),
    };
    move_between(word.r_but_pc(12)?.into(), vectors, to_integer, out);
    Some(())
}

fn move_double(number: u8, address: Sum, loads: bool, out: &mut Emitter) {
    match loads {
        true => out.load(Unit::low(number), address, 8),
        false => out.store(Unit::low(number), address, 8),
    }
}

/// Moves `count` words, from the one that `first` numbers as the s registers are numbered.
fn move_words(first: u8, count: u8, start: Sum, loads: bool, out: &mut Emitter) {
    let (mut next, end) = (first, first + count);
    while next < end {
        let address = start.plus(4 * i64::from(next - first));
        let is_whole = next.is_multiple_of(2) && next + 1 < end;
        if is_whole {
            move_double(next / 2, address, loads, out);
        } else if loads {
            out.touch(address, 4);
            out.clobber(Unit::low(next / 2));
        } else {
            out.read(Unit::low(next / 2));
            out.overwrite(address, 4);
        }
        next += 1 + u8::from(is_whole);
    }
}

/// `vldr`, `vstr`, `vldm` and `vstm`, of which `vpush` and `vpop` are cases.
fn load_or_store(word: Word, rva: u32, out: &mut Emitter) -> Option<()> {
    let (is_double, loads, size) = (word.bit(8), word.bit(20), 4 * word.unsigned(0, 8));
    let (descends, adds, writes_back) = (word.bit(24), word.bit(23), word.bit(21));
    let first = if is_double {
        2 * word.double(D)
    } else {
        word.single(D)
    };
    if descends && !writes_back {
        let base = word
            .r_but_pc(16)
            .map(Sum::of)
            .or(loads.then(|| aligned_pc(rva)))?;
        move_words(
            first,
            1 + u8::from(is_double),
            base.plus(if adds { size } else { -size }),
            loads,
            out,
        );
        return Some(());
    }
    let count = word.field(0, 8) as u8;
    require(descends != adds && (1..=32).contains(&count) && !(is_double && word.bit(0)))?;
    require(first + count <= 32 << u8::from(is_double))?;
    let block = Block {
        base: word.r_but_pc(16)?,
        size,
        descends,
        writes_back,
    };
    block.access(out, |start, out| {
        move_words(first, count, start, loads, out)
    });
    Some(())
}

/// NEON's arithmetic, in which all that matters is whether a d or a q register is written.
pub(super) fn advanced(word: Word, out: &mut Emitter) -> Option<()> {
    let (opcode, by_q_bit) = (word.field(8, 4), word.bit(6));
    if word.matches(0xFFB0_0F10, 0xEF20_0110) && word.double(N) == word.double(M) {
        // `vmov`.
        for (to, from) in word
            .vector(D, by_q_bit)?
            .iter()
            .zip(word.vector(M, by_q_bit)?.iter())
        {
            out.copy(to, from);
        }
        return Some(());
    }
    let is_quad = if !word.bit(23) || word.matches(0x0038_0090, 0x10) {
        // Three registers of one length, or an immediate.
        by_q_bit
    } else if word.bit(4) {
        // Shifts, of which two narrow and one lengthens.
        opcode == 10 || by_q_bit && !matches!(opcode, 8 | 9)
    } else if word.field(20, 2) != 3 {
        // By a scalar, or with registers of different lengths.
        match by_q_bit {
            true => word.bit(28) || matches!(opcode, 2 | 3 | 6 | 7 | 10 | 11),
            false => !matches!(opcode, 4 | 6),
        }
    } else if !word.bit(28) || word.bit(11) {
        // `vext` and `vdup`, or `vtbl`.
        by_q_bit && !(word.bit(28) && opcode < 12)
    } else {
        match (word.field(16, 2), word.field(6, 5)) {
            // `vswp`, `vtrn`, `vuzp` and `vzip` write both operands.
            (2, 0..8) => {
                out.clobber(word.vector(M, by_q_bit)?);
                by_q_bit
            }
            (2, 8..12 | 24) => false,
            (2, 12 | 28) => true,
            _ => by_q_bit,
        }
    };
    out.clobber(word.vector(D, is_quad)?);
    Some(())
}

/// `vld1` to `vst4`.
pub(super) fn structures(word: Word, out: &mut Emitter) -> Option<()> {
    let (base, loads, first) = (word.r_but_pc(16)?, word.bit(21), word.double(D));
    let (count, spacing, size) = structure_shape(word)?;
    require(first + (count - 1) * spacing < 32)?;
    let numbers = (0..count).map(|index| first + index * spacing);
    let address = Sum::of(base);
    if !word.bit(23) && matches!(word.field(8, 4), 2 | 6 | 7 | 10) {
        for (slot, number) in (0..).zip(numbers) {
            move_double(number, address.plus(8 * slot), loads, out);
        }
    } else if loads {
        out.touch(address, size.into());
        out.clobber(numbers.map(Unit::low).collect::<Units>());
    } else {
        out.read(numbers.map(Unit::low).collect::<Units>());
        out.overwrite(address, i64::from(size));
    }
    match word.r(0) {
        PC => {}
        Unit::SP => out.set(base, address.plus(size.into()), 32),
        step => out.add(base, base, step.into(), 32),
    }
    Some(())
}

/// How many registers are moved, how far apart their numbers are, and how many bytes that is.
fn structure_shape(word: Word) -> Option<(u8, u8, u8)> {
    let field = |low, width| word.field(low, width) as u8;
    if !word.bit(23) {
        const COUNTS: [u8; 11] = [4, 4, 4, 4, 3, 3, 3, 1, 2, 2, 2];
        let count = *COUNTS.get(usize::from(field(8, 4)))?;
        return Some((
            count,
            1 + u8::from(matches!(field(8, 4), 1 | 5 | 9)),
            8 * count,
        ));
    }
    let members = field(8, 2) + 1;
    Some(match field(10, 2) {
        0 => (members, 1, members),
        scale @ (1 | 2) => (
            members,
            1 + field(4 + u32::from(scale), 1),
            members << scale,
        ),
        // To all lanes.
        _ if !word.bit(21) => return None,
        _ if members == 1 => (1 + field(5, 1), 1, 1 << field(6, 2)),
        _ => (members, 1 + field(5, 1), members << field(6, 2).min(2)),
    })
}
