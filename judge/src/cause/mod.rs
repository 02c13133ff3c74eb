//! The causes by which an outside unwinder's wrong boundaries are grouped and baselined.
//!
//! A cause is named by the [features](feature) that a step needs in order to go wrong, out of those
//! [in play](in_play) there. It *covers* every cause that has all of those and more.

pub mod feature;
pub mod in_play;
mod x64;
mod xdata;

use winunwind_model::Kind;
use winunwind_reports::{Finding, Report, Score};

use self::feature::{EVERY_STEP, Features, Rank, SEPARATOR};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Cause {
    pub kind: Kind,
    pub name: String,
}

/// Whether a fault of `kind` is enough to explain one of `other`. A feature that gives wrong
/// registers also gives every milder fault, as the junk that is read happens to fall.
pub fn explains(kind: Kind, other: Kind) -> bool {
    let is_mild = !matches!(other, Kind::UnwinderCrashed | Kind::GeneratorFault);
    kind == other || (kind == Kind::WrongRegisters && is_mild)
}

impl Cause {
    fn of(finding: &Finding) -> Self {
        Self {
            kind: finding.kind,
            name: finding.cause.clone(),
        }
    }

    /// Whether `other` needs no more explanation than this.
    pub fn covers(&self, other: &Self) -> bool {
        explains(self.kind, other.kind)
            && (self.parts()).all(|part| other.parts().any(|it| it.eq_ignore_ascii_case(part)))
    }

    fn parts(&self) -> impl Iterator<Item = &str> {
        let parts = self.name.split(SEPARATOR).map(str::trim);
        parts.filter(|part| *part != EVERY_STEP)
    }

    /// The simplest of `causes` that covers this one.
    pub fn simplest<'a>(&self, causes: impl IntoIterator<Item = &'a Self>) -> Option<&'a Self> {
        let covering = causes.into_iter().filter(|cause| cause.covers(self));
        covering.min_by_key(|&cause| (cause.parts().count(), cause))
    }

    /// The rows of the scoreboard that it counts against.
    fn blamed(&self) -> Vec<&str> {
        let features = Features::parse(&self.name).unwrap_or_default();
        let beyond_place = features.of_rank(|rank| rank > Rank::Place);
        match (self.kind, beyond_place.count(), self.parts().count()) {
            (Kind::UnwinderCrashed, ..) | (_, _, 0) => vec![&self.name],
            (_, 0, _) => self.parts().collect(),
            _ => beyond_place.iter().map(|it| it.name()).collect(),
        }
    }
}

/// On the scoreboard, counts each wrong boundary against the features of its cause, and no others.
pub fn score(report: &mut Report) {
    if report.scoreboard.is_empty() {
        return;
    }
    report.scoreboard.iter_mut().for_each(|it| it.wrong = 0);
    let findings = report.findings.iter();
    for finding in findings.filter(|it| it.kind != Kind::GeneratorFault) {
        for feature in Cause::of(finding).blamed() {
            let mut score = Score::new(&finding.unwinder, finding.arch, feature);
            score.wrong = finding.boundaries;
            report.scoreboard.push(score);
        }
    }
    (report.scoreboard).retain(|it| it.right + it.wrong + it.unsupported > 0);
    report.tidy();
}

/// Counts each of a sweep's findings with the simplest one that covers it.
pub fn fold_findings(findings: &mut Vec<Finding>) {
    let causes: Vec<Cause> = findings.iter().map(Cause::of).collect();
    let target = |(finding, own): (&Finding, &Cause)| {
        finding.case_index?;
        let is_alike = |other: &Finding| {
            other.case_index.is_some()
                && (&other.unwinder, other.arch) == (&finding.unwinder, finding.arch)
        };
        let alike = || (0..causes.len()).filter(|&at| is_alike(&findings[at]));
        let simplest = own.simplest(alike().map(|at| &causes[at]))?;
        alike().find(|&at| simplest != own && causes[at] == *simplest)
    };
    let targets: Vec<Option<usize>> = findings.iter().zip(&causes).map(target).collect();
    for (at, target) in targets.iter().enumerate() {
        if let Some(target) = *target {
            findings[target].functions += findings[at].functions;
            findings[target].boundaries += findings[at].boundaries;
        }
    }
    let mut targets = targets.into_iter();
    findings.retain(|_| targets.next() == Some(None));
}
