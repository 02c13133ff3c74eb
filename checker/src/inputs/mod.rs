//! Finds what there is to check: the files under the paths that a user names, and in packages.

mod exclusions;
mod folders;
pub mod package;

use std::path::PathBuf;

pub use self::{
    exclusions::{EXCLUDED, Exclusions},
    folders::{Found, Search},
};

/// `paths` with their `*` and `?` expanded, which Windows' shells leave to the program. A pattern
/// that matches nothing stays, so that it is reported as missing.
pub fn expand_wildcards(paths: &[PathBuf]) -> Vec<PathBuf> {
    let options = glob::MatchOptions {
        case_sensitive: !cfg!(windows),
        ..glob::MatchOptions::new()
    };
    let expand = |path: &PathBuf| {
        let pattern = path
            .to_str()
            .filter(|it| it.contains(['*', '?']) && !path.exists())?;
        let matches = glob::glob_with(&pattern.replace('[', "[[]"), options).ok()?;
        // A folder that cannot be listed stays too.
        let matches = matches.map(|it| it.unwrap_or_else(|error| error.path().to_owned()));
        Some(Vec::from_iter(matches)).filter(|it| !it.is_empty())
    };
    paths
        .iter()
        .flat_map(|path| expand(path).unwrap_or_else(|| vec![path.clone()]))
        .collect()
}
