//! Small inputs with known verdicts, many of which model faults that shipped in real compilers and
//! libraries. `verdicts/index.tsv` lists them. The verdicts are model-labelled, from the format and
//! the code, and none was confirmed on Windows.
//!
//! A file's name starts with its architecture, and a C or C++ file names its compiler flags. Where
//! a row gives exports, the stripped DLL is checked in place of the object.
//!
//! `VERDICTS=reach,x64-mxcsr` selects rows by their topic, or by a part of their file's name.

use std::{env, fs, str::FromStr};

use winunwind_model::Kind;
use winunwind_reports::Finding;

use super::workshop::{HERE, Workshop};
use crate::support_check::Checked;

#[derive(Clone, Copy, Debug)]
enum Expected {
    /// Exit 1, with an error at the row's offset from `subject`, if it gives one.
    Error,
    /// An error or a warning, other than `stack-switch`.
    Finding,
    /// An error, or instructions counted as unchecked.
    Unproved,
    /// Exit 0.
    NoError,
    /// Exit 0, nothing unchecked, and no finding but `stack-switch`.
    Clean,
    /// Exit 0, nothing unchecked, and no finding at all.
    Quiet,
}

impl FromStr for Expected {
    type Err = String;

    fn from_str(word: &str) -> Result<Self, String> {
        Ok(match word {
            "error" => Self::Error,
            "finding" => Self::Finding,
            "unproved" => Self::Unproved,
            "no-error" => Self::NoError,
            "clean" => Self::Clean,
            "quiet" => Self::Quiet,
            _ => return Err(format!("{word:?} is no verdict")),
        })
    }
}

struct Row {
    file: &'static str,
    topic: &'static str,
    exports: Option<&'static str>,
    expected: Expected,
    offset: Option<u32>,
    what: &'static str,
}

fn rows() -> Vec<Row> {
    let row = |line: &'static str| {
        let [file, topic, exports, expected, offset, what] =
            line.split('\t').collect::<Vec<_>>()[..]
        else {
            panic!("index.tsv: {line:?} has not six fields");
        };
        let given = |field: &'static str| (field != "-").then_some(field);
        Row {
            file,
            topic,
            exports: given(exports),
            expected: expected.parse().unwrap(),
            offset: given(offset).map(|hex| u32::from_str_radix(&hex[2..], 16).unwrap()),
            what,
        }
    };
    let index = include_str!("verdicts/index.tsv");
    index.lines().skip(1).map(row).collect()
}

impl Row {
    /// Builds the file to check, and gives its name.
    fn build(&self, shop: &Workshop) -> &'static str {
        let source = format!("{HERE}/verdicts/{}", self.file);
        let triple = match self.file.split('-').next().unwrap() {
            "x64" => "x86_64-pc-windows-msvc",
            "arm64" => "aarch64-pc-windows-msvc",
            "arm64ec" => "arm64ec-pc-windows-msvc",
            "arm" => "thumbv7-pc-windows-msvc",
            other => panic!("{other} is no architecture"),
        };
        if self.file.ends_with(".s") {
            shop.assemble(triple, &source, "case.obj");
        } else {
            let text = fs::read_to_string(&source).unwrap();
            let flags = text.lines().find_map(|line| line.strip_prefix("// Flags:"));
            let flags = format!("-c --target={triple} {} -o case.obj", flags.unwrap());
            shop.run("clang-22", &flags, &[&source]);
        }
        let Some(exports) = self.exports else {
            return "case.obj";
        };
        let exports = exports.replace(',', " /export:");
        let flags = format!("/dll /noentry /nodefaultlib /out:case.dll /export:{exports}");
        shop.run("lld-link-22", &flags, &["case.obj"]);
        "case.dll"
    }

    fn holds(&self, checked: &Checked) -> bool {
        let findings = &checked.report.findings;
        let has_fault = findings.iter().any(|f| f.kind != Kind::StackSwitch);
        let all_checked = checked.report.totals.unchecked == 0;
        let is_at = |finding: &Finding, offset| {
            finding.fails() && finding.function == "subject" && finding.offset == offset
        };
        match self.expected {
            Expected::Error => {
                checked.status == 1
                    && (self.offset).is_none_or(|offset| findings.iter().any(|f| is_at(f, offset)))
            }
            Expected::Finding => has_fault,
            Expected::Unproved => findings.iter().any(Finding::fails) || !all_checked,
            Expected::NoError => checked.status == 0,
            Expected::Clean => checked.status == 0 && all_checked && !has_fault,
            Expected::Quiet => checked.status == 0 && all_checked && findings.is_empty(),
        }
    }

    fn failure(&self, checked: &Checked) -> String {
        let place = self.offset.map(|offset| format!(" at subject+{offset:#x}"));
        let mut text = format!(
            "{} ({}): expected {:?}{}, but got exit {} and {} unchecked\n    {}\n",
            self.file,
            self.topic,
            self.expected,
            place.unwrap_or_default(),
            checked.status,
            checked.report.totals.unchecked,
            self.what
        );
        for (place, finding) in checked.findings().iter().zip(&checked.report.findings) {
            text += &format!("    {place}: {}\n", finding.message);
        }
        if checked.status == 2 {
            text += &format!("    {}\n", checked.stderr.trim_end());
        }
        text
    }
}

#[test]
fn each_row_holds() {
    let mut rows = rows();
    if let Ok(words) = env::var("VERDICTS") {
        let selects = |row: &Row, word: &str| row.topic == word || row.file.contains(word);
        rows.retain(|row| words.split(',').any(|word| selects(row, word)));
        assert!(!rows.is_empty(), "VERDICTS={words} selects no row");
    }
    let shop = Workshop::new();
    let failure = |row: &Row| {
        let checked = shop.check(&[row.build(&shop)]);
        (!row.holds(&checked)).then(|| row.failure(&checked))
    };
    let failures: Vec<String> = rows.iter().filter_map(failure).collect();
    assert!(
        failures.is_empty(),
        "{}{} of {} rows fail",
        failures.concat(),
        failures.len(),
        rows.len()
    );
}

#[test]
fn each_input_has_a_row() {
    let inputs = fs::read_dir(format!("{HERE}/verdicts")).unwrap();
    let mut inputs: Vec<String> = inputs
        .map(|entry| entry.unwrap().file_name().into_string().unwrap())
        .filter(|name| name != "index.tsv")
        .collect();
    let mut listed: Vec<&str> = rows().iter().map(|row| row.file).collect();
    inputs.sort();
    listed.sort();
    assert_eq!(inputs, listed);
}
