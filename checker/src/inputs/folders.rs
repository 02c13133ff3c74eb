//! Walks folders. Whatever might hide code and cannot be looked into is reported, never passed over.

use std::{
    fs, io,
    path::{Path, PathBuf},
};

use rustc_hash::FxHashSet;

use super::{EXCLUDED, Exclusions, expand_wildcards};
use crate::{
    binary::{self, Reason},
    output,
};

/// What a walk leaves out.
#[derive(Clone, Debug, Default)]
pub struct Search {
    pub excluded: Exclusions,
    /// Where this run's report goes.
    pub report_folder: Option<PathBuf>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Found {
    /// If the user `named` it, it is an error for it to be of another kind.
    File { path: PathBuf, named: bool },
    /// Something that is not to be read, or cannot be.
    Unread(PathBuf, Reason),
}

impl Search {
    /// The files that `paths` name or hold, each once, in a fixed order.
    pub fn find(&self, paths: &[PathBuf]) -> Vec<Found> {
        let (mut found, mut seen) = (Vec::new(), FxHashSet::default());
        for root in expand_wildcards(paths) {
            let mut pending = vec![root.clone()];
            while let Some(path) = pending.pop() {
                let named = path == root;
                if self.excluded.holds(&path) {
                    found.push(Found::Unread(path, EXCLUDED));
                } else if !named && self.is_from_a_report(&path, &root) {
                    continue;
                } else if !seen.insert(path.canonicalize().unwrap_or_else(|_| path.clone())) {
                    // A link has led here before, perhaps in a circle.
                    continue;
                } else if path.is_dir() {
                    match entries(&path) {
                        Ok(entries) => pending.extend(entries.into_iter().rev()),
                        Err(error) => found.push(Found::Unread(path, error.into())),
                    }
                } else {
                    found.push(match obstacle(&path, named) {
                        Some(reason) => Found::Unread(path, reason),
                        None => Found::File { path, named },
                    });
                }
            }
        }
        found
    }

    /// A report's cases hold faults that may be mended by now, so they count only for a user who
    /// names that report's folder.
    fn is_from_a_report(&self, path: &Path, root: &Path) -> bool {
        let is_report = |folder: &Path| {
            let is_own = |own: &PathBuf| own.canonicalize().ok() == folder.canonicalize().ok();
            match folder == root {
                true => self.report_folder.as_ref().is_some_and(is_own),
                false => folder.starts_with(root) && output::holds_report(folder),
            }
        };
        output::is_page(path)
            || output::is_saved_case(path) && path.ancestors().nth(2).is_some_and(is_report)
    }
}

fn entries(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let entries = fs::read_dir(folder)?.map(|entry| Ok(entry?.path()));
    let mut entries = entries.collect::<io::Result<Vec<PathBuf>>>()?;
    entries.sort();
    Ok(entries)
}

/// Why the entry at `path`, which is no folder, is not to be opened.
fn obstacle(path: &Path, named: bool) -> Option<Reason> {
    match (path.metadata(), path.read_link()) {
        (Err(error), Ok(target)) => Some(Reason::Unusable(format!(
            "it is a link to {}, which cannot be read: {error}",
            target.display()
        ))),
        (Ok(file), _) if !file.is_file() && !named && !binary::is_named_as_code(path) => {
            Some(Reason::Foreign("a pipe, a socket or a device"))
        }
        _ => None,
    }
}
