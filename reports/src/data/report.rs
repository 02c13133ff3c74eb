//! The whole result of one run.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use super::is_default;
use crate::{Caveat, Cell, Counts, Exhaustive, Finding, Row, Score, Totals, UnjudgedRange, Viewer};

/// The version of the JSON form that this release writes, and the newest that it reads.
pub const SCHEMA: u32 = 1;

/// Everything that a run found, and everything that it could not check.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Report {
    /// The version of the JSON form.
    pub schema: u32,
    /// The release of winunwind that wrote it.
    pub version: String,
    /// The command that made it.
    pub command: Command,
    /// The command line that repeats the whole job; a shard adds `--shard` to it.
    pub repeat: String,
    /// The seed of the generators.
    pub seed: Option<u64>,
    /// Equal in all the shards of one job, and in no other job: whatever decides the results.
    pub job: String,
    /// The part of the job that this is.
    pub shard: Option<Shard>,
    /// What a shard leaves for the merge.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub handover: Option<Handover>,
    /// The run was stopped early.
    pub interrupted: bool,
    /// How long it took. Of parts that ran side by side, the longest.
    pub seconds: f64,
    /// The share of each file, in percent, under which the run fails.
    pub min_coverage: Option<f64>,
    /// The settings file that the run used, if it used one.
    #[serde(skip_serializing_if = "is_default")]
    pub settings_file: String,
    /// What the user's flags leave out of the job, a sentence each.
    pub narrowings: Vec<String>,
    /// The sum of the rows, as of the last [`tidy`](Self::tidy).
    pub totals: Totals,
    /// The counts by unwinder, architecture, and family or file.
    pub rows: Vec<Row>,
    /// Instructions that were not judged, by reason.
    pub unchecked: Counts,
    /// Boundaries that an unwinder does not support, by unwinder and reason.
    pub unsupported: Counts,
    /// What the generators left out, by reason.
    pub left_out: Counts,
    /// How often each statement of a contract was relied on.
    pub contracts: Counts,
    /// The spaces that were enumerated.
    pub exhaustive: Vec<Exhaustive>,
    /// The coverage matrix.
    pub coverage: Vec<Cell>,
    /// How each unwinder fared on each feature.
    pub scoreboard: Vec<Score>,
    /// What is wrong.
    pub findings: Vec<Finding>,
    /// Functions that are neither proved nor shown to be wrong, an item for each reason.
    pub not_proved: Vec<Caveat>,
    /// What each function's verdict rests on, besides its code.
    pub assumptions: Vec<Caveat>,
    /// The executable bytes that were not judged, by address.
    pub not_judged: Vec<UnjudgedRange>,
    /// Cases that are shown step by step whatever their verdict.
    pub viewers: Vec<Viewer>,
    /// Parts of the job that could not be done. Any of them makes the exit status 2.
    pub problems: Vec<Note>,
    /// Entries of the baseline that matched no finding.
    pub stale_baseline: Vec<String>,
    /// Files in a folder that are of no kind that can be checked.
    pub skipped: Vec<Note>,
}

impl Default for Report {
    fn default() -> Self {
        Self::new(Command::default())
    }
}

impl Report {
    /// An empty report.
    pub fn new(command: Command) -> Self {
        Self {
            schema: SCHEMA,
            version: env!("CARGO_PKG_VERSION").to_owned(),
            command,
            repeat: String::new(),
            seed: None,
            job: String::new(),
            shard: None,
            handover: None,
            interrupted: false,
            seconds: 0.0,
            min_coverage: None,
            settings_file: String::new(),
            narrowings: Vec::new(),
            totals: Totals::default(),
            rows: Vec::new(),
            unchecked: Counts::default(),
            unsupported: Counts::default(),
            left_out: Counts::default(),
            contracts: Counts::default(),
            exhaustive: Vec::new(),
            coverage: Vec::new(),
            scoreboard: Vec::new(),
            findings: Vec::new(),
            not_proved: Vec::new(),
            assumptions: Vec::new(),
            not_judged: Vec::new(),
            viewers: Vec::new(),
            problems: Vec::new(),
            stale_baseline: Vec::new(),
            skipped: Vec::new(),
        }
    }

    /// 2 if part of the job was not done, 1 for a new error or too little coverage, otherwise 0.
    pub fn exit_status(&self) -> u8 {
        if !self.problems.is_empty() || self.interrupted {
            2
        } else {
            let failed = self.findings.iter().any(Finding::fails);
            u8::from(failed || self.under_coverage().next().is_some())
        }
    }

    /// The rows of the files that are under [`min_coverage`](Self::min_coverage).
    pub(crate) fn under_coverage(&self) -> impl Iterator<Item = &Row> {
        self.rows.iter().filter(|row| self.is_under_coverage(row))
    }

    /// Whether something in the row's file is wrong, or too little of it was judged.
    pub(crate) fn needs_attention(&self, row: &Row) -> bool {
        row.totals.wrong > 0 || self.is_under_coverage(row)
    }

    pub(crate) fn is_under_coverage(&self, row: &Row) -> bool {
        let share = row.bytes.as_ref().and_then(|bytes| bytes.percent());
        matches!((share, self.min_coverage), (Some(share), Some(least)) if share < least)
    }
}

/// What made a report.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Command {
    /// `harness sweep`.
    #[default]
    Sweep,
    /// `harness replay`.
    Replay,
    /// `harness check`.
    Check,
    /// The sweep and the corpus under `cargo test`.
    Test,
    /// `winunwind host`.
    Host,
}

impl fmt::Display for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Command::Sweep => "sweep",
            Command::Replay => "replay",
            Command::Check => "check",
            Command::Test => "test",
            Command::Host => "host",
        })
    }
}

/// One of several disjoint parts of a job. It reads and prints as `K/N`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Shard {
    /// Which part, from 1.
    pub index: u32,
    /// How many parts there are.
    pub count: u32,
}

/// What the shards of a job must agree in besides their command, and what only their sum can settle.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Handover {
    /// A hash of the code that the job checks; empty for a sweep.
    pub inputs: String,
    /// The text of the baseline, if there is one. An entry's count holds for all shards together.
    pub baseline: String,
    /// The job leaves out no function or family, so an entry that matches nothing is stale.
    pub is_whole: bool,
}

/// Text that names no shard.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not a shard; write K/N with K from 1 to N, such as 2/8")]
pub struct ShardError(String);

impl Shard {
    /// Whether the piece of work with this number belongs to this part.
    pub fn holds(self, number: u64) -> bool {
        number % u64::from(self.count.max(1)) + 1 == u64::from(self.index)
    }
}

impl FromStr for Shard {
    type Err = ShardError;

    fn from_str(text: &str) -> Result<Self, ShardError> {
        let parts = text.split_once('/');
        match parts.map(|(index, count)| (index.trim().parse(), count.trim().parse())) {
            Some((Ok(index), Ok(count))) if (1..=count).contains(&index) => {
                Ok(Self { index, count })
            }
            _ => Err(ShardError(text.to_owned())),
        }
    }
}

impl fmt::Display for Shard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.index, self.count)
    }
}

/// Something said about a file.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Note {
    /// The file; empty if it is about the run as a whole.
    pub file: String,
    /// What there is to say.
    pub message: String,
}

impl Note {
    /// A note about `file`.
    pub fn new(file: impl fmt::Display, message: impl fmt::Display) -> Self {
        Self {
            file: file.to_string(),
            message: message.to_string(),
        }
    }
}

impl fmt::Display for Note {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.file.is_empty() {
            write!(f, "{}: ", self.file)?;
        }
        f.write_str(&self.message)
    }
}
