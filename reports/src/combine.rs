//! Adding reports up, with a result that does not depend on the order.

use std::{cmp::Ordering, mem};

use crate::{Cell, Finding, Report, Totals};

impl Report {
    /// Adds the results of another part of the same run, and tidies. What describes the run
    /// (command, seed, job, shard) stays as it is here, unless it is not set here.
    pub fn add(&mut self, other: Report) {
        self.absorb(other);
        self.tidy();
    }

    /// As [`add`](Self::add), without the tidying, for a caller that adds many parts.
    pub fn absorb(&mut self, other: Report) {
        for (mine, theirs) in [
            (&mut self.repeat, other.repeat),
            (&mut self.job, other.job),
            (&mut self.settings_file, other.settings_file),
        ] {
            if mine.is_empty() {
                *mine = theirs;
            }
        }
        self.seed = self.seed.or(other.seed);
        self.shard = self.shard.or(other.shard);
        self.min_coverage = self.min_coverage.or(other.min_coverage);
        self.interrupted |= other.interrupted;
        self.seconds = self.seconds.max(other.seconds);
        self.unchecked += &other.unchecked;
        self.unsupported += &other.unsupported;
        self.left_out += &other.left_out;
        self.contracts += &other.contracts;
        self.rows.extend(other.rows);
        self.exhaustive.extend(other.exhaustive);
        self.coverage.extend(other.coverage);
        self.scoreboard.extend(other.scoreboard);
        self.findings.extend(other.findings);
        self.not_proved.extend(other.not_proved);
        self.assumptions.extend(other.assumptions);
        self.not_judged.extend(other.not_judged);
        self.narrowings.extend(other.narrowings);
        self.viewers.extend(other.viewers);
        self.problems.extend(other.problems);
        self.stale_baseline.extend(other.stale_baseline);
        self.skipped.extend(other.skipped);
    }

    /// Sorts every list, folds the entries that are about the same thing, and sets the totals to
    /// the sum of the rows.
    pub fn tidy(&mut self) {
        self.tidy_counts();
        self.tidy_findings();
        self.viewers
            .sort_by(|a, b| (&a.title, &a.unwinder).cmp(&(&b.title, &b.unwinder)));
        for notes in [&mut self.problems, &mut self.skipped] {
            fold(notes, Ord::cmp, |_, _| {});
        }
        for lines in [&mut self.stale_baseline, &mut self.narrowings] {
            fold(lines, Ord::cmp, |_, _| {});
        }
        for caveats in [&mut self.not_proved, &mut self.assumptions] {
            fold(caveats, Ord::cmp, |_, _| {});
        }
        fold(&mut self.not_judged, Ord::cmp, |_, _| {});
    }

    fn tidy_counts(&mut self) {
        fold(
            &mut self.rows,
            by!(row => (&row.unwinder, row.arch, &row.family, &row.file)),
            |kept, other| kept.include(other),
        );
        self.totals = Totals::default();
        self.rows.iter().for_each(|row| self.totals += row.totals);
        fold(
            &mut self.exhaustive,
            by!(space => (space.arch, &space.name)),
            |kept, other| {
                kept.ran += other.ran;
                kept.left_out += &other.left_out;
            },
        );
        fold(
            &mut self.coverage,
            by!(cell => (cell.arch, &cell.feature, cell.region)),
            fold_cell,
        );
        fold(
            &mut self.scoreboard,
            by!(score => (score.arch, &score.feature, &score.unwinder)),
            |kept, other| {
                kept.right += other.right;
                kept.wrong += other.wrong;
                kept.unsupported += other.unsupported;
            },
        );
    }

    fn tidy_findings(&mut self) {
        let all = mem::take(&mut self.findings).into_iter();
        let (mut generated, real): (Vec<_>, Vec<_>) = all.partition(|f| f.case_index.is_some());
        fold(
            &mut generated,
            by!(f => (&f.unwinder, f.arch, f.kind, &f.cause, f.status)),
            fold_finding,
        );
        self.findings = real;
        self.findings.append(&mut generated);
        self.findings.sort_by(by!(f => (
            (f.status, f.severity, &f.unwinder, f.arch),
            // The file of a generated finding depends on who saved it first.
            f.case_index.is_none().then_some((&f.file, f.rva, &f.function, f.offset)),
            (f.kind, &f.cause, &f.message, f.boundaries),
        )));
    }
}

/// A comparison by a key that may borrow, which `sort_by_key` does not allow.
macro_rules! by {
    ($item:ident => $key:expr) => {
        |a, b| {
            let ($item, other) = (a, b);
            let first = $key;
            let $item = other;
            first.cmp(&$key)
        }
    };
}
use by;

/// Sorts `items`, and joins each run of equal ones into its first.
fn fold<T>(
    items: &mut Vec<T>,
    order: impl Fn(&T, &T) -> Ordering,
    mut join: impl FnMut(&mut T, &mut T),
) {
    items.sort_by(&order);
    items.dedup_by(|other, kept| {
        let same = order(kept, other).is_eq();
        if same {
            join(kept, other);
        }
        same
    });
}

fn fold_cell(kept: &mut Cell, other: &mut Cell) {
    kept.count += other.count;
    kept.possible |= other.possible;
    let rank = |example: &String| (example.is_empty(), example.len());
    if (rank(&other.example), &other.example) < (rank(&kept.example), &kept.example) {
        kept.example = mem::take(&mut other.example);
    }
}

fn fold_finding(kept: &mut Finding, other: &mut Finding) {
    let rank = |f: &Finding| {
        (
            f.case.is_none(),
            f.case_size,
            f.case_index,
            f.family.clone(),
            f.offset,
        )
    };
    if rank(other) < rank(kept) {
        mem::swap(kept, other);
    }
    kept.at_call = kept.at_call.max(other.at_call);
    kept.boundaries += other.boundaries;
    kept.functions += other.functions;
}
