//! Printing a report, and writing the folder of `--report`.

mod folder;
mod pages;

use std::{
    io::{self, Write},
    path::Path,
};

use anstream::{AutoStream, ColorChoice, stream::RawStream};
use winunwind_reports::{
    Note, Report,
    text::{self, Colour},
};

pub use self::{
    folder::{add_to_folder, read, write_folder},
    pages::{holds_report, is_page, is_saved_case},
};

/// How a report is printed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    /// For people
    #[default]
    Text,
    /// For programs; the same as report.json
    Json,
}

/// Ends a run: writes the folder, prints the report, and gives the exit status.
pub fn finish(mut report: Report, format: Format, folder: Option<&Path>) -> u8 {
    report.tidy();
    let written = folder.map(|folder| write_folder(&mut report, folder));
    let printed = match format {
        Format::Json => report.to_json(),
        Format::Text => {
            let mut printed = unsaved_cases(&report, written == Some(false));
            printed += &text::report(&report, colour_of(&io::stdout()));
            if let Some(folder) = folder.filter(|_| written == Some(true)) {
                printed += &text::pointer(&folder.join("index.html").to_string_lossy());
            }
            printed
        }
    };
    conclude(&report, &printed)
}

/// As [`finish`], but prints only the boundary that `at` names.
pub fn finish_at(mut report: Report, folder: Option<&Path>, at: &str) -> u8 {
    report.tidy();
    if let Some(folder) = folder {
        write_folder(&mut report, folder);
    }
    let colour = colour_of(&io::stdout());
    let mut boundaries = Vec::new();
    for viewer in &report.viewers {
        match text::boundary(viewer, at, colour) {
            Ok(boundary) => boundaries.push(boundary),
            Err(error) => report.problems.push(Note::new("--at", error)),
        }
    }
    conclude(&report, &boundaries.join("\n"))
}

/// The cases that were meant to be on disk and are not, so that nothing is lost.
fn unsaved_cases(report: &Report, folder_failed: bool) -> String {
    let corpus_failed = !report.problems.is_empty();
    let findings = report.findings.iter();
    let wanted = findings.filter(|f| folder_failed || corpus_failed && f.case_index.is_some());
    let cases = wanted.filter(|f| f.fails()).filter_map(|f| f.case.as_ref());
    let unsaved = cases.filter(|case| case.path.is_empty());
    unsaved
        .map(|case| text::unsaved_case(case) + "\n")
        .collect()
}

fn conclude(report: &Report, printed: &str) -> u8 {
    let outcome = print(printed);
    let mut complaints = text::problems(report, colour_of(&io::stderr()));
    if let Err(error) = &outcome {
        complaints += &format!("error: cannot write to standard output: {error}\n");
    }
    // There is nowhere left to tell of a failure here.
    let _ = console(io::stderr()).write_all(complaints.as_bytes());
    outcome.map_or(2, |()| report.exit_status())
}

/// Writes to standard output. A reader that has had enough, as `head` does, is no error.
pub fn print(text: &str) -> io::Result<()> {
    let mut out = console(io::stdout().lock());
    match out.write_all(text.as_bytes()).and_then(|()| out.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        outcome => outcome,
    }
}

/// The text has colour only if it is wanted, so this strips none. It makes a Windows console show it.
fn console<S: RawStream>(stream: S) -> AutoStream<S> {
    AutoStream::always(stream)
}

fn colour_of(stream: &impl RawStream) -> Colour {
    match AutoStream::choice(stream) {
        ColorChoice::Never => Colour::Off,
        _ => Colour::On,
    }
}

/// Tells of something that kept a command from starting.
pub fn complain(message: &str) -> u8 {
    let mut report = Report::default();
    report.problems.push(Note::new("", message));
    conclude(&report, "")
}

/// Says something on standard error. Unlike `eprintln!`, it goes on if no one is reading.
pub fn remark(line: &str) {
    let _ = writeln!(io::stderr(), "{line}");
}
