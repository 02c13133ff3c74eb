//! Finds the files under the paths that the user named, and reads them.

use std::{
    fs::File,
    io::Read,
    path::{Path, PathBuf},
};

use rustc_hash::FxHashSet;
use walkdir::WalkDir;

use super::{Loaded, Reason, identify, limits, load_bytes};

/// Enough of a file to tell what it is.
const HEAD_BYTES: u64 = 64 << 10;

/// A file to load.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Input {
    pub path: PathBuf,
    /// The user named it, so it is an error if it is of another kind.
    pub named: bool,
}

/// The files that `paths` name or hold, each once, in a fixed order. A folder that cannot be
/// listed is among them, so that loading it reports why.
pub fn find_inputs(paths: &[PathBuf]) -> Vec<Input> {
    let mut inputs = Vec::new();
    for path in paths {
        if !path.is_dir() {
            let path = path.clone();
            inputs.push(Input { path, named: true });
            continue;
        }
        for entry in WalkDir::new(path).sort_by_file_name() {
            let path = match entry {
                // Links to files count; links to folders could lead in circles.
                Ok(entry) if entry.path().is_file() => entry.into_path(),
                Ok(_) => continue,
                Err(error) => error.path().unwrap_or(path).to_owned(),
            };
            inputs.push(Input { path, named: false });
        }
    }
    let mut seen = FxHashSet::default();
    inputs.retain(|input| seen.insert(input.path.canonicalize().unwrap_or(input.path.clone())));
    inputs
}

/// Loads the image, object or library at `path`.
pub fn load_file(path: &Path) -> Vec<Loaded> {
    match refuse_stranger(path).and_then(|()| read(path)) {
        Ok(data) => load_bytes(path, &data),
        Err(reason) => vec![Err(reason.of(&path.display().to_string()))],
    }
}

/// Spares reading the whole of a file of another kind, however large.
fn refuse_stranger(path: &Path) -> Result<(), Reason> {
    let mut head = Vec::new();
    open(path)?.take(HEAD_BYTES).read_to_end(&mut head)?;
    match identify(path, &head) {
        Err(foreign @ Reason::Foreign(_)) => Err(foreign),
        _ => Ok(()),
    }
}

/// Opens a plain file. A pipe or a device might never end.
pub(super) fn open(path: &Path) -> Result<File, Reason> {
    if path.is_dir() {
        path.read_dir()?;
    }
    if !path.metadata()?.is_file() {
        return Err(Reason::Unusable("it is not a plain file".into()));
    }
    Ok(File::open(path)?)
}

pub(super) fn read(path: &Path) -> Result<Vec<u8>, Reason> {
    let mut file = open(path)?;
    let size = file.metadata()?.len();
    if size > limits::FILE_BYTES {
        return Err(Reason::Unusable(format!(
            "it holds {} MiB, and the limit is {} MiB",
            size.div_ceil(1 << 20),
            limits::FILE_BYTES >> 20
        )));
    }
    let mut data = Vec::new();
    file.read_to_end(&mut data)?;
    Ok(data)
}
