//! SVE and SVE2. Sizes are multiples of [`Unit::PREDICATE_SIZE`], so they hold for every vector
//! length. The low 128 bits of a z register are the v register's units; predicates are not tracked.
//! Of the registers that arithmetic reads, only the integer ones count.

use super::memory::list_units;
use crate::decode::{
    Operator, Sum, Unit, Units,
    emitter::{Emitter, T0, T1},
    word::{Word, require},
};

/// How many predicates' worth of bytes a vector has.
const VECTOR: i64 = 8;

pub(super) fn decode(word: Word, out: &mut Emitter) -> Option<()> {
    let vector = Units::vector(word.number(0));
    let any = |patterns: &[(u32, u32)]| {
        patterns
            .iter()
            .any(|&(mask, value)| word.matches(mask, value))
    };
    let written = match word.field(24, 8) {
        0x04 if word.matches(0x0020_F000, 0x0020_5000) => return add_length(word, out),
        0x04 if word.matches(0x0020_E000, 0x0020_E000) => return count_elements(word, out),
        0x04 if word.matches(0x00E0_FC00, 0x0060_3000) && word.number(5) == word.number(16) => {
            out.set_vector(
                word.number(0),
                [Unit::low(word.number(5)), Unit::high(word.number(5))],
            );
            return Some(());
        }
        // `lasta`, `lastb`, `clasta` and `clastb` into an integer register.
        0x05 if word.matches(0x002E_E000, 0x0020_A000) => word.x(0).into(),
        // The permutations of predicates.
        0x05 if word.matches(0x0020_E000, 0x0020_4000) => Units::EMPTY,
        // `dup` and `cpy` from an integer register.
        0x05 if any(&[(0x003F_FC00, 0x0020_3800), (0x003F_E000, 0x0028_A000)]) => {
            out.read(word.x_or_sp(5));
            vector
        }
        0x25 if word.bit(21) => match word.field(14, 2) {
            0 => {
                out.read(Units::of(word.x(5)) | word.x(16));
                Unit::FLAGS.into()
            }
            1 => Unit::FLAGS.into(),
            // `cntp`; the writes of FFR; `incp` and its kin on an integer register.
            2 if !word.bit(19) => word.x(0).into(),
            2 if word.bit(12) => Units::EMPTY,
            2 if word.bit(11) => word.x(0).into(),
            _ => vector,
        },
        // `ptrue` and `pfalse` are the ones that matter of those that keep the flags.
        0x25 if word.matches(0x003F_F810, 0x0018_E000) => Units::EMPTY,
        0x24 | 0x25 => Unit::FLAGS.into(),
        // `match` and `nmatch`.
        0x45 if word.matches(0x0020_E000, 0x0020_8000) => Unit::FLAGS.into(),
        // AES and `pmull` on several vectors at once.
        0x45 if word.matches(0x0020_E800, 0x0020_E800) => return None,
        // The comparisons, which write a predicate.
        0x65 if any(&[(0x0020_4000, 0x0000_4000), (0x003C_E000, 0x0010_2000)]) => Units::EMPTY,
        0x04 | 0x05 | 0x44 | 0x45 | 0x64 | 0x65 => vector,
        0x85 if word.matches(0x00C0_A000, 0x0080_0000) => return fill_or_spill(word, true, out),
        0xE5 if word.matches(0x00C0_A000, 0x0080_0000) => return fill_or_spill(word, false, out),
        0x84 | 0x85 | 0xC4 | 0xC5 if is_prefetch(word) => Units::EMPTY,
        0x84 | 0x85 | 0xC4 | 0xC5 => vector,
        0xA4 | 0xA5 => {
            out.read(word.x_or_sp(5));
            list_units(word, registers_loaded(word))
        }
        _ => return store(word, out),
    };
    out.clobber(written);
    Some(())
}

fn is_prefetch(word: Word) -> bool {
    [
        (0xFFC0_8010, 0x85C0_0000),
        (0xBFA0_8010, 0x8420_0000),
        (0xFE60_E010, 0x8400_C000),
        (0xBE60_E010, 0x8400_E000),
        (0xFFE0_8010, 0xC460_8000),
    ]
    .iter()
    .any(|&(mask, value)| word.matches(mask, value))
}

fn registers_loaded(word: Word) -> u32 {
    match (word.field(13, 3), word.bit(20)) {
        (0b110, _) | (0b111, false) => word.field(21, 2) + 1,
        // The structures of quadwords.
        (0b111, true) => word.field(23, 2) + 1,
        (0b100, _) if word.bit(21) => word.field(23, 2) + 1,
        _ => 1,
    }
}

/// Puts the size of `count` predicates in a unit.
fn predicates(to: Unit, count: i64, out: &mut Emitter) {
    out.compute(to, Operator::Multiply, Unit::PREDICATE_SIZE, count, 64);
}

/// `base` plus the size of `count` predicates.
fn scaled(base: Unit, count: i64, out: &mut Emitter) -> Sum {
    if count == 0 {
        return Sum::of(base);
    }
    predicates(T1, count, out);
    Sum::indexed(base, T1, 0)
}

/// `addvl`, `addpl` and `rdvl`.
fn add_length(word: Word, out: &mut Emitter) -> Option<()> {
    let (to, base, unit) = match word.field(22, 2) {
        0 => (word.x_or_sp(0), word.x_or_sp(16), VECTOR),
        1 => (word.x_or_sp(0), word.x_or_sp(16), 1),
        2 if word.number(16) == 31 => (word.x(0), Unit::ZERO, VECTOR),
        _ => return None,
    };
    // SME's forms count in the streaming length, which is another number.
    if word.bit(11) {
        out.read(base);
        out.clobber(to);
    } else {
        let sum = scaled(base, unit * word.signed(5, 6), out);
        out.set(to, sum, 64);
    }
    Some(())
}

/// `cnt`, `inc` and `dec` of bytes to doublewords, and the forms that saturate.
fn count_elements(word: Word, out: &mut Emitter) -> Option<()> {
    const ALL: u8 = 31;
    let to = word.x(0);
    let count = (word.unsigned(16, 4) + 1) * (VECTOR >> word.field(22, 2));
    let (base, count) = match (word.bit(20), word.field(10, 3)) {
        (false, 0) => (Unit::ZERO, count),
        (true, 0) => (to, count),
        (true, 1) => (to, -count),
        (_, 4..) => (to, 0),
        _ => return None,
    };
    if word.number(5) == ALL && count != 0 {
        let sum = scaled(base, count, out);
        out.set(to, sum, 64);
    } else {
        out.read(base);
        out.clobber(to);
    }
    Some(())
}

/// `ldr` and `str` of a whole vector or predicate.
fn fill_or_spill(word: Word, loads: bool, out: &mut Emitter) -> Option<()> {
    let (number, is_vector) = (word.number(0), word.bit(14));
    require(is_vector || number < 16)?;
    let size = if is_vector { VECTOR } else { 1 };
    let address = scaled(
        word.x_or_sp(5),
        size * (word.signed(16, 6) << 3 | word.unsigned(10, 3)),
        out,
    );
    if !loads {
        predicates(T0, size, out);
        out.overwrite(address, T0);
    }
    match (is_vector, loads) {
        (true, true) => out.load_vector(number, address),
        (true, false) => out.store_vector(number, address),
        (false, true) => out.touch(address, 2),
        (false, false) => {}
    }
    Some(())
}

/// The predicated stores, as if every element were active.
fn store(word: Word, out: &mut Emitter) -> Option<()> {
    let (base, stored_size, field) = (word.x_or_sp(5), word.field(23, 2), word.field(21, 2));
    let form = word.field(13, 3);
    let (count, size) = match (form, word.bit(20)) {
        (0b010, _) | (0b111, false) => (1, VECTOR >> field.checked_sub(stored_size)?),
        (0b011, _) | (0b111, true) => (field + 1, VECTOR * i64::from(field + 1)),
        (0b000, _) => return None,
        // A scatter, whose addresses are in a vector.
        _ => {
            out.read(list_units(word, 1));
            out.overwrite(Sum::of(Unit::UNKNOWN), 1 << stored_size);
            return Some(());
        }
    };
    let address = if form == 0b111 {
        scaled(base, size * word.signed(16, 4), out)
    } else {
        require(word.number(16) != 31)?;
        Sum::indexed(base, word.x(16), stored_size as u8)
    };
    out.read(list_units(word, count));
    predicates(T0, size, out);
    out.overwrite(address, T0);
    Some(())
}
