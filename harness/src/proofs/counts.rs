//! What the long proofs count, and the examples that they keep.

use std::{collections::BTreeMap, fmt};

use winunwind_model::{Subject, case};

/// How often each thing happened, with the first example of it.
#[derive(Default)]
pub(crate) struct Counts(BTreeMap<String, (u64, String)>);

impl Counts {
    pub fn add(&mut self, what: &str, example: impl FnOnce() -> String) {
        match self.0.get_mut(what) {
            Some((count, _)) => *count += 1,
            None => drop(self.0.insert(what.to_owned(), (1, example()))),
        }
    }

    pub fn merge(&mut self, other: Self) {
        for (what, (count, example)) in other.0 {
            self.0.entry(what).or_insert((0, example)).0 += count;
        }
    }

    pub fn of(&self, what: &str) -> u64 {
        self.0.get(what).map_or(0, |(count, _)| *count)
    }

    pub fn total(&self) -> u64 {
        self.0.values().map(|(count, _)| count).sum()
    }
}

impl fmt::Display for Counts {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let mut lines = self.0.iter();
        lines.try_for_each(|(what, (count, example))| writeln!(f, "{count:>9} {what}  {example}"))
    }
}

/// The number in an environment variable, by which a run by hand is made longer or shorter.
pub(crate) fn setting(name: &str, default: usize) -> usize {
    std::env::var(name).map_or(default, |text| {
        text.parse()
            .unwrap_or_else(|_| panic!("{name} is not a number: {text}"))
    })
}

/// Saves a case for whoever reads the failure, and gives its path.
pub(crate) fn saved(subject: &Subject) -> String {
    let folder = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("../target/audit");
    let text = case::write(subject);
    let hash = text
        .bytes()
        .fold(0, |hash, byte| crate::random::mix(hash ^ u64::from(byte)));
    let name = format!("{}-{:08x}.toml", subject.arch, hash as u32);
    std::fs::create_dir_all(&folder)
        .and_then(|()| std::fs::write(folder.join(&name), text))
        .unwrap();
    format!("target/audit/{name}")
}
