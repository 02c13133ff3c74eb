//! The disassembly, each instruction beside its unwind codes, its region and its verdict.

use std::ops::Range;

use super::{
    boundary,
    pen::{BAD, BOLD, CODE, Columns, DIM, GOOD, PLAIN, Pen, Span, WARNING, span},
};
use crate::{Line, Listing, Verdict, Viewer, overview::OURS, words::clip};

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
        if let Some(step) = fault.filter(|&step| Some(step) != last_fault) {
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

fn unpaired_codes(pen: &mut Pen, listing: &Listing) {
    let paired = |index| listing.lines.iter().any(|line| line.codes.contains(&index));
    let codes = listing.codes.iter().enumerate();
    let alone: Vec<&str> = codes
        .filter(|&(index, _)| !paired(index))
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

/// The lines round `focus`, and those whose codes the unwinder ran there, with `focus` marked.
pub(super) fn excerpt(pen: &mut Pen, listing: &Listing, focus: usize, remark: &str) {
    const MOST_OTHERS: usize = 6;
    let near: Range<usize> = focus.saturating_sub(3)..listing.lines.len().min(focus + 2);
    let step = listing.lines[focus].step.as_ref();
    let blamed = step.map_or(&[][..], |step| match step.blamed.is_empty() {
        true if listing.lines[focus].verdict == Verdict::Wrong => &step.ran,
        _ => &step.blamed,
    });
    let is_blamed = |line: &Line| line.codes.iter().any(|code| blamed.contains(code));
    let earlier = (0..near.start).filter(|&index| is_blamed(&listing.lines[index]));
    let shown: Vec<usize> = earlier.take(MOST_OTHERS).chain(near).collect();
    let rows = shown
        .iter()
        .map(|&i| row(listing, &listing.lines[i], false));
    let rows: Vec<_> = rows.collect();
    let columns = Columns::fit(&rows, 0..1);
    let mut previous = None;
    for (&index, row) in shown.iter().zip(&rows) {
        if previous.is_some_and(|p| p + 1 != index || listing.lines[index].gap) {
            super::diagnostic::margin(pen).put(DIM, "  ...").end();
        }
        let marker = if index == focus { "> " } else { "  " };
        columns.write(super::diagnostic::margin(pen).put(BAD, marker), row);
        if index == focus && !remark.is_empty() {
            let offset = rows.iter().map(|row| row[0].1.len()).max().unwrap_or(0);
            let carets = "^".repeat(row[2].1.chars().count().max(1));
            super::diagnostic::margin(pen).plain(" ".repeat(offset + 4));
            pen.put(BAD, format!("{carets} {remark}")).end();
        }
        previous = Some(index);
    }
}
