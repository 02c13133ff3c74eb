//! The disassembly, each instruction beside its unwind codes, its region and its verdict.

use std::collections::BTreeSet;

use winunwind_model::Region;

use super::{
    boundary,
    diagnostic::margin,
    pen::{BAD, BOLD, CODE, Columns, DIM, FRAME, GOOD, PLAIN, Pen, Span, WARNING, span},
};
use crate::{Line, Listing, Step, Verdict, Viewer, overview::OURS, words::clip};

pub(super) fn viewer(pen: &mut Pen, viewer: &Viewer) {
    pen.put(BOLD, &viewer.title);
    pen.plain(if viewer.title.is_empty() { "" } else { " " });
    pen.put(DIM, format!("({})", setting(viewer))).end();
    for listing in &viewer.listings {
        function(pen.paragraph(), viewer, listing);
    }
}

pub(super) fn setting(viewer: &Viewer) -> String {
    match viewer.unwinder.as_str() {
        OURS => viewer.arch.to_string(),
        other => format!("{}, unwinder {other}", viewer.arch),
    }
}

fn function(pen: &mut Pen, viewer: &Viewer, listing: &Listing) {
    pen.put(BOLD, &listing.function);
    pen.plain(format!(" at RVA {:#x}", listing.rva)).end();
    for fact in &listing.facts {
        pen.plain("  ").put(DIM, fact).end();
    }
    let head = ["offset", "bytes", "instruction", "unwind code"];
    let head = head.into_iter().chain(["region", "verdict"]);
    let mut rows = vec![head.map(|name| span(DIM, name)).collect()];
    rows.extend(listing.lines.iter().map(|line| row(listing, line, true)));
    let columns = Columns::fit(&rows, 0..1);
    columns.write(pen.paragraph().plain("  "), &rows[0]);
    let mut last_fault = None;
    for (line, row) in listing.lines.iter().zip(&rows[1..]) {
        if line.gap {
            pen.put(DIM, "     ...").end();
        }
        columns.write(pen.plain("  "), row);
        let fault = line
            .step
            .as_ref()
            .filter(|_| line.verdict == Verdict::Wrong);
        if let Some(step) = fault.filter(|&step| !last_fault.is_some_and(|l| is_alike(l, step))) {
            const MARGIN: &str = "          ";
            pen.plain(MARGIN)
                .put(BAD, "^ ")
                .put(BOLD, &step.cause)
                .end();
            boundary::fault(pen, &format!("{MARGIN}  "), viewer.arch, step);
        }
        last_fault = fault;
    }
    if listing.cut {
        pen.put(DIM, "     ...").end();
    }
    unpaired_codes(pen, listing);
}

/// Whether a wrong boundary says nothing that the one before it has not.
fn is_alike(earlier: &Step, later: &Step) -> bool {
    let wrong = |step: &Step| -> Vec<_> {
        let registers = step.registers.iter();
        registers
            .filter_map(|r| Some((r.name.clone(), r.actual.clone()?)))
            .collect()
    };
    let (before, now) = (wrong(earlier), wrong(later));
    before == now && (!now.is_empty() || earlier.cause == later.cause)
}

fn unpaired_codes(pen: &mut Pen, listing: &Listing) {
    let paired = |index| listing.lines.iter().any(|line| line.codes.contains(&index));
    let codes = listing.codes.iter().enumerate();
    let alone: Vec<&str> = codes
        .filter(|&(index, code)| code.text != "end" && !paired(index))
        .map(|(_, code)| code.text.as_str())
        .collect();
    if !alone.is_empty() {
        pen.paragraph();
        pen.put(DIM, "  codes that stand for no instruction here: ");
        pen.put(CODE, alone.join("; ")).end();
    }
}

fn row(listing: &Listing, line: &Line, with_bytes: bool) -> Vec<Span> {
    let codes = line.codes.iter().filter_map(|&i| listing.codes.get(i));
    let codes: Vec<&str> = codes.map(|code| code.text.as_str()).collect();
    vec![
        span(DIM, format!("{:#x}", line.offset)),
        span(DIM, clip(if with_bytes { &line.bytes } else { "" }, 23)),
        span(PLAIN, clip(&line.text, 60)),
        span(CODE, clip(&codes.join("; "), 80)),
        span(PLAIN, line.region.map_or("", |region| region.name())),
        verdict(line.verdict),
    ]
}

pub(super) fn verdict(verdict: Verdict) -> Span {
    match verdict {
        Verdict::Right => span(GOOD, "ok"),
        Verdict::Wrong => span(BAD, "WRONG"),
        Verdict::Unsupported => span(WARNING, "unsupported"),
        Verdict::Elsewhere => span(DIM, ""),
        Verdict::Unchecked => span(DIM, "not checked"),
    }
}

/// The lines round `focus`, and the earlier ones that have a part in what is wrong there.
fn telling_lines(listing: &Listing, focus: usize) -> Vec<usize> {
    const MOST_OTHERS: usize = 6;
    let near = focus.saturating_sub(3)..listing.lines.len().min(focus + 2);
    let line = &listing.lines[focus];
    let Some(step) = line
        .step
        .as_ref()
        .filter(|_| line.verdict == Verdict::Wrong)
    else {
        return near.collect();
    };
    let suspects = if step.blamed.is_empty() {
        &step.ran
    } else {
        &step.blamed
    };
    let has_part = |line: &Line| {
        let in_frame = line.region != Some(Region::Epilog);
        let suspected = line.codes.iter().any(|code| suspects.contains(code));
        in_frame && suspected || step.wrong_since == Some(line.offset)
    };
    let earlier = (0..near.start).filter(|&index| has_part(&listing.lines[index]));
    earlier.take(MOST_OTHERS).chain(near).collect()
}

/// The lines of a listing that an excerpt is about.
#[derive(Clone, Copy)]
pub(super) struct Marks<'a> {
    /// The boundary.
    pub focus: Option<usize>,
    /// The instruction at fault, and what to say under it.
    pub culprit: Option<(usize, &'a str)>,
    /// Marks the instruction after which unwinding turns wrong, which is only a guess at the culprit.
    pub shows_turn: bool,
}

/// The few lines that matter to `marks`.
pub(super) fn excerpt(pen: &mut Pen, listing: &Listing, marks: Marks<'_>) {
    let near_focus = marks.focus.map(|focus| telling_lines(listing, focus));
    let mut shown = BTreeSet::from_iter(near_focus.into_iter().flatten());
    shown.extend(marks.culprit.map(|(line, _)| line));
    let rows = shown
        .iter()
        .map(|&i| row(listing, &listing.lines[i], false));
    let rows: Vec<_> = rows.collect();
    let columns = Columns::fit(&rows, 0..1);
    let indent = " ".repeat(4 + rows.iter().map(|row| row[0].1.len()).max().unwrap_or(0));
    let turn = (marks.focus.filter(|_| marks.shows_turn))
        .and_then(|focus| listing.lines[focus].step.as_ref()?.wrong_since);
    let mut previous = None;
    for (&index, row) in shown.iter().zip(&rows) {
        let line = &listing.lines[index];
        if previous
            .replace(index)
            .is_some_and(|p| p + 1 != index || line.gap)
        {
            margin(pen).put(DIM, "  ...").end();
        }
        let is_focus = marks.focus == Some(index);
        columns.write(
            margin(pen).put(BAD, if is_focus { "> " } else { "  " }),
            row,
        );
        let mut underline = |style, stroke: &str, remark: &str| {
            let strokes = stroke.repeat(row[2].1.chars().count());
            let remark = format!("{strokes} {remark}");
            margin(pen).plain(&indent).put(style, remark).end();
        };
        if is_focus && line.verdict == Verdict::Wrong {
            underline(BAD, "^", "unwinding is wrong when this is next to run");
        } else if turn == Some(line.offset) {
            underline(FRAME, "-", "unwinding is right until this has run");
        }
        if let Some((_, remark)) = marks.culprit.filter(|&(at, _)| at == index) {
            underline(WARNING, "~", remark);
        }
    }
}
