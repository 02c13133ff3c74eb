//! Reads files, and no more of one than it takes to see that it is of another kind.

use std::{fs::File, io::Read, path::Path};

use super::{Loaded, Reason, identify, limits, load_bytes};

/// Enough of a file to tell what it is.
const HEAD_BYTES: u64 = 64 << 10;

/// Loads the image, object or library at `path`.
pub fn load_file(path: &Path) -> Vec<Loaded> {
    let head = open(path).and_then(|mut file| read_head(&mut file));
    match head
        .and_then(|head| screen(path, &head))
        .and_then(|()| read(path))
    {
        Ok(data) => load_bytes(path, &data),
        Err(reason) => vec![Err(reason.of(&path.display().to_string()))],
    }
}

/// The first bytes of `file`, which tell what it is.
pub fn read_head(file: &mut dyn Read) -> Result<Vec<u8>, Reason> {
    let mut head = Vec::new();
    file.take(HEAD_BYTES).read_to_end(&mut head)?;
    Ok(head)
}

/// Refuses a file that its `head` shows to give no module, however large the rest is.
pub fn screen(path: &Path, head: &[u8]) -> Result<(), Reason> {
    match identify(path, head) {
        // A PE header may lie further on.
        Err(Reason::Unusable(_)) if head.starts_with(b"MZ") => Ok(()),
        format => format.map(drop),
    }
}

/// Opens a plain file. A pipe or a device might never end.
pub fn open(path: &Path) -> Result<File, Reason> {
    if path.is_dir() {
        path.read_dir()?;
    }
    if !path.metadata()?.is_file() {
        return Err(Reason::Unusable("it is not a plain file".into()));
    }
    Ok(File::open(path)?)
}

pub fn read(path: &Path) -> Result<Vec<u8>, Reason> {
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
