//! The report for a terminal.

mod boundary;
mod diagnostic;
mod findings;
mod listing;
mod pen;
mod replay;
mod summary;

pub use boundary::NoBoundary;
pub use pen::Colour;

pub(crate) use diagnostic::location;
pub(crate) use summary::{shortfall, tables, totals};

use crate::{CaseFile, Finding, Report, Status, Viewer, groups::groups};
use pen::{BAD, Pen};

/// What a run with very many findings keeps to, with room for the line that names its page.
const MOST_LINES: usize = 295;

/// The listings, the new findings by group, and the summary. The report's [`problems`] come apart
/// from this, since they belong on standard error.
pub fn report(report: &Report, colour: Colour) -> String {
    let (mut pen, mut summary) = (Pen::new(colour), Pen::new(colour));
    // When nothing could be started, the problems are all that there is to say.
    if report.problems.is_empty() || !report.rows.is_empty() || !report.findings.is_empty() {
        summary::write(&mut summary, report);
    }
    let room = MOST_LINES.saturating_sub(summary.lines());
    if report.viewers.is_empty() {
        let mut groups = groups(report);
        groups.retain(|group| group.example().status == Status::New);
        findings::write(&mut pen, &groups, room);
    } else {
        replay::write(&mut pen, report, room);
    }
    if summary.lines() > 0 {
        pen.paragraph().append(summary);
    }
    pen.finish()
}

/// The parts of the job that could not be done, a line each.
pub fn problems(report: &Report, colour: Colour) -> String {
    let mut pen = Pen::new(colour);
    for problem in &report.problems {
        pen.put(BAD, "error").plain(": ");
        if !problem.file.is_empty() {
            pen.plain(&problem.file).plain(": ");
        }
        // A parser's message may draw the line that it is about. The margin keeps such lines
        // from passing for the program's own.
        for (index, line) in problem.message.trim_end().split('\n').enumerate() {
            let margin = if index == 0 { "" } else { "  | " };
            pen.plain(margin).plain(line.trim_end_matches('\r')).end();
        }
    }
    pen.finish()
}

/// One finding as a compiler's diagnostic, with no colour. It ends with the command that replays it.
pub fn finding(finding: &Finding) -> String {
    let mut pen = Pen::new(Colour::Off);
    diagnostic::write(&mut pen, finding, diagnostic::Evidence::CodeAndValues);
    pen.finish().trim_end().to_owned()
}

/// The text of a case that is on no disk, between lines that say what to do with it.
pub fn unsaved_case(case: &CaseFile) -> String {
    let name = case.content_name();
    let mut pen = Pen::new(Colour::Off);
    let command = case.replay_command_at(&name);
    pen.end();
    pen.plain(format!(
        "# This case is not saved. Save it as {name}, then run: {command}"
    ));
    pen.end();
    for line in case.text.lines() {
        pen.plain(line.replace('\t', " ")).end();
    }
    pen.plain(format!("# End of {name}")).end();
    pen.finish()
}

/// One boundary in full, with its stack picture. `at` is an offset such as `0x1c` or `28`, or
/// `function+0x1c`.
pub fn boundary(viewer: &Viewer, at: &str, colour: Colour) -> Result<String, NoBoundary> {
    let (listing, index) = boundary::find(viewer, at)?;
    let mut pen = Pen::new(colour);
    boundary::write(&mut pen, viewer, listing, index);
    Ok(pen.finish())
}

/// The line that tells where the HTML report is.
pub fn pointer(path: &str) -> String {
    let mut pen = Pen::new(Colour::Off);
    pen.plain("  report: ").plain(path).end();
    pen.finish()
}
