//! Printing a report, and writing the folder of `--report`.

use std::{
    fs::{self, File},
    io::{self, Write},
    path::Path,
};

use anstream::{AutoStream, ColorChoice, stream::RawStream};
use winunwind_judge::files::write_atomically;
use winunwind_reports::{
    CaseFile, Note, Report,
    text::{self, Colour},
};

const JSON_NAME: &str = "report.json";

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
    let _ = io::stderr().write_all(complaints.as_bytes());
    outcome.map_or(2, |()| report.exit_status())
}

/// Writes to standard output. A reader that has had enough, as `head` does, is no error.
pub fn print(text: &str) -> io::Result<()> {
    let mut out = io::stdout().lock();
    match out.write_all(text.as_bytes()).and_then(|()| out.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        outcome => outcome,
    }
}

fn colour_of(stream: &impl RawStream) -> Colour {
    match AutoStream::choice(stream) {
        ColorChoice::Never => Colour::Off,
        _ => Colour::On,
    }
}

/// Writes the report's files and cases, and points the replay commands at those. If that fails,
/// the report gets a problem that says so, and the answer is `false`.
pub fn write_folder(report: &mut Report, folder: &Path) -> bool {
    report.tidy();
    let outcome = write_cases(report, folder).and_then(|()| write_pages(report, folder));
    note_failure(report, folder, outcome)
}

/// As [`write_folder`], for one of several processes that share the name `run`. The folder ends
/// up with the sum of their reports.
pub fn add_to_folder(report: &mut Report, folder: &Path, run: &str) -> bool {
    report.tidy();
    let outcome = write_cases(report, folder).and_then(|()| {
        let lock = File::create(folder.join(".lock"))?;
        lock.lock()?;
        let mut sum = report.clone();
        sum.job = run.to_owned();
        // Anything else there is from another run, and gives way.
        if let Ok(earlier) = read(folder)
            && earlier.job == run
        {
            sum.add(earlier);
        }
        write_pages(&sum, folder)
    });
    note_failure(report, folder, outcome)
}

fn note_failure(report: &mut Report, folder: &Path, outcome: io::Result<()>) -> bool {
    if let Err(error) = &outcome {
        let message = format!("cannot write the report there: {error}");
        report.problems.push(Note::new(folder.display(), message));
    }
    outcome.is_ok()
}

fn write_cases(report: &mut Report, folder: &Path) -> io::Result<()> {
    fs::create_dir_all(folder)?;
    let cases = folder.join("cases");
    for finding in &mut report.findings {
        let Some(case) = &finding.case else { continue };
        let name = case.content_name();
        fs::create_dir_all(&cases)?;
        write_atomically(&cases.join(&name), case.text.as_bytes())?;
        let mut saved = CaseFile::clone(case);
        saved.path = cases.join(&name).display().to_string();
        // A merged finding still names the folder of its shard.
        if finding.file.is_empty() || finding.case_index.is_some() && finding.file.ends_with(&name)
        {
            finding.file.clone_from(&saved.path);
        }
        finding.set_case(saved);
    }
    Ok(())
}

fn write_pages(report: &Report, folder: &Path) -> io::Result<()> {
    let write = |name: &str, text: String| write_atomically(&folder.join(name), text.as_bytes());
    write(JSON_NAME, report.to_json())?;
    write("index.html", report.to_html())?;
    write("junit.xml", report.to_junit())?;
    write("report.sarif", report.to_sarif())?;
    write("summary.md", report.to_markdown())
}

/// Tells of something that kept a command from starting.
pub fn complain(message: &str) -> u8 {
    let mut report = Report::default();
    report.problems.push(Note::new("", message));
    conclude(&report, "")
}

/// Reads the report in a folder, or a `report.json` that is named itself.
pub fn read(path: &Path) -> Result<Report, Note> {
    let file = match path.is_dir() {
        true => path.join(JSON_NAME),
        false => path.to_owned(),
    };
    let json = fs::read_to_string(&file).map_err(|error| Note::new(file.display(), error))?;
    Report::from_json(&json).map_err(|error| Note::new(file.display(), error))
}

#[cfg(test)]
mod tests {
    use winunwind_model::Arch;
    use winunwind_reports::Row;

    use super::*;

    #[test]
    fn the_processes_of_one_run_add_to_one_report_and_replace_an_older_runs() {
        let folder = tempfile::tempdir().unwrap();
        let add = |family: usize, run: &str| {
            let mut report = Report::default();
            let row = Row::for_family("winunwind", Arch::X64, family.to_string());
            report.rows.push(row);
            assert!(add_to_folder(&mut report, folder.path(), run));
        };
        add(100, "older");
        std::thread::scope(|scope| {
            (0..8).for_each(|family| drop(scope.spawn(move || add(family, "this"))));
        });
        assert_eq!(read(folder.path()).unwrap().rows.len(), 8);
    }
}
