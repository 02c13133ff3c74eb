//! The page's tables by feature: the coverage matrix and the scoreboard.

use std::collections::{BTreeMap, BTreeSet};

use maud::{Markup, html};
use winunwind_model::Arch;

use super::{Section, links::FindingLinks};
use crate::{
    Cell, Report, Row, Score,
    overview::{OURS, Overview},
    words::{count, number},
};

/// Features by columns of some kind, for one architecture.
struct Grid<'a, Column, Item> {
    arch: Arch,
    columns: Vec<Column>,
    rows: Vec<(&'a str, Vec<Option<Item>>)>,
}

fn grids<'a, Column: Ord + Copy, Item>(
    items: impl Iterator<Item = (Arch, &'a str, Column, Item)>,
) -> Vec<Grid<'a, Column, Item>> {
    let mut by_arch = BTreeMap::<Arch, BTreeMap<&str, BTreeMap<Column, Item>>>::new();
    for (arch, feature, column, item) in items {
        let features = by_arch.entry(arch).or_default();
        features.entry(feature).or_default().insert(column, item);
    }
    let grid = |(arch, features): (Arch, BTreeMap<&'a str, BTreeMap<Column, Item>>)| {
        let columns = features.values().flat_map(|items| items.keys().copied());
        let columns: Vec<Column> = BTreeSet::from_iter(columns).into_iter().collect();
        let rows = features.into_iter().map(|(feature, mut items)| {
            let items = columns.iter().map(|column| items.remove(column));
            (feature, items.collect())
        });
        let rows = rows.collect();
        Grid {
            arch,
            columns,
            rows,
        }
    };
    by_arch.into_iter().map(grid).collect()
}

pub(super) fn coverage(report: &Report, overview: &Overview) -> Option<Section> {
    let reached = overview.matrix.as_ref()?;
    let most = report.coverage.iter().map(|cell| cell.count).max();
    let cells = report.coverage.iter().filter(|c| c.possible || c.count > 0);
    let content = html! {
        p.legend {
            span { "few " @for level in 1..=5 { i class={ "heat" (level) } {} } " many" }
            span { b.missed { "✗ 0" } " not reached" }
            span { b.dim { "·" } " cannot occur" }
        }
        div.grids {
            @for grid in grids(cells.map(|cell| (cell.arch, &*cell.feature, cell.region, cell))) {
                div.card { table.heat {
                    thead { tr {
                        th scope="col" { (grid.arch) }
                        @for region in &grid.columns { th scope="col" { (region) } }
                    } }
                    tbody {
                        @for (feature, cells) in grid.rows { tr {
                            th scope="row" {
                                @for part in feature.split_inclusive(['/', '_']) { (part) wbr; }
                            }
                            @for cell in cells { (heat(cell, most.unwrap_or(0))) }
                        } }
                    }
                } }
            }
        }
    };
    let aside = format!(
        "{reached}. Each counts the boundaries that were checked; pick one for an example."
    );
    Some(Section::new("coverage", "Coverage", &aside, content))
}

/// Its shade goes by the logarithm of its count, up to that of `most`.
fn heat(cell: Option<&Cell>, most: u64) -> Markup {
    let Some(cell) = cell else {
        return html! { td.dim title="cannot occur" { "·" } };
    };
    let short = match cell.count {
        0 => return html! { td.missed { "✗ 0" } },
        count @ 1..10_000 => count.to_string(),
        count @ 10_000..10_000_000 => format!("{}k", count / 1000),
        count => format!("{}M", count / 1_000_000),
    };
    let level = 1 + (4.999 * (cell.count as f64).ln() / (most.max(2) as f64).ln()) as u32;
    html! {
        td class={ "heat" (level) } title=(count(cell.count, "boundary")) {
            @if cell.example.is_empty() {
                (short)
            } @else {
                button type="button" aria-expanded="false" data-example=(cell.example) { (short) }
            }
        }
    }
}

/// Its columns are unwinders, with a key that puts ours first.
type Board<'a> = Grid<'a, (bool, &'a str), &'a Score>;

/// With our unwinder alone and nothing wrong, it would only repeat the matrix.
pub(super) fn scoreboard(
    report: &Report,
    overview: &Overview,
    links: &FindingLinks<'_>,
) -> Option<Section> {
    let is_news = |score: &Score| score.unwinder != OURS || score.wrong > 0;
    let boards: Vec<Board> = grids(report.scoreboard.iter().map(|score| {
        let column = (score.unwinder != OURS, score.unwinder.as_str());
        (score.arch, score.feature.as_str(), column, score)
    }));
    let content = html! {
        @for (index, board) in boards.iter().enumerate() {
            details.card open[index == 0] {
                summary {
                    b { (board.arch) } " " span.dim { (count(board.rows.len() as u64, "feature")) }
                }
                div.scroll.tall tabindex="0" { (scores(board, &overview.sums, links)) }
            }
        }
    };
    let aside = "Boundaries by the feature that covers them. One may count under several.";
    let is_worth_showing = report.scoreboard.iter().any(is_news);
    is_worth_showing.then(|| Section::new("scoreboard", "Scoreboard", aside, content))
}

fn scores(board: &Board<'_>, sums: &[Row], links: &FindingLinks<'_>) -> Markup {
    let unwinders = || board.columns.iter().map(|&(_, name)| name);
    let sum_of = |name| (sums.iter()).find(|sum| sum.arch == board.arch && sum.unwinder == name);
    let overall = |Row {
                       unwinder, totals, ..
                   }: &Row| {
        let right = totals.boundaries.saturating_sub(totals.wrong);
        let link = links.link(unwinder, board.arch, None);
        result(right, totals.wrong, totals.unsupported, link)
    };
    let of_feature = |score: &Score| {
        let link = links.to_part(
            &score.unwinder,
            board.arch,
            ("feature", &score.feature),
            true,
        );
        result(score.right, score.wrong, score.unsupported, link)
    };
    let not_run = || html! { td.dim { "not run" } };
    html! {
        table.counts.scores {
            thead { tr {
                th scope="col" aria-sort="ascending" { button.sort type="button" { "Feature" } }
                @for name in unwinders() { th scope="col" { button.sort type="button" { (name) } } }
            } }
            tbody {
                tr.all.judged-on {
                    th scope="row" { b { "Judged on" } }
                    @for sum in unwinders().map(sum_of) {
                        @match sum.filter(|sum| !sum.registers.is_empty()) {
                            Some(sum) => td { (sum.registers.join(", ")) },
                            None => td { "all registers" },
                        }
                    }
                }
                tr.all {
                    th scope="row" { b { "All boundaries" } }
                    @for sum in unwinders().map(sum_of) { (sum.map_or_else(not_run, overall)) }
                }
            }
            tbody.sorted {
                @for (feature, scores) in &board.rows { tr {
                    th scope="row" { code { (feature) } }
                    @for score in scores { (score.map_or_else(not_run, of_feature)) }
                } }
            }
        }
    }
}

/// How one unwinder fared at some boundaries. `link` leads to the findings behind the wrong ones.
fn result(right: u64, wrong: u64, unsupported: u64, link: Option<String>) -> Markup {
    let judged = right + wrong;
    if judged == 0 {
        return html! { td.dim { (number(unsupported)) " unsupported" } };
    }
    let percent_right = 100.0 * right as f64 / judged as f64;
    html! {
        td data-right=(percent_right) {
            span.meter.failing[wrong > 0] { i style={ "width:" (percent_right.floor()) "%" } {} } " "
            @if wrong > 0 {
                a.bad href=[link] { "✗ " (number(wrong)) } " of " (number(judged)) " wrong"
            } @else {
                span.good { "✓" } " " (number(right))
            }
            @if unsupported > 0 { " " span.dim { "+ " (number(unsupported)) " unsupported" } }
        }
    }
}
