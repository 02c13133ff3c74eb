//! The emulator audits the analysis, since a wrong model would give a wrong proof.
//!
//! Plain `cargo test` runs a small share of each audit. `./run audit` runs the ignored tests, which
//! have the full counts.

mod instructions;

use std::{collections::BTreeMap, fmt};

/// How often each thing happened, with the first example of it.
#[derive(Default)]
struct Counts(BTreeMap<String, (u64, String)>);

impl Counts {
    fn add(&mut self, what: &str, example: impl FnOnce() -> String) {
        match self.0.get_mut(what) {
            Some((count, _)) => *count += 1,
            None => drop(self.0.insert(what.to_owned(), (1, example()))),
        }
    }

    fn merge(&mut self, other: Self) {
        for (what, (count, example)) in other.0 {
            self.0.entry(what).or_insert((0, example)).0 += count;
        }
    }

    fn total(&self) -> u64 {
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
fn setting(name: &str, default: usize) -> usize {
    std::env::var(name).map_or(default, |text| {
        text.parse()
            .unwrap_or_else(|_| panic!("{name} is not a number: {text}"))
    })
}
