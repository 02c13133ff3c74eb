//! What every command decides once its findings are in: which were expected, and whether anything
//! was judged at all.

use std::collections::BTreeSet;

use winunwind_model::{Kind, Subject};
use winunwind_reports::{Finding, Note, Report, Status};

/// Marks the findings that the case records, and adds one for each of those that is gone.
pub fn settle_expectations(subject: &Subject, findings: &mut Vec<Finding>) {
    for expected in &subject.expected {
        let (kind, function, offset) = (expected.kind, &expected.function, expected.offset);
        // A place in a fragment may be counted from the fragment, or from its function.
        let address = (subject.function(function)).map(|it| it.rva.wrapping_add(offset));
        let is_there = |it: &Finding| {
            let is_same_address = || it.rva.map(|rva| rva.wrapping_add(it.offset)) == address;
            (&it.function, it.offset) == (function, offset)
                || address.is_some() && is_same_address()
        };
        match findings
            .iter_mut()
            .find(|it| it.kind == kind && is_there(it))
        {
            Some(finding) => finding.status = Status::Expected,
            None => {
                let mut gone =
                    Finding::new(subject.arch, Kind::ExpectedFindingGone, function, offset);
                gone.message = format!("the case expects {kind} here, and there is none");
                gone.boundaries = 0;
                findings.push(gone);
            }
        }
    }
}

/// A run that judged nothing is no pass. A shard may be empty, since the others need not be.
pub fn require_boundaries(report: &mut Report) {
    let said_nothing = report.findings.is_empty() && report.problems.is_empty();
    if !said_nothing || report.totals.boundaries > 0 || report.shard.is_some() || report.interrupted
    {
        return;
    }
    let (start, link, reasons): (_, _, BTreeSet<&str>) = if report.rows.is_empty() {
        let kinds = report.skipped.iter().map(|note| note.message.as_str());
        (
            "there is nothing to check: no function was found",
            ", only ",
            kinds.collect(),
        )
    } else {
        let reasons = report.unchecked.iter().chain(report.unsupported.iter());
        (
            "nothing was checked",
            ": ",
            reasons.map(|(reason, _)| reason).collect(),
        )
    };
    let link = if reasons.is_empty() { "" } else { link };
    let message = format!("{start}{link}{}", Vec::from_iter(reasons).join("; "));
    report.problems.push(Note::new("", message));
}
