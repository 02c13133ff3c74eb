//! A finding as a compiler's diagnostic: a headline, the code, the cause, the next command.

use winunwind_model::Severity;

use super::{
    boundary,
    listing::{self, Marks},
    pen::{BAD, BOLD, DIM, FRAME, PLAIN, Pen, Span, WARNING, span},
};
use crate::{
    Finding, Source, Status, Verdict, Viewer,
    groups::Harm,
    overview::OURS,
    words::{clip, count},
};

/// How much of its viewer a diagnostic shows.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Evidence {
    Nothing,
    Code,
    /// And the registers and slots that come out wrong.
    CodeAndValues,
}

/// `bad.obj: subject+0x5 (x64)`.
pub(crate) fn location(finding: &Finding) -> String {
    let mut setting = finding.arch.to_string();
    if !finding.family.is_empty() {
        setting += &format!(", family {}", finding.family);
    }
    if finding.unwinder != OURS {
        setting += &format!(", unwinder {}", finding.unwinder);
    }
    let colon = if finding.file.is_empty() { "" } else { ": " };
    format!("{}{colon}{} ({setting})", finding.file, finding.place())
}

/// The name of its unwinder, unless that is ours.
pub(super) fn other_unwinder(finding: &Finding) -> &str {
    match finding.unwinder.as_str() {
        OURS => "",
        other => other,
    }
}

/// `error` or `warning`, or for a known finding, its status.
pub(super) fn severity(finding: &Finding) -> Span {
    match (finding.status, finding.severity) {
        (Status::New, Severity::Error) => span(BAD, "error"),
        (Status::New, Severity::Warning) => span(WARNING, "warning"),
        (known, _) => span(BOLD, known),
    }
}

/// One line for a finding that `example` stands for.
pub(super) fn also(pen: &mut Pen, finding: &Finding, example: &Finding) {
    note(pen, "also").plain(location(finding));
    if let Some(source) = &finding.source {
        pen.plain(format!(" at {source}"));
    }
    if finding.message != example.message {
        pen.put(DIM, format!(": {}", clip(&finding.message, 200)));
    }
    pen.end();
}

pub(super) fn margin(pen: &mut Pen) -> &mut Pen {
    pen.put(FRAME, "   |").plain(" ")
}

pub(super) fn note<'a>(pen: &'a mut Pen, name: &str) -> &'a mut Pen {
    pen.put(FRAME, "   =")
        .put(BOLD, format!(" {name}:"))
        .plain(" ")
}

pub(super) fn write(pen: &mut Pen, finding: &Finding, evidence: Evidence) {
    let (style, word) = severity(finding);
    pen.put(style, format!("{word}[{}]", finding.kind));
    pen.put(BOLD, format!(": {}", finding.message)).end();
    pen.put(FRAME, "  -->").plain(" ").plain(location(finding));
    pen.end();
    if let Some(source) = &finding.source {
        source_lines(pen, source);
    }
    let shown = finding
        .viewer
        .as_ref()
        .filter(|_| evidence != Evidence::Nothing);
    if let Some((viewer, focus)) = shown.zip(finding.focus()) {
        code(pen, finding, viewer, focus);
        let line = &viewer.listings[focus.0].lines[focus.1];
        let is_wanted = evidence == Evidence::CodeAndValues && line.verdict == Verdict::Wrong;
        if let Some(step) = line.step.as_ref().filter(|_| is_wanted) {
            boundary::fault(pen, "     ", finding.arch, step);
        }
    }
    let is_underlined = shown.is_some() && finding.culprit_line().is_some();
    if let Some(culprit) = finding.culprit.as_ref().filter(|_| !is_underlined) {
        let offset = finding.rva.and_then(|start| culprit.rva.checked_sub(start));
        let place = match offset {
            Some(offset) => format!("{}+{offset:#x}", finding.function),
            None => format!("RVA {:#x}", culprit.rva),
        };
        let line = format!("{place}: {}", culprit.remark);
        note(pen, "at fault").plain(line).end();
    }
    if finding.case_index.is_some() && finding.cause != finding.kind.name() {
        note(pen, "cause").plain(&finding.cause).end();
    }
    if finding.boundaries > 0 && finding.severity == Severity::Error {
        note(pen, "spoils").plain(count(finding.boundaries, "boundary"));
        if finding.functions > 1 {
            pen.plain(format!(" in {}", count(finding.functions, "function")));
        }
        if !finding.registers.is_empty() {
            pen.put(DIM, format!(" ({})", finding.registers.join(", ")));
        }
        pen.end();
    }
    if let Some(consequence) = Harm::of(finding).consequence() {
        note(pen, "harm").plain(consequence).end();
    }
    if !finding.path.is_empty() {
        note(pen, "path").plain(path(&finding.path)).end();
    }
    for text in &finding.notes {
        note(pen, "note").plain(text).end();
    }
    for (index, line) in finding.help.lines().enumerate() {
        match index {
            0 => note(pen, "help"),
            _ => pen.plain("           "),
        };
        pen.plain(line.replace('\t', " ")).end();
    }
    if !finding.replay.is_empty() {
        note(pen, "replay").plain(&finding.replay).end();
    } else if finding.case.is_some() {
        let hint = "add --report DIR to save a case for `harness replay`";
        note(pen, "note").plain(hint).end();
    }
}

/// The last turns of a path tell the most.
fn path(turns: &[String]) -> String {
    const MOST_TURNS: usize = 8;
    let (early, late) = turns.split_at(turns.len().saturating_sub(MOST_TURNS));
    let late = clip(&late.join(", "), 400).into_owned();
    match early.len() {
        0 => late,
        early => format!("{}, then {late}", count(early as u64, "turn")),
    }
}

fn source_lines(pen: &mut Pen, source: &Source) {
    pen.put(FRAME, "  -->").plain(format!(" {source}")).end();
    let Some(last) = source.excerpt.last() else {
        return;
    };
    let width = last.line.to_string().len();
    margin(pen).end();
    for line in &source.excerpt {
        let is_own = line.line == source.line;
        let (marker, style) = if is_own { ("> ", BOLD) } else { ("  ", PLAIN) };
        margin(pen).put(BAD, marker);
        pen.put(FRAME, format!("{:width$} | ", line.line));
        pen.put(style, clip(&line.text.replace('\t', "    "), 160));
        pen.end();
    }
}

/// The code round `focus`, which is a listing of `viewer` and a line of that.
fn code(pen: &mut Pen, finding: &Finding, viewer: &Viewer, focus: (usize, usize)) {
    let culprit = finding.culprit_line().zip(finding.culprit.as_ref());
    let mut excerpt = |index: usize| {
        let listing = &viewer.listings[index];
        margin(pen);
        if listing.function != finding.function {
            pen.put(DIM, format!("in {}:", listing.function));
        }
        pen.end();
        let own_culprit = culprit.filter(|((listing, _), _)| *listing == index);
        let marks = Marks {
            focus: (focus.0 == index).then_some(focus.1),
            culprit: own_culprit.map(|((_, line), it)| (line, it.remark.as_str())),
            shows_turn: finding.culprit.is_none(),
        };
        listing::excerpt(pen, listing, marks);
    };
    if let Some(((elsewhere, _), _)) = culprit.filter(|((listing, _), _)| *listing != focus.0) {
        excerpt(elsewhere);
    }
    excerpt(focus.0);
    margin(pen).end();
}
