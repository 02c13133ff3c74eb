//! Joining the shards of one job.

use std::collections::BTreeMap;

use crate::{Report, Shard, data::finding::stable_hash};

/// Why reports are not the shards of one job.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum MergeError {
    /// No report was given.
    #[error("there is no report to merge")]
    Empty,
    /// A report was not made with `--shard`, or names a shard that cannot be.
    #[error("{0} is not a shard: it was not made with --shard K/N")]
    NotAShard(String),
    /// Two reports are of different jobs.
    #[error("{name} is not of the same job as {first}: its {what} is {found}, not {expected}")]
    Mismatched {
        /// The report that differs.
        name: String,
        /// The report that it differs from.
        first: String,
        /// What differs.
        what: &'static str,
        /// Its value in `name`.
        found: String,
        /// Its value in `first`.
        expected: String,
    },
    /// One shard was given twice.
    #[error("shard {shard} is repeated: {first} and {name} both hold it")]
    Repeated {
        /// The shard.
        shard: Shard,
        /// The first report that holds it.
        first: String,
        /// The second.
        name: String,
    },
    /// Some shards were not given.
    #[error("{}", missing(.first, *.count))]
    Missing {
        /// The first few of them.
        first: Vec<Shard>,
        /// How many they are.
        count: usize,
    },
}

fn missing(first: &[Shard], count: usize) -> String {
    let names: Vec<String> = first.iter().map(Shard::to_string).collect();
    match (names.join(", "), count - first.len()) {
        (name, _) if count == 1 => format!("shard {name} is missing"),
        (names, 0) => format!("shards {names} are missing"),
        (names, more) => format!("shards {names} and {more} more are missing"),
    }
}

/// Adds up all the shards of one job. Each comes with a name for errors to use. The sum keeps
/// their [`handover`](Report::handover), which `harness merge` then settles.
pub fn merge(parts: Vec<(String, Report)>) -> Result<Report, MergeError> {
    check_complete(&parts)?;
    let mut reports = parts.into_iter().map(|(_, report)| report);
    let mut whole = reports.next().ok_or(MergeError::Empty)?;
    reports.for_each(|report| whole.absorb(report));
    whole.shard = None;
    whole.tidy();
    Ok(whole)
}

fn check_complete(parts: &[(String, Report)]) -> Result<(), MergeError> {
    let first = parts.first().ok_or(MergeError::Empty)?;
    let mut seen = BTreeMap::new();
    let mut total = 0;
    for part @ (name, report) in parts {
        let shard = report.shard.filter(|s| (1..=s.count).contains(&s.index));
        let shard = shard.ok_or_else(|| MergeError::NotAShard(name.clone()))?;
        check_same_job(first, part)?;
        if let Some(earlier) = seen.insert(shard.index, name) {
            let (first, name) = (earlier.clone(), name.clone());
            return Err(MergeError::Repeated { shard, first, name });
        }
        total = shard.count;
    }
    let absent = (1..=total).filter(|index| !seen.contains_key(index));
    let absent = absent.map(|index| Shard {
        index,
        count: total,
    });
    match total as usize - seen.len() {
        0 => Ok(()),
        count => {
            let first = absent.take(16).collect();
            Err(MergeError::Missing { first, count })
        }
    }
}

fn check_same_job(first: &(String, Report), other: &(String, Report)) -> Result<(), MergeError> {
    let identity = |report: &Report| {
        let count = report.shard.map_or(0, |shard| shard.count);
        let seed = report.seed.map_or("none".into(), |seed| seed.to_string());
        let handover = report.handover.clone().unwrap_or_default();
        let baseline = format!("{:016x}", stable_hash(&handover.baseline));
        [
            ("command", report.command.to_string()),
            ("release", report.version.clone()),
            ("number of shards", count.to_string()),
            ("seed", seed),
            ("job", format!("{:?}", report.job)),
            ("hash of the checked code", handover.inputs),
            ("baseline's hash", baseline),
        ]
    };
    let mut pairs = identity(&first.1).into_iter().zip(identity(&other.1));
    match pairs.find(|(expected, found)| expected != found) {
        None => Ok(()),
        Some(((what, expected), (_, found))) => Err(MergeError::Mismatched {
            name: other.0.clone(),
            first: first.0.clone(),
            what,
            found,
            expected,
        }),
    }
}
