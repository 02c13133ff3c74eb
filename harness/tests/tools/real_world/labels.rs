//! What each error in the shipped files really is, as far as it has been read in the disassembly.

use std::collections::{BTreeMap, BTreeSet};

use winunwind_judge::random::mix;
use winunwind_reports::Finding;

use super::file_name;

const PATH: &str = concat!(
    env!("CARGO_MANIFEST_DIR"),
    "/tests/tools/real_world/labels.tsv"
);
/// How many errors of one kind in one file are read, where not all are.
const SAMPLE_SIZE: usize = 10;
const SAMPLE_SEED: u64 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    Real,
    Deliberate,
    False,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Label {
    pub verdict: Verdict,
    /// The heading of the page's section on it.
    pub cause: &'static str,
}

/// A label stands for all the errors of one kind in one function.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    file: String,
    function: u32,
    kind: String,
}

impl Key {
    pub fn of(finding: &Finding) -> Self {
        Self {
            file: file_name(&finding.file).to_owned(),
            function: finding.rva.unwrap(),
            kind: finding.kind.to_string(),
        }
    }

    /// The start of its line in `labels.tsv`.
    fn line(&self) -> String {
        let (file, kind) = (&self.file, &self.kind);
        format!("{file}\t{:#x}\t{kind}", self.function)
    }

    /// The sample is the errors of the lowest rank, so it changes little when the errors do.
    fn rank(&self) -> u64 {
        mix(mix(SAMPLE_SEED) ^ u64::from(self.function))
    }
}

fn stored() -> BTreeMap<Key, Label> {
    let lines = std::fs::read_to_string(PATH).unwrap().leak().lines();
    let parse = |line: &'static str| {
        let [file, rva, kind, verdict, cause] = line.split('\t').collect::<Vec<_>>()[..] else {
            panic!("labels.tsv: {line:?} has not five fields");
        };
        let verdict = match verdict {
            "real" => Verdict::Real,
            "deliberate" => Verdict::Deliberate,
            "false" => Verdict::False,
            _ => panic!("labels.tsv: {line:?} has no verdict"),
        };
        let hex = |number: &str| u32::from_str_radix(&number[2..], 16).unwrap();
        let key = Key {
            file: file.to_owned(),
            function: hex(rva),
            kind: kind.to_owned(),
        };
        (key, Label { verdict, cause })
    };
    lines.filter(|it| !it.starts_with('#')).map(parse).collect()
}

/// The errors of one file that have one label.
#[derive(Clone, Copy, Default)]
pub struct Count {
    /// Those that were read.
    pub read: usize,
    /// Those, and a share of the others of their kind that is their share of its sample.
    pub estimated: usize,
}

/// By file, architecture and label.
pub type Counts = BTreeMap<(String, String, Label), Count>;

/// Fails unless each error that must be read has a label, and each label an error.
pub fn count(errors: &[&Finding], is_read_whole: impl Fn(&str) -> bool) -> Counts {
    let labels = stored();
    let mut kinds: BTreeMap<_, Vec<(Key, &Finding)>> = BTreeMap::new();
    for &error in errors {
        let key = Key::of(error);
        let kind = (key.file.clone(), error.arch.to_string(), key.kind.clone());
        kinds.entry(kind).or_default().push((key, error));
    }
    let (mut counts, mut complaints) = (Counts::new(), String::new());
    for ((file, arch, _), mut errors) in kinds {
        errors.sort_by_key(|(key, _)| key.rank());
        let size = if is_read_whole(&file) {
            usize::MAX
        } else {
            SAMPLE_SIZE
        };
        let mut sample = Vec::new();
        for (key, error) in errors.iter().take(size) {
            match labels.get(key) {
                Some(&label) => sample.push(label),
                None => {
                    complaints += &format!(
                        "read and label: {}\tat {:#x}: {}\n",
                        key.line(),
                        error.offset,
                        error.message
                    )
                }
            }
        }
        let mut shares = sample.iter().cycle();
        for (key, _) in &errors {
            let own = labels.get(key);
            if let Some(&label) = own.or_else(|| shares.next()) {
                let count = (counts.entry((file.clone(), arch.clone(), label))).or_default();
                count.estimated += 1;
                count.read += usize::from(own.is_some());
            }
        }
    }
    let found: BTreeSet<Key> = errors.iter().map(|error| Key::of(error)).collect();
    let gone = labels.keys().filter(|key| !found.contains(key));
    complaints.extend(gone.map(|key| format!("no longer shows: {}\n", key.line())));
    assert!(complaints.is_empty(), "in labels.tsv:\n{complaints}");
    counts
}
