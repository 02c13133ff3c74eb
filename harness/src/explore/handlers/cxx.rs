//! The `FuncInfo` of `__CxxFrameHandler3`, which MSVC, clang and rustc write.

use std::ops::{Range, RangeInclusive};

use winunwind_model::Arch;

use super::{Pad, PadKind, Reader};

/// A try block needs one state to start from, not all of them.
const MOST_GUARDED_RANGES: usize = 8;

pub(super) fn is_magic(word: u32) -> bool {
    (0x1993_0520..=0x1993_0522).contains(&(word & 0x1FFF_FFFF))
}

/// The code that runs in each state of a function, by state.
pub(super) struct States(Vec<(u32, Range<u32>)>);

impl States {
    /// `changes` says where each state starts; the last lasts for one function at most.
    pub fn new(changes: &[(u32, u32)]) -> Self {
        let ends = changes.iter().skip(1).map(|&(rva, _)| rva);
        let ranges = changes.iter().zip(ends.chain([u32::MAX]));
        let mut ranges: Vec<_> = ranges
            .map(|(&(rva, state), end)| (state, rva..end))
            .collect();
        ranges.sort_by_key(|(state, range)| (*state, range.start));
        Self(ranges)
    }

    pub fn code_in(&self, states: RangeInclusive<u32>) -> Vec<Range<u32>> {
        let first = self.0.partition_point(|(state, _)| state < states.start());
        let within = self.0[first..]
            .iter()
            .take_while(|(state, _)| states.contains(state));
        let ranges = within.map(|(_, range)| range.clone());
        ranges.take(MOST_GUARDED_RANGES).collect()
    }
}

pub(super) fn read(reader: &mut Reader<'_>, _function: u32) -> Option<Vec<Pad>> {
    let info = reader.word()?;
    reader.elsewhere(info, |reader| {
        reader.word().filter(|&magic| is_magic(magic))?;
        let actions = table(reader, |reader| reader.word().and(reader.word()))?;
        let tries = table(reader, |reader| {
            let states = reader.word()?..=reader.word()?;
            let _highest_catch_state = reader.word()?;
            Some((states, table(reader, catch)?))
        })?;
        let changes = table(reader, |reader| Some((reader.code_word()?, reader.word()?)))?;
        let states = States::new(&changes);

        let cleanups = actions.into_iter().filter(|&action| action != 0);
        let cleanups = cleanups.filter_map(|action| reader.code(action));
        let mut pads: Vec<Pad> = cleanups.map(Pad::funclet).collect();
        for (tried, catches) in tries {
            pads.extend(catches.into_iter().map(|target| Pad {
                target,
                kind: PadKind::Catch,
                guarded: states.code_in(tried.clone()),
            }));
        }
        Some(pads)
    })
}

/// A count, then the RVA of that many rows.
fn table<'a, T>(
    reader: &mut Reader<'a>,
    row: impl FnMut(&mut Reader<'a>) -> Option<T>,
) -> Option<Vec<T>> {
    let (count, rva) = (reader.word()?, reader.word()?);
    reader.elsewhere(rva, |reader| reader.rows(count, row))
}

fn catch(reader: &mut Reader<'_>) -> Option<u32> {
    let _adjectives_type_and_object = reader.bytes::<12>()?;
    let funclet = reader.code_word()?;
    if reader.module.arch != Arch::Arm {
        let _frame_offset = reader.word()?;
    }
    Some(funclet)
}
