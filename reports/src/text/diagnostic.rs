//! A finding as a compiler's diagnostic: a headline, the code, the cause, the next command.

use winunwind_model::Severity;

use super::{
    boundary, listing,
    pen::{BAD, BOLD, DIM, FRAME, Pen, WARNING},
};
use crate::{
    Finding, Listing, Status, Verdict,
    overview::OURS,
    words::{clip, count},
};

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

fn label(pen: &mut Pen, finding: &Finding) {
    let (style, word) = match (finding.status, finding.severity) {
        (Status::New, Severity::Error) => (BAD, "error".to_owned()),
        (Status::New, Severity::Warning) => (WARNING, "warning".to_owned()),
        (known, _) => (BOLD, known.to_string()),
    };
    pen.put(style, format!("{word}[{}]", finding.kind));
}

pub(super) fn one_line(pen: &mut Pen, finding: &Finding) {
    label(pen, finding);
    let line = format!(": {}: {}", location(finding), finding.message);
    pen.plain(line).end();
}

pub(super) fn margin(pen: &mut Pen) -> &mut Pen {
    pen.put(FRAME, "   |").plain(" ")
}

fn note<'a>(pen: &'a mut Pen, name: &str) -> &'a mut Pen {
    pen.put(FRAME, "   =")
        .put(BOLD, format!(" {name}:"))
        .plain(" ")
}

pub(super) fn write(pen: &mut Pen, finding: &Finding, with_code: bool) {
    label(pen, finding);
    pen.put(BOLD, format!(": {}", finding.message)).end();
    pen.put(FRAME, "  -->").plain(" ").plain(location(finding));
    pen.end();
    if let Some((viewer, (listing, index))) = finding.viewer.as_ref().zip(finding.focus())
        && with_code
    {
        code(pen, finding, &viewer.listings[listing], index);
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
    if !finding.path.is_empty() {
        note(pen, "path").plain(path(&finding.path)).end();
    }
    for text in &finding.notes {
        note(pen, "note").plain(text).end();
    }
    if !finding.replay.is_empty() {
        note(pen, "replay").plain(&finding.replay).end();
    } else if finding.case.is_some() {
        let help = "add --report DIR to save a case for `harness replay`";
        note(pen, "help").plain(help).end();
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

fn code(pen: &mut Pen, finding: &Finding, listing: &Listing, index: usize) {
    let line = &listing.lines[index];
    let wrong = line.verdict == Verdict::Wrong;
    margin(pen);
    if listing.function != finding.function {
        pen.put(DIM, format!("in {}:", listing.function));
    }
    pen.end();
    listing::excerpt(pen, listing, index);
    margin(pen).end();
    if let Some(step) = line.step.as_ref().filter(|_| wrong) {
        boundary::fault(pen, "     ", finding.arch, step);
    }
}
