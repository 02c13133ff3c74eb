//! The page's tables of counts, by family and by file.

use maud::{Markup, html};

use super::{MOST_ROWS, Section, links::FindingLinks, the_rest};
use crate::{
    Bytes, Report, Row, Totals,
    overview::Overview,
    words::{count, number, percent},
};

/// Each count that the run has a use for, with its heading.
fn columns(totals: Totals, overview: &Overview) -> impl Iterator<Item = (&'static str, u64)> {
    let columns = [
        Some(("Functions", totals.functions)),
        overview.proves.then_some(("Proved", totals.proved)),
        Some(("Boundaries", totals.boundaries)),
        Some(("Wrong", totals.wrong)),
        Some(("Unchecked", totals.unchecked)),
        (overview.totals.unsupported > 0).then_some(("Unsupported", totals.unsupported)),
    ];
    columns.into_iter().flatten()
}

fn heads(overview: &Overview) -> Markup {
    html! { @for (head, _) in columns(overview.totals, overview) { th scope="col" { (head) } } }
}

fn counts(row: &Row, overview: &Overview) -> Markup {
    html! {
        @for column in columns(row.totals, overview) {
            @match column {
                (_, 0) => td.dim { "0" },
                ("Wrong", amount) => td.bad { "✗ " (number(amount)) },
                (_, amount) => td { (number(amount)) },
            }
        }
    }
}

/// It leads to the row's findings, if there are any.
fn name(row: &Row, links: &FindingLinks<'_>) -> Markup {
    html! { a href=[links.to_row(row)] { code { (row.name()) } } }
}

pub(super) fn families(
    report: &Report,
    overview: &Overview,
    links: &FindingLinks<'_>,
) -> Option<Section> {
    let card = |sum: &Row| {
        let belongs = |row: &&Row| (row.arch, &row.unwinder) == (sum.arch, &sum.unwinder);
        let mut rows: Vec<&Row> = report.rows.iter().filter(belongs).collect();
        rows.retain(|row| !row.family.is_empty());
        rows.sort_by_key(|row| row.totals.wrong == 0);
        let card = html! {
            details.card {
                (families_summary(sum, rows.len(), overview))
                div.scroll.tall tabindex="0" { table.counts {
                    thead { tr { th scope="col" { "Family" } (heads(overview)) } }
                    tbody {
                        @for row in &rows {
                            tr { th scope="row" { (name(row, links)) } (counts(row, overview)) }
                        }
                    }
                } }
            }
        };
        (!rows.is_empty()).then_some(card)
    };
    let cards: Vec<Markup> = overview.sums.iter().filter_map(card).collect();
    let content = html! { @for card in &cards { (card) } };
    let aside = "Each is one shape of frame that the generators make.";
    (!cards.is_empty()).then(|| Section::new("families", "Families", aside, content))
}

fn families_summary(sum: &Row, families: usize, overview: &Overview) -> Markup {
    let totals = sum.totals;
    html! {
        summary {
            b { (sum.arch) @if overview.names_unwinders { " · " (sum.unwinder) } } " "
            @if totals.wrong > 0 {
                span.badge.error { "✗ " (number(totals.wrong)) " wrong" }
            } @else if totals.boundaries > 0 {
                span.badge.right { "✓ nothing wrong" }
            } @else {
                span.badge { "nothing checked" }
            }
            " "
            span.dim {
                (count(totals.boundaries, "boundary")) " in " (count(totals.functions, "function"))
                " of " (count(families as u64, "family"))
                @if totals.unsupported > 0 { ", " (number(totals.unsupported)) " unsupported" }
            }
        }
    }
}

/// Those that need attention come first. A replay's listing says as much as its one row would.
pub(super) fn files(
    report: &Report,
    overview: &Overview,
    links: &FindingLinks<'_>,
) -> Option<Section> {
    let mut rows: Vec<&Row> = report.rows.iter().filter(|r| r.family.is_empty()).collect();
    rows.sort_by_key(|row| !report.needs_attention(row));
    let content = html! {
        div.card.scroll.tall tabindex="0" { table.counts {
            thead { tr {
                th scope="col" { "File" } th.share scope="col" { "Code judged" } (heads(overview))
            } }
            tbody {
                @for row in rows.iter().take(MOST_ROWS) { tr {
                    th scope="row" {
                        (name(row, links)) " " span.badge { (row.arch) }
                        @if overview.names_unwinders { " " span.badge { (row.unwinder) } }
                    }
                    td.share { (share(row, report.is_under_coverage(row), rows.len() == 1)) }
                    (counts(row, overview))
                } }
            }
        } }
        (the_rest(rows.len().saturating_sub(MOST_ROWS)))
    };
    let aside = match overview.is_narrowed {
        true => "The share is of the code that the flags select, not of the whole file.",
        false => "The share is of the executable bytes that are neither data nor padding.",
    };
    let is_shown = !rows.is_empty() && report.viewers.is_empty();
    is_shown.then(|| Section::new("files", "Files", aside, content))
}

/// The share of a file that was judged, which unfolds to what became of all its bytes.
fn share(row: &Row, is_too_low: bool, is_open: bool) -> Markup {
    let share = row.bytes.as_ref().and_then(Bytes::percent).map(percent);
    let Some((bytes, share)) = row.bytes.as_ref().zip(share) else {
        return html! { span.dim { "not measured" } };
    };
    let fates = [
        ("not judged", &bytes.not_reached),
        ("of data", &bytes.data),
        ("of padding", &bytes.padding),
    ];
    html! {
        details open[is_open] {
            summary {
                span.meter { i style={ "width:" (share) } {} } " "
                @if is_too_low { b.bad { "✗ " (share) ", too low" } } @else { (share) }
            }
            div { (count(bytes.judged, "byte")) " judged" }
            @for (fate, reasons) in fates {
                @for (reason, amount) in reasons.iter() {
                    div { (count(amount, "byte")) " " (fate) ": " (reason) }
                }
            }
        }
    }
}
