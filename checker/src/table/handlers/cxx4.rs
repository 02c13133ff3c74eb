//! The compressed `FuncInfo` of `__CxxFrameHandler4`. Its numbers have one to five bytes, its
//! addresses of code mostly count from the function's start, and each catch funclet has its own.

use super::{
    cxx::{Action, Catch, FuncInfo, NO_STATE, State, StateChange, StateMap, TryBlock, is_state},
    reader::{DefectKind, Field, Part, Reader, is_row, without_thumb_bit},
};
use crate::binary::Module;

const IS_CATCH: u8 = 0x01;
const IS_SEPARATED: u8 = 0x02;
const HAS_OPTIMISER_FLAGS: u8 = 0x04;
const HAS_UNWIND_MAP: u8 = 0x08;
const HAS_TRY_MAP: u8 = 0x10;
const IS_SYNCHRONOUS: u8 = 0x20;
const IS_NOEXCEPT: u8 = 0x40;
const RESERVED: u8 = 0x80;

/// Whether the `FuncInfo` at `info` serves several entries, with a map of states for each.
pub(super) fn is_separated(module: &Module, info: u32) -> bool {
    let header = module.bytes().get(info as usize);
    header.is_some_and(|header| header & IS_SEPARATED != 0)
}

pub(super) fn read(reader: &mut Reader<'_>, function: u32) -> FuncInfo {
    let at = reader.at;
    let mut info = FuncInfo::default();
    let pointer = reader.word().unwrap_or_default();
    reader.follow(Part::FuncInfo, pointer, |reader| {
        if header(reader, function, &mut info).is_none() {
            reader.report(Part::FuncInfo, at, DefectKind::Misplaced(pointer.value));
        }
    });
    info
}

fn header(reader: &mut Reader<'_>, function: u32, info: &mut FuncInfo) -> Option<()> {
    let header = reader.byte()?;
    let has = |flag: u8| header.value & flag != 0;
    if has(RESERVED) {
        let kind = DefectKind::BadHeader(header.value.into());
        reader.report(Part::FuncInfo, header.at, kind);
    }
    info.is_catch = has(IS_CATCH);
    info.is_synchronous = has(IS_SYNCHRONOUS);
    info.is_noexcept = has(IS_NOEXCEPT);
    if has(HAS_OPTIMISER_FLAGS) {
        number(reader)?;
    }
    if has(HAS_UNWIND_MAP) {
        let mut starts = Vec::new();
        info.states = table(reader, Part::UnwindMap, |reader| state(reader, &mut starts))?;
    }
    if has(HAS_TRY_MAP) {
        info.tries = table(reader, Part::TryMap, |reader| try_block(reader, function))?;
    }
    info.maps = match has(IS_SEPARATED) {
        true => table(reader, Part::SegmentMap, segment)?,
        false => vec![StateMap {
            segment: None,
            changes: state_changes(reader, function)?,
        }],
    };
    info.maps
        .sort_by_key(|map| map.segment.map(|start| start.value));
    if info.is_catch {
        let _parent_frame_offset = number(reader)?;
    }
    Some(())
}

/// The trailing one bits of the first byte say how many more follow.
fn number(reader: &mut Reader<'_>) -> Option<Field> {
    let first = reader.byte()?;
    let more = first.value.trailing_ones();
    if more >= 4 {
        let whole = reader.word()?.value;
        return Some(first.map(|_| whole));
    }
    let mut value = u32::from(first.value);
    for index in 1..=more {
        value |= u32::from(reader.byte()?.value) << (8 * index);
    }
    Some(first.map(|_| value >> (more + 1)))
}

/// The RVA of a count and that many rows.
fn table<'a, T>(
    reader: &mut Reader<'a>,
    part: Part,
    row: impl FnMut(&mut Reader<'a>) -> Option<T>,
) -> Option<Vec<T>> {
    let pointer = reader.word()?;
    Some(reader.follow(part, pointer, |reader| match number(reader) {
        Some(count) => reader.rows(part, count, row),
        None => {
            reader.report(part, pointer.at, DefectKind::Misplaced(pointer.value));
            Vec::new()
        }
    }))
}

/// A row links to its parent by how many bytes earlier that starts. `starts` has the rows so far.
fn state(reader: &mut Reader<'_>, starts: &mut Vec<u32>) -> Option<State> {
    let link = number(reader)?;
    let action = match link.value & 3 {
        0 => Action::Nothing,
        3 => Action::Funclet(reader.code_word()?),
        _ => {
            let (destructor, _object_offset) = (reader.code_word()?, number(reader)?);
            Action::Destructor(destructor)
        }
    };
    let first = starts.first().copied().unwrap_or(link.at);
    let parent = match link.at.checked_sub(link.value >> 2) {
        Some(start) if start >= first => starts.binary_search(&start).ok().map(|row| row as i32),
        _ => Some(NO_STATE),
    };
    starts.push(link.at);
    let action_fits = match action {
        Action::Nothing => true,
        Action::Funclet(routine) | Action::Destructor(routine) => reader.is_routine(routine.value),
    };
    // Compilers link to no state by pointing just before the first row.
    let link_fits = parent.is_some() && link.value >> 2 <= link.at - first + 1;
    is_row([link_fits, action_fits]).then_some(State {
        parent: link.map(|_| parent),
        action,
    })
}

fn try_block(reader: &mut Reader<'_>, function: u32) -> Option<TryBlock> {
    let mut state = || Some(number(reader)?.map(u32::cast_signed));
    Some(TryBlock {
        low: state()?,
        high: state()?,
        catch_high: state()?,
        catches: table(reader, Part::CatchList, |reader| catch(reader, function))?,
    })
}

fn catch(reader: &mut Reader<'_>, function: u32) -> Option<Catch> {
    let header = reader.byte()?.value;
    let has = |bit: u8| header >> bit & 1 == 1;
    if has(0) {
        let _adjectives = number(reader)?;
    }
    let caught_type = if has(1) { Some(reader.word()?) } else { None };
    if has(2) {
        let _object_offset = number(reader)?;
    }
    let funclet = reader.code_word()?;
    let continuation = |_| match has(3) {
        true => reader.code_word(),
        false => offset_from(reader, function),
    };
    let continuations: Option<Vec<Field>> = (0..header >> 4 & 3).map(continuation).collect();
    is_row([header < 0x30, reader.is_routine(funclet.value)]).then_some(Catch {
        caught_type: caught_type.filter(|rva| rva.value != 0),
        funclet,
        continuations: continuations?,
    })
}

fn segment(reader: &mut Reader<'_>) -> Option<StateMap> {
    let start = reader.code_word()?;
    reader.is_near_code(start.value).then_some(())?;
    Some(StateMap {
        segment: Some(start),
        changes: state_changes(reader, start.value)?,
    })
}

/// Each row's address counts from that of the row before, and its state from -1.
fn state_changes(reader: &mut Reader<'_>, start: u32) -> Option<Vec<StateChange>> {
    let mut last = start;
    table(reader, Part::StateMap, |reader| {
        let ip = offset_from(reader, last)?;
        let state = number(reader)?.map(|stored| stored.wrapping_sub(1).cast_signed());
        last = ip.value;
        let fields_fit = [reader.is_near_code(ip.value), is_state(state.value)];
        is_row(fields_fit).then_some(StateChange { ip, state })
    })
}

fn offset_from(reader: &mut Reader<'_>, start: u32) -> Option<Field> {
    let offset = number(reader)?;
    Some(offset.map(|offset| without_thumb_bit(reader.module, start.saturating_add(offset))))
}
