//! Shipped DLLs, which `./run real-world` fetches. Their errors are pinned in `labels.tsv`, and
//! their figures in `docs/real-world.md`.

mod labels;
mod release_baseline;
mod tables;

use std::{
    path::{Path, PathBuf},
    process::Command,
};

use winunwind_checker::binary::load_bytes;
use winunwind_model::Severity;
use winunwind_reports::{Finding, Report, Row};

use self::labels::{Counts, Key, Verdict};
use crate::{
    page,
    support_check::{check, outcome_of},
};

const FILES: usize = 30;
/// The files whose errors are too many to read them all, by the start of their names.
const SAMPLED: [&str; 4] = ["dav1d", "esbuild", "openblas", "x264"];
const GO_AND_DOTNET: [&str; 2] = ["esbuild", "System."];
const LEAST_COVERAGE: f64 = 98.0;
/// The file that does not reach it, for the reason that the page gives, and what it is held to.
const SHORT_OF_COVERAGE: (&str, f64) = ("kernelbase-x64.dll", 90.0);

fn is_among(names: &[&str], path: &str) -> bool {
    names.iter().any(|name| file_name(path).starts_with(name))
}

fn file_name(path: &str) -> &str {
    path.rsplit('/').next().unwrap()
}

fn errors(report: &Report) -> impl Iterator<Item = &Finding> {
    report
        .findings
        .iter()
        .filter(|finding| finding.severity == Severity::Error)
}

pub fn folder() -> PathBuf {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../target/real-world");
    assert!(
        folder.join("files").is_dir(),
        "`./run real-world` fetches the files"
    );
    folder
}

/// Only so many findings of one run get a case, so the sampled files have a run of their own.
fn check_files(are_sampled: bool, report: &str) -> Report {
    let names = folder().join("files").read_dir().unwrap();
    let names = names.map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let names: Vec<String> = names.map(|name| format!("files/{name}")).collect();
    assert_eq!(names.len(), FILES);
    let mut arguments: Vec<&str> = names.iter().map(String::as_str).collect();
    arguments.retain(|name| is_among(&SAMPLED, name) == are_sampled);
    arguments.sort_unstable();
    arguments.extend(["--report", report]);
    let checked = check(&folder(), &arguments);
    assert_eq!(checked.status, 1, "{}", checked.stderr);
    checked.report
}

fn the_figures_hold(report: &Report, counts: &Counts) {
    let (managed, native): (Vec<&Row>, Vec<&Row>) =
        (report.rows.iter()).partition(|row| is_among(&GO_AND_DOTNET, &row.file));
    let sets = [
        ("C, C++, Rust and assembly", native),
        ("Go and .NET", managed),
    ];
    page::hold_tables(&[
        ("rates", tables::rates(&sets, counts)),
        ("files", tables::by_file(report, counts)),
        ("causes", tables::by_cause(counts)),
    ]);
    for ((name, rows), functions_per_false_error) in sets.iter().zip([10_000, 1_000]) {
        let functions: u64 = rows.iter().map(|row| row.totals.functions).sum();
        let false_errors = rows
            .iter()
            .map(|row| tables::errors_in(row, counts, Verdict::False));
        let false_errors = false_errors.sum::<usize>() as u64;
        assert!(
            false_errors * functions_per_false_error < functions,
            "{name}"
        );
    }
    for row in &report.rows {
        let percent = row.bytes.as_ref().unwrap().percent();
        let least = match SHORT_OF_COVERAGE {
            (name, least) if name == file_name(&row.file) => least,
            _ => LEAST_COVERAGE,
        };
        assert!(percent >= Some(least), "{}: {percent:?}", row.file);
    }
    let text = page::text();
    for (.., label) in counts.keys() {
        let heading = format!("### {}\n", label.cause);
        assert!(text.contains(&heading), "the page lacks {heading}");
    }
}

fn each_saved_case_shows_its_error(report: &Report) {
    let mut replayed = 0;
    for error in errors(report).filter(|error| !error.path.is_empty() || error.boundaries > 0) {
        let case = error
            .case
            .as_ref()
            .unwrap_or_else(|| panic!("{:x?} has no case", Key::of(error)));
        let mut replay = Command::new(env!("CARGO_BIN_EXE_harness"));
        replay
            .current_dir(folder())
            .args(["replay", "--format", "json", &case.path]);
        let again = outcome_of(&mut replay).report;
        let place = |finding: &Finding| finding.rva.unwrap() + finding.offset;
        let is_same = |other: &Finding| (place(other), other.kind) == (place(error), error.kind);
        assert!(
            again.findings.iter().any(is_same),
            "{} does not show {:x?}",
            case.path,
            Key::of(error)
        );
        replayed += 1;
    }
    assert!(replayed > 0);
}

#[test]
fn shipped_code_is_covered_and_its_errors_are_known() {
    let read_whole = check_files(false, "report");
    let mut report = check_files(true, "report-sampled");
    report.rows.extend(read_whole.rows.iter().cloned());
    report.findings.extend(read_whole.findings.iter().cloned());
    (report.rows).sort_by_key(|row| (row.arch, row.file.to_lowercase()));
    let errors: Vec<&Finding> = errors(&report).collect();
    let counts = labels::count(&errors, |file| !is_among(&SAMPLED, file));
    the_figures_hold(&report, &counts);
    each_saved_case_shows_its_error(&read_whole);
}

#[test]
fn each_dll_of_pyav_loads() {
    let folders = ["x64", "arm64"].map(|arch| folder().join("pyav").join(arch));
    let files = folders.iter().flat_map(|it| it.read_dir().unwrap());
    let files: Vec<PathBuf> = files.map(|file| file.unwrap().path()).collect();
    assert_eq!(files.len(), 54);
    for path in files {
        for module in load_bytes(&path, &std::fs::read(&path).unwrap()) {
            let module = module.unwrap();
            assert!(!module.imports.is_empty(), "{}", module.name);
        }
    }
}
