//! Baselines: the findings that a project knows of, so that only new ones fail.
//!
//! An entry holds nothing that a rebuild moves: no address, no offset and no folder.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt, fs,
    path::Path,
    sync::OnceLock,
};

use serde::{Deserialize, Serialize};
use winunwind_model::{Arch, Kind, text};
use winunwind_reports::{Command, Finding, Note, Report, Status};

use crate::{
    Candidate,
    cause::Cause,
    files::{read_text, write_atomically},
};

const FORMAT: u32 = 1;
const HEADING: &str =
    "# Known findings, for `harness --baseline`. An entry may be given a `reason`.\n";

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Baseline {
    format: u32,
    #[serde(default, rename = "finding", skip_serializing_if = "Vec::is_empty")]
    entries: Vec<Entry>,
    #[serde(skip)]
    keys: OnceLock<BTreeSet<Key>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Entry {
    /// The file's name, without its folder. A sweep's entries have none.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    file: String,
    arch: Arch,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    function: String,
    /// Stands in for the name of a function that has none.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    fingerprint: String,
    kind: Kind,
    cause: String,
    /// Left out for this project's own.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    unwinder: String,
    /// How many findings it stands for, if more than one. A sweep's stands for any number.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    count: Option<u32>,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    reason: String,
}

/// What an entry and a finding must agree in, besides the file.
type Key = (String, Arch, String, String, Kind, String);

impl Entry {
    fn of(finding: &Finding, command: Command) -> Self {
        let real = |text: &str| match command {
            Command::Check => text.to_owned(),
            _ => String::new(),
        };
        let is_named = finding.fingerprint.is_empty();
        Self {
            file: real(file_name(&finding.file)),
            arch: finding.arch,
            function: real(if is_named { &finding.function } else { "" }),
            fingerprint: finding.fingerprint.clone(),
            kind: finding.kind,
            cause: finding.cause.clone(),
            unwinder: named_unwinder(&finding.unwinder).to_owned(),
            count: None,
            reason: String::new(),
        }
    }

    fn key(&self) -> Key {
        (
            named_unwinder(self.unwinder.trim()).to_owned(),
            self.arch,
            self.function.trim().to_owned(),
            self.fingerprint.trim().to_lowercase(),
            self.kind,
            self.cause.trim().to_lowercase(),
        )
    }

    /// Windows takes no notice of the case of a file's name.
    fn file_key(&self) -> String {
        file_name(self.file.trim()).to_lowercase()
    }

    fn is_of_sweep(&self) -> bool {
        self.function.is_empty() && self.fingerprint.is_empty()
    }

    /// Whether both are a sweep's, and this one's cause is enough to explain the other.
    fn covers(&self, other: &Self) -> bool {
        let cause = |entry: &Self| Cause {
            kind: entry.kind,
            name: entry.cause.clone(),
        };
        (self.is_of_sweep() && other.is_of_sweep())
            && (named_unwinder(self.unwinder.trim()), self.arch) == (&other.unwinder, other.arch)
            && cause(self).covers(&cause(other))
    }

    fn count(&self) -> u32 {
        self.count.unwrap_or(1)
    }
}

impl fmt::Display for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let fingerprint = match self.fingerprint.as_str() {
            "" => String::new(),
            hash => format!("fingerprint {hash}"),
        };
        let arch = self.arch.to_string();
        let place = [
            &self.unwinder,
            &self.file,
            &arch,
            &self.function,
            &fingerprint,
        ];
        for part in place.into_iter().filter(|part| !part.is_empty()) {
            write!(f, "{part}: ")?;
        }
        write!(f, "{} ({})", self.kind, self.cause)
    }
}

fn named_unwinder(name: &str) -> &str {
    if name == Candidate::OWN_NAME {
        ""
    } else {
        name
    }
}

/// `path` without its folders. The name of a member, as in `a.lib(x/b.obj)`, stays whole.
fn file_name(path: &str) -> &str {
    let library = path.strip_suffix(')').and_then(|path| path.rfind('('));
    let folders = path[..library.unwrap_or(path.len())].rfind(['/', '\\']);
    &path[folders.map_or(0, |end| end + 1)..]
}

fn counts(finding: &Finding) -> bool {
    matches!(finding.status, Status::New | Status::Baselined)
}

impl Baseline {
    pub fn read(path: &Path) -> Result<Self, Note> {
        let baseline = read_text(path).and_then(|text| Self::parse(&text));
        baseline.map_err(|why| Note::new(path.display(), format!("the baseline: {why}")))
    }

    pub fn parse(text: &str) -> Result<Self, String> {
        text::from_toml(text, FORMAT, "baseline").map_err(|error| error.to_string())
    }

    fn to_toml(&self) -> String {
        toml::to_string(self).expect("a baseline holds only text and small numbers")
    }

    /// The causes that it excuses in a sweep of `unwinder` on `arch`.
    pub fn sweep_causes(&self, unwinder: &str, arch: Arch) -> Vec<Cause> {
        let entries = self.entries.iter().filter(|entry| {
            let is_same = named_unwinder(entry.unwinder.trim()) == named_unwinder(unwinder);
            entry.is_of_sweep() && entry.arch == arch && is_same
        });
        let cause = |entry: &Entry| Cause {
            kind: entry.kind,
            name: entry.cause.trim().to_owned(),
        };
        entries.map(cause).collect()
    }

    /// Whether an entry is about such a finding, in whichever file and however many times.
    pub fn mentions(&self, finding: &Finding) -> bool {
        let keys = self
            .keys
            .get_or_init(|| self.entries.iter().map(Entry::key).collect());
        keys.contains(&Entry::of(finding, Command::Check).key())
    }

    /// Marks the findings that it holds, and no others. If the job is `whole`, so that a finding's
    /// absence means something, also lists the entries that matched none.
    ///
    /// A shard sees only some of an entry's findings, so it hands the baseline on to the merge.
    pub fn apply(&self, report: &mut Report, whole: bool) {
        if report.shard.is_some() {
            report.handover.get_or_insert_default().baseline = self.to_toml();
        }
        let whole = whole && is_complete(report);
        let reasons: BTreeSet<&String> = self.entries.iter().map(|it| &it.reason).collect();
        let matched = self.match_findings(report);
        let mut used = vec![0; self.entries.len()];
        for (finding, index) in report.findings.iter_mut().zip(matched) {
            if finding.status == Status::Baselined {
                finding.status = Status::New;
                finding.notes.retain(|note| !reasons.contains(note));
            }
            let Some(index) = index else { continue };
            used[index] += 1;
            finding.status = Status::Baselined;
            let reason = &self.entries[index].reason;
            finding
                .notes
                .extend((!reason.is_empty()).then(|| reason.clone()));
        }
        for (entry, used) in self.entries.iter().zip(used) {
            if whole && is_in_scope(entry, report) && used < entry.count() {
                report.stale_baseline.push(match used {
                    0 => entry.to_string(),
                    _ => format!("{entry}: only {used} of {}", entry.count()),
                });
            }
        }
    }

    /// For each finding, the index of its entry.
    fn match_findings(&self, report: &Report) -> Vec<Option<usize>> {
        let mut by_key = BTreeMap::<Key, Vec<(usize, String, u32)>>::new();
        for (index, entry) in self.entries.iter().enumerate() {
            let room = if entry.is_of_sweep() {
                u32::MAX
            } else {
                entry.count()
            };
            by_key
                .entry(entry.key())
                .or_default()
                .push((index, entry.file_key(), room));
        }
        let rows = report.rows.iter().filter(|row| !row.file.is_empty());
        let checked: BTreeSet<_> = rows
            .map(|row| file_name(&row.file).to_lowercase())
            .collect();
        let take = |finding: &Finding| {
            let own = Entry::of(finding, report.command);
            let own_file = own.file_key();
            // A file that is gone may have been renamed, or linked into this one.
            let (index, _, room) = (by_key.get_mut(&own.key()).filter(|_| counts(finding))?)
                .iter_mut()
                .filter(|(_, file, room)| {
                    *room > 0 && (*file == own_file || !checked.contains(file))
                })
                .min_by_key(|(_, file, _)| *file != own_file)?;
            *room -= 1;
            Some(*index)
        };
        let exact: Vec<Option<usize>> = report.findings.iter().map(take).collect();
        let covering = |finding: &Finding| {
            let own = Entry::of(finding, report.command);
            let index = self.entries.iter().position(|entry| entry.covers(&own));
            index.filter(|_| counts(finding))
        };
        let findings = report.findings.iter().zip(exact);
        let matched = findings.map(|(finding, exact)| exact.or_else(|| covering(finding)));
        matched.collect()
    }

    /// Records the report's findings at `path`, and marks them as known. The file keeps its reasons,
    /// and every entry that this run could not have found.
    pub fn write(path: &Path, report: &mut Report, whole: bool) -> Result<(), Note> {
        let old = match fs::metadata(path) {
            Ok(file) if file.len() > 0 => Self::read(path).map_err(|note| {
                Note::new(note.file, format!("{}; it was left as it is", note.message))
            })?,
            _ => Self::default(),
        };
        let new = old.updated(report, whole && is_complete(report));
        let text = HEADING.to_owned() + &new.to_toml();
        write_atomically(path, text.as_bytes()).map_err(|error| {
            let message = format!("cannot write the baseline: {error}");
            Note::new(path.display(), message)
        })?;
        for finding in report.findings.iter_mut().filter(|finding| counts(finding)) {
            finding.status = Status::Baselined;
        }
        Ok(())
    }

    fn updated(&self, report: &Report, whole: bool) -> Self {
        let mut entries = BTreeMap::<(String, Key), Entry>::new();
        let matched = self.match_findings(report);
        for (finding, old) in report
            .findings
            .iter()
            .zip(matched)
            .filter(|(f, _)| counts(f))
        {
            let mut new = Entry::of(finding, report.command);
            new.reason = old.map_or_else(String::new, |old| self.entries[old].reason.clone());
            let several = |entry: &mut Entry| {
                entry.count = (!entry.is_of_sweep()).then(|| entry.count() + 1);
            };
            entries
                .entry((new.file_key(), new.key()))
                .and_modify(several)
                .or_insert(new);
        }
        for old in self
            .entries
            .iter()
            .filter(|old| !whole || !is_in_scope(old, report))
        {
            let kept = entries
                .entry((old.file_key(), old.key()))
                .or_insert(old.clone());
            kept.count = kept.count.max(old.count);
        }
        Self {
            format: FORMAT,
            entries: entries.into_values().collect(),
            keys: OnceLock::new(),
        }
    }
}

/// Whether the run had the command, the unwinder and the architecture that `entry` is about.
fn is_in_scope(entry: &Entry, report: &Report) -> bool {
    let (unwinder, arch, ..) = entry.key();
    let mut rows = report.rows.iter();
    entry.is_of_sweep() == (report.command != Command::Check)
        && rows.any(|row| row.arch == arch && named_unwinder(&row.unwinder) == unwinder)
}

/// Whether `report` holds all of its job.
fn is_complete(report: &Report) -> bool {
    report.shard.is_none() && report.exit_status() != 2
}
