//! ARM64's loads and stores, but for SVE's.

use super::integer::{extended, unsign};
use crate::decode::{
    Operand, Sum, Unit, Units,
    emitter::{Emitter, T0},
    word::{Word, require},
};

#[inline]
pub(super) fn decode(word: Word, rva: u32, out: &mut Emitter) -> Option<()> {
    match (word.field(28, 2), word.bit(26), word.bit(24)) {
        (3, ..) => single(word, out),
        (2, ..) => pair(word, out),
        (1, _, false) => literal(word, rva, out),
        (1, _, true) if word.matches(0x0020_0C00, 0x0000_0400) => copy_or_set(word, out),
        (1, false, true) if word.matches(0x0020_0C00, 0) => {
            // `ldapur` and `stlur`.
            let address = Sum::offset(word.x_or_sp(5), word.signed(12, 9));
            Transfer::of_single(word)?.emit(word.number(0), address, out);
            Some(())
        }
        (0, false, false) => exclusive(word, out),
        (0, true, false) if !word.bit(31) => whole_structures(word, out),
        (0, true, true) if !word.bit(31) => one_structure(word, out),
        _ => None,
    }
}

/// How one register is loaded or stored.
#[derive(Clone, Copy)]
struct Transfer {
    size: u8,
    is_vector: bool,
    kind: Kind,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Store,
    Load,
    /// With the sign extended to this many bits.
    LoadSigned(u8),
    Prefetch,
}

impl Transfer {
    #[inline]
    fn plain(size: u8, is_vector: bool, loads: bool) -> Self {
        Self {
            size,
            is_vector,
            kind: if loads { Kind::Load } else { Kind::Store },
        }
    }

    #[inline]
    fn of_single(word: Word) -> Option<Self> {
        let (size, is_vector) = (1 << word.field(30, 2), word.bit(26));
        let plain = Self::plain(size, is_vector, word.bit(22));
        let kind = match (word.field(22, 2), size) {
            (0 | 1, _) => return Some(plain),
            _ if is_vector => return (size == 1).then_some(Self { size: 16, ..plain }),
            (2, 8) => Kind::Prefetch,
            (2, _) => Kind::LoadSigned(64),
            (_, 1 | 2) => Kind::LoadSigned(32),
            _ => return None,
        };
        Some(Self { kind, ..plain })
    }

    #[inline(always)]
    fn emit(self, number: u8, address: Sum, out: &mut Emitter) {
        let unit = match number {
            _ if self.is_vector => Unit::low(number),
            31 => Unit::ZERO,
            _ => Unit::int(number),
        };
        match self.kind {
            Kind::Store if self.size == 16 => out.store_vector(number, address),
            Kind::Store => out.store(unit, address, self.size),
            Kind::Load if self.size == 16 => out.load_vector(number, address),
            Kind::Load => {
                out.load(unit, address, self.size);
                if self.is_vector {
                    out.copy(Unit::high(number), Unit::ZERO);
                }
            }
            Kind::LoadSigned(bits) => {
                out.load_extending(unit, address, self.size, true);
                if bits == 32 {
                    out.truncate_to_32_bits(unit);
                }
            }
            Kind::Prefetch => out.read(Units::of(address.base) | address.index),
        }
    }

    /// Moves the registers of the fields at bits 0 and 10. One that is the base is loaded last.
    #[inline]
    fn emit_pair(self, word: Word, address: Sum, out: &mut Emitter) {
        let mut halves = [
            (word.number(0), address),
            (word.number(10), address.plus(self.size.into())),
        ];
        if self.kind != Kind::Store && !self.is_vector && word.x(0) == address.base {
            halves.reverse();
        }
        for (number, address) in halves {
            self.emit(number, address, out);
        }
    }
}

/// An access that moves its base by `offset`, before or after. SP moves down before a store, so
/// that nothing is ever stored below it.
#[inline]
fn with_writeback(
    base: Unit,
    offset: i64,
    is_before: bool,
    out: &mut Emitter,
    access: impl FnOnce(Sum, &mut Emitter),
) {
    if is_before {
        out.set(base, Sum::offset(base, offset), 64);
    }
    access(Sum::of(base), out);
    if !is_before {
        out.set(base, Sum::offset(base, offset), 64);
    }
}

#[inline]
fn single(word: Word, out: &mut Emitter) -> Option<()> {
    let (number, base) = (word.number(0), word.x_or_sp(5));
    let mode = word.field(10, 2);
    if !word.bit(24) && word.bit(21) && mode != 2 {
        require(!word.bit(26))?;
        return if mode == 0 {
            atomic(word, out)
        } else {
            load_authenticated(word, out)
        };
    }
    let transfer = Transfer::of_single(word)?;
    let address = if word.bit(24) {
        Sum::offset(base, word.unsigned(10, 12) * i64::from(transfer.size))
    } else if word.bit(21) {
        require(word.bit(14))?;
        let shift = if word.bit(12) {
            transfer.size.ilog2()
        } else {
            0
        };
        Sum::indexed(
            base,
            extended(word.x(16), word.field(13, 3), 64, out),
            shift as u8,
        )
    } else if mode & 1 == 0 {
        require(mode == 0 || !transfer.is_vector && transfer.kind != Kind::Prefetch)?;
        Sum::offset(base, word.signed(12, 9))
    } else {
        // What happens is unpredictable if the base is also moved.
        require(transfer.kind != Kind::Prefetch && (transfer.is_vector || word.x(0) != base))?;
        with_writeback(base, word.signed(12, 9), mode == 3, out, |address, out| {
            transfer.emit(number, address, out)
        });
        return Some(());
    };
    transfer.emit(number, address, out);
    Some(())
}

#[inline]
fn pair(word: Word, out: &mut Emitter) -> Option<()> {
    let (is_vector, loads, mode) = (word.bit(26), word.bit(22), word.field(23, 2));
    let transfer = match (word.field(30, 2), is_vector) {
        (3, _) => return None,
        (size, true) => Transfer::plain(4 << size, true, loads),
        (1, false) if loads && mode != 0 => Transfer {
            kind: Kind::LoadSigned(64),
            ..Transfer::plain(4, false, true)
        },
        (1, false) => return None,
        (size, false) => Transfer::plain(4 << (size / 2), false, loads),
    };
    let (base, offset) = (
        word.x_or_sp(5),
        word.signed(15, 7) * i64::from(transfer.size),
    );
    require(!loads || word.number(0) != word.number(10))?;
    if mode & 1 == 0 {
        transfer.emit_pair(word, Sum::offset(base, offset), out);
    } else {
        require(is_vector || word.x(0) != base && word.x(10) != base)?;
        with_writeback(base, offset, mode == 3, out, |address, out| {
            transfer.emit_pair(word, address, out)
        });
    }
    Some(())
}

fn literal(word: Word, rva: u32, out: &mut Emitter) -> Option<()> {
    let (opcode, is_vector) = (word.field(30, 2), word.bit(26));
    let (size, kind) = match (opcode, is_vector) {
        (3, true) => return None,
        (3, false) => (8, Kind::Prefetch),
        (2, false) => (4, Kind::LoadSigned(64)),
        _ => (4 << opcode, Kind::Load),
    };
    let transfer = Transfer {
        size,
        is_vector,
        kind,
    };
    transfer.emit(
        word.number(0),
        Sum::in_image(i64::from(rva) + 4 * word.signed(5, 19)),
        out,
    );
    Some(())
}

/// `ldraa` and `ldrab`.
fn load_authenticated(word: Word, out: &mut Emitter) -> Option<()> {
    let (base, offset) = (
        word.x_or_sp(5),
        8 * (word.signed(22, 1) << 9 | word.unsigned(12, 9)),
    );
    require(word.field(30, 2) == 3 && !(word.bit(11) && word.x(0) == base))?;
    out.copy(T0, base);
    unsign(T0, out);
    out.load(word.x(0), Sum::offset(T0, offset), 8);
    if word.bit(11) {
        out.set(base, Sum::offset(T0, offset), 64);
    }
    Some(())
}

fn atomic(word: Word, out: &mut Emitter) -> Option<()> {
    const SWAP: u32 = 8;
    const LOAD_ACQUIRE: u32 = 12;
    let (address, size) = (Sum::of(word.x_or_sp(5)), 1 << word.field(30, 2));
    let operand = word.x(16);
    out.read(operand);
    out.load(T0, address, size);
    match word.field(12, 4) {
        // Adding, clearing, flipping or setting nothing changes nothing.
        0..4 if operand == Unit::ZERO => {}
        0..SWAP => out.overwrite(address, i64::from(size)),
        SWAP => out.store(operand, address, size),
        LOAD_ACQUIRE if word.field(22, 2) == 2 && operand == Unit::ZERO => {}
        _ => return None,
    }
    out.copy(word.x(0), T0);
    Some(())
}

/// The exclusive and ordered accesses, and compare-and-swap.
fn exclusive(word: Word, out: &mut Emitter) -> Option<()> {
    let (address, size) = (Sum::of(word.x_or_sp(5)), 1 << word.field(30, 2));
    let (data, status, loads) = (word.x(0), word.x(16), word.bit(22));
    let size_in_pair = 4 << word.field(30, 1);
    let (sources, size, written) = match (word.bit(23), word.bit(21)) {
        (is_ordered, false) if loads || is_ordered => {
            require(word.number(10) == 31 && word.number(16) == 31)?;
            Transfer::plain(size, false, loads).emit(word.number(0), address, out);
            return Some(());
        }
        (_, false) => (data.into(), size, status.into()),
        (false, true) if word.bit(31) && loads => {
            require(word.number(16) == 31 && word.number(0) != word.number(10))?;
            Transfer::plain(size_in_pair, false, true).emit_pair(word, address, out);
            return Some(());
        }
        (false, true) if word.bit(31) => (
            Units::of(data) | word.x(10),
            2 * size_in_pair,
            status.into(),
        ),
        (false, true) => {
            require(word.number(10) == 31 && !word.bit(0) && !word.bit(16))?;
            let odd = Word(word.0 | 0x1_0001);
            let compared = Units::of(status) | odd.x(16);
            (compared | data | odd.x(0), 2 * size_in_pair, compared)
        }
        (true, true) => {
            require(word.number(10) == 31)?;
            (Units::of(data) | status, size, status.into())
        }
    };
    out.read(sources);
    out.overwrite(address, i64::from(size));
    out.clobber(written);
    Some(())
}

/// `cpy` and `set` come as three instructions that share the work as the processor likes, so the
/// first is taken to store everything, and the registers are unknown from then on.
fn copy_or_set(word: Word, out: &mut Emitter) -> Option<()> {
    let (to, count, source) = (word.x(0), word.x(5), word.x(16));
    let sets = word.field(22, 2) == 3;
    require(word.field(30, 2) == 0 && to != Unit::ZERO && count != Unit::ZERO)?;
    let stage = if sets {
        word.field(14, 2)
    } else {
        word.field(22, 2)
    };
    require(stage < 3)?;
    out.read(Units::of(to) | count | source);
    match stage {
        0 => out.overwrite(Sum::of(to), count),
        _ => out.overwrite(Sum::of(Unit::UNKNOWN), Unit::UNKNOWN),
    }
    out.clobber(Units::of(to) | count | Unit::FLAGS | if sets { Unit::ZERO } else { source });
    Some(())
}

/// The vector registers of a list, which wraps from 31 to 0.
pub(super) fn list(word: Word, count: u32) -> impl Iterator<Item = u8> {
    (0..count as u8).map(move |index| (word.number(0) + index) % 32)
}

pub(super) fn list_units(word: Word, count: u32) -> Units {
    list(word, count).fold(Units::EMPTY, |all, number| all | Units::vector(number))
}

/// Moves the base of `ld1` to `st4` on, by a register or by the `size` of the access.
fn advance_base(word: Word, size: u32, out: &mut Emitter) -> Option<()> {
    let base = word.x_or_sp(5);
    match (word.bit(23), word.x(16)) {
        (false, _) => require(word.number(16) == 0)?,
        (true, Unit::ZERO) => out.add(base, base, Operand::Constant(size.into()), 64),
        (true, step) => out.add(base, base, step.into(), 64),
    }
    Some(())
}

/// `ld1` to `st4` of whole registers.
fn whole_structures(word: Word, out: &mut Emitter) -> Option<()> {
    let (count, is_interleaved) = match word.field(12, 4) {
        0b0000 => (4, true),
        0b0010 => (4, false),
        0b0100 => (3, true),
        0b0110 => (3, false),
        0b0111 => (1, false),
        0b1000 => (2, true),
        0b1010 => (2, false),
        _ => return None,
    };
    let (address, size, loads) = (
        Sum::of(word.x_or_sp(5)),
        8 << word.field(30, 1),
        word.bit(22),
    );
    require(!(word.bit(21) || is_interleaved && size == 8 && word.field(10, 2) == 3))?;
    if !is_interleaved || word.field(10, 2) == 3 {
        for (index, number) in (0..).zip(list(word, count)) {
            if is_interleaved {
                let [low, high] =
                    [index, index + i64::from(count)].map(|slot| address.plus(8 * slot));
                move_half(Unit::low(number), low, loads, out);
                move_half(Unit::high(number), high, loads, out);
            } else {
                let address = address.plus(index * i64::from(size));
                Transfer::plain(size as u8, true, loads).emit(number, address, out);
            }
        }
    } else if loads {
        out.touch(address, (count * size) as usize);
        out.clobber(list_units(word, count));
    } else {
        out.read(list_units(word, count));
        out.overwrite(address, i64::from(count * size));
    }
    advance_base(word, count * size, out)
}

fn move_half(unit: Unit, address: Sum, loads: bool, out: &mut Emitter) {
    match loads {
        true => out.load(unit, address, 8),
        false => out.store(unit, address, 8),
    }
}

/// `ld1` to `st4` of one lane, and `ld1r` to `ld4r`.
fn one_structure(word: Word, out: &mut Emitter) -> Option<()> {
    let count = (word.field(13, 1) << 1 | word.field(21, 1)) + 1;
    let (address, loads) = (Sum::of(word.x_or_sp(5)), word.bit(22));
    let replicates = word.field(14, 2) == 3;
    let size = match (word.field(14, 2), word.field(10, 3)) {
        (0, _) => 1,
        (1, lane) if lane & 1 == 0 => 2,
        (2, 0 | 4) => 4,
        (2, 1) => 8,
        (3, size @ 0..4) if loads => 1 << size,
        _ => return None,
    };
    let half = if word.bit(30) { Unit::high } else { Unit::low };
    let halves = list(word, count).map(half);
    if replicates {
        out.touch(address, (count * size) as usize);
        out.clobber(list_units(word, count));
    } else if size == 8 {
        for (index, unit) in (0..).zip(halves) {
            move_half(unit, address.plus(8 * index), loads, out);
        }
    } else if loads {
        out.touch(address, (count * size) as usize);
        out.clobber(halves.collect::<Units>());
    } else {
        out.read(halves.collect::<Units>());
        out.overwrite(address, i64::from(count * size));
    }
    advance_base(word, count * size, out)
}
