//! Baselines: the findings that a project knows of, so that only new ones fail.
//!
//! An entry holds nothing that a rebuild moves: no address, no offset and no folder.

mod renew;

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
    path::Path,
    sync::OnceLock,
};

use serde::{Deserialize, Serialize};
use winunwind_model::{Arch, Kind, text};
use winunwind_reports::{Command, Finding, Note, Report, Status};

pub use self::renew::Renewal;
use crate::{Candidate, cause::Cause, files::read_text};

const FORMAT: u32 = 1;

/// The cause of a wrong walk from a helper that moves SP. Which registers that spoils depends on
/// the caller that it is judged through, so an entry that names any stands for it too.
pub const CALLERS_FRAME: &str = "caller's frame";

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Baseline {
    format: u32,
    #[serde(default, rename = "finding", skip_serializing_if = "Vec::is_empty")]
    entries: Vec<Entry>,
    /// As it was read, with its comments.
    #[serde(skip)]
    text: String,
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

    /// The keys of the entries that can stand for `finding`, the best first. A baseline may have
    /// been written when the function's name was not known.
    fn keys_for(finding: &Finding, command: Command) -> impl Iterator<Item = Key> {
        let own = Self::of(finding, command);
        let nameless = (!finding.fingerprint_if_nameless.is_empty()).then(|| Self {
            function: String::new(),
            fingerprint: finding.fingerprint_if_nameless.clone(),
            ..own.clone()
        });
        [own].into_iter().chain(nameless).map(|entry| entry.key())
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

    /// Whether this names the registers of a fault that `other` calls [`CALLERS_FRAME`].
    fn names_registers_of(&self, other: &Self) -> bool {
        let renamed = || Self {
            cause: CALLERS_FRAME.to_owned(),
            ..self.clone()
        };
        other.cause == CALLERS_FRAME
            && self.file_key() == other.file_key()
            && renamed().key() == other.key()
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

/// An allowed finding counts too, so that `--allow` does not make its entry look mended.
fn counts(finding: &Finding) -> bool {
    finding.status != Status::Expected
}

impl Baseline {
    pub fn read(path: &Path) -> Result<Self, Note> {
        let baseline = read_text(path).and_then(|text| Self::parse(&text));
        baseline.map_err(|why| Note::new(path.display(), format!("the baseline: {why}")))
    }

    pub fn parse(text: &str) -> Result<Self, String> {
        let baseline = text::from_toml(text, FORMAT, "baseline");
        let baseline: Self = baseline.map_err(|error| error.to_string())?;
        let text = text.to_owned();
        Ok(Self { text, ..baseline })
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
        Entry::keys_for(finding, Command::Check).any(|key| keys.contains(&key))
    }

    /// Marks the findings that it holds, and no others. If the job is `whole`, so that a finding's
    /// absence means something, also lists the entries that matched none.
    ///
    /// A shard sees only some of an entry's findings, so it hands the baseline on to the merge.
    pub fn apply(&self, report: &mut Report, whole: bool) {
        if report.shard.is_some() {
            report.handover.get_or_insert_default().baseline = self.to_toml();
        }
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
            if finding.status == Status::Allowed {
                continue;
            }
            finding.status = Status::Baselined;
            let reason = &self.entries[index].reason;
            finding
                .notes
                .extend((!reason.is_empty()).then(|| reason.clone()));
        }
        let scope = Scope::of(report);
        let mut stale = Vec::new();
        for (entry, used) in self.entries.iter().zip(used) {
            if whole && used < entry.count() && scope.would_find(entry) {
                stale.push(match used {
                    0 if !scope.has_file_of(entry) => format!("{entry}: this run has no such file"),
                    0 => entry.to_string(),
                    _ => format!("{entry}: only {used} of {}", entry.count()),
                });
            }
        }
        report.stale_baseline.extend(stale);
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
        let checked = Scope::of(report).files;
        let take = |finding: &Finding| {
            let own_file = Entry::of(finding, report.command).file_key();
            let mut keys = Entry::keys_for(finding, report.command).filter(|_| counts(finding));
            keys.find_map(|key| {
                // A file that is gone may have been renamed, or linked into this one.
                let (index, _, room) = (by_key.get_mut(&key)?.iter_mut())
                    .filter(|(_, file, room)| {
                        *room > 0 && (*file == own_file || !checked.contains(file))
                    })
                    .min_by_key(|(_, file, _)| *file != own_file)?;
                *room -= 1;
                Some(*index)
            })
        };
        let exact: Vec<Option<usize>> = report.findings.iter().map(take).collect();
        let covering = |finding: &Finding| {
            let own = Entry::of(finding, report.command);
            let mut entries = self.entries.iter();
            let index = entries.position(|it| it.covers(&own) || it.names_registers_of(&own));
            index.filter(|_| counts(finding))
        };
        let findings = report.findings.iter().zip(exact);
        let matched = findings.map(|(finding, exact)| exact.or_else(|| covering(finding)));
        matched.collect()
    }
}

/// What a run has looked at, and so which entries it can tell to be mended.
struct Scope<'a> {
    report: &'a Report,
    /// By [`Entry::file_key`].
    files: BTreeSet<String>,
    /// The file of each function that has no verdict, with its name and with its fingerprint.
    not_proved: BTreeSet<(String, &'a str)>,
}

impl<'a> Scope<'a> {
    fn of(report: &'a Report) -> Self {
        let key = |file: &str| file_name(file).to_lowercase();
        let rows = report.rows.iter().filter(|row| !row.file.is_empty());
        let not_proved = report.not_proved.iter();
        Self {
            report,
            files: rows.map(|row| key(&row.file)).collect(),
            not_proved: not_proved
                .flat_map(|it| [&it.function, &it.fingerprint].map(|name| (key(&it.file), &**name)))
                .filter(|(_, name)| !name.is_empty())
                .collect(),
        }
    }

    /// Whether the run did all of its job, with the command, the unwinder and the architecture
    /// that `entry` is about, and did not give up on its function.
    fn would_find(&self, entry: &Entry) -> bool {
        let ((unwinder, arch, function, fingerprint, ..), report) = (entry.key(), self.report);
        let mut rows = report.rows.iter();
        report.shard.is_none()
            && report.problems.is_empty()
            && !report.interrupted
            && entry.is_of_sweep() == (report.command != Command::Check)
            && rows.any(|row| row.arch == arch && named_unwinder(&row.unwinder) == unwinder)
            && ![function, fingerprint]
                .iter()
                .any(|name| self.not_proved.contains(&(entry.file_key(), name.as_str())))
    }

    fn has_file_of(&self, entry: &Entry) -> bool {
        entry.file.is_empty() || self.files.contains(&entry.file_key())
    }
}
