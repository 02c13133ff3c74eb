//! The files that a user leaves out, by globs that work as in `.gitignore`.

use std::path::{self, Component, Path, PathBuf};

use globset::{GlobBuilder, GlobSet, GlobSetBuilder};

use crate::binary::Reason;

pub const EXCLUDED: Reason = Reason::Foreign("a file or folder that `exclude` leaves out");

#[derive(Clone, Debug, Default)]
pub struct Exclusions {
    /// Where a glob with a `/` in it starts from.
    base: PathBuf,
    globs: GlobSet,
}

impl Exclusions {
    /// Globs mean the same on every host: `\` is `/`, and case does not count.
    pub fn new(base: &Path, patterns: &[String]) -> Result<Self, String> {
        let mut globs = GlobSetBuilder::new();
        for written in patterns {
            let pattern = written.trim().replace('\\', "/");
            let pattern = pattern.trim_end_matches('/');
            if pattern.is_empty() || pattern.starts_with('!') {
                return Err(format!("{written:?} names no file to leave out"));
            }
            let start = if pattern.contains('/') { "" } else { "**/" };
            let pattern = pattern.trim_start_matches("./").trim_start_matches('/');
            for end in ["", "/**"] {
                let text = format!("{start}{pattern}{end}");
                let mut glob = GlobBuilder::new(&text);
                let glob = glob.literal_separator(true).case_insensitive(true).build();
                globs.add(glob.map_err(|error| format!("{written:?}: {}", error.kind()))?);
            }
        }
        Ok(Self {
            base: normalised(base),
            globs: globs.build().map_err(|error| error.to_string())?,
        })
    }

    /// Whether `path`, or a folder or package that it lies in, is left out.
    pub fn holds(&self, path: &Path) -> bool {
        if self.globs.is_empty() {
            return false;
        }
        // The folders that the base lies in are no part of the name, so no glob can match them.
        let path = normalised(path);
        let pairs = path.components().zip(self.base.components());
        let shared = pairs.take_while(|(own, base)| own == base).count();
        let ups = self
            .base
            .components()
            .skip(shared)
            .map(|_| Component::ParentDir);
        let relative = PathBuf::from_iter(ups.chain(path.components().skip(shared)));
        !relative.as_os_str().is_empty() && self.globs.is_match(relative)
    }
}

/// `path` from the root, with no `.` or `..`. It need not exist, as a package's member does not.
fn normalised(path: &Path) -> PathBuf {
    let path = Path::new(".").join(path);
    let mut plain = PathBuf::new();
    for part in path::absolute(&path).unwrap_or(path).components() {
        match part {
            Component::ParentDir => drop(plain.pop()),
            part => plain.push(part),
        }
    }
    plain
}
