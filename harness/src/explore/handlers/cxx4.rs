//! The compressed `FuncInfo` of `__CxxFrameHandler4`.

use super::{Pad, PadKind, Reader, cxx::States};

const IS_SEPARATED: u8 = 0x02;
const HAS_BBT_FLAGS: u8 = 0x04;
const HAS_UNWIND_MAP: u8 = 0x08;
const HAS_TRY_MAP: u8 = 0x10;
const RESERVED: u8 = 0x80;

pub(super) fn read(reader: &mut Reader<'_>, function: u32) -> Option<Vec<Pad>> {
    let info = rva(reader)?;
    reader.elsewhere(info, |reader| {
        let header = reader.byte().filter(|header| header & RESERVED == 0)?;
        if header & HAS_BBT_FLAGS != 0 {
            number(reader)?;
        }
        let mut pads = Vec::new();
        if header & HAS_UNWIND_MAP != 0 {
            let actions = table(reader, action)?;
            pads.extend(actions.into_iter().flatten().map(Pad::funclet));
        }
        let mut tries = Vec::new();
        if header & HAS_TRY_MAP != 0 {
            tries = table(reader, |reader| {
                let states = number(reader)?..=number(reader)?;
                let _highest_catch_state = number(reader)?;
                Some((states, table(reader, |reader| catch(reader, function))?))
            })?;
        }
        let changes = if header & IS_SEPARATED == 0 {
            state_changes(reader, function)?
        } else {
            let parts = table(reader, |reader| {
                let start = reader.code_word()?;
                state_changes(reader, start)
            });
            parts?.concat()
        };
        let states = States::new(&changes);
        for (tried, catches) in tries {
            pads.extend(catches.concat().into_iter().map(|(target, kind)| Pad {
                target,
                kind,
                guarded: states.code_in(tried.clone()),
            }));
        }
        Some(pads)
    })
}

/// With no magic number to go by, a table must at least lie past the image's headers.
fn rva(reader: &mut Reader<'_>) -> Option<u32> {
    reader.word().filter(|&rva| rva >= 0x1000)
}

/// The trailing one bits of the first byte say how many more follow.
fn number(reader: &mut Reader<'_>) -> Option<u32> {
    let first = reader.byte()?;
    let more = first.trailing_ones();
    if more >= 4 {
        return reader.word();
    }
    let mut value = u32::from(first);
    for index in 1..=more {
        value |= u32::from(reader.byte()?) << (8 * index);
    }
    Some(value >> (more + 1))
}

/// The RVA of a count and that many rows.
fn table<'a, T>(
    reader: &mut Reader<'a>,
    row: impl FnMut(&mut Reader<'a>) -> Option<T>,
) -> Option<Vec<T>> {
    let rva = rva(reader)?;
    reader.elsewhere(rva, |reader| {
        let count = number(reader)?;
        reader.rows(count, row)
    })
}

/// A state's cleanup funclet. A destructor that the handler calls itself is an ordinary function.
fn action(reader: &mut Reader<'_>) -> Option<Option<u32>> {
    match number(reader)? & 3 {
        0 => Some(None),
        3 => reader.word().map(|funclet| reader.code(funclet)),
        _ => reader.word().and(number(reader)).map(|_| None),
    }
}

/// A catch funclet, and the continuations that the table names for it.
fn catch(reader: &mut Reader<'_>, function: u32) -> Option<Vec<(u32, PadKind)>> {
    let header = reader.byte()?;
    let has = |bit: u8| header >> bit & 1 == 1;
    if has(0) {
        let _adjectives = number(reader)?;
    }
    if has(1) {
        let _type = reader.word()?;
    }
    if has(2) {
        let _object = number(reader)?;
    }
    let mut targets = vec![(reader.code_word()?, PadKind::Catch)];
    for _ in 0..header >> 4 & 3 {
        let continuation = if has(3) {
            reader.word()?
        } else {
            function.checked_add(number(reader)?)?
        };
        targets.push((reader.code(continuation)?, PadKind::Landing));
    }
    Some(targets)
}

fn state_changes(reader: &mut Reader<'_>, start: u32) -> Option<Vec<(u32, u32)>> {
    let mut rva = start;
    table(reader, |reader| {
        rva = rva.checked_add(number(reader)?)?;
        Some((reader.code(rva)?, number(reader)?.wrapping_sub(1)))
    })
}
