//! What tells one build of an image from another, so that a file can be matched with a dump.

use core::fmt;

use super::{Pe, PeError};
use crate::bytes::{array_at, u32_at};

const DEBUG_DIRECTORY: usize = 6;
const DEBUG_ENTRY_SIZE: usize = 28;
const CODEVIEW: u32 = 2;

/// The identifier that ties an image to its PDB, and to its Breakpad symbol file.
///
/// It displays as symbol servers spell it: the GUID in 32 hex digits, and then the age.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct DebugId {
    /// The GUID as it is stored, with its first three fields little-endian.
    pub guid: [u8; 16],
    /// How many times the PDB has been written.
    pub age: u32,
}

impl fmt::Display for DebugId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [a, b, c, d, e, g, h, i, rest @ ..] = self.guid;
        for byte in [d, c, b, a, g, e, i, h].into_iter().chain(rest) {
            write!(f, "{byte:02X}")?;
        }
        write!(f, "{:X}", self.age)
    }
}

/// A CodeView `RSDS` record, which an image has in its debug directory and a dump for each module.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct CodeView<'a> {
    /// The identifier of the build.
    pub id: DebugId,
    /// The path that the linker gave the PDB: UTF-8 as a rule, and empty from GNU ld.
    pub pdb_path: &'a [u8],
}

impl<'a> CodeView<'a> {
    /// Reads a record; `None` if it is cut off, or of another kind than `RSDS`.
    pub fn parse(record: &'a [u8]) -> Option<Self> {
        let fields = record.strip_prefix(b"RSDS")?;
        let id = DebugId {
            guid: array_at(fields, 0)?,
            age: u32_at(fields, 16)?,
        };
        let pdb_path = fields.get(20..)?.split(|&byte| byte == 0).next()?;
        Some(Self { id, pdb_path })
    }
}

impl<'a> Pe<'a> {
    /// The image's CodeView record, with its debug identifier, if it has one.
    ///
    /// # Errors
    /// If the debug directory or the record is cut off.
    pub fn code_view(&self) -> Result<Option<CodeView<'a>>, PeError> {
        let (rva, size) = self.directory(DEBUG_DIRECTORY);
        let entries = self.data(rva, size as usize)?;
        for entry in entries.as_chunks::<DEBUG_ENTRY_SIZE>().0 {
            let [kind, size, rva, offset] =
                [12, 16, 20, 24].map(|at| u32_at(entry, at).unwrap_or_default());
            if kind != CODEVIEW {
                continue;
            }
            // A record that is not mapped has no RVA, and only a file has it.
            let record = match rva {
                0 => self.image.file_bytes_at(offset),
                _ => self.data(rva, size as usize)?,
            };
            if let Some(found) = record.get(..size as usize).and_then(CodeView::parse) {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }
}
