//! Brings a baseline's file up to date. People keep reasons and comments in it, so it is edited
//! and not written anew, and an entry goes only when a run has shown that its finding is gone.

use std::{collections::BTreeMap, fs, mem, path::Path};

use toml_edit::{ArrayOfTables, DocumentMut, Item, RawString, Table, Value};
use winunwind_model::text;
use winunwind_reports::{Report, Status};

use super::{Baseline, Entry, FORMAT, Key, Scope};
use crate::files;

const HEADING: &str = "# Known findings, for `--baseline`. An entry may be given a `reason`.";

/// What two entries of one file must differ in.
type Identity = (String, Key);

/// A baseline's file as it is to be after a run.
pub struct Renewal {
    /// `None` if the file is right as it is.
    pub bytes: Option<Vec<u8>>,
    /// A line on each entry that it has lost, or whose count has fallen.
    pub dropped: Vec<String>,
}

impl Renewal {
    /// Of the file at `path`, which need not exist. It also gets the entries and reasons of
    /// `earlier`, the baseline that the run was held against. Only a `whole` job drops entries.
    pub fn new(
        path: &Path,
        earlier: Option<&Baseline>,
        report: &Report,
        whole: bool,
    ) -> Result<Self, String> {
        let saved = match fs::metadata(path) {
            Ok(file) if file.is_file() => files::read_bytes(path)?,
            _ => Vec::new(),
        };
        let text = text::decode(&saved).map_err(|error| error.to_string())?;
        let mut draft = match earlier {
            _ if !text.trim().is_empty() => Draft::parse(&text)?,
            Some(earlier) => Draft::parse(&earlier.text)?,
            None => Draft::parse(&format!("{HEADING}\nformat = {FORMAT}\n"))?,
        };
        if let Some(earlier) = earlier {
            draft.carry_over(Draft::parse(&earlier.text)?);
        }
        let dropped = draft.record(report, whole);
        let is_kept = !draft.is_changed && !text.trim().is_empty();
        let bytes = (!is_kept).then(|| encode_like(&saved, &draft.into_text()));
        Ok(Self { bytes, dropped })
    }
}

/// The file's layout, beside its meaning. The tables and the entries are in the same order.
struct Draft {
    document: DocumentMut,
    tables: Vec<Table>,
    baseline: Baseline,
    is_changed: bool,
}

impl Draft {
    fn parse(text: &str) -> Result<Self, String> {
        let baseline = Baseline::parse(text)?;
        let mut document = text.parse::<DocumentMut>().map_err(|it| it.to_string())?;
        let key = spelling(&document, "finding");
        let list = document.remove(&key).map(Item::into_array_of_tables);
        Ok(Self {
            document,
            tables: list.and_then(Result::ok).into_iter().flatten().collect(),
            baseline,
            is_changed: false,
        })
    }

    fn indexes(&self) -> BTreeMap<Identity, usize> {
        self.baseline
            .entries
            .iter()
            .map(identity)
            .zip(0..)
            .collect()
    }

    fn push(&mut self, entry: Entry, mut table: Table) {
        // A comment at the end of the file belongs with what stood before it.
        let trailing = text_of(Some(self.document.trailing())).trim_end();
        if !trailing.is_empty() {
            let own = table.decor().prefix().map_or("\n", |it| text_of(Some(it)));
            let prefix = format!("{trailing}\n{own}");
            table.decor_mut().set_prefix(prefix);
            self.document.set_trailing("");
        }
        self.baseline.entries.push(entry);
        self.tables.push(table);
        self.is_changed = true;
    }

    fn carry_over(&mut self, earlier: Self) {
        let indexes = self.indexes();
        for (entry, table) in earlier.baseline.entries.into_iter().zip(earlier.tables) {
            let Some(&index) = indexes.get(&identity(&entry)) else {
                self.push(entry, table);
                continue;
            };
            let own = &mut self.baseline.entries[index];
            if own.reason.is_empty() && !entry.reason.is_empty() {
                set(&mut self.tables[index], "reason", string(&entry.reason));
                (own.reason, self.is_changed) = (entry.reason, true);
            }
        }
    }

    /// Makes it hold the findings of `report`, and tells what was dropped.
    fn record(&mut self, report: &Report, whole: bool) -> Vec<String> {
        let (found, new) = self.tally(report);
        let (scope, mut dropped) = (Scope::of(report), Vec::new());
        let entries = mem::take(&mut self.baseline.entries).into_iter();
        let mut orphaned_comments = String::new();
        for ((entry, mut table), found) in entries.zip(mem::take(&mut self.tables)).zip(found) {
            let is_judged = whole && scope.has_file_of(&entry) && scope.would_find(&entry);
            let count = match (entry.is_of_sweep() && found > 0, is_judged) {
                (true, _) => entry.count(),
                (false, true) => found,
                (false, false) => found.max(entry.count()),
            };
            let prefix = text_of(table.decor().prefix()).to_owned();
            if count == 0 && is_judged {
                dropped.push(match entry.reason.as_str() {
                    "" => format!("{entry}: dropped"),
                    reason => format!("{entry}: dropped, with its reason {reason:?}"),
                });
                // Only the comment that touches an entry is its own.
                let others = prefix.rsplit_once("\n\n").map(|(others, _)| others);
                orphaned_comments.extend(others.map(|it| format!("{it}\n")));
                self.is_changed = true;
                continue;
            }
            if count < entry.count() {
                dropped.push(format!(
                    "{entry}: dropped {} of {}",
                    entry.count() - count,
                    entry.count()
                ));
            }
            if count != entry.count() {
                set(&mut table, "count", i64::from(count).into());
                self.is_changed = true;
            }
            if !orphaned_comments.is_empty() {
                table
                    .decor_mut()
                    .set_prefix(mem::take(&mut orphaned_comments) + &prefix);
            }
            self.baseline.entries.push(entry);
            self.tables.push(table);
        }
        let trailing = orphaned_comments + text_of(Some(self.document.trailing()));
        self.document.set_trailing(trailing);
        for entry in new.into_values() {
            let table = table_of(&entry);
            self.push(entry, table);
        }
        dropped
    }

    /// How many findings each entry is to stand for, and entries for the rest.
    fn tally(&self, report: &Report) -> (Vec<u32>, BTreeMap<Identity, Entry>) {
        let (entries, indexes) = (&self.baseline.entries, self.indexes());
        let (mut found, mut new) = (vec![0; entries.len()], BTreeMap::new());
        let matches = self.baseline.match_findings(report);
        for (finding, matched) in report.findings.iter().zip(matches) {
            let mut entry = Entry::of(finding, report.command);
            let is_own = |&at: &usize| {
                entries[at].file.is_empty() || entries[at].file_key() == entry.file_key()
            };
            let is_wanted = matches!(finding.status, Status::New | Status::Baselined);
            let full = indexes.get(&identity(&entry)).filter(|_| is_wanted);
            if let Some(index) = matched.filter(is_own).or(full.copied()) {
                found[index] += 1;
            } else if is_wanted {
                // An entry for a file that this run lacks lends its reason, and stays.
                entry.reason = matched.map_or_else(String::new, |at| entries[at].reason.clone());
                let several =
                    |it: &mut Entry| it.count = (!it.is_of_sweep()).then(|| it.count() + 1);
                new.entry(identity(&entry))
                    .and_modify(several)
                    .or_insert(entry);
            }
        }
        (found, new)
    }

    fn into_text(mut self) -> String {
        for (position, table) in (1..).zip(&mut self.tables) {
            table.set_position(Some(position));
        }
        let tables = ArrayOfTables::from_iter(self.tables);
        self.document.insert("finding", Item::ArrayOfTables(tables));
        self.document.to_string()
    }
}

fn identity(entry: &Entry) -> Identity {
    (entry.file_key(), entry.key())
}

fn table_of(entry: &Entry) -> Table {
    let mut table = Table::new();
    for (key, text) in [
        ("file", &*entry.file),
        ("arch", entry.arch.name()),
        ("function", &entry.function),
        ("fingerprint", &entry.fingerprint),
        ("kind", entry.kind.name()),
        ("cause", &entry.cause),
        ("unwinder", &entry.unwinder),
    ] {
        if !text.is_empty() || key == "cause" {
            set(&mut table, key, string(text));
        }
    }
    if let Some(count) = entry.count {
        set(&mut table, "count", i64::from(count).into());
    }
    if !entry.reason.is_empty() {
        set(&mut table, "reason", string(&entry.reason));
    }
    table
}

fn string(text: &str) -> Value {
    text::quoted(text).parse().unwrap_or_else(|_| text.into())
}

/// `key` as `table` spells it, since keys may be in any case.
fn spelling(table: &Table, key: &str) -> String {
    let mut keys = table.iter().map(|(key, _)| key);
    keys.find(|it| it.eq_ignore_ascii_case(key))
        .unwrap_or(key)
        .to_owned()
}

/// Sets a value, and keeps the comments round it.
fn set(table: &mut Table, key: &str, mut value: Value) {
    let key = spelling(table, key);
    if let Some(old) = table.get(&key).and_then(Item::as_value) {
        value.decor_mut().clone_from(old.decor());
    }
    table[&key] = Item::Value(value);
}

fn text_of(raw: Option<&RawString>) -> &str {
    raw.and_then(RawString::as_str).unwrap_or_default()
}

/// `text` with the line ends and the encoding of the file that it replaces.
fn encode_like(saved: &[u8], text: &str) -> Vec<u8> {
    let text = match saved.contains(&b'\r') {
        true => text.replace('\n', "\r\n"),
        false => text.to_owned(),
    };
    let marked = format!("\u{FEFF}{text}");
    match saved {
        [0xFF, 0xFE, ..] => marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        [0xFE, 0xFF, ..] => marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        [0xEF, 0xBB, 0xBF, ..] => marked.into_bytes(),
        _ => text.into_bytes(),
    }
}
