//! A replayed case: its whole listing, or where that would bury them, its findings alone.

use super::{
    diagnostic::{self, Evidence},
    findings, listing,
    pen::{DIM, Pen},
};
use crate::{Finding, Report, groups::groups, words::count};

/// A case of real code may have tens of thousands.
const MOST_INSTRUCTIONS: usize = 150;

/// A replay is about its known findings too.
pub(super) fn write(pen: &mut Pen, report: &Report, room: usize) {
    let lengths = report.viewers.iter().map(|viewer| {
        let listings = viewer.listings.iter();
        listings.map(|listing| listing.lines.len()).sum::<usize>()
    });
    let longest = lengths.max().unwrap_or(0);
    let own = own_finding(report);
    if longest <= MOST_INSTRUCTIONS || report.findings.is_empty() {
        for viewer in &report.viewers {
            listing::viewer(pen.paragraph(), viewer);
        }
        let others = report.findings.iter().filter(|&it| !is_same(own, it));
        for finding in own.into_iter().chain(others) {
            diagnostic::write(pen.paragraph(), finding, Evidence::Nothing);
        }
        return;
    }
    let mut groups = groups(report);
    for group in &mut groups {
        group.findings.retain(|finding| !is_same(own, finding));
    }
    groups.retain(|group| !group.findings.is_empty());
    if let Some(finding) = own {
        diagnostic::write(pen, finding, Evidence::CodeAndValues);
    }
    findings::write(pen, &groups, room);
    let hint = format!(
        "The case has {}. --at OFFSET shows one boundary, and --report DIR all of them.",
        count(longest as u64, "instruction")
    );
    pen.paragraph().put(DIM, hint).end();
}

fn is_same(own: Option<&Finding>, other: &Finding) -> bool {
    own.is_some_and(|own| std::ptr::eq(own, other))
}

/// The finding that the case was saved for, which its title names.
fn own_finding(report: &Report) -> Option<&Finding> {
    let title = &report.viewers.first()?.title;
    let mut findings = report.findings.iter();
    findings.find(|finding| *title == finding.case_title())
}
