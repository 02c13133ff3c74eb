//! Reads PE images, COFF objects, static libraries and cases into [`Module`]s.
//!
//! Nothing in a file is trusted: what it claims is held against the file's own size and the
//! limits in [`limits`] before any memory or time is spent on it.

mod archive;
mod case;
mod coff;
mod debug_info;
pub mod fields;
mod files;
mod identify;
mod limits;
mod module;
mod pe;
pub(crate) mod ranges;
#[cfg(test)]
pub(crate) mod sample;
mod symbols;
#[cfg(test)]
mod tests;
mod unwind_data;

use std::path::Path;

use object::pe::{AnonObjectHeaderBigobj, ImageFileHeader, ImageNtHeaders32, ImageNtHeaders64};

pub use case::modules_of;
pub use debug_info::{DebugInfo, DebugObject, ImageDwarf};
pub use files::{load_file, open, read as read_file, read_head, screen};
use identify::{Format, identify};
pub use identify::{has_extension, is_named_as_code};
pub use module::{Form, Module};
pub(crate) use pe::View;
pub use ranges::range_at;
pub(crate) use symbols::printable;
pub use symbols::{Symbol, SymbolKind, Symbols, demangled};
pub(crate) use unwind_data::entry_ranges;

/// What became of one image, object or library member.
pub type Loaded = Result<Module, Refusal>;

/// Something that gave no module.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Refusal {
    /// A path, or `library(member)`.
    pub name: String,
    pub reason: Reason,
}

/// Why something gave no module.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Reason {
    /// It is of another kind, named here with its article.
    #[error("this is {0}; `check` reads Windows code for x64, ARM64 and ARM")]
    Foreign(&'static str),
    /// It should have been checked, but is unreadable, damaged or past a limit.
    #[error("{0}")]
    Unusable(String),
}

impl Reason {
    pub fn damaged(what: impl std::fmt::Display) -> Self {
        Reason::Unusable(format!("the file is cut off or corrupt: {what}"))
    }

    pub fn of(self, name: &str) -> Refusal {
        Refusal {
            name: name.to_owned(),
            reason: self,
        }
    }
}

impl From<object::Error> for Reason {
    fn from(error: object::Error) -> Self {
        Reason::damaged(error)
    }
}

impl From<std::io::Error> for Reason {
    fn from(error: std::io::Error) -> Self {
        Reason::Unusable(format!("cannot read it: {error}"))
    }
}

/// Loads the binary in `data`. `path` names it, and says where its PDB or its members may lie.
pub fn load_bytes(path: &Path, data: &[u8]) -> Vec<Loaded> {
    load(&path.display().to_string(), Some(path), data)
}

/// Loads a binary that is a member of a package, and so can name no file on the disk.
pub fn load_packaged(name: &str, data: &[u8]) -> Vec<Loaded> {
    load(name, None, data)
}

fn load(name: &str, path: Option<&Path>, data: &[u8]) -> Vec<Loaded> {
    let loaded = identify(Path::new(name), data).and_then(|format| match format {
        Format::Library => archive::load(name, path, data),
        format => Ok(load_single(name, path, format, data)?
            .into_iter()
            .map(Ok)
            .collect()),
    });
    loaded.unwrap_or_else(|reason| vec![Err(reason.of(name))])
}

/// Loads an image or an object, which is a file at `path` or else a library's member.
fn load_single(
    name: &str,
    path: Option<&Path>,
    format: Format,
    data: &[u8],
) -> Result<Vec<Module>, Reason> {
    match format {
        Format::Image32 => pe::load::<ImageNtHeaders32>(name, path, data),
        Format::Image64 => pe::load::<ImageNtHeaders64>(name, path, data),
        Format::Object => Ok(vec![coff::load::<ImageFileHeader>(name, data)?]),
        Format::BigObject => Ok(vec![coff::load::<AnonObjectHeaderBigobj>(name, data)?]),
        Format::Library => Err(Reason::Foreign("a library inside a library")),
    }
}
