//! The causes by which a sweep's findings are grouped and baselined. A cause lists the features in
//! play at a boundary, and *covers* every cause that has all of those and more.

use winunwind_model::Kind;
use winunwind_reports::Finding;

/// Stands between the features in a cause's name.
pub const SEPARATOR: &str = " + ";

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Cause {
    pub kind: Kind,
    pub name: String,
}

impl Cause {
    /// Whether `other` needs no more explanation than this. A feature that gives wrong registers
    /// also gives every milder fault, as the junk that is read happens to fall.
    pub fn covers(&self, other: &Self) -> bool {
        let is_milder = self.kind == Kind::WrongRegisters
            && !matches!(other.kind, Kind::UnwinderCrashed | Kind::GeneratorFault);
        (self.kind == other.kind || is_milder)
            && (self.parts()).all(|part| other.parts().any(|it| it.eq_ignore_ascii_case(part)))
    }

    fn parts(&self) -> impl Iterator<Item = &str> {
        self.name.split(SEPARATOR).map(str::trim)
    }

    /// The simplest of `causes` that covers this one, or else this one.
    pub fn simplest<'a>(&'a self, causes: impl IntoIterator<Item = &'a Self>) -> &'a Self {
        let covering = causes.into_iter().filter(|cause| cause.covers(self));
        let simplest = covering.min_by_key(|&cause| (cause.parts().count(), cause));
        simplest.unwrap_or(self)
    }
}

/// Counts each generated finding with the simplest one that covers it, as one whole run does.
pub fn fold_findings(findings: &mut Vec<Finding>) {
    let cause = |finding: &Finding| Cause {
        kind: finding.kind,
        name: finding.cause.clone(),
    };
    let causes: Vec<Cause> = findings.iter().map(cause).collect();
    let simplest = |(finding, own): (&Finding, &Cause)| {
        let is_alike = |other: &Finding| {
            other.case_index.is_some()
                && (&other.unwinder, other.arch) == (&finding.unwinder, finding.arch)
        };
        let alike = || (0..causes.len()).filter(|&at| is_alike(&findings[at]));
        let simplest = own.simplest(alike().map(|at| &causes[at]));
        alike()
            .find(|&at| finding.case_index.is_some() && simplest != own && causes[at] == *simplest)
    };
    let targets: Vec<Option<usize>> = findings.iter().zip(&causes).map(simplest).collect();
    for (at, target) in targets.iter().enumerate() {
        if let Some(target) = *target {
            findings[target].functions += findings[at].functions;
            findings[target].boundaries += findings[at].boundaries;
        }
    }
    let mut targets = targets.into_iter();
    findings.retain(|_| targets.next() == Some(None));
}
