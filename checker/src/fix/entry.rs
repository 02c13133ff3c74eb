//! A table entry that `fix` has chosen.

use std::ops::Range;

use winunwind_encoder::x64;
use winunwind_model::{Arch, Described};

use super::choose::xdata::Description;

#[derive(Clone, Debug)]
pub(super) struct NewEntry {
    pub range: Range<u32>,
    pub unwinding: Unwinding,
}

#[derive(Clone, Debug)]
pub(super) enum Unwinding {
    X64(x64::Record),
    Xdata(Description),
}

/// The last word of an entry, or what it points to.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum UnwindData {
    Packed(u32),
    /// Up to the handler, if there is one.
    Record(Vec<Described>),
}

/// A handler that a new entry takes over from an old one.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct KeptHandler {
    /// Where its RVA lies in the old record, and all that may be its data.
    pub bytes: Range<u32>,
    /// x64's `EHANDLER` and `UHANDLER`.
    pub flags: u8,
}

impl NewEntry {
    pub fn is_packed(&self) -> bool {
        matches!(&self.unwinding, Unwinding::Xdata(it) if it.packed.is_some())
    }

    /// `None` if a field overflows.
    pub fn encode(&self, arch: Arch, handler: Option<&KeptHandler>) -> Option<UnwindData> {
        let parts = match &self.unwinding {
            Unwinding::X64(record) => {
                let flags = handler.map_or(0, |handler| handler.flags);
                x64::Record {
                    flags,
                    ..record.clone()
                }
                .encode()
                .ok()?
            }
            Unwinding::Xdata(Description {
                packed: Some(word), ..
            }) => {
                return Some(UnwindData::Packed(*word));
            }
            Unwinding::Xdata(description) => {
                description.record(arch, &self.range, handler.is_some())?
            }
        };
        Some(UnwindData::Record(parts))
    }
}

/// A new entry, ready to be written.
#[derive(Clone, Debug)]
pub(super) struct EncodedEntry {
    pub entry: NewEntry,
    pub data: UnwindData,
    pub handler: Option<KeptHandler>,
}
