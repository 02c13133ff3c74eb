//! Finds the source file that debug information names, and takes a few lines from it.
//!
//! Wrong lines would mislead more than none, so a file that has changed since the build gives none,
//! and a file is looked for elsewhere only as far as its checksum or its relative name can tell.

use std::{
    collections::HashMap,
    env, fs,
    path::{Component, Path, PathBuf},
};

use md5::{Digest, Md5};
use sha2::Sha256;
use winunwind_model::text;
use winunwind_reports::{Source, SourceLine};

use crate::binary::has_extension;

/// The binary chooses the path, and reports get published. So nothing is read that is not named as
/// source code is.
const EXTENSIONS: [&str; 33] = [
    "adb", "asm", "c", "c++", "cc", "cpp", "cppm", "cu", "cxx", "d", "f", "f90", "for", "go", "h",
    "h++", "hh", "hpp", "hxx", "inc", "inl", "ipp", "ixx", "ll", "m", "masm", "mm", "nasm", "pas",
    "rs", "s", "swift", "zig",
];
const MOST_FILE_BYTES: u64 = 32 << 20;
const LONGEST_PATH: usize = 4096;
/// In characters.
const LONGEST_LINE: usize = 200;
/// How many lines are shown on each side. An unwind directive follows its instruction.
const CONTEXT: u32 = 2;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Checksum {
    Md5([u8; 16]),
    Sha256([u8; 32]),
}

impl Checksum {
    /// A checkout on another host may have other line ends.
    fn matches(self, bytes: &[u8]) -> bool {
        let is_of = |bytes: &[u8]| match self {
            Checksum::Md5(sum) => Md5::digest(bytes)[..] == sum,
            Checksum::Sha256(sum) => Sha256::digest(bytes)[..] == sum,
        };
        let lines = bytes.split(|&byte| byte == b'\n');
        let lines = Vec::from_iter(lines.map(|line| line.strip_suffix(b"\r").unwrap_or(line)));
        is_of(bytes) || is_of(&lines.join(&b"\n"[..])) || is_of(&lines.join(&b"\r\n"[..]))
    }
}

/// A source file as debug information names it, on whichever host that was written.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct RecordedFile {
    path: String,
    /// As the compiler was given it, which may be relative.
    name: String,
    checksum: Option<Checksum>,
}

impl RecordedFile {
    /// `folder` is the one that it was compiled in. `None` if that makes no path.
    pub fn new(folder: &[u8], name: &[u8], checksum: Option<Checksum>) -> Option<Self> {
        let is_path = !name.is_empty() && folder.len() + name.len() <= LONGEST_PATH;
        is_path.then(|| Self {
            path: String::from_utf8_lossy(&joined(folder, name)).into_owned(),
            name: String::from_utf8_lossy(name).into_owned(),
            checksum,
        })
    }

    /// Where it may be, the likeliest first: where it was, or under one of `roots`.
    fn candidates(&self, roots: &[&Path]) -> Vec<PathBuf> {
        let (path, name) = (self.path.replace('\\', "/"), self.name.replace('\\', "/"));
        let tails = path.match_indices('/').map(|(at, _)| &path[at + 1..]);
        let tails = tails.filter(|_| self.checksum.is_some());
        let relative = [&*name].into_iter().chain(tails);
        let relative = relative.filter(|tail| !is_absolute(tail.as_bytes()));
        let moved = relative.flat_map(|tail| roots.iter().map(move |root| root.join(tail)));
        // Opening `//host/share` would make Windows call that host.
        let original = (!path.starts_with("//")).then(|| PathBuf::from(&path));
        original.into_iter().chain(moved).collect()
    }
}

fn is_absolute(path: &[u8]) -> bool {
    matches!(path, [b'/' | b'\\', ..] | [_, b':', ..])
}

/// `name` within `folder`, by the rules of any host.
pub(super) fn joined(folder: &[u8], name: &[u8]) -> Vec<u8> {
    match folder.is_empty() || is_absolute(name) {
        true => name.to_vec(),
        false => [folder, b"/", name].concat(),
    }
}

/// What a report calls a file, and its lines if they are to be trusted.
struct FoundFile {
    name: String,
    lines: Vec<String>,
}

/// Reads each file once.
pub(super) struct SourceFiles<'a> {
    roots: [&'a Path; 2],
    found: HashMap<RecordedFile, FoundFile>,
}

impl<'a> SourceFiles<'a> {
    /// Files that have moved are looked for in the current folder, and in `beside`.
    pub fn new(beside: &'a Path) -> Self {
        Self {
            roots: [Path::new(""), beside],
            found: HashMap::new(),
        }
    }

    pub fn source(&mut self, file: &RecordedFile, line: u32) -> Source {
        let found = self.found.entry(file.clone());
        let found = found.or_insert_with(|| find(file, &self.roots));
        let text_of = |number: u32| {
            let text = found.lines.get(number.checked_sub(1)? as usize)?;
            Some(SourceLine::new(number, text))
        };
        let mut source = Source::new(&found.name, line);
        if text_of(line).is_some() {
            let near = line.saturating_sub(CONTEXT)..=line.saturating_add(CONTEXT);
            source.excerpt = near.filter_map(text_of).collect();
        }
        source
    }
}

fn find(file: &RecordedFile, roots: &[&Path]) -> FoundFile {
    let read = |path: &PathBuf| {
        let bytes = read_source(path)?;
        let is_same = file.checksum.is_none_or(|sum| sum.matches(&bytes));
        is_same.then(|| FoundFile {
            name: from_current_folder(path).unwrap_or_else(|| path.display().to_string()),
            lines: lines_of(&bytes),
        })
    };
    let found = file.candidates(roots).iter().find_map(read);
    found.unwrap_or_else(|| FoundFile {
        name: from_current_folder(Path::new(&file.path)).unwrap_or_else(|| file.path.clone()),
        lines: Vec::new(),
    })
}

fn read_source(path: &Path) -> Option<Vec<u8>> {
    let is_named_as_source = |path: &Path| has_extension(path, &EXTENSIONS);
    let target = is_named_as_source(path).then(|| path.canonicalize().ok())??;
    let facts = target.metadata().ok()?;
    let is_source = is_named_as_source(&target) && facts.is_file();
    (is_source && facts.len() <= MOST_FILE_BYTES).then(|| fs::read(target).ok())?
}

fn lines_of(bytes: &[u8]) -> Vec<String> {
    // Old sources are in a code page, and their code is still ASCII.
    let text = text::decode(bytes).unwrap_or_else(|_| String::from_utf8_lossy(bytes).into_owned());
    let clipped = |line: &str| line.trim_end().chars().take(LONGEST_LINE).collect();
    text.lines().map(clipped).collect()
}

/// `path` from the current folder, with `/` on every host, if it lies under that.
fn from_current_folder(path: &Path) -> Option<String> {
    let within = match path.is_relative() {
        true => path,
        false => path.strip_prefix(env::current_dir().ok()?).ok()?,
    };
    let mut parts = Vec::new();
    for part in within.components() {
        match part {
            Component::Normal(name) => parts.push(name.to_str()?),
            Component::ParentDir => drop(parts.pop()?),
            _ => {}
        }
    }
    Some(parts.join("/"))
}

#[cfg(test)]
mod tests {
    use super::*;

    const TEXT: &str = "one\ntwo\nthree\nfour\n";

    /// Line 1 of a file that was `C:\build\NAME`, and is now `TEXT` at `now`, beside the binary.
    fn excerpt(name: &str, now: &str, checksum: Option<Checksum>) -> Vec<String> {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join(now);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, TEXT).unwrap();
        let file = RecordedFile::new(br"C:\build", name.as_bytes(), checksum).unwrap();
        let source = SourceFiles::new(folder.path()).source(&file, 1);
        source.excerpt.into_iter().map(|it| it.text).collect()
    }

    fn sha256(text: &str) -> Option<Checksum> {
        Some(Checksum::Sha256(Sha256::digest(text).into()))
    }

    #[test]
    fn a_moved_file_is_known_by_its_checksum_whatever_its_line_ends() {
        for built_from in [TEXT.to_owned(), TEXT.replace('\n', "\r\n")] {
            let lines = excerpt(r"D:\a\lib\x.c", "lib/x.c", sha256(&built_from));
            assert_eq!(lines, ["one", "two", "three"]);
        }
        assert!(excerpt(r"D:\a\lib\x.c", "lib/x.c", sha256("another text")).is_empty());
    }

    #[test]
    fn with_no_checksum_only_a_relative_name_is_followed() {
        assert_eq!(excerpt(r"lib\x.c", "lib/x.c", None).len(), 3);
        assert!(excerpt(r"D:\a\lib\x.c", "lib/x.c", None).is_empty());
    }

    #[test]
    fn a_file_that_is_not_named_as_source_is_not_read() {
        assert!(excerpt("notes.txt", "notes.txt", sha256(TEXT)).is_empty());
    }

    #[test]
    fn a_path_on_another_host_is_never_a_candidate() {
        let file = RecordedFile::new(b"", br"\\host\share\x.c", sha256(TEXT)).unwrap();
        let candidates = file.candidates(&[Path::new("")]);
        assert!(!candidates.is_empty() && candidates.iter().all(|path| path.is_relative()));
    }
}
