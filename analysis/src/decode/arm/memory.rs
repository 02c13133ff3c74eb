//! Thumb-2's loads and stores of integer registers, and its table branches.

use super::{PC, aligned_pc, pc, register};
use crate::decode::{
    Flow, Sum, Unit, Units,
    emitter::{Emitter, T0},
    word::{Word, require},
};

/// How one register is loaded or stored.
#[derive(Clone, Copy)]
pub(super) struct Transfer {
    size: u8,
    loads: bool,
    signed: bool,
}

impl Transfer {
    pub fn plain(size: u8, loads: bool) -> Self {
        Self {
            size,
            loads,
            signed: false,
        }
    }

    pub fn signed(size: u8) -> Self {
        Self {
            size,
            loads: true,
            signed: true,
        }
    }

    pub fn emit(self, unit: Unit, address: Sum, out: &mut Emitter) {
        match self.loads {
            true => out.load_extending(unit, address, self.size, self.signed),
            false => out.store(unit, address, self.size),
        }
        if self.signed {
            out.truncate_to_32_bits(unit);
        }
    }
}

/// A load of pc that pops is a return.
fn flow_of_load(base: Unit, moves_base_up: bool) -> Flow {
    match base == Unit::SP && moves_base_up {
        true => Flow::Return,
        false => Flow::IndirectJump,
    }
}

/// Moves a list of registers at `base` and above, or below it if it `descends`.
pub(super) fn multiple(
    base: Unit,
    list: u32,
    loads: bool,
    descends: bool,
    writes_back: bool,
    out: &mut Emitter,
) -> Option<()> {
    let units = (0..16)
        .filter(|number| list >> number & 1 == 1)
        .map(register);
    let has_base = units.clone().any(|unit| unit == base);
    require(list != 0 && !(has_base && writes_back && (loads || descends)))?;
    let size = 4 * i64::from(list.count_ones());
    let block = Block {
        base,
        size,
        descends,
        writes_back,
    };
    block.access(out, |start, out| {
        let slots = units.zip((0..).map(|slot| start.plus(4 * slot)));
        // A base that is loaded comes last.
        let is_late = |&(unit, _): &(Unit, Sum)| loads && unit == base;
        for (unit, address) in slots
            .clone()
            .filter(|slot| !is_late(slot))
            .chain(slots.filter(is_late))
        {
            Transfer::plain(4, loads).emit(unit, address, out);
        }
    });
    if list >> 15 == 1 {
        out.flow = flow_of_load(base, writes_back && !descends);
    }
    Some(())
}

/// The memory that a transfer of several registers covers.
pub(super) struct Block {
    pub base: Unit,
    pub size: i64,
    pub descends: bool,
    pub writes_back: bool,
}

impl Block {
    pub fn access(&self, out: &mut Emitter, access: impl FnOnce(Sum, &mut Emitter)) {
        let mode = match (self.descends, self.writes_back) {
            (true, true) => Indexing::Before(-self.size),
            (true, false) => Indexing::Offset(-self.size),
            (false, true) => Indexing::After(self.size),
            (false, false) => Indexing::Offset(0),
        };
        mode.access(self.base, out, access);
    }
}

/// When an offset is added to the base, if at all.
#[derive(Clone, Copy)]
enum Indexing {
    Offset(i64),
    Before(i64),
    After(i64),
}

impl Indexing {
    fn new(offset: i64, [is_before, adds, writes_back]: [bool; 3]) -> Option<Self> {
        let offset = if adds { offset } else { -offset };
        match (is_before, writes_back) {
            (true, false) => Some(Self::Offset(offset)),
            (true, true) => Some(Self::Before(offset)),
            (false, true) => Some(Self::After(offset)),
            (false, false) => None,
        }
    }

    /// SP moves down before a store, so that nothing is ever stored below it.
    fn access(self, base: Unit, out: &mut Emitter, access: impl FnOnce(Sum, &mut Emitter)) {
        match self {
            Self::Offset(offset) => access(Sum::offset(base, offset), out),
            Self::Before(offset) => {
                out.set(base, Sum::offset(base, offset), 32);
                access(Sum::of(base), out);
            }
            Self::After(offset) => {
                access(Sum::of(base), out);
                out.set(base, Sum::offset(base, offset), 32);
            }
        }
    }
}

pub(super) fn wide_multiple(word: Word, out: &mut Emitter) -> Option<()> {
    let (loads, descends) = (word.bit(20), word.bit(24));
    require(descends != word.bit(23) && !word.bit(13) && (loads || !word.bit(15)))?;
    multiple(
        word.r_but_pc(16)?,
        word.field(0, 16),
        loads,
        descends,
        word.bit(21),
        out,
    )
}

pub(super) fn single(word: Word, rva: u32, out: &mut Emitter) -> Option<()> {
    let (data, base, size, loads) = (word.r(12), word.r(16), 1 << word.field(21, 2), word.bit(20));
    require(size <= if word.bit(24) { 2 } else { 4 } && (loads || data != PC && base != PC))?;
    let transfer = if word.bit(24) {
        Transfer::signed(size)
    } else {
        Transfer::plain(size, loads)
    };
    let is_preload = data == PC && size < 4;
    let access = |address: Sum, out: &mut Emitter| match is_preload {
        true => out.read(Units::of(address.base) | address.index),
        false => transfer.emit(data, address, out),
    };
    let mut moves_base_up = false;
    let offset = word.unsigned(0, 12);
    if base == PC {
        access(
            aligned_pc(rva).plus(if word.bit(23) { offset } else { -offset }),
            out,
        );
    } else if word.bit(23) {
        access(Sum::offset(base, offset), out);
    } else if word.bit(11) {
        // A preload has only the form that subtracts an offset.
        require(!(word.bit(8) && data == base) && (!is_preload || word.field(8, 3) == 4))?;
        moves_base_up = word.bit(8) && word.bit(9);
        Indexing::new(word.unsigned(0, 8), [10, 9, 8].map(|bit| word.bit(bit)))?
            .access(base, out, access);
    } else {
        require(word.field(6, 5) == 0)?;
        access(
            Sum::indexed(base, word.r_but_pc(0)?, word.field(4, 2) as u8),
            out,
        );
    }
    if data == PC && !is_preload {
        out.flow = flow_of_load(base, moves_base_up);
    }
    Some(())
}

fn pair([first, second]: [Unit; 2], address: Sum, loads: bool, out: &mut Emitter) {
    let mut halves = [(first, address), (second, address.plus(4))];
    if loads && first == address.base {
        halves.reverse();
    }
    for (unit, address) in halves {
        Transfer::plain(4, loads).emit(unit, address, out);
    }
}

pub(super) fn dual_or_exclusive(word: Word, rva: u32, out: &mut Emitter) -> Option<()> {
    let (base, loads, offset) = (word.r(16), word.bit(20), 4 * word.unsigned(0, 8));
    let Some(mode) = Indexing::new(offset, [24, 23, 21].map(|bit| word.bit(bit))) else {
        return match word.matches(0x0090_FFE0, 0x0090_F000) {
            true => table_branch(word, rva, out),
            false => exclusive(word, out),
        };
    };
    let units = [word.r_but_pc(12)?, word.r_but_pc(8)?];
    require(!(loads && units[0] == units[1] || word.bit(21) && units.contains(&base)))?;
    match mode {
        _ if base != PC => mode.access(base, out, |address, out| pair(units, address, loads, out)),
        Indexing::Offset(offset) if loads => pair(units, aligned_pc(rva).plus(offset), true, out),
        _ => return None,
    }
    Some(())
}

fn table_branch(word: Word, rva: u32, out: &mut Emitter) -> Option<()> {
    let table = word.r_but_pc(16).map_or(pc(rva), Sum::of);
    let (index, shift) = (word.r_but_pc(0)?, word.field(4, 1) as u8);
    out.load(
        T0,
        Sum {
            index,
            shift,
            ..table
        },
        1 << shift,
    );
    out.set(
        Unit::TARGET,
        Sum {
            index: T0,
            shift: 1,
            ..pc(rva)
        },
        32,
    );
    out.flow = Flow::IndirectJump;
    Some(())
}

fn exclusive(word: Word, out: &mut Emitter) -> Option<()> {
    let (base, data, loads) = (word.r_but_pc(16)?, word.r_but_pc(12)?, word.bit(20));
    let (size, offset, status) = match (word.bit(23), word.field(4, 4)) {
        (false, _) => (4, 4 * word.unsigned(0, 8), word.r(8)),
        (true, kind @ (4 | 5 | 7)) => (1 << (kind - 4), 0, word.r(0)),
        _ => return None,
    };
    let address = Sum::offset(base, offset);
    let second = if size == 8 {
        word.r_but_pc(8)?
    } else {
        Unit::ZERO
    };
    require(loads == (status == PC) && !(loads && data == second))?;
    match (loads, size) {
        (true, 8) => pair([data, second], address, true, out),
        (true, _) => out.load(data, address, size),
        (false, _) => {
            out.read(Units::of(data) | second);
            out.overwrite(address, i64::from(size));
            out.clobber(status);
        }
    }
    Some(())
}
