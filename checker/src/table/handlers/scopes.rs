//! The scope table of `__C_specific_handler`: a count, then four RVAs for each `__try`.

use std::ops::Range;

use super::reader::{DefectKind, Field, Part, Reader, is_row, without_thumb_bit};

/// A `__try` block, or a part of one. Inner blocks come first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Scope {
    pub begin: Field,
    pub end: Field,
    pub guard: Guard,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Guard {
    /// With no filter, it takes every exception.
    Except {
        filter: Option<Field>,
        target: Field,
    },
    Finally {
        funclet: Field,
    },
}

impl Scope {
    /// The bytes of one row.
    pub const SIZE: u32 = 16;

    pub fn range(&self) -> Range<u32> {
        self.begin.value..self.end.value
    }

    /// The filter or the `__finally` block.
    pub fn funclet(&self) -> Option<Field> {
        match self.guard {
            Guard::Except { filter, .. } => filter,
            Guard::Finally { funclet } => Some(funclet),
        }
    }

    /// The `__except` block.
    pub fn target(&self) -> Option<Field> {
        match self.guard {
            Guard::Except { target, .. } => Some(target),
            Guard::Finally { .. } => None,
        }
    }
}

pub(super) fn read(reader: &mut Reader<'_>) -> Vec<Scope> {
    let Some(count) = reader.word() else {
        reader.report(Part::ScopeTable, reader.at, DefectKind::Overrun { rows: 0 });
        return Vec::new();
    };
    reader.rows(Part::ScopeTable, count, row)
}

pub(super) fn row(reader: &mut Reader<'_>) -> Option<Scope> {
    const ALWAYS_HANDLE: u32 = 1;
    let (begin, end) = (reader.code_word()?, reader.code_word()?);
    let (routine, target) = (reader.word()?, reader.code_word()?);
    let funclet = routine.map(|rva| without_thumb_bit(reader.module, rva));
    let guard = match (routine.value, target.value) {
        (_, 0) => Guard::Finally { funclet },
        (routine, _) => Guard::Except {
            filter: (routine != ALWAYS_HANDLE).then_some(funclet),
            target,
        },
    };
    let fields_fit = [
        reader.is_near_code(begin.value),
        reader.is_near_code(end.value),
        routine.value == ALWAYS_HANDLE || reader.is_routine(funclet.value),
        target.value == 0 || reader.is_near_code(target.value),
    ];
    is_row(fields_fit).then_some(Scope { begin, end, guard })
}
