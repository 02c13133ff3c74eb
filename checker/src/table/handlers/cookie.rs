//! The data of `__GSHandlerCheck` and its kin, which says where a function keeps its GS cookie.

use std::ops::Range;

use winunwind_model::Arch;

use super::{Field, Format, Scope};
use crate::binary::{Module, fields};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cookie {
    /// From the establisher frame, which on ARM64 and ARM is the caller's SP.
    pub offset: Field<i32>,
    /// Whether the language's own handler is called after the check, in the search pass. On ARM it
    /// always is.
    pub on_search: bool,
    /// The same for the unwind pass.
    pub on_unwind: bool,
    pub realignment: Option<Realignment>,
}

/// The offset counts from the establisher frame plus `base`, rounded down to `alignment`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Realignment {
    pub base: i32,
    pub alignment: u32,
}

impl Cookie {
    /// Reads what follows the table, in `format`, of the handler's data at `data`.
    pub(super) fn after(module: &Module, format: Option<Format>, data: u32) -> Option<Self> {
        let word = |at: u32| fields::word(module.bytes(), at);
        let at = data.checked_add(match format {
            None => 0,
            Some(Format::Scopes) => word(data)?.checked_mul(Scope::SIZE)?.checked_add(4)?,
            Some(Format::Cxx3 | Format::Cxx4) => 4,
            Some(Format::CallSites) => return None,
        })?;
        let stored = word(at)?;
        let flags = stored & if module.arch == Arch::X64 { 7 } else { 3 };
        let realignment = match flags & 4 {
            0 => None,
            _ => Some(Realignment {
                base: word(at.checked_add(4)?)?.cast_signed(),
                alignment: word(at.checked_add(8)?)?,
            }),
        };
        Some(Self {
            offset: Field {
                at,
                value: (stored - flags).cast_signed(),
            },
            on_search: module.arch == Arch::Arm || flags & 1 != 0,
            on_unwind: module.arch == Arch::Arm || flags & 2 != 0,
            realignment,
        })
    }

    pub(super) fn span(&self) -> Range<u32> {
        let size = if self.realignment.is_some() { 12 } else { 4 };
        self.offset.at..self.offset.at.saturating_add(size)
    }
}
