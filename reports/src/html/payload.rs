//! The data that the page's scripts draw, cut to a size that a browser opens at once.
//! `assets/payload.d.ts` gives the same shapes to the scripts.

use std::{borrow::Cow, collections::BTreeMap};

use serde::Serialize;
use winunwind_model::{Arch, Kind, Severity};

use super::embed;
use crate::{
    CaseFile, Finding, Report, SourceLine, Status, Viewer,
    groups::{self, Harm},
    identity::FindingIds,
    words::{clip, count, number},
};

/// Bytes for the tables and the list of findings, and for those with all the details.
const LIST_BUDGET: usize = 6_000_000;
const BUDGET: usize = 9_000_000;

#[derive(Serialize)]
pub(super) struct Payload<'a> {
    groups: Vec<Group<'a>>,
    viewers: Vec<Shown<'a>>,
    /// The sentence for each kind, and for each harm.
    meanings: BTreeMap<&'static str, &'static str>,
}

#[derive(Serialize)]
struct Group<'a> {
    severity: Severity,
    status: Status,
    unwinder: &'a str,
    heading: String,
    findings: Vec<Listed<'a>>,
}

#[derive(Serialize)]
struct Listed<'a> {
    id: String,
    kind: Kind,
    harm: &'static str,
    arch: Arch,
    file: Cow<'a, str>,
    family: &'a str,
    function: Cow<'a, str>,
    offset: u32,
    message: Cow<'a, str>,
    registers: &'a [String],
    features: &'a [String],
    /// `file:line`, or empty.
    source: String,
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
    help: &'a str,
    excerpt: &'a [SourceLine],
    /// The one of `excerpt` that the finding is about.
    source_line: Option<u32>,
    culprit: Option<Blame<'a>>,
    download: Option<Download<'a>>,
    viewer: Option<&'a Viewer>,
    /// A listing, and a line of it.
    focus: Option<(usize, usize)>,
}

#[derive(Serialize)]
struct Blame<'a> {
    remark: &'a str,
    rva: u32,
    /// A listing, and a line of it.
    at: Option<(usize, usize)>,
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

/// The payload, and a sentence on each kind of thing that it leaves out. The page's tables
/// have taken `spent` bytes.
pub(super) fn build(report: &Report, spent: usize) -> (Payload<'_>, Vec<String>) {
    let (mut spent, mut cuts) = (Spent(spent), Vec::new());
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
    let kinds = Kind::ALL.iter().map(|kind| (kind.name(), kind.meaning()));
    let harms = [Harm::AtCall, Harm::BetweenCalls].into_iter();
    let harms = harms.filter_map(|harm| Some((harm.name(), harm.consequence()?)));
    let payload = Payload {
        groups,
        viewers,
        meanings: kinds.chain(harms).collect(),
    };
    (payload, cuts)
}

/// A file's name as the list of findings, and so its filter, has it.
pub(super) fn listed_file(file: &str) -> Cow<'_, str> {
    clip(file, 300)
}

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

/// Goes round the groups, so that a crowded one cannot push a rare one off the page.
fn list<'a>(report: &'a Report, spent: &mut Spent) -> Vec<Group<'a>> {
    let (ids, groups) = (FindingIds::of(report), groups::groups(report));
    let mut listed: Vec<Group> = groups.iter().map(Group::of).collect();
    let mut turns = Vec::new();
    for (index, group) in groups.iter().enumerate() {
        let findings = group.findings.iter().enumerate();
        turns.extend(findings.map(|(turn, &finding)| (turn, index, finding)));
    }
    turns.sort_by_key(|&(turn, _, finding)| (finding.status != Status::New, turn));
    for (turn, index, finding) in turns {
        let group = &mut listed[index];
        if turn > 0 || spent.admit(&*group, LIST_BUDGET).is_some() {
            let item = Listed::of(finding, ids.get(finding));
            group.findings.extend(spent.admit(item, LIST_BUDGET));
        }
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
    fn of(group: &groups::Group<'a>) -> Self {
        let example = group.example();
        Self {
            severity: example.severity,
            status: example.status,
            unwinder: &example.unwinder,
            heading: clip(&group.heading(), 200).into_owned(),
            findings: Vec::new(),
        }
    }
}

impl<'a> Listed<'a> {
    fn of(finding: &'a Finding, id: String) -> Self {
        let source = finding.source.as_ref().map(ToString::to_string);
        Self {
            id,
            kind: finding.kind,
            harm: Harm::of(finding).name(),
            arch: finding.arch,
            file: listed_file(&finding.file),
            family: &finding.family,
            function: clip(&finding.function, 200),
            offset: finding.offset,
            message: clip(&finding.message, 400),
            registers: &finding.registers,
            features: &finding.features,
            source: source.unwrap_or_default(),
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
            help: &finding.help,
            excerpt: finding.source.as_ref().map_or(&[], |it| &it.excerpt),
            source_line: finding.source.as_ref().map(|it| it.line),
            culprit: finding.culprit.as_ref().map(|culprit| Blame {
                remark: &culprit.remark,
                rva: culprit.rva,
                at: finding.culprit_line(),
            }),
            download: finding.case.as_ref().map(Download::of),
            viewer: finding.viewer.as_deref(),
            focus: finding.focus(),
        };
        let has_text = !details.path.is_empty() || !details.notes.is_empty();
        let leads_on = !details.help.is_empty() || !details.excerpt.is_empty();
        (has_text
            || leads_on
            || details.culprit.is_some()
            || details.download.is_some()
            || details.viewer.is_some())
        .then_some(details)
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
