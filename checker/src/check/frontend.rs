//! The program that offers `check`, and what it adds. `harness` has an emulator, an assembler and
//! other unwinders, which this crate may not link; `winunwind` says where those are to be had.

use std::{
    fs::File,
    path::{Path, PathBuf},
};

use winunwind_judge::{Candidate, focus::Focus, unwinders::Walker};
use winunwind_model::{
    Subject,
    case::{self, Assemble, Assembled, Source},
    text::TextError,
};
use winunwind_reports::{Report, shell_quote};

use crate::{binary::Module, proof::ProofFinding};

/// What differs between the programs that offer `check`.
#[derive(Clone, Copy)]
pub struct Frontend {
    /// The program's name, in the commands that reports print.
    pub name: &'static str,
    /// Reads the text of a case.
    pub parse_case: fn(&str) -> Result<Subject, String>,
    /// Judges a case that gives its paths, under the name of its file.
    pub follow_paths: fn(&Subject, &str, &Candidate, &Focus) -> Result<Report, String>,
    /// The unwinder that `--unwinder` names, given the file of `--exec-log`.
    pub unwinder: fn(&str, Option<&File>) -> Result<Candidate, String>,
    /// Follows each finding's path in an emulator.
    pub confirm: Option<Confirm>,
}

/// Says whether execution confirms that the unwinder goes wrong as was found, if it can tell.
pub type Confirm = fn(&Module, &ProofFinding, &mut dyn Walker) -> Option<String>;

impl Frontend {
    /// With no emulator and no assembler.
    pub const fn standalone() -> Self {
        Self {
            name: "winunwind",
            parse_case: |text| case::parse(text, &mut NoAssembler).map_err(|it| it.to_string()),
            follow_paths: |_, _, _, _| {
                Err("the case gives paths, which need the emulator of `harness check`".to_owned())
            },
            unwinder: |name, _| match name {
                Candidate::OWN_NAME => Ok(Candidate::winunwind()),
                _ => Err(format!(
                    "--unwinder {name}: only winunwind is built in; `harness check` has the others"
                )),
            },
            confirm: None,
        }
    }

    /// One of the program's commands, as this host's shell would take it.
    pub fn command_line(&self, command: &str, paths: &[PathBuf], flags: &[String]) -> String {
        let flags = flags.iter().map(|word| shell_quote(word).into_owned());
        let words = paths.iter().map(|path| quoted_path(path)).chain(flags);
        words.fold(format!("{} {command}", self.name), |line, word| {
            line + " " + &word
        })
    }
}

fn quoted_path(path: &Path) -> String {
    let bytes = path.as_os_str().as_encoded_bytes();
    if bytes.starts_with(b"-") {
        return quoted_path(&Path::new(".").join(path));
    }
    if cfg!(windows) || path.to_str().is_some() {
        return shell_quote(&path.to_string_lossy()).into_owned();
    }
    let spelt = bytes.iter().map(|&byte| match byte {
        b'.' | b'/' | b'0'..=b'9' | b'A'..=b'Z' | b'a'..=b'z' => char::from(byte).to_string(),
        _ => format!("\\{byte:03o}"),
    });
    format!("$'{}'", String::from_iter(spelt))
}

struct NoAssembler;

impl Assemble for NoAssembler {
    fn assemble(&mut self, source: &Source<'_>) -> Result<Assembled, TextError> {
        let message =
            "assembly text needs the assembler of `harness check`; or give the code as hex";
        Err(TextError::at(
            source.lines.first().map_or(1, |line| line.number),
            message,
        ))
    }
}
