//! Reading and replacing the text files that users keep: cases, baselines and reports.

use std::{
    fs::File,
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
    let mut bytes = Vec::new();
    let read =
        File::open(path).and_then(|file| file.take(LARGEST_FILE + 1).read_to_end(&mut bytes));
    if read.map_err(|error| format!("cannot be read: {error}"))? as u64 > LARGEST_FILE {
        return Err(format!(
            "it is larger than the limit of {} MiB",
            LARGEST_FILE >> 20
        ));
    }
    text::decode(&bytes).map_err(|error| error.to_string())
}

/// Replaces the file at `path` in one step, so that no reader ever sees part of it.
pub fn write_atomically(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let folder = path.parent().filter(|parent| *parent != Path::new(""));
    let mut file = temporary_file(folder.unwrap_or(Path::new(".")))?;
    file.write_all(bytes)?;
    file.persist(path)?;
    Ok(())
}

/// Made as any file is, since tempfile's own are for their owner's eyes only.
pub fn temporary_file(folder: &Path) -> io::Result<tempfile::NamedTempFile> {
    tempfile::Builder::new().make_in(folder, |name| File::create_new(name))
}
