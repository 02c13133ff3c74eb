//! The data that the page's scripts draw, cut to a size that a browser opens at once.
//! `assets/payload.d.ts` gives the same shapes to the scripts.

use std::{borrow::Cow, collections::HashSet};

use serde::Serialize;
use winunwind_model::{Arch, Kind, Severity};

use super::embed;
use crate::{
    CaseFile, Finding, Report, Status, Viewer,
    data::finding::stable_hash,
    overview::groups,
    words::{clip, count, number},
};

/// Bytes for the list of findings, and for that with all the details. The tables get the rest.
const LIST_BUDGET: usize = 6_000_000;
const BUDGET: usize = 8_500_000;

#[derive(Serialize)]
pub(super) struct Payload<'a> {
    groups: Vec<Group<'a>>,
    viewers: Vec<Shown<'a>>,
}

#[derive(Serialize)]
struct Group<'a> {
    kind: Kind,
    meaning: &'static str,
    severity: Severity,
    status: Status,
    unwinder: &'a str,
    cause: String,
    findings: Vec<Listed<'a>>,
}

#[derive(Serialize)]
struct Listed<'a> {
    id: String,
    arch: Arch,
    file: Cow<'a, str>,
    family: &'a str,
    function: Cow<'a, str>,
    offset: u32,
    message: Cow<'a, str>,
    registers: String,
    boundaries: u64,
    functions: u64,
    replay: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    details: Option<Details<'a>>,
    #[serde(skip)]
    whole: &'a Finding,
}

#[derive(Serialize)]
struct Details<'a> {
    path: &'a [String],
    notes: &'a [String],
    download: Option<Download<'a>>,
    viewer: Option<&'a Viewer>,
    /// A listing, and a line of it.
    focus: Option<(usize, usize)>,
}

#[derive(Serialize)]
struct Download<'a> {
    name: String,
    text: &'a str,
    /// The command that replays it from where it is downloaded to.
    replay: String,
}

#[derive(Serialize)]
struct Shown<'a> {
    viewer: Cow<'a, Viewer>,
    download: Option<Download<'a>>,
}

/// The payload, and a sentence on each kind of thing that it leaves out.
pub(super) fn build(report: &Report) -> (Payload<'_>, Vec<String>) {
    let (mut spent, mut cuts) = (Spent::default(), Vec::new());
    let mut groups = list(report, &mut spent);
    let listed: usize = groups.iter().map(|group| group.findings.len()).sum();
    if listed < report.findings.len() {
        let (listed, all) = (number(listed as u64), number(report.findings.len() as u64));
        cuts.push(format!("This page lists {listed} of the {all} findings."));
    }
    let viewers = report.viewers.iter();
    let viewers: Vec<Shown> = viewers.filter_map(|v| shown(v, &mut spent)).collect();
    let is_whole = |shown: &&Shown| matches!(shown.viewer, Cow::Borrowed(_));
    if viewers.iter().filter(is_whole).count() < report.viewers.len() {
        cuts.push("The case is too long for this page to show every boundary in full.".into());
    }
    match add_details(&mut groups, &mut spent) {
        0 => {}
        bare => cuts.push(format!(
            "This page leaves out the step viewer and the case of {}.",
            count(bare, "finding")
        )),
    }
    (Payload { groups, viewers }, cuts)
}

#[derive(Default)]
struct Spent(usize);

impl Spent {
    /// Counts the size of `item`, if the sum then stays within `budget`.
    fn admit<T: Serialize>(&mut self, item: T, budget: usize) -> Option<T> {
        // Nothing is smaller than this, so the many that come too late need no measuring.
        const SMALLEST: usize = 2000;
        if self.0 + SMALLEST > budget {
            return None;
        }
        let sum = self.0 + embed(&item).len() + 1;
        (sum <= budget).then(|| {
            self.0 = sum;
            item
        })
    }
}

fn list<'a>(report: &'a Report, spent: &mut Spent) -> Vec<Group<'a>> {
    let mut ids = HashSet::new();
    let mut listed = Vec::new();
    for group in groups(report) {
        let Some(mut head) = spent.admit(Group::of(group.findings[0]), LIST_BUDGET) else {
            break;
        };
        let findings = group.findings.iter().map(|f| Listed::of(f, &mut ids));
        head.findings
            .extend(findings.map_while(|f| spent.admit(f, LIST_BUDGET)));
        listed.push(head);
    }
    listed.retain(|group| !group.findings.is_empty());
    listed
}

/// Goes round the groups, so that each cause has a viewer before any has two. Gives the number
/// of findings that are left without their details.
fn add_details(groups: &mut [Group<'_>], spent: &mut Spent) -> u64 {
    let findings = groups.iter_mut();
    let findings = findings.flat_map(|group| group.findings.iter_mut().enumerate());
    let mut findings: Vec<_> = findings.collect();
    findings.sort_by_key(|(turn, listed)| (listed.whole.status != Status::New, *turn));
    let mut bare = 0;
    for (_, listed) in findings {
        if let Some(details) = Details::of(listed.whole) {
            listed.details = spent.admit(details, BUDGET);
            bare += u64::from(listed.details.is_none());
        }
    }
    bare
}

/// A viewer that does not fit keeps only its first steps, and those that are wrong.
fn shown<'a>(viewer: &'a Viewer, spent: &mut Spent) -> Option<Shown<'a>> {
    const FEW_STEPS: usize = 500;
    let with = |shown| Shown {
        viewer: shown,
        download: viewer.case.as_ref().map(Download::of),
    };
    spent
        .admit(with(Cow::Borrowed(viewer)), BUDGET)
        .or_else(|| {
            let mut lighter = viewer.clone();
            let lines = lighter.listings.iter_mut().flat_map(|l| &mut l.lines);
            let mut lines: Vec<_> = lines.collect();
            lines.sort_by_key(|line| line.verdict != crate::Verdict::Wrong);
            lines
                .into_iter()
                .skip(FEW_STEPS)
                .for_each(|line| line.step = None);
            spent.admit(with(Cow::Owned(lighter)), BUDGET)
        })
}

impl<'a> Group<'a> {
    fn of(first: &'a Finding) -> Self {
        Self {
            kind: first.kind,
            meaning: first.kind.meaning(),
            severity: first.severity,
            status: first.status,
            unwinder: &first.unwinder,
            cause: clip(&first.heading(), 200).into_owned(),
            findings: Vec::new(),
        }
    }
}

impl<'a> Listed<'a> {
    fn of(finding: &'a Finding, ids: &mut HashSet<u64>) -> Self {
        // The link to a finding outlives the run, as long as the finding stays where it is.
        let place = (finding.case_index.is_none()).then(|| (&finding.file, finding.place()));
        let Finding {
            unwinder,
            arch,
            kind,
            cause,
            ..
        } = finding;
        let key = embed(&(unwinder, arch, kind, cause, place));
        let mut id = stable_hash(&key) >> 24;
        while !ids.insert(id) {
            id = stable_hash(&format!("{id} {}", ids.len())) >> 24;
        }
        Self {
            id: format!("{id:010x}"),
            arch: finding.arch,
            file: clip(&finding.file, 300),
            family: &finding.family,
            function: clip(&finding.function, 200),
            offset: finding.offset,
            message: clip(&finding.message, 400),
            registers: finding.registers.join(", "),
            boundaries: finding.boundaries,
            functions: finding.functions,
            replay: &finding.replay,
            details: None,
            whole: finding,
        }
    }
}

impl<'a> Details<'a> {
    fn of(finding: &'a Finding) -> Option<Self> {
        let details = Self {
            path: &finding.path,
            notes: &finding.notes,
            download: finding.case.as_ref().map(Download::of),
            viewer: finding.viewer.as_deref(),
            focus: finding.focus(),
        };
        let has_text = !details.path.is_empty() || !details.notes.is_empty();
        (has_text || details.download.is_some() || details.viewer.is_some()).then_some(details)
    }
}

impl<'a> Download<'a> {
    fn of(case: &'a CaseFile) -> Self {
        let name = case.content_name();
        Self {
            replay: case.replay_command_at(&name),
            name,
            text: &case.text,
        }
    }
}
