//! The end of the text: the counts, what was not checked, and the verdict.

use super::pen::{BAD, BOLD, DIM, GOOD, PLAIN, Pen, WARNING, grid, span};
use crate::{
    Report, Row, Totals,
    overview::{Overview, RunVerdict, Tally, TallyItem},
    words::{count, number, percent},
};

/// With more files than this, only those that need attention get a row.
const MOST_FILES: usize = 40;
/// A longer list that is the same in every run would push the findings off the screen.
const MOST_ROUTINE_REASONS: usize = 8;
const MOST_REASONS: usize = 12;

pub(super) fn write(pen: &mut Pen, report: &Report) {
    let overview = Overview::of(report);
    // A replay's listing says as much as its tables would.
    let tables = report.viewers.is_empty().then(|| tables(report, &overview));
    for table in tables.iter().flatten() {
        let rows = table.rows().enumerate().map(|(index, row)| {
            let style = if index == 0 { DIM } else { PLAIN };
            row.iter().map(|cell| span(style, cell)).collect()
        });
        let rows: Vec<_> = rows.take(1 + MOST_FILES).collect();
        grid(pen.paragraph(), "", &rows, table.names..usize::MAX);
        more(pen, table.body.len().saturating_sub(MOST_FILES), "more row");
    }
    if !overview.narrowings.is_empty() {
        pen.paragraph().put(BOLD, "Narrowed").end();
        for narrowing in &overview.narrowings {
            pen.plain("  ").plain(narrowing).end();
        }
    }
    for counts in &overview.tallies {
        tally(pen.paragraph(), counts);
    }
    if !report.stale_baseline.is_empty() {
        let title = "Stale baseline entries, which matched no finding:";
        pen.paragraph().put(BOLD, title).end();
        for entry in &report.stale_baseline {
            pen.plain("  ").plain(entry).end();
        }
    }
    pen.paragraph();
    for row in &report.rows {
        if let Some(shortfall) = shortfall(report, row) {
            let line = format!(": {} ({}): {shortfall}", row.file, row.arch);
            pen.put(BAD, "error").plain(line).end();
        }
    }
    verdict(pen.paragraph(), report, &overview);
}

fn tally(pen: &mut Pen, tally: &Tally) {
    pen.put(BOLD, &tally.title).end();
    if tally.routine && tally.items.len() > MOST_ROUTINE_REASONS {
        pen.put(DIM, "  --report and --format json list them").end();
        return;
    }
    let row = |item: &TallyItem| {
        let lead = if item.amount == 1 { "in" } else { "such as" };
        let example = (!item.example.is_empty()).then(|| format!("{lead} {}", item.example));
        vec![
            span(PLAIN, number(item.amount)),
            span(PLAIN, &item.reason),
            span(DIM, example.unwrap_or_default()),
        ]
    };
    let rows: Vec<_> = tally.items.iter().take(MOST_REASONS).map(row).collect();
    grid(pen, "  ", &rows, 0..1);
    more(pen, tally.items.len() - rows.len(), "more reason");
}

fn more(pen: &mut Pen, amount: usize, noun: &str) {
    if amount > 0 {
        let amount = count(amount as u64, noun);
        let line = format!("  and {amount}, in --report DIR and --format json");
        pen.put(DIM, line).end();
    }
}

fn verdict(pen: &mut Pen, report: &Report, overview: &Overview) {
    let style = match overview.verdict {
        RunVerdict::Passed => GOOD.bold(),
        RunVerdict::Failed => BAD,
        _ => WARNING,
    };
    pen.put(style, overview.verdict.name());
    pen.put(BOLD, format!(": {}", overview.headline)).end();
    let facts = overview.facts.join(", ");
    let totals = totals(&overview.totals, overview.proves);
    pen.plain(format!("  {totals} ({facts})")).end();
    if let Some(share) = &overview.judged {
        let line = format!("  {share} of the code was judged");
        pen.plain(line).end();
    }
    if let Some(matrix) = &overview.matrix {
        pen.plain(format!("  coverage matrix: {matrix}")).end();
    }
    if !overview.repeat.is_empty() && report.viewers.is_empty() {
        pen.plain("  repeat: ").plain(&overview.repeat).end();
    }
}

/// `2 functions, 1 proved, 12 boundaries, 4 wrong, 0 unchecked`.
pub(crate) fn totals(totals: &Totals, proves: bool) -> String {
    let mut parts = vec![
        count(totals.functions, "function"),
        count(totals.boundaries, "boundary"),
        format!("{} wrong", number(totals.wrong)),
        format!("{} unchecked", number(totals.unchecked)),
    ];
    if proves {
        parts.insert(1, format!("{} proved", number(totals.proved)));
    }
    if totals.unsupported > 0 {
        parts.push(format!("{} unsupported", number(totals.unsupported)));
    }
    parts.join(", ")
}

/// What to say of a file that is under the least coverage.
pub(crate) fn shortfall(report: &Report, row: &Row) -> Option<String> {
    let (share, least) = (row.bytes.as_ref()?.percent()?, report.min_coverage?);
    let text = format!(
        "{} of its code was judged, under --min-coverage {least}",
        percent(share)
    );
    report.is_under_coverage(row).then_some(text)
}

/// Counts in columns.
pub(crate) struct Table {
    head: Vec<String>,
    body: Vec<Vec<String>>,
    /// How many columns, from the left, are not numbers.
    pub names: usize,
}

impl Table {
    /// The head, then the body.
    pub fn rows(&self) -> impl Iterator<Item = &[String]> {
        [&self.head]
            .into_iter()
            .chain(&self.body)
            .map(Vec::as_slice)
    }

    fn new(overview: &Overview, name: Option<&str>, rows: &[&Row]) -> Self {
        let judged = rows.iter().any(|row| row.bytes.is_some());
        let unsupported = overview.totals.unsupported > 0;
        let shown = [name.is_some(), true, overview.names_unwinders];
        let names = shown.iter().filter(|&&shown| shown).count();
        let counts = [true, overview.proves, true, true, true];
        let shown = [&shown[..], &counts, &[unsupported, judged]].concat();
        let pick = |cells: [String; 10]| {
            let cells = cells.into_iter().zip(&shown);
            cells
                .filter_map(|(cell, &shown)| shown.then_some(cell))
                .collect()
        };
        let head = [
            name.unwrap_or_default(),
            "arch",
            "unwinder",
            "functions",
            "proved",
            "boundaries",
            "wrong",
            "unchecked",
            "unsupported",
            "judged",
        ];
        Self {
            head: pick(head.map(String::from)),
            body: rows.iter().map(|row| pick(cells(row))).collect(),
            names,
        }
    }
}

fn cells(row: &Row) -> [String; 10] {
    let share = row.bytes.as_ref().and_then(|bytes| bytes.percent());
    [
        row.name().to_owned(),
        row.arch.to_string(),
        row.unwinder.clone(),
        number(row.totals.functions),
        number(row.totals.proved),
        number(row.totals.boundaries),
        number(row.totals.wrong),
        number(row.totals.unchecked),
        number(row.totals.unsupported),
        share.map_or("-".into(), percent),
    ]
}

/// The families that went wrong, the files, and the sums by architecture and unwinder.
pub(crate) fn tables(report: &Report, overview: &Overview) -> Vec<Table> {
    let (mut files, mut families): (Vec<&Row>, Vec<&Row>) =
        report.rows.iter().partition(|row| row.family.is_empty());
    // Where findings are known, or another unwinder's, most families have some.
    let failed = report.exit_status() != 0 && !overview.names_unwinders;
    families.retain(|row| failed && row.totals.wrong > 0);
    if files.len() > MOST_FILES {
        files.retain(|row| report.needs_attention(row));
    }
    let said_already = files.len() == overview.sums.len() && files.len() == report.rows.len();
    let mut sums: Vec<&Row> = overview.sums.iter().collect();
    sums.retain(|_| !said_already);
    [
        (Some("family"), families),
        (Some("file"), files),
        (None, sums),
    ]
    .into_iter()
    .filter(|(_, rows)| !rows.is_empty())
    .map(|(name, rows)| Table::new(overview, name, &rows))
    .collect()
}
