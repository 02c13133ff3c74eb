//! Shipped DLLs, which `./run real-world` fetches. Every error in them is pinned in `labels.tsv`,
//! and their figures in `docs/real-world.md`.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::{Path, PathBuf},
    process::Command,
};

use winunwind_checker::binary::load_bytes;
use winunwind_model::Severity;
use winunwind_reports::{Finding, Report, Row};

use crate::support_check::{check, outcome_of};

const LABELS: &str = include_str!("labels.tsv");
const PAGE: &str = include_str!("../../../../docs/real-world.md");

/// The fetched files that have labels, by the start of their names.
const LABELLED: [&str; 7] = [
    "cryptography",
    "kernelbase",
    "msvcp140",
    "numpy",
    "orjson",
    "vcruntime140",
    "wintun",
];
const FILES: usize = 14;
const LEAST_COVERAGE: f64 = 98.0;
const FUNCTIONS_PER_FALSE_ERROR: u64 = 10_000;

/// An error's file, its function's RVA, its offset and its kind.
type Key = (String, u32, u32, String);

struct Label {
    verdict: &'static str,
    /// The heading of the page's section on it.
    fault: &'static str,
}

fn labels() -> BTreeMap<Key, Label> {
    let lines = LABELS.lines().filter(|line| !line.starts_with('#'));
    let parse = |line: &'static str| {
        let [file, rva, offset, kind, verdict, fault] = line.split('\t').collect::<Vec<_>>()[..]
        else {
            panic!("labels.tsv: {line:?} has not six fields");
        };
        assert!(["real", "deliberate", "false"].contains(&verdict), "{line}");
        let [rva, offset] = [rva, offset].map(|it| u32::from_str_radix(&it[2..], 16).unwrap());
        (
            (file.into(), rva, offset, kind.into()),
            Label { verdict, fault },
        )
    };
    lines.map(parse).collect()
}

fn key(finding: &Finding) -> Key {
    let file = file_name(&finding.file).to_owned();
    (
        file,
        finding.rva.unwrap(),
        finding.offset,
        finding.kind.to_string(),
    )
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

fn every_error_is_labelled(report: &Report, labels: &BTreeMap<Key, Label>) {
    let found: BTreeSet<Key> = errors(report).map(key).collect();
    let new = errors(report).filter(|error| !labels.contains_key(&key(error)));
    let new: Vec<String> = new
        .map(|error| format!("{:x?}: {}", key(error), error.message))
        .collect();
    assert!(
        new.is_empty(),
        "read these in the disassembly, and label them: {new:#?}"
    );
    let gone: Vec<&Key> = labels.keys().filter(|key| !found.contains(key)).collect();
    assert!(
        gone.is_empty(),
        "these labelled errors no longer show: {gone:#x?}"
    );

    let false_ones = labels
        .values()
        .filter(|label| label.verdict == "false")
        .count() as u64;
    assert!(false_ones * FUNCTIONS_PER_FALSE_ERROR < report.totals.functions);
    for fault in labels.values().map(|label| label.fault) {
        assert!(
            PAGE.contains(&format!("### {fault}\n")),
            "the page has no section {fault:?}"
        );
    }
}

/// A file's line in the page's table.
fn table_line(row: &Row, report: &Report, labels: &BTreeMap<Key, Label>) -> String {
    let bytes = row.bytes.as_ref().unwrap();
    let own = report
        .findings
        .iter()
        .filter(|f| f.file == row.file && f.arch == row.arch);
    let verdicts: Vec<&str> = own
        .map(|finding| match finding.severity {
            Severity::Error => labels[&key(finding)].verdict,
            Severity::Warning => "warning",
        })
        .collect();
    let count = |verdict| verdicts.iter().filter(|&&other| other == verdict).count();
    let counts =
        ["real", "deliberate", "false", "warning"].map(|verdict| count(verdict).to_string());
    format!(
        "| `{}` | {} | {} | {} | {:.2}% | {} | {} | {} | {} |",
        file_name(&row.file),
        row.arch,
        row.totals.functions,
        row.totals.boundaries,
        (bytes.percent().unwrap() * 100.0).floor() / 100.0,
        bytes.not_reached.total(),
        bytes.data.total(),
        bytes.padding.total(),
        counts.join(" | "),
    )
}

fn the_figures_hold(report: &Report, labels: &BTreeMap<Key, Label>) {
    let files: BTreeSet<&str> = report.rows.iter().map(|row| row.file.as_str()).collect();
    assert_eq!(files.len(), FILES);
    let lines = report
        .rows
        .iter()
        .map(|row| table_line(row, report, labels));
    let table = lines.collect::<Vec<_>>().join("\n");
    println!("{table}");
    for row in &report.rows {
        let percent = row.bytes.as_ref().and_then(|bytes| bytes.percent());
        assert!(percent >= Some(LEAST_COVERAGE), "{}: {percent:?}", row.file);
    }
    assert!(
        PAGE.contains(&table),
        "docs/real-world.md should have the table above"
    );
}

fn each_saved_case_shows_its_error(report: &Report) {
    let mut replayed = 0;
    for error in errors(report).filter(|error| !error.path.is_empty() || error.boundaries > 0) {
        let case = error
            .case
            .as_ref()
            .unwrap_or_else(|| panic!("{:x?} has no case", key(error)));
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
            key(error)
        );
        replayed += 1;
    }
    assert!(replayed > 0);
}

#[test]
fn shipped_code_is_covered_and_every_error_is_known() {
    let names = std::fs::read_dir(folder().join("files")).unwrap();
    let mut files: Vec<String> = names
        .map(|entry| entry.unwrap().file_name().into_string().unwrap())
        .filter(|name| LABELLED.iter().any(|start| name.starts_with(start)))
        .map(|name| format!("files/{name}"))
        .collect();
    files.sort();
    let mut arguments = vec!["--report", "report"];
    arguments.extend(files.iter().map(String::as_str));
    let checked = check(&folder(), &arguments);
    assert_eq!(checked.status, 1, "{}", checked.stderr);
    let labels = labels();
    every_error_is_labelled(&checked.report, &labels);
    the_figures_hold(&checked.report, &labels);
    each_saved_case_shows_its_error(&checked.report);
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
