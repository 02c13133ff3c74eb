//! The page's lists of what stops short of a proof, by reason and then by function or address.

use std::{cmp::Reverse, collections::BTreeMap};

use maud::html;

use super::{Section, the_rest};
use crate::{
    Caveat, Report, UnjudgedRange,
    words::{clip, count},
};

/// The rows of one section, which its reasons share.
const MOST_ROWS: usize = 5000;
/// And the bytes of text in them, which markup may make several times as many.
const MOST_BYTES: usize = 300_000;

struct ListRow {
    place: String,
    detail: String,
    file: String,
}

impl ListRow {
    fn new(place: &str, detail: &str, file: String) -> Self {
        let [place, detail, file] = [place, detail, &file].map(|text| clip(text, 200).into_owned());
        Self {
            place,
            detail,
            file,
        }
    }

    fn of_caveat(caveat: &Caveat) -> (&str, Self) {
        let file = format!("{} ({})", caveat.file, caveat.arch);
        let row = Self::new(&caveat.place(), &caveat.detail, file);
        (&caveat.reason, row)
    }

    fn of_range(range: &UnjudgedRange) -> (&str, Self) {
        let end = u64::from(range.rva) + u64::from(range.size);
        let mut detail = count(range.size.into(), "byte");
        if !range.place.is_empty() {
            detail += &format!(" from {}", range.place);
        }
        let file = format!("{} ({})", range.file, range.arch);
        let row = Self::new(&format!("{:#x}..{end:#x}", range.rva), &detail, file);
        (&range.reason, row)
    }

    fn size(&self) -> usize {
        self.place.len() + self.detail.len() + self.file.len()
    }
}

pub(super) fn sections(report: &Report) -> impl Iterator<Item = Section> {
    let sections = [
        section(
            ("not-proved", "Not proved"),
            "These functions were shown neither right nor wrong.",
            report.not_proved.iter().map(ListRow::of_caveat),
        ),
        section(
            ("assumptions", "Assumptions"),
            "The verdicts on these functions hold only if these do.",
            report.assumptions.iter().map(ListRow::of_caveat),
        ),
        section(
            ("not-judged", "Not judged"),
            "Executable bytes, by RVA, that were not shown to be data or padding.",
            report.not_judged.iter().map(ListRow::of_range),
        ),
    ];
    sections.into_iter().flatten()
}

fn section<'a>(
    (id, title): (&'static str, &'static str),
    aside: &str,
    rows: impl Iterator<Item = (&'a str, ListRow)>,
) -> Option<Section> {
    let lists = by_reason(rows);
    let content = html! {
        @for list in &lists {
            @let all = list.rows.len() + list.left_out;
            details.card.caveats open[lists.len() <= 3 && all <= 10] {
                summary { b { (list.reason) } " " span.dim { (count(all as u64, "place")) } }
                div.scroll.tall tabindex="0" {
                    table {
                        @for row in &list.rows {
                            tr {
                                th scope="row" { code { (row.place) } }
                                td { (row.detail) }
                                td.dim { (row.file) }
                            }
                        }
                    }
                }
                (the_rest(list.left_out))
            }
        }
    };
    (!lists.is_empty()).then(|| Section::new(id, title, aside, content))
}

struct ReasonList<'a> {
    reason: &'a str,
    rows: Vec<ListRow>,
    left_out: usize,
}

/// The commonest reason first. Rare ones are listed whole, and leave their share to the others.
fn by_reason<'a>(rows: impl Iterator<Item = (&'a str, ListRow)>) -> Vec<ReasonList<'a>> {
    let mut whole = BTreeMap::<_, Vec<_>>::new();
    rows.for_each(|(reason, row)| whole.entry(reason).or_default().push(row));
    let mut whole = Vec::from_iter(whole);
    whole.sort_by_key(|(reason, rows)| (rows.len(), Reverse(*reason)));
    let (mut rows_left, mut bytes_left) = (MOST_ROWS, MOST_BYTES);
    let mut lists = Vec::new();
    for (lists_left, (reason, mut rows)) in (1..=whole.len()).rev().zip(whole) {
        let mut bytes = 0;
        let fair_share = rows.iter().take(rows_left / lists_left);
        let fitting = fair_share.take_while(|row| {
            bytes += row.size();
            bytes <= bytes_left / lists_left
        });
        let shown = fitting.count();
        let left_out = rows.drain(shown..).len();
        rows_left -= shown;
        bytes_left -= rows.iter().map(ListRow::size).sum::<usize>();
        lists.push(ReasonList {
            reason,
            rows,
            left_out,
        });
    }
    lists.reverse();
    lists
}
