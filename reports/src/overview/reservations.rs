//! What keeps a run that does not fail from being a clean pass.

use std::collections::{BTreeMap, BTreeSet};

use crate::{Caveat, Finding, Row, Status, words::count};

/// All that is wrong or unproved without failing the run, in a whole report or in one file.
pub(crate) struct Reservations {
    warnings: u64,
    known: BTreeMap<Status, u64>,
    functions_not_proved: u64,
    bytes_not_judged: u64,
    wrong_boundaries: u64,
}

impl Reservations {
    pub fn of<'a>(
        findings: impl IntoIterator<Item = &'a Finding>,
        not_proved: impl IntoIterator<Item = &'a Caveat>,
        rows: impl IntoIterator<Item = &'a Row>,
    ) -> Self {
        let mut by_status = BTreeMap::new();
        for finding in findings.into_iter().filter(|finding| !finding.fails()) {
            *by_status.entry(finding.status).or_default() += 1;
        }
        let (mut bytes_by_file, mut wrong_boundaries) = (BTreeMap::new(), 0);
        for row in rows {
            wrong_boundaries += row.totals.wrong;
            // Each unwinder has a row for the same bytes.
            let unjudged = row.bytes.as_ref().map_or(0, |it| it.not_reached.total());
            let most = bytes_by_file.entry((&row.file, row.arch)).or_insert(0);
            *most = unjudged.max(*most);
        }
        Self {
            warnings: by_status.remove(&Status::New).unwrap_or(0),
            known: by_status,
            functions_not_proved: functions(not_proved),
            bytes_not_judged: bytes_by_file.values().sum(),
            wrong_boundaries,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.wrong_boundaries == 0 && self.phrases().is_empty()
    }

    /// `1 warning`, `2 functions not proved`, and so on.
    pub fn phrases(&self) -> Vec<String> {
        let mut phrases = Vec::new();
        let mut say = |amount: u64, noun: &str, rest: &str| {
            phrases.extend((amount > 0).then(|| count(amount, noun) + rest));
        };
        say(self.warnings, "warning", "");
        for (status, &amount) in &self.known {
            say(amount, &format!("{status} finding"), "");
        }
        say(self.functions_not_proved, "function", " not proved");
        say(self.bytes_not_judged, "byte", " of code not judged");
        phrases
    }
}

/// How many functions `caveats` are about.
pub(super) fn functions<'a>(caveats: impl IntoIterator<Item = &'a Caveat>) -> u64 {
    BTreeSet::from_iter(caveats.into_iter().map(Caveat::function_key)).len() as u64
}
