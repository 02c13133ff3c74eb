//! The HTML report: one file that needs no server and makes no request.
//!
//! Templates draw the verdict and the tables. Findings and viewers go in as JSON, which the
//! scripts draw when they are looked at, so that a page with thousands of them opens at once.

mod payload;
mod tables;

use minijinja::{Value, context};
use serde::Serialize;

use crate::{Note, Report, json, overview::Overview, template, words::is_hidden};

macro_rules! assets {
    ($($name:literal),*) => {
        [$(include_str!(concat!("../../assets/", $name))),*]
    };
}

const STYLES: [&str; 3] = assets!["base.css", "overview.css", "viewer.css"];
/// Each module comes after those that it imports.
const SCRIPTS: [&str; 6] = assets![
    "dom.js",
    "boundary.js",
    "viewer.js",
    "finding.js",
    "findings.js",
    "main.js"
];

/// The longest list that the page draws.
const MOST_ROWS: usize = 1000;

#[derive(Serialize)]
struct Page<'a> {
    version: &'a str,
    overview: &'a Overview,
    has_findings: bool,
    has_viewers: bool,
    /// What the page leaves out to stay small.
    cuts: Vec<String>,
    problems: Cut<&'a Note>,
    stale: Cut<&'a String>,
    skipped: Cut<&'a Note>,
    families: Vec<tables::Families<'a>>,
    files: Cut<tables::File<'a>>,
    matrix: Vec<tables::Matrix<'a>>,
    scoreboard: Vec<tables::Board<'a>>,
}

/// The start of a list.
#[derive(Serialize)]
struct Cut<T> {
    items: Vec<T>,
    more: usize,
}

impl<T> FromIterator<T> for Cut<T> {
    fn from_iter<I: IntoIterator<Item = T>>(all: I) -> Self {
        let mut all = all.into_iter();
        let items = all.by_ref().take(MOST_ROWS).collect();
        let more = all.count();
        Self { items, more }
    }
}

impl Report {
    /// The report as one page. It stays under 10 MB, and says what it leaves out for that.
    pub fn to_html(&self) -> String {
        let overview = Overview::of(self);
        let (payload, cuts) = payload::build(self);
        let page = Page {
            version: &self.version,
            overview: &overview,
            has_findings: !self.findings.is_empty(),
            has_viewers: !self.viewers.is_empty(),
            cuts,
            problems: self.problems.iter().collect(),
            stale: self.stale_baseline.iter().collect(),
            skipped: self.skipped.iter().collect(),
            families: tables::families(self, &overview),
            files: tables::files(self).collect(),
            matrix: overview
                .matrix
                .iter()
                .flat_map(|_| tables::matrix(self))
                .collect(),
            scoreboard: tables::scoreboard(self),
        };
        let verbatim = context! {
            styles => Value::from_safe_string(STYLES.concat()),
            script => Value::from_safe_string(script()),
            payload => Value::from_safe_string(embed(&payload)),
        };
        template::render("page.html", &page, verbatim)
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
