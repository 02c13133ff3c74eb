//! What was checked, and what was not, in numbers.

use std::{collections::BTreeMap, ops::AddAssign};

use serde::{Deserialize, Serialize};
use winunwind_model::{Arch, Region};

use super::is_default;

/// The counts of a run, or of one row of it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Totals {
    /// Functions run.
    pub functions: u64,
    /// Those among them that are right at every instruction, on every path. Only `check` proves.
    pub proved: u64,
    /// Addresses checked, however often each was visited.
    pub boundaries: u64,
    /// Those among them that failed.
    pub wrong: u64,
    /// Instructions that were not judged.
    pub unchecked: u64,
    /// Boundaries that the unwinder under test says it does not support.
    pub unsupported: u64,
}

impl AddAssign for Totals {
    fn add_assign(&mut self, other: Self) {
        self.functions += other.functions;
        self.proved += other.proved;
        self.boundaries += other.boundaries;
        self.wrong += other.wrong;
        self.unchecked += other.unchecked;
        self.unsupported += other.unsupported;
    }
}

/// Counts by name, such as by reason.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Counts(BTreeMap<String, u64>);

impl Counts {
    /// Counts `count` more of `name`. Adding none lists nothing.
    pub fn add(&mut self, name: &str, count: u64) {
        if let Some(sum) = self.0.get_mut(name) {
            *sum += count;
        } else if count > 0 {
            self.0.insert(name.to_owned(), count);
        }
    }

    /// The count of `name`.
    pub fn get(&self, name: &str) -> u64 {
        self.0.get(name).copied().unwrap_or(0)
    }

    /// Each name with its count, in the order of the names.
    pub fn iter(&self) -> impl Iterator<Item = (&str, u64)> {
        self.0.iter().map(|(name, &count)| (name.as_str(), count))
    }

    /// The sum of all counts.
    pub fn total(&self) -> u64 {
        self.0.values().sum()
    }

    /// Whether nothing was counted.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl AddAssign<&Counts> for Counts {
    fn add_assign(&mut self, other: &Counts) {
        other.iter().for_each(|(name, count)| self.add(name, count));
    }
}

/// The counts of one unwinder on one architecture, in one family of a sweep or one file.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Row {
    /// The unwinder under test.
    pub unwinder: String,
    /// The architecture.
    pub arch: Arch,
    /// The family of generated functions, or `corpus`; empty for a file.
    #[serde(default, skip_serializing_if = "is_default")]
    pub family: String,
    /// The file; empty for a family.
    #[serde(default, skip_serializing_if = "is_default")]
    pub file: String,
    /// The counts.
    pub totals: Totals,
    /// What became of a file's bytes.
    #[serde(default, skip_serializing_if = "is_default")]
    pub bytes: Option<Bytes>,
    /// The registers that the unwinder is judged on, as `pc, sp, rbp`; empty for all of them.
    #[serde(default, skip_serializing_if = "is_default")]
    pub registers: Vec<String>,
}

impl Row {
    /// An empty row for a family.
    pub fn for_family(unwinder: impl Into<String>, arch: Arch, family: impl Into<String>) -> Self {
        Self {
            unwinder: unwinder.into(),
            arch,
            family: family.into(),
            file: String::new(),
            totals: Totals::default(),
            bytes: None,
            registers: Vec::new(),
        }
    }

    /// An empty row for a file.
    pub fn for_file(unwinder: impl Into<String>, arch: Arch, file: impl Into<String>) -> Self {
        Self {
            file: file.into(),
            ..Self::for_family(unwinder, arch, "")
        }
    }

    pub(crate) fn include(&mut self, other: &Row) {
        self.totals += other.totals;
        if self.registers.is_empty() {
            self.registers.clone_from(&other.registers);
        }
        if let Some(bytes) = &other.bytes {
            *self.bytes.get_or_insert_default() += bytes;
        }
    }

    /// The family or the file.
    pub(crate) fn name(&self) -> &str {
        if self.family.is_empty() {
            &self.file
        } else {
            &self.family
        }
    }
}

/// What became of a file's executable bytes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Bytes {
    /// In instructions that were judged.
    pub judged: u64,
    /// Proven to be data, by reason.
    pub data: Counts,
    /// Proven to be padding, by reason.
    pub padding: Counts,
    /// The rest, by reason.
    pub not_reached: Counts,
}

impl Bytes {
    /// The share that was judged, of all that is neither data nor padding.
    pub fn percent(&self) -> Option<f64> {
        let code = self.judged + self.not_reached.total();
        (code > 0).then(|| 100.0 * self.judged as f64 / code as f64)
    }
}

impl AddAssign<&Bytes> for Bytes {
    fn add_assign(&mut self, other: &Bytes) {
        self.judged += other.judged;
        self.data += &other.data;
        self.padding += &other.padding;
        self.not_reached += &other.not_reached;
    }
}

/// One space of encodings that was run in full.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Exhaustive {
    /// The architecture.
    pub arch: Arch,
    /// What was enumerated.
    pub name: String,
    /// How many encodings ran.
    pub ran: u64,
    /// How many did not, by reason.
    pub left_out: Counts,
}

impl Exhaustive {
    /// A space of which nothing has run yet.
    pub fn new(arch: Arch, name: impl Into<String>) -> Self {
        Self {
            arch,
            name: name.into(),
            ran: 0,
            left_out: Counts::default(),
        }
    }
}

/// A cell of the coverage matrix. One that is not listed cannot occur.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Cell {
    /// The architecture.
    pub arch: Arch,
    /// The unwind code or layout.
    pub feature: String,
    /// The region.
    pub region: Region,
    /// The boundaries that were checked.
    pub count: u64,
    /// Whether the format lets it occur.
    pub possible: bool,
    /// A command that shows one. Of several, the shortest is kept.
    #[serde(default, skip_serializing_if = "is_default")]
    pub example: String,
}

impl Cell {
    /// A cell that can occur, and has not yet.
    pub fn new(arch: Arch, feature: impl Into<String>, region: Region) -> Self {
        Self {
            arch,
            feature: feature.into(),
            region,
            count: 0,
            possible: true,
            example: String::new(),
        }
    }
}

/// How one unwinder fared at the boundaries that one feature covers.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Score {
    /// The unwinder under test.
    pub unwinder: String,
    /// The architecture.
    pub arch: Arch,
    /// The unwind code or layout.
    pub feature: String,
    /// Boundaries that it got right.
    pub right: u64,
    /// Boundaries that it got wrong.
    pub wrong: u64,
    /// Boundaries that it says it does not support.
    pub unsupported: u64,
}

impl Score {
    /// A score of nothing.
    pub fn new(unwinder: impl Into<String>, arch: Arch, feature: impl Into<String>) -> Self {
        Self {
            unwinder: unwinder.into(),
            arch,
            feature: feature.into(),
            right: 0,
            wrong: 0,
            unsupported: 0,
        }
    }
}
