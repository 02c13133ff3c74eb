//! Findings by root cause, the most harmful first. Every format that lists findings starts here.

use std::{cmp::Reverse, collections::BTreeMap};

use crate::{Finding, Report, words::number};

/// Up to this many findings, a reader can look at each.
pub(crate) const FEW_FINDINGS: usize = 50;

/// Who meets a fault, from the worst to the mildest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Harm {
    AtCall,
    NotKnown,
    BetweenCalls,
}

impl Harm {
    pub fn of(finding: &Finding) -> Self {
        match finding.at_call {
            Some(true) => Harm::AtCall,
            None => Harm::NotKnown,
            Some(false) => Harm::BetweenCalls,
        }
    }

    /// Where it shows; empty if that is not known.
    pub fn name(self) -> &'static str {
        match self {
            Harm::AtCall => "at a call",
            Harm::NotKnown => "",
            Harm::BetweenCalls => "between calls",
        }
    }

    /// What that means for the program.
    pub fn consequence(self) -> Option<&'static str> {
        match self {
            Harm::AtCall => Some("it shows at a call, so an exception can meet it"),
            Harm::NotKnown => None,
            Harm::BetweenCalls => {
                Some("it shows only between calls, to a profiler, a debugger or a hardware fault")
            }
        }
    }
}

/// Findings of one status, severity and unwinder that share a root cause.
pub(crate) struct Group<'a> {
    /// Never empty. The best example comes first, and the others by harm.
    pub findings: Vec<&'a Finding>,
}

impl<'a> Group<'a> {
    fn new(mut findings: Vec<&'a Finding>) -> Self {
        findings.sort_by_key(|finding| Harm::of(finding));
        // A run keeps the listings of only so many findings.
        let listed = findings.iter().position(|finding| finding.viewer.is_some());
        findings[..=listed.unwrap_or(0)].rotate_right(1);
        Self { findings }
    }

    pub fn example(&self) -> &'a Finding {
        self.findings[0]
    }

    pub fn heading(&self) -> String {
        let example = self.example();
        let has_one_cause = || self.findings.iter().all(|it| it.cause == example.cause);
        match example.group.as_str() {
            "" if has_one_cause() => example.kind_and_cause(),
            "" => example.kind.to_string(),
            group => group.to_owned(),
        }
    }

    pub fn worst_harm(&self) -> Harm {
        let harms = self.findings.iter().map(|finding| Harm::of(finding));
        harms.min().unwrap_or(Harm::NotKnown)
    }

    /// `at a call`, or `12 at a call` if the others are milder; empty if that is not known.
    pub fn harm(&self) -> String {
        let worst = self.worst_harm();
        let as_bad = self
            .findings
            .iter()
            .filter(|f| Harm::of(f) == worst)
            .count();
        match worst {
            Harm::AtCall if as_bad < self.findings.len() => {
                format!("{} {}", number(as_bad as u64), worst.name())
            }
            _ => worst.name().to_owned(),
        }
    }
}

/// New before known, errors before warnings, then by harm, and then by how many functions they
/// spoil. Findings that name no group go by their kind and cause.
pub(crate) fn groups(report: &Report) -> Vec<Group<'_>> {
    let mut by_cause = BTreeMap::<_, Vec<_>>::new();
    for f in &report.findings {
        // One mistake spoils whichever registers each function saves, so among many findings, a
        // list of those would only split its group.
        let is_symptom = report.findings.len() > FEW_FINDINGS && f.cause == f.registers.join(",");
        let cause = (!is_symptom).then_some(&f.cause);
        let own_cause = f.group.is_empty().then_some((f.kind, cause));
        let key = (f.status, f.severity, &f.unwinder, &f.group, own_cause);
        by_cause.entry(key).or_default().push(f);
    }
    let mut groups: Vec<Group> = by_cause.into_values().map(Group::new).collect();
    groups.sort_by_cached_key(|group| {
        let first = group.example();
        let functions: u64 = group.findings.iter().map(|f| f.functions).sum();
        let urgency = (first.status, first.severity, group.worst_harm());
        (urgency, &first.unwinder, Reverse(functions))
    });
    groups
}
