//! The page's tables, arranged for the templates.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;
use winunwind_model::{Arch, Region};

use crate::{
    Cell, Report, Row, Score,
    overview::{OURS, Overview},
    words::percent,
};

/// The families that one unwinder ran on one architecture.
#[derive(Serialize)]
pub(super) struct Families<'a> {
    sum: &'a Row,
    rows: Vec<&'a Row>,
}

pub(super) fn families<'a>(report: &'a Report, overview: &'a Overview) -> Vec<Families<'a>> {
    let of_sum = |sum: &'a Row| {
        let belongs = |row: &&Row| (row.arch, &row.unwinder) == (sum.arch, &sum.unwinder);
        let mut rows: Vec<&Row> = report.rows.iter().filter(belongs).collect();
        rows.retain(|row| !row.family.is_empty());
        rows.sort_by_key(|row| row.totals.wrong == 0);
        (!rows.is_empty()).then_some(Families { sum, rows })
    };
    overview.sums.iter().filter_map(of_sum).collect()
}

#[derive(Serialize)]
pub(super) struct File<'a> {
    row: &'a Row,
    share: Option<String>,
    under: bool,
    /// What became of its bytes: a heading, a reason and a count.
    bytes: Vec<(&'static str, &'a str, u64)>,
}

/// Those that need attention come first.
pub(super) fn files(report: &Report) -> impl Iterator<Item = File<'_>> {
    let mut rows: Vec<&Row> = report.rows.iter().filter(|r| r.family.is_empty()).collect();
    rows.sort_by_key(|row| row.totals.wrong == 0 && !report.is_under_coverage(row));
    rows.into_iter().map(|row| {
        let parts = row.bytes.iter().flat_map(|bytes| {
            let parts = [
                ("not reached", &bytes.not_reached),
                ("data", &bytes.data),
                ("padding", &bytes.padding),
            ];
            let parts = parts.into_iter();
            let parts = parts.flat_map(|(name, by)| by.iter().map(move |(why, n)| (name, why, n)));
            [("judged", "", bytes.judged)].into_iter().chain(parts)
        });
        File {
            row,
            share: row.bytes.as_ref().and_then(|b| b.percent()).map(percent),
            under: report.is_under_coverage(row),
            bytes: parts.collect(),
        }
    })
}

/// Features by columns of some kind, for one architecture.
#[derive(Serialize)]
pub(super) struct Grid<'a, Column, Item> {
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
            (
                feature,
                columns.iter().map(|column| items.remove(column)).collect(),
            )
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

#[derive(Serialize)]
pub(super) struct Heat<'a> {
    cell: &'a Cell,
    /// From 1 to 5, by the logarithm of the count.
    level: u32,
    /// The count in four characters or so.
    short: String,
}

pub(super) type Matrix<'a> = Grid<'a, Region, Heat<'a>>;

pub(super) fn matrix(report: &Report) -> Vec<Matrix<'_>> {
    let most = report.coverage.iter().map(|cell| cell.count).max();
    let scale = (most.unwrap_or(0).max(2) as f64).ln();
    let cells = report.coverage.iter().filter(|c| c.possible || c.count > 0);
    grids(cells.map(|cell| {
        let heat = Heat {
            cell,
            level: 1 + (4.999 * (cell.count.max(1) as f64).ln() / scale) as u32,
            short: match cell.count {
                count @ 0..10_000 => count.to_string(),
                count @ 10_000..10_000_000 => format!("{}k", count / 1000),
                count => format!("{}M", count / 1_000_000),
            },
        };
        (cell.arch, cell.feature.as_str(), cell.region, heat)
    }))
}

/// Its columns are unwinders, with a key that puts ours first.
pub(super) type Board<'a> = Grid<'a, (bool, &'a str), &'a Score>;

/// With our unwinder alone and nothing wrong, it would only repeat the matrix.
pub(super) fn scoreboard(report: &Report) -> Vec<Board<'_>> {
    let is_news = |score: &Score| score.unwinder != OURS || score.wrong > 0;
    let worth_showing = report.scoreboard.iter().any(is_news);
    let scores = report.scoreboard.iter().filter(|_| worth_showing);
    grids(scores.map(|score| {
        let column = (score.unwinder != OURS, score.unwinder.as_str());
        (score.arch, score.feature.as_str(), column, score)
    }))
}
