//! Gives each instruction one owner, so that code that functions share is counted once.

use crate::{
    frames::AnalysedFunction,
    image::{Bits, ImageIndex, merge_ranges},
};

/// Fills in each function's `borrowed` code, and gives all the bytes that have an owner. Code goes
/// to the nearest function that starts before it in its own territory, and else to the first that
/// reaches it.
pub(super) fn divide(index: &ImageIndex<'_>, all_analysed: &mut [AnalysedFunction]) -> Bits {
    let mut claimed = Bits::new(index.input.bytes.len());
    let mut claim = |analysed: &mut AnalysedFunction, is_in_territory: bool| {
        let function = &mut analysed.function;
        let home = function.start..index.territory(function.start).end;
        for range in &function.code {
            let clip = |rva: u32| rva.clamp(range.start, range.end);
            let parts = match is_in_territory {
                true => [clip(home.start)..clip(home.end), 0..0],
                false => [range.start..clip(home.start), clip(home.end)..range.end],
            };
            for part in parts {
                let mut from = part.start;
                for free in claimed
                    .gaps(part.clone())
                    .chain(std::iter::once(part.end..part.end))
                {
                    function
                        .borrowed
                        .extend((from < free.start).then_some(from..free.start));
                    from = free.end;
                }
                claimed.insert_range(part);
            }
        }
        merge_ranges(&mut function.borrowed);
    };
    all_analysed
        .iter_mut()
        .rev()
        .for_each(|analysed| claim(analysed, true));
    all_analysed
        .iter_mut()
        .for_each(|analysed| claim(analysed, false));
    claimed
}
