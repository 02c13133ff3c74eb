//! Reading and replacing the text files that users keep: cases, baselines and reports.

use std::{
    fs::{self, File},
    io::{self, Read, Write},
    path::{Path, PathBuf},
};

use winunwind_model::text;

/// A function of 16 MiB, the most that a case can hold, fits in hex.
const LARGEST_FILE: u64 = 64 << 20;

/// The file that `path` names, with or without its extension.
pub fn locate(path: &Path) -> PathBuf {
    let extended = [".toml", ".TOML"].map(|extension| {
        let mut name = path.as_os_str().to_owned();
        name.push(extension);
        PathBuf::from(name)
    });
    let found = extended
        .into_iter()
        .find(|it| !path.is_file() && it.is_file());
    found.unwrap_or_else(|| path.to_owned())
}

/// Reads a case or a baseline. The error does not name the file.
pub fn read_text(path: &Path) -> Result<String, String> {
    text::decode(&read_bytes(path)?).map_err(|error| error.to_string())
}

/// As [`read_text`], before it is decoded.
pub fn read_bytes(path: &Path) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    let read =
        File::open(path).and_then(|file| file.take(LARGEST_FILE + 1).read_to_end(&mut bytes));
    if read.map_err(|error| format!("cannot be read: {error}"))? as u64 > LARGEST_FILE {
        return Err(format!(
            "it is larger than the limit of {} MiB",
            LARGEST_FILE >> 20
        ));
    }
    Ok(bytes)
}

/// Replaces the file at `path` in one step, so that no reader ever sees part of it.
pub fn write_atomically(path: &Path, bytes: &[u8]) -> io::Result<()> {
    replace(path, |file| file.write_all(bytes))?
}

/// Gives the file at `path` what `fill` writes, unless that fails, which is the inner error. The
/// file keeps its permissions, a link to it stays a link, and a pipe or a device is written to.
pub fn replace<T, E>(
    path: &Path,
    fill: impl FnOnce(&mut File) -> Result<T, E>,
) -> io::Result<Result<T, E>> {
    let old = fs::metadata(path).ok();
    if old.as_ref().is_some_and(|old| !old.is_file()) {
        return Ok(fill(&mut File::create(path)?));
    }
    let path = link_target(path)?;
    let folder = path.parent().filter(|parent| *parent != Path::new(""));
    let mut file = temporary_file(folder.unwrap_or(Path::new(".")))?;
    if let Some(old) = old {
        // Renaming would get round the file's own protection.
        File::options().write(true).open(&path)?;
        file.as_file().set_permissions(old.permissions())?;
    }
    let filled = fill(file.as_file_mut());
    if filled.is_ok() {
        file.persist(path)?;
    }
    Ok(filled)
}

/// Where the links that start at `path` end, whether or not a file is there yet.
fn link_target(path: &Path) -> io::Result<PathBuf> {
    const MOST_LINKS: usize = 40;
    let mut path = path.to_owned();
    for _ in 0..MOST_LINKS {
        match fs::read_link(&path) {
            Ok(target) => path = path.with_file_name(target),
            Err(_) => return Ok(path),
        }
    }
    Err(io::Error::other("its links lead in a circle"))
}

/// Made as any file is, since tempfile's own are for their owner's eyes only.
pub fn temporary_file(folder: &Path) -> io::Result<tempfile::NamedTempFile> {
    tempfile::Builder::new().make_in(folder, |name| File::create_new(name))
}
