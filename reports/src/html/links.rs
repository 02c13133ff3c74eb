//! Links from the tables to the list of findings, with its filters set. `assets/filters.js` reads
//! them.

use std::collections::HashSet;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use winunwind_model::Arch;

use super::payload::listed_file;
use crate::{Report, Row};

/// A filter's name and its value.
type Filter<'a> = (&'static str, &'a str);

/// Knows which filters would let a finding through, so that no link leads to an empty list.
pub(super) struct FindingLinks<'a> {
    matched: HashSet<(&'a str, Arch, Option<Filter<'a>>)>,
}

impl<'a> FindingLinks<'a> {
    pub fn of(report: &'a Report) -> Self {
        let mut matched = HashSet::new();
        for finding in &report.findings {
            let features = finding.features.iter().map(|it| ("feature", it.as_str()));
            let places = [("file", &*finding.file), ("family", &*finding.family)];
            let filters = features.chain(places).map(Some).chain([None]);
            matched.extend(filters.map(|filter| (&*finding.unwinder, finding.arch, filter)));
        }
        Self { matched }
    }

    /// To the findings in the file or family of `row`.
    pub fn to_row(&self, row: &Row) -> Option<String> {
        let (filter, is_wrong) = match row.family.as_str() {
            "" => (("file", &*row.file), false),
            family => (("family", family), row.totals.wrong > 0),
        };
        self.to_part(&row.unwinder, row.arch, filter, is_wrong)
    }

    /// To the findings that `filter` picks. A generated finding stands for all with its cause, so
    /// where it picks none although something `is_wrong`, the link leads to all of the unwinder's.
    pub fn to_part(
        &self,
        unwinder: &str,
        arch: Arch,
        filter: Filter<'_>,
        is_wrong: bool,
    ) -> Option<String> {
        let wider = || self.link(unwinder, arch, None).filter(|_| is_wrong);
        self.link(unwinder, arch, Some(filter)).or_else(wider)
    }

    pub fn link(&self, unwinder: &str, arch: Arch, filter: Option<Filter<'_>>) -> Option<String> {
        self.matched.get(&(unwinder, arch, filter))?;
        let pair = |(name, value): Filter<'_>| {
            let value = if name == "file" {
                listed_file(value)
            } else {
                value.into()
            };
            format!("{name}={}", utf8_percent_encode(&value, NON_ALPHANUMERIC))
        };
        let arch = arch.to_string();
        let filters = [("architecture", &*arch), ("unwinder", unwinder)];
        let pairs: Vec<String> = filters.into_iter().chain(filter).map(pair).collect();
        Some(format!("#findings?{}", pairs.join("&")))
    }
}
