//! `fix`: the table that each wrong function should have, as source or written into its file.
//!
//! [`examine`] asks `check` which functions are wrong. [`choose`] finds the entries for one from
//! its frame states, and [`plan`] fits those of a module together. [`write`] makes the new file,
//! and [`rewrite`] keeps only the repairs under which `check` proves their function there. Only
//! then does [`print`] show them.

mod choose;
mod entry;
mod examine;
mod handler;
mod help;
mod obstacle;
mod plan;
mod print;
mod report;
mod rewrite;
mod space;
mod states;
mod write;

use std::{collections::BTreeMap, path::Path, sync::Mutex};

use object::FileKind;

pub use self::{plan::Planner, print::Syntax, report::Fixed};
use self::{rewrite::rewrite, write::library};
use crate::{
    binary::{Module, Reason, Refusal},
    threads,
};

pub struct Options<'a> {
    /// Whether to fix the function that starts at this RVA.
    pub selects: &'a (dyn Fn(&Module, u32) -> bool + Sync),
    /// Gives a module the conventions that the user has stated.
    pub prepare: &'a (dyn Fn(&mut Module) + Sync),
    pub jobs: usize,
    /// The new file is wanted, and not only the source.
    pub writes: bool,
}

impl Default for Options<'_> {
    fn default() -> Self {
        Self {
            selects: &|_, _| true,
            prepare: &|_| {},
            jobs: 1,
            writes: true,
        }
    }
}

/// Why nothing can be fixed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("{}: {}", .0.name, .0.reason)]
    Load(Refusal),
    #[error("{name}: {error}")]
    Write {
        name: String,
        error: write::WriteError,
    },
    #[error("{name}: the new entries would spoil {function}; choose fewer with --function")]
    Spoils { name: String, function: String },
    #[error("interrupted; nothing was written")]
    Interrupted,
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        Self::Load(refusal)
    }
}

/// Fixes the object, library or image in `file`. `path` names it, and says where its PDB may lie.
pub fn fix(path: &Path, file: &[u8], options: &Options<'_>) -> Result<Fixed, Error> {
    if matches!(FileKind::parse(file), Ok(FileKind::Archive)) {
        return fix_library(path, file, options);
    }
    let rewritten = rewrite(path, file, options)?;
    Ok(Fixed {
        breaks_signature: rewritten.bytes.is_some()
            && file.starts_with(b"MZ")
            && write::image::is_signed(file),
        bytes: rewritten.bytes,
        outcomes: rewritten.outcomes,
    })
}

/// Fixes a module that has no file, such as a case's. Gives it back with its new table.
pub fn fix_module(module: Module) -> Result<(Module, Fixed), Error> {
    let mut outcome = rewrite::rewrite_module(module)?;
    let module = outcome
        .fixed
        .take()
        .unwrap_or_else(|| outcome.module.clone());
    Ok((
        module,
        Fixed {
            bytes: None,
            outcomes: vec![outcome],
            breaks_signature: false,
        },
    ))
}

fn fix_library(path: &Path, file: &[u8], options: &Options<'_>) -> Result<Fixed, Error> {
    let failed = |error| Error::Write {
        name: path.display().to_string(),
        error,
    };
    let members = library::members(file).map_err(failed)?;
    let jobs = options.jobs.min(members.len()).max(1);
    let options = Options {
        jobs: options.jobs / jobs,
        ..*options
    };
    let queue = Mutex::new(members.iter());
    let results = threads::on_each(jobs, || {
        let results = std::iter::from_fn(|| threads::take(&queue)).map(|member| {
            let name = String::from_utf8_lossy(member.name).replace(char::is_control, "\u{FFFD}");
            let name = format!("{}({name})", path.display());
            (
                member.offset,
                rewrite(Path::new(&name), member.data, &options),
            )
        });
        results.collect::<Vec<_>>()
    });
    let (mut replaced, mut outcomes, mut foreign) = (BTreeMap::new(), Vec::new(), None);
    for (offset, result) in results.into_iter().flatten().collect::<BTreeMap<_, _>>() {
        match result {
            Ok(rewritten) => {
                replaced.extend(rewritten.bytes.map(|bytes| (offset, bytes)));
                outcomes.extend(rewritten.outcomes);
            }
            // Import stubs, resources and the like are copied as they are.
            Err(
                error @ Error::Load(Refusal {
                    reason: Reason::Foreign(_),
                    ..
                }),
            ) => foreign = Some(error),
            Err(error) => return Err(error),
        }
    }
    if let Some(error) = foreign.filter(|_| outcomes.is_empty()) {
        return Err(error);
    }
    let is_wanted = options.writes && !replaced.is_empty();
    let bytes = is_wanted
        .then(|| library::write(file, &replaced))
        .transpose()
        .map_err(failed)?;
    Ok(Fixed {
        bytes,
        outcomes,
        breaks_signature: false,
    })
}
