//! Finding a case's file, and reading it.

mod assemble;
mod child;

use std::{
    fs::File,
    io::Read,
    path::{Path, PathBuf},
};

use winunwind_model::{Subject, case, text};

/// A function of 16 MiB, the most that a case can hold, fits in hex.
const LARGEST_FILE: u64 = 64 << 20;

/// The file that `path` names, with or without its extension.
pub(crate) fn locate(path: &Path) -> PathBuf {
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
pub(crate) fn read_text(path: &Path) -> Result<String, String> {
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

/// Reads the text of a case, and assembles what it gives as assembly.
pub(crate) fn parse(text: &str) -> Result<Subject, String> {
    case::parse(text, &mut assemble::Keystone).map_err(|error| error.to_string())
}
