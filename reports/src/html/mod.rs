//! The HTML report: one file that needs no server and makes no request.
//!
//! The verdict and the tables are drawn here, by maud, which escapes all that it is given. Findings
//! and viewers go in as JSON, which the scripts draw when they are looked at, so that a page with
//! thousands of them opens at once.

mod caveats;
mod features;
mod links;
mod payload;
mod tables;
mod verdict;

use maud::{DOCTYPE, Markup, PreEscaped, html};
use serde::Serialize;

use self::links::FindingLinks;
use crate::{
    Note, Report, json,
    overview::Overview,
    words::{count, is_hidden, number, visible},
};

macro_rules! assets {
    ($($name:literal),*) => {
        [$(include_str!(concat!("../../assets/", $name))),*]
    };
}

const STYLES: [&str; 4] = assets!["base.css", "overview.css", "tables.css", "viewer.css"];
/// Each module comes after those that it imports.
const SCRIPTS: [&str; 10] = assets![
    "dom.js",
    "address.js",
    "boundary.js",
    "viewer.js",
    "finding.js",
    "filters.js",
    "findings.js",
    "tables.js",
    "theme.js",
    "main.js"
];

/// The longest list that the page draws.
const MOST_ROWS: usize = 1000;

const CONTENT_POLICY: &str =
    "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data:";

/// A part of the page that its menu leads to.
struct Section {
    id: &'static str,
    title: &'static str,
    markup: Markup,
}

impl Section {
    fn new(id: &'static str, title: &'static str, aside: &str, content: Markup) -> Self {
        let markup = html! {
            section id=(id) { h2 { (title) " " span.aside { (aside) } } (content) }
        };
        Self { id, title, markup }
    }
}

impl Report {
    /// The report as one page. It stays under 10 MB, and says what it leaves out for that.
    pub fn to_html(&self) -> String {
        let (overview, links) = (Overview::of(self), FindingLinks::of(self));
        let mut sections = Vec::from_iter(cases(self).into_iter().chain(findings(self)));
        sections.extend(caveats::sections(self));
        sections.extend(tables::families(self, &overview, &links));
        sections.extend(tables::files(self, &overview, &links));
        sections.extend(features::scoreboard(self, &overview, &links));
        sections.extend(features::coverage(self, &overview));
        sections.extend(leftovers(self));
        let spent = sections.iter().map(|section| section.markup.0.len()).sum();
        let (payload, cuts) = payload::build(self, spent);
        let title = format!("{}: winunwind {}", overview.verdict.name(), self.command);
        let page = html! {
            (DOCTYPE)
            html lang="en" {
                head {
                    meta charset="utf-8";
                    meta name="viewport" content="width=device-width, initial-scale=1";
                    meta http-equiv="Content-Security-Policy" content=(CONTENT_POLICY);
                    link rel="icon" href="data:,";
                    title { (title) }
                    style { (PreEscaped(STYLES.concat())) }
                }
                body {
                    // Escaping leaves the characters that would hide or reorder text.
                    (PreEscaped(visible(&body(self, &overview, &sections, &cuts).0)))
                    script #payload type="application/json" { (PreEscaped(embed(&payload))) }
                    script type="module" { (PreEscaped(script())) }
                }
            }
        };
        page.into_string() + "\n"
    }
}

fn body(report: &Report, overview: &Overview, sections: &[Section], cuts: &[String]) -> Markup {
    let needs_script = !report.findings.is_empty() || !report.viewers.is_empty();
    html! {
        header.bar {
            a.brand href="#top" { "winunwind" }
            nav aria-label="Sections" {
                @for section in sections { a href={ "#" (section.id) } { (section.title) } }
            }
            button #theme type="button" { "Dark" }
        }
        main {
            div #overview {
                p #dead-link .notice role="alert" tabindex="-1" hidden {
                    "The link names a finding that this page does not list. "
                    "It may have been fixed since, or belong to another run."
                }
                (verdict::card(report, overview))
                @if !cuts.is_empty() {
                    p #cuts .notice { (cuts.join(" ")) " Everything is in " code { "report.json" } "." }
                }
                @if needs_script {
                    p #no-script .notice {
                        "Findings need this page's own script, which the browser or the server's "
                        "content policy keeps from running. Open a saved copy of the page, or read "
                        code { "summary.md" } " or " code { "report.json" } "."
                    }
                }
                @for section in sections { (section.markup) }
            }
            div #detail hidden {}
        }
        footer {
            "A " b { "boundary" } " is the moment before an instruction runs. At each one, unwinding "
            "must give back the caller's registers exactly. Made by winunwind " (report.version)
            ", without running the code on Windows."
        }
    }
}

/// The scripts fill this one.
fn cases(report: &Report) -> Option<Section> {
    (!report.viewers.is_empty()).then(|| Section {
        id: "cases",
        title: "Case",
        markup: html! { section #cases aria-label="Case" {} },
    })
}

/// The scripts fill this one too.
fn findings(report: &Report) -> Option<Section> {
    let markup = html! {
        section #findings aria-labelledby="findings-title" {
            h2 #findings-title { "Findings " span #finding-count .aside role="status" {} }
            search #filters {
                input #search type="search" aria-label="Search the findings" autocomplete="off"
                    placeholder="Search by function, file, register or cause (press /)";
            }
            div #groups {}
        }
    };
    let (id, title) = ("findings", "Findings");
    (!report.findings.is_empty()).then_some(Section { id, title, markup })
}

/// The baseline's entries and the files that the run had no use for.
fn leftovers(report: &Report) -> impl Iterator<Item = Section> {
    let stale = (!report.stale_baseline.is_empty()).then(|| {
        let entries = list(&report.stale_baseline, |entry| html! { code { (entry) } });
        let aside = "These entries of the baseline matched no finding, and can be removed.";
        Section::new("stale", "Stale entries", aside, entries)
    });
    let skipped = (!report.skipped.is_empty()).then(|| {
        let files = count(report.skipped.len() as u64, "file");
        let files = html! { details { summary { (files) } (notes(&report.skipped)) } };
        Section::new("skipped", "Skipped files", "", files)
    });
    stale.into_iter().chain(skipped)
}

fn notes(notes: &[Note]) -> Markup {
    let draw = |note: &Note| {
        html! { @if !note.file.is_empty() { code { (note.file) } ": " } (note.message) }
    };
    list(notes, draw)
}

fn list<T>(items: &[T], draw: impl Fn(&T) -> Markup) -> Markup {
    html! {
        ul.notes { @for item in items.iter().take(MOST_ROWS) { li { (draw(item)) } } }
        (the_rest(items.len().saturating_sub(MOST_ROWS)))
    }
}

/// Says that a list was cut, if it was.
fn the_rest(amount: usize) -> Markup {
    html! {
        @if amount > 0 {
            p.dim.rest { "And " (number(amount as u64)) " more, in " code { "report.json" } "." }
        }
    }
}

/// The modules as one. They then share a scope, and need their imports no more.
fn script() -> String {
    let lines = SCRIPTS.iter().flat_map(|script| script.lines());
    let lines: Vec<&str> = lines.filter(|line| !line.starts_with("import ")).collect();
    lines.join("\n")
}

/// JSON that cannot end the `script` element that it is in.
fn embed(value: &impl Serialize) -> String {
    json::write(value, |c| matches!(c, '<' | '&') || is_hidden(c))
}
