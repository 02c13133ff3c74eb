//! One cause of wrong boundaries, and how to see it again.

use std::fmt;

use serde::{Deserialize, Serialize};
use winunwind_model::{Arch, Kind, Severity};

use super::is_default;
use crate::{Culprit, Line, Listing, Source, Verdict, Viewer, shell_quote};

/// One cause, however many boundaries it spoils.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Finding {
    /// The binary or case that it is in; empty for a generated case that was not saved.
    pub file: String,
    /// The architecture.
    pub arch: Arch,
    /// The function that it is in.
    pub function: String,
    /// The lowest boundary that it spoils, in bytes from the start of the function.
    pub offset: u32,
    /// What is wrong.
    pub kind: Kind,
    /// Whether that fails the run.
    pub severity: Severity,
    /// The registers that come out wrong. The return address is `pc`, the stack pointer `sp`.
    pub registers: Vec<String>,
    /// Whether it was known.
    pub status: Status,
    /// The unwinder under test.
    pub unwinder: String,
    /// A short, readable key that stays the same from run to run. Reports group by it where there
    /// is no `group`.
    pub cause: String,
    /// The truth beside the claim, in one line.
    pub message: String,
    /// How many boundaries it spoils.
    pub boundaries: u64,
    /// How many functions it spoils.
    pub functions: u64,
    /// Whether it shows at a call, where an exception meets it. If not, only a profiler or a
    /// hardware fault does. `None` where that is not known.
    #[serde(default, skip_serializing_if = "is_default")]
    pub at_call: Option<bool>,
    /// Equal for findings with one root cause: a short phrase that serves as their heading.
    #[serde(default, skip_serializing_if = "is_default")]
    pub group: String,
    /// What to change.
    #[serde(default, skip_serializing_if = "is_default")]
    pub help: String,
    /// The instruction at fault, where that is known.
    #[serde(default, skip_serializing_if = "is_default")]
    pub culprit: Option<Culprit>,
    /// The line of the culprit, or else of the boundary, where debug information has it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub source: Option<Source>,
    /// The unwind codes and layouts that cover its boundary, as the scoreboard names them.
    #[serde(default, skip_serializing_if = "is_default")]
    pub features: Vec<String>,
    /// Where the function starts in its image.
    #[serde(default, skip_serializing_if = "is_default")]
    pub rva: Option<u32>,
    /// For a function with no name, a hash of its code that a rebuild leaves as it is.
    #[serde(default, skip_serializing_if = "is_default")]
    pub fingerprint: String,
    /// For a named function of an image, the fingerprint that it has when its name is not known.
    #[serde(default, skip_serializing_if = "is_default")]
    pub fingerprint_if_nameless: String,
    /// The family that generated it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub family: String,
    /// The number of the generated case. Findings that have one, and agree in unwinder,
    /// architecture, kind and cause, fold into the one with the least `case_size`, and then the lowest
    /// index.
    #[serde(default, skip_serializing_if = "is_default")]
    pub case_index: Option<u64>,
    /// How many instructions that case had before it was shrunk.
    #[serde(default, skip_serializing_if = "is_default")]
    pub case_size: u64,
    /// The way from the entry to it, a branch an item.
    #[serde(default, skip_serializing_if = "is_default")]
    pub path: Vec<String>,
    /// More that the reader should know, such as why it is in the baseline.
    #[serde(default, skip_serializing_if = "is_default")]
    pub notes: Vec<String>,
    /// A case that shows it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub case: Option<CaseFile>,
    /// The command that shows it again.
    #[serde(default, skip_serializing_if = "is_default")]
    pub replay: String,
    /// Its code, step by step.
    #[serde(default, skip_serializing_if = "is_default")]
    pub viewer: Option<Box<Viewer>>,
}

impl Finding {
    /// A new finding that spoils one boundary of one function, with its kind for a cause.
    pub fn new(arch: Arch, kind: Kind, function: impl Into<String>, offset: u32) -> Self {
        Self {
            file: String::new(),
            arch,
            function: function.into(),
            offset,
            kind,
            severity: kind.severity(),
            registers: Vec::new(),
            status: Status::New,
            unwinder: "winunwind".to_owned(),
            cause: kind.name().to_owned(),
            message: kind.meaning().to_owned(),
            boundaries: 1,
            functions: 1,
            at_call: None,
            group: String::new(),
            help: String::new(),
            culprit: None,
            source: None,
            features: Vec::new(),
            rva: None,
            fingerprint: String::new(),
            fingerprint_if_nameless: String::new(),
            family: String::new(),
            case_index: None,
            case_size: 0,
            path: Vec::new(),
            notes: Vec::new(),
            case: None,
            replay: String::new(),
            viewer: None,
        }
    }

    /// Whether it fails the run.
    pub fn fails(&self) -> bool {
        self.severity == Severity::Error && self.status == Status::New
    }

    /// `function+0x1c`.
    pub(crate) fn place(&self) -> String {
        format!("{}+{:#x}", self.function, self.offset)
    }

    /// Its cause, after its kind unless the cause says that already.
    pub(crate) fn kind_and_cause(&self) -> String {
        let cause = self.cause.replace(", ", ",").replace(',', ", ");
        match cause.contains(self.kind.name()) {
            true => cause,
            false => format!("{}: {cause}", self.kind),
        }
    }

    /// The title of a case that is saved to show it. A replay of that case leads with it.
    pub fn case_title(&self) -> String {
        format!("{} in {}", self.kind, self.function)
    }

    /// Which line of which listing of its viewer its culprit is.
    pub(crate) fn culprit_line(&self) -> Option<(usize, usize)> {
        let rva = self.culprit.as_ref()?.rva;
        self.find_line(|listing, line| listing.rva.wrapping_add(line.offset) == rva)
    }

    fn find_line(&self, test: impl Fn(&Listing, &Line) -> bool) -> Option<(usize, usize)> {
        let mut listings = self.viewer.as_ref()?.listings.iter().enumerate();
        listings.find_map(|(index, listing)| {
            let mut lines = listing.lines.iter();
            Some((index, lines.position(|line| test(listing, line))?))
        })
    }

    /// Which line of which listing of its viewer it is at.
    pub(crate) fn focus(&self) -> Option<(usize, usize)> {
        let is_at_place = |listing: &Listing, line: &Line| {
            listing.function == self.function && line.offset == self.offset
        };
        self.find_line(|_, line| line.focus)
            .or_else(|| self.find_line(is_at_place))
            .or_else(|| self.find_line(|_, line| line.verdict == Verdict::Wrong))
    }

    /// Attaches `case`, and if that is saved, makes it the one to replay.
    pub fn set_case(&mut self, case: CaseFile) {
        if let Some(command) = case.replay_command() {
            self.replay = command;
        }
        self.case = Some(case);
    }
}

/// Whether a finding was known.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Status {
    /// It was not.
    #[default]
    New,
    /// `--allow` names its kind.
    Allowed,
    /// The baseline holds it.
    Baselined,
    /// Its case records it.
    Expected,
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Status::New => "new",
            Status::Allowed => "allowed",
            Status::Baselined => "baselined",
            Status::Expected => "expected",
        })
    }
}

/// A case file, and what it takes to replay it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct CaseFile {
    /// Where it is saved; empty if it is not.
    pub path: String,
    /// Its whole text.
    pub text: String,
    /// The arguments that `harness replay` needs after the path, such as `--unwinder` and a name.
    #[serde(skip_serializing_if = "is_default")]
    pub arguments: Vec<String>,
}

impl CaseFile {
    /// A case with this text, saved at `path` unless that is empty.
    pub fn new(path: impl fmt::Display, text: impl Into<String>) -> Self {
        Self {
            path: path.to_string(),
            text: text.into(),
            arguments: Vec::new(),
        }
    }

    /// The command that replays it, if it is saved.
    pub fn replay_command(&self) -> Option<String> {
        (!self.path.is_empty()).then(|| self.replay_command_at(&self.path))
    }

    pub(crate) fn replay_command_at(&self, path: &str) -> String {
        let folder = if path.starts_with('-') { "./" } else { "" };
        let start = format!("harness replay {folder}{}", shell_quote(path));
        let arguments = self.arguments.iter();
        arguments.fold(start, |line, word| line + " " + &shell_quote(word))
    }

    /// A file name that only this text has.
    pub fn content_name(&self) -> String {
        format!("case-{:016x}.toml", stable_hash(&self.text))
    }
}

/// FNV-1a. Names and links are made from it, so it must not change as std's hasher may.
pub(crate) fn stable_hash(text: &str) -> u64 {
    text.bytes().fold(0xCBF2_9CE4_8422_2325, |hash, byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x0100_0000_01B3)
    })
}
