//! A summary in GitHub's Markdown, for a job's page.

use crate::{
    Report, Status,
    groups::{Group, groups},
    overview::{Overview, RunVerdict, TallyItem},
    text,
    words::{clip, count, number, replace, visible},
};

/// A job's summary may hold 1 MiB, so every list has an end.
const MOST_ITEMS: usize = 50;
const MOST_EXAMPLES: usize = 25;

impl Report {
    /// The verdict, the totals and an example of each group of findings, as Markdown.
    pub fn to_markdown(&self) -> String {
        let overview = Overview::of(self);
        let mut blocks = opening(&overview);
        blocks.extend(list("Not done", &self.problems));
        blocks.extend(findings(self));
        for table in text::tables(self, &overview) {
            blocks.push(self::table(&table.rows().collect::<Vec<_>>(), table.names));
        }
        if let Some(matrix) = &overview.matrix {
            blocks.push(format!("Coverage matrix: {matrix}."));
        }
        blocks.extend(list("Narrowed", &overview.narrowings));
        for tally in &overview.tallies {
            let item = |item: &TallyItem| format!("{}: {}", item.reason, number(item.amount));
            let items: Vec<String> = tally.items.iter().map(item).collect();
            blocks.push(list(&tally.title, &items).unwrap_or_else(|| bold(&tally.title)));
        }
        blocks.extend(list("Stale baseline entries", &self.stale_baseline));
        blocks.join("\n\n") + "\n"
    }
}

fn opening(overview: &Overview) -> Vec<String> {
    let mark = match overview.verdict {
        RunVerdict::Passed => "✅",
        RunVerdict::Failed => "❌",
        _ => "⚠️",
    };
    let (verdict, headline) = (overview.verdict.name(), &overview.headline);
    let mut blocks = vec![
        format!("## {mark} {verdict}: {headline}"),
        format!(
            "winunwind {}: {}.",
            escape(&overview.facts.join(", ")),
            text::totals(&overview.totals, overview.proves)
        ),
    ];
    if !overview.repeat.is_empty() {
        blocks.push(fenced("sh", &visible(&overview.repeat)));
    }
    blocks
}

fn findings(report: &Report) -> Vec<String> {
    let mut groups = groups(report);
    groups.retain(|group| group.example().status == Status::New);
    if groups.is_empty() {
        return Vec::new();
    }
    let mut blocks = vec!["### Findings, worst first".to_owned(), index(&groups)];
    let shown = &groups[..groups.len().min(MOST_EXAMPLES)];
    for group in shown {
        let amount = count(group.findings.len() as u64, "finding");
        blocks.push(format!("#### {} ({amount})", escape(&group.heading())));
        let diagnostic = text::finding(group.example());
        blocks.push(fenced("text", &clip(&diagnostic, 8000)));
    }
    let all: usize = groups.iter().map(|group| group.findings.len()).sum();
    if all > shown.len() {
        let more = count((all - shown.len()) as u64, "more finding");
        blocks.push(format!("See index.html or report.json for {more}."));
    }
    blocks
}

fn index(groups: &[Group<'_>]) -> String {
    let head = ["severity", "shows", "cause", "example", "findings"];
    let mut rows = vec![head.map(String::from).to_vec()];
    rows.extend(groups.iter().map(|group| {
        let example = group.example();
        let amount = number(group.findings.len() as u64);
        let (severity, place) = (example.severity.to_string(), text::location(example));
        vec![severity, group.harm(), group.heading(), place, amount]
    }));
    if groups.iter().all(|group| group.harm().is_empty()) {
        rows.iter_mut().for_each(|row| drop(row.remove(1)));
    }
    let rows: Vec<&[String]> = rows.iter().map(Vec::as_slice).collect();
    table(&rows, rows[0].len() - 1)
}

/// The first row is the head. The first `names` columns are text, and the others numbers.
fn table(rows: &[&[String]], names: usize) -> String {
    let line = |cells: Vec<String>| format!("| {} |", cells.join(" | "));
    let row = |cells: &&[String]| line(cells.iter().map(|cell| escape(cell)).collect());
    let mut lines: Vec<String> = rows.iter().take(MOST_ITEMS + 1).map(row).collect();
    let rule = |column| if column < names { "---" } else { "---:" }.to_owned();
    lines.insert(1, line((0..rows[0].len()).map(rule).collect()));
    if rows.len() > MOST_ITEMS + 1 {
        let more = count((rows.len() - MOST_ITEMS - 1) as u64, "more row");
        lines.push(format!("\nSee index.html for {more}."));
    }
    lines.join("\n")
}

fn list(title: &str, items: &[impl ToString]) -> Option<String> {
    let item = |item: &_| format!("- {}", escape(&ToString::to_string(item)));
    let mut lines: Vec<String> = items.iter().take(MOST_ITEMS).map(item).collect();
    if items.len() > MOST_ITEMS {
        let more = number((items.len() - MOST_ITEMS) as u64);
        lines.push(format!("- and {more} more"));
    }
    (!items.is_empty()).then(|| format!("{}\n\n{}", bold(title), lines.join("\n")))
}

fn bold(text: &str) -> String {
    format!("**{}**", escape(text))
}

fn escape(text: &str) -> String {
    let text = visible(text.trim());
    let markup = |c: char| r"\`*_[]<>|~&!#$@".contains(c);
    let text = replace(&clip(&text, 300), markup, |c| format!("\\{c}")).into_owned();
    // These would start a link or an inner list.
    let text = text.replace("://", r"\://").replace("www.", r"www\.");
    let digits = text.len() - text.trim_start_matches(|c: char| c.is_ascii_digit()).len();
    match text.split_at(digits) {
        ("", rest) if rest.starts_with(['-', '+']) => format!("\\{rest}"),
        (start, rest) if rest.starts_with(". ") || rest.starts_with(") ") => {
            format!("{start}\\{rest}")
        }
        _ => text,
    }
}

/// A code block whose fence nothing in `text` can close.
fn fenced(language: &str, text: &str) -> String {
    let longest = text.split(|c| c != '`').map(str::len).max().unwrap_or(0);
    let fence = "`".repeat(longest.max(2) + 1);
    format!("{fence}{language}\n{text}\n{fence}")
}
