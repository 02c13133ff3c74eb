//! The numbered folder of cases.

use std::{
    fs::{self, File},
    io::{self, Write},
    path::{Path, PathBuf},
};

use winunwind_reports::{Note, Report, Status};

use winunwind_judge::Candidate;

/// The case files in `folder`, in order of name.
pub(crate) fn files(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let paths = fs::read_dir(folder)?.map(|entry| entry.map(|entry| entry.path()));
    let mut paths = paths.collect::<io::Result<Vec<PathBuf>>>()?;
    paths.retain(|path| {
        path.extension()
            .is_some_and(|it| it.eq_ignore_ascii_case("toml"))
    });
    paths.sort_by_key(|path| (number(path), path.clone()));
    Ok(paths)
}

fn number(path: &Path) -> Option<u32> {
    let stem = path.file_stem()?.to_str()?.to_ascii_lowercase();
    stem.strip_prefix("case")?.parse().ok()
}

/// Saves the cases of our own unwinder's new findings, and makes them the ones to replay.
pub(crate) fn save_failures(folder: &Path, report: &mut Report) {
    let findings = report.findings.iter_mut();
    for finding in
        findings.filter(|it| it.status == Status::New && it.unwinder == Candidate::OWN_NAME)
    {
        let Some(mut file) = finding.case.clone() else {
            continue;
        };
        match save(folder, &file.text) {
            Ok(path) => {
                finding.file = path.display().to_string();
                file.path = without_extension(&path);
                finding.set_case(file);
            }
            Err(error) => {
                let message = format!("a failing case cannot be saved here: {error}");
                report.problems.push(Note::new(folder.display(), message));
            }
        }
    }
}

pub(crate) fn without_extension(path: &Path) -> String {
    path.with_extension("").display().to_string()
}

/// Writes `text` as the next case, unless the folder holds that case already.
fn save(folder: &Path, text: &str) -> io::Result<PathBuf> {
    fs::create_dir_all(folder)?;
    // The lock keeps two runs from saving one failure twice. Where a file system has no locks,
    // refusing to replace a file still keeps them from overwriting each other.
    let lock = File::open(folder)?;
    let _ = lock.lock();
    let existing = files(folder)?;
    let same = |path: &&PathBuf| {
        let saved = crate::case::read_text(path);
        saved.is_ok_and(|saved| substance(&saved).eq(substance(text)))
    };
    if let Some(path) = existing.iter().find(same) {
        return Ok(path.clone());
    }
    let mut file = winunwind_judge::files::temporary_file(folder)?;
    file.write_all(text.as_bytes())?;
    let mut next = existing
        .iter()
        .filter_map(|path| number(path))
        .max()
        .unwrap_or(0);
    loop {
        next += 1;
        let path = folder.join(format!("case{next:03}.toml"));
        match file.persist_noclobber(&path) {
            Ok(_) => return Ok(path),
            Err(taken) if taken.error.kind() == io::ErrorKind::AlreadyExists => file = taken.file,
            Err(failed) => return Err(failed.error),
        }
    }
}

/// The lines of a case but for those that say which run found it.
fn substance(text: &str) -> impl Iterator<Item = &str> {
    let incidental = |line: &str| {
        ["title ", "origin ", "seed ", "#"]
            .iter()
            .any(|key| line.starts_with(key))
    };
    text.lines().filter(move |line| !incidental(line))
}
