//! The files of a report's folder, and how to tell them from a user's own of the same names.

use std::{
    fs::{self, File},
    io::{self, Read},
    path::Path,
};

use winunwind_judge::files::write_atomically;
use winunwind_reports::Report;

pub(super) const JSON_NAME: &str = "report.json";
pub(super) const CASES_NAME: &str = "cases";

struct Page {
    name: &'static str,
    render: fn(&Report) -> String,
    /// What every release has written in it: its start, and more further on.
    signature: [&'static str; 2],
}

const PAGES: &[Page] = &[
    Page {
        name: JSON_NAME,
        render: Report::to_json,
        signature: ["{\"schema\":", ",\"repeat\":"],
    },
    Page {
        name: "index.html",
        render: Report::to_html,
        signature: [
            "<!doctype html>",
            "script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data:",
        ],
    },
    Page {
        name: "junit.xml",
        render: Report::to_junit,
        signature: ["<?xml", "<testsuites name=\"winunwind "],
    },
    Page {
        name: "report.sarif",
        render: Report::to_sarif,
        signature: ["{", "\"name\":\"winunwind\""],
    },
    Page {
        name: "summary.md",
        render: Report::to_markdown,
        signature: ["## ", "\n\nwinunwind "],
    },
];

impl Page {
    /// Whether the file at `path` is one that a run wrote.
    fn is_at(&self, path: &Path) -> bool {
        const MOST_BYTES: u64 = 64 << 20;
        let mut bytes = Vec::new();
        let read = |file: File| file.take(MOST_BYTES).read_to_end(&mut bytes);
        if !path.is_file() || File::open(path).and_then(read).is_err() {
            return false;
        }
        let (text, [start, later]) = (String::from_utf8_lossy(&bytes), self.signature);
        text.get(..start.len())
            .is_some_and(|it| it.eq_ignore_ascii_case(start))
            && text.contains(later)
    }
}

/// Whether a run has left any of its pages in `folder`.
pub fn holds_report(folder: &Path) -> bool {
    PAGES.iter().any(|page| page.is_at(&folder.join(page.name)))
}

/// Whether a run wrote the file at `path` as one of its pages.
pub fn is_page(path: &Path) -> bool {
    PAGES
        .iter()
        .any(|page| path.ends_with(page.name) && page.is_at(path))
}

/// Whether `path` has the place and the name that a report gives the case of a finding.
pub fn is_saved_case(path: &Path) -> bool {
    let name = path.file_name().and_then(|name| name.to_str());
    let hash = name.and_then(|name| name.strip_prefix("case-")?.strip_suffix(".toml"));
    hash.is_some_and(|hash| hash.len() == 16 && hash.bytes().all(|it| it.is_ascii_hexdigit()))
        && path.parent().is_some_and(|it| it.ends_with(CASES_NAME))
}

pub(super) fn write_pages(report: &Report, folder: &Path) -> io::Result<()> {
    for page in PAGES {
        let path = folder.join(page.name);
        let has_content = fs::metadata(&path).is_ok_and(|it| it.is_file() && it.len() > 0);
        if has_content && !page.is_at(&path) {
            set_aside(&path)?;
        }
        write_atomically(&path, (page.render)(report).as_bytes())?;
    }
    Ok(())
}

/// Renames `index.html` to `index.kept.html`, or to `index.kept-2.html` if that is taken.
fn set_aside(path: &Path) -> io::Result<()> {
    let extension = path.extension().unwrap_or_default().display();
    let mut kept = path.with_extension(format!("kept.{extension}"));
    let mut number = 1;
    while kept.symlink_metadata().is_ok() {
        number += 1;
        kept = path.with_extension(format!("kept-{number}.{extension}"));
    }
    fs::rename(path, &kept)?;
    let (path, kept) = (path.display(), kept.display());
    super::remark(&format!(
        "note: {path} is not from a report, so it is kept as {kept}"
    ));
    Ok(())
}
