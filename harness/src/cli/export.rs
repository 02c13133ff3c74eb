//! `harness export`.

use std::{
    fs,
    io::{self, BufWriter, Write},
    path::{Path, PathBuf},
};

use super::selection::SelectionFlags;
use crate::{
    case, corpus,
    export::{Exporter, Summary, VERSION_3},
    interrupt, output,
    sweep::source::{Amount, Selection},
};

/// A function takes some 20 KB, so the sweep's default would be a gigabyte.
const DEFAULT_CASES: u64 = 1_000;

/// Write test vectors, on which an unwinder can be tested with no emulator
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  harness export vectors.jsonl --arch x64 --cases 5000
  harness export vectors.jsonl --corpus corpus --pe images
  harness export - --family 'arm64::packed::*' | gzip > packed.jsonl.gz")]
#[command(mut_arg("cases", |it| it.help("Functions for each architecture [default: 1000]")))]
pub(super) struct Arguments {
    /// The file to write, or - for standard output
    out: PathBuf,
    /// Export this case, or this folder of cases; generated functions then come only if asked for
    #[arg(long, value_name = "PATH")]
    corpus: Vec<PathBuf>,
    /// Also write each image here as a PE file
    #[arg(long, value_name = "DIR")]
    pe: Option<PathBuf>,
    /// Also export x64 records of version 3, with r16 to r31; a --family that names them does too
    #[arg(long)]
    x64_version_3: bool,
    #[command(flatten)]
    selection: SelectionFlags,
}

/// What goes into the file.
struct Contents {
    cases: Vec<PathBuf>,
    selection: Selection,
    generates: bool,
    with_version_3: bool,
    pe_folder: Option<PathBuf>,
}

impl Arguments {
    pub(super) fn run(self) -> Result<u8, String> {
        let has_amount = self.selection.has_amount();
        let mut selection = self.selection.selection();
        if !has_amount {
            selection.amount = Amount::Cases(DEFAULT_CASES);
        }
        let names_version_3 = |glob: &String| glob.to_lowercase().contains(VERSION_3);
        let contents = Contents {
            generates: has_amount || self.corpus.is_empty() || !selection.families.is_empty(),
            with_version_3: self.x64_version_3 || selection.families.iter().any(names_version_3),
            cases: case_files(&self.corpus)?,
            selection,
            pe_folder: self.pe,
        };
        interrupt::listen();
        let summary = if self.out == Path::new("-") {
            let mut out = Pipe::new(io::stdout().lock());
            match contents.write(&mut out) {
                Err(_) if out.is_closed => return Ok(0),
                written => written?,
            }
        } else {
            contents.write_file(&self.out)?
        };
        let Summary {
            cases, boundaries, ..
        } = summary;
        output::remark(&format!(
            "Exported {cases} cases with {boundaries} boundaries."
        ));
        for (reason, count) in summary.left_out.iter() {
            output::remark(&format!("Left out {count}: {reason}"));
        }
        Ok(0)
    }
}

/// Notes when its reader has had enough, as `head` does, which is no error.
struct Pipe<W> {
    out: W,
    is_closed: bool,
}

impl<W> Pipe<W> {
    fn new(out: W) -> Self {
        let is_closed = false;
        Self { out, is_closed }
    }

    fn note<T>(&mut self, outcome: io::Result<T>) -> io::Result<T> {
        outcome.inspect_err(|error| self.is_closed |= error.kind() == io::ErrorKind::BrokenPipe)
    }
}

impl<W: Write> Write for Pipe<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let outcome = self.out.write(bytes);
        self.note(outcome)
    }

    fn flush(&mut self) -> io::Result<()> {
        let outcome = self.out.flush();
        self.note(outcome)
    }
}

fn case_files(paths: &[PathBuf]) -> Result<Vec<PathBuf>, String> {
    let mut files = Vec::new();
    for path in paths {
        if path.is_dir() {
            files.extend(corpus::files(path).map_err(|why| format!("{}: {why}", path.display()))?);
        } else {
            files.push(case::locate(path));
        }
    }
    Ok(files)
}

impl Contents {
    fn write(&self, out: impl Write) -> Result<Summary, String> {
        let mut exporter = Exporter::new(
            BufWriter::new(out),
            self.pe_folder.clone(),
            self.with_version_3,
        )?;
        for path in &self.cases {
            exporter.add_case(path, &self.selection.archs)?;
        }
        if self.generates {
            exporter.add_generated(&self.selection)?;
        }
        let summary = Some(exporter.finish()?).filter(|summary| summary.cases > 0);
        summary.ok_or_else(|| "there is nothing to export".to_owned())
    }

    /// An earlier file stays whole unless the new one is complete.
    fn write_file(&self, path: &Path) -> Result<Summary, String> {
        let unwritable = |error: io::Error| format!("{}: {error}", path.display());
        if let Some(folder) = path.parent() {
            fs::create_dir_all(folder).map_err(unwritable)?;
        }
        winunwind_judge::files::replace(path, |file| self.write(file)).map_err(unwritable)?
    }
}
