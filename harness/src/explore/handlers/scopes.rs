//! The scope table of `__C_specific_handler`: `__try` with `__except` or `__finally`.

use super::{Pad, Reader};

/// In place of a filter.
const ALWAYS_HANDLE: u32 = 1;

pub(super) fn read(reader: &mut Reader<'_>, _function: u32) -> Option<Vec<Pad>> {
    let count = reader.word().filter(|&count| count > 0)?;
    let rows = reader.rows(count, |reader| {
        let guarded = reader.code_word()?..reader.code_word()?;
        let (funclet, landing) = (reader.word()?, reader.word()?);
        let landing = match landing {
            0 => None,
            _ => Some(Pad::landing(reader.code(landing)?, guarded.clone())),
        };
        // In an object the filter may be an undefined symbol.
        let funclet = reader.code(funclet).filter(|_| funclet != ALWAYS_HANDLE);
        (guarded.start <= guarded.end).then_some([funclet.map(Pad::funclet), landing])
    })?;
    Some(rows.into_iter().flatten().flatten().collect())
}
