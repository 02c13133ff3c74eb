//! The folder of `--report`.

use std::{
    fs::{self, File},
    io,
    path::Path,
};

use winunwind_judge::files::write_atomically;
use winunwind_reports::{CaseFile, Note, Report};

use super::pages::{CASES_NAME, JSON_NAME, write_pages};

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
    let cases = folder.join(CASES_NAME);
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
        // Only `harness` can replay a case, and a user of `winunwind` need not have it.
        match finding.replay.starts_with("winunwind ") {
            true => finding.case = Some(saved),
            false => finding.set_case(saved),
        }
    }
    Ok(())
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
