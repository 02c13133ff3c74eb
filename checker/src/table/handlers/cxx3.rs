//! The `FuncInfo` of `__CxxFrameHandler3`. A function and its catch funclets share one.

use winunwind_model::Arch;

use super::{
    cxx::{Action, Catch, FuncInfo, State, StateChange, StateMap, TryBlock, is_state},
    reader::{DefectKind, Part, Reader, is_row},
};

/// The other three are flags for a binary optimiser.
const MAGIC_BITS: u32 = 0x1FFF_FFFF;
const FIRST_MAGIC: u32 = 0x1993_0520;
const MAGIC_WITH_FLAGS: u32 = 0x1993_0522;
const IS_SYNCHRONOUS: u32 = 1;
const IS_NOEXCEPT: u32 = 4;

pub(super) fn is_magic(word: u32) -> bool {
    (FIRST_MAGIC..=MAGIC_WITH_FLAGS).contains(&(word & MAGIC_BITS))
}

pub(super) fn read(reader: &mut Reader<'_>) -> FuncInfo {
    let at = reader.at;
    let mut info = FuncInfo::default();
    let pointer = reader.word().unwrap_or_default();
    reader.follow(Part::FuncInfo, pointer, |reader| {
        if header(reader, &mut info).is_none() {
            reader.report(Part::FuncInfo, at, DefectKind::Misplaced(pointer.value));
        }
    });
    info
}

fn header(reader: &mut Reader<'_>, info: &mut FuncInfo) -> Option<()> {
    let magic = reader.word()?;
    if !is_magic(magic.value) {
        reader.report(Part::FuncInfo, magic.at, DefectKind::BadHeader(magic.value));
    }
    info.states = table(reader, Part::UnwindMap, state)?;
    info.tries = table(reader, Part::TryMap, try_block)?;
    info.maps = vec![StateMap {
        segment: None,
        changes: table(reader, Part::StateMap, state_change)?,
    }];
    if magic.value & MAGIC_BITS == MAGIC_WITH_FLAGS {
        let (_unwind_help, _exception_specification) = (reader.word()?, reader.word()?);
        let flags = reader.word()?.value;
        info.is_synchronous = flags & IS_SYNCHRONOUS != 0;
        info.is_noexcept = flags & IS_NOEXCEPT != 0;
    }
    Some(())
}

/// A count, then the RVA of that many rows.
fn table<'a, T>(
    reader: &mut Reader<'a>,
    part: Part,
    row: impl FnMut(&mut Reader<'a>) -> Option<T>,
) -> Option<Vec<T>> {
    let (count, pointer) = (reader.word()?, reader.word()?);
    Some(match count.value {
        0 => Vec::new(),
        _ => reader.follow(part, pointer, |reader| reader.rows(part, count, row)),
    })
}

fn state(reader: &mut Reader<'_>) -> Option<State> {
    let (parent, funclet) = (reader.signed_word()?, reader.code_word()?);
    let (action, action_fits) = match funclet.value {
        0 => (Action::Nothing, true),
        rva => (Action::Funclet(funclet), reader.is_routine(rva)),
    };
    is_row([is_state(parent.value), action_fits]).then_some(State {
        parent: parent.map(Some),
        action,
    })
}

fn try_block(reader: &mut Reader<'_>) -> Option<TryBlock> {
    let (low, high) = (reader.signed_word()?, reader.signed_word()?);
    let catch_high = reader.signed_word()?;
    is_row([low, high, catch_high].map(|state| is_state(state.value))).then_some(())?;
    Some(TryBlock {
        low,
        high,
        catch_high,
        catches: table(reader, Part::CatchList, catch)?,
    })
}

fn catch(reader: &mut Reader<'_>) -> Option<Catch> {
    /// `const`, `volatile`, by reference and the like, and in the top bits two kinds of catch-all.
    const ADJECTIVES: u32 = 0xC000_00FF;
    let (adjectives, caught_type) = (reader.word()?, reader.word()?);
    let (_object_offset, funclet) = (reader.word()?, reader.code_word()?);
    if reader.module.arch != Arch::Arm {
        let _parent_frame_offset = reader.word()?;
    }
    let fields_fit = [
        adjectives.value & !ADJECTIVES == 0,
        (caught_type.value as usize) < reader.module.bytes().len(),
        reader.is_routine(funclet.value),
    ];
    is_row(fields_fit).then_some(Catch {
        caught_type: Some(caught_type).filter(|rva| rva.value != 0),
        funclet,
        continuations: Vec::new(),
    })
}

fn state_change(reader: &mut Reader<'_>) -> Option<StateChange> {
    let (ip, state) = (reader.code_word()?, reader.signed_word()?);
    let fields_fit = [reader.is_near_code(ip.value), is_state(state.value)];
    is_row(fields_fit).then_some(StateChange { ip, state })
}
