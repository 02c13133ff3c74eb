//! Where an indirect jump can go.
//!
//! A comparison before the jump bounds its table, but an exhaustive `match` has none. So a table
//! also ends at the next address that any code refers to, and at the first row that leads out of
//! the function.

use std::ops::Range;

use super::{
    Atlas,
    values::{Index, Table, Value},
};

const MOST_ROWS: u32 = 1 << 16;
/// MSVC folds a switch's lowest case into the table's address, so its first rows may be none.
const MOST_UNUSED_ROWS: u32 = 16;

#[derive(Debug, Default)]
pub(super) struct Destinations {
    pub targets: Vec<u32>,
    /// The bytes of the table.
    pub table: Range<u32>,
}

/// `value` is what the jump at `site` gives pc.
pub(super) fn destinations(atlas: &Atlas<'_>, site: u32, value: Value) -> Destinations {
    let code_mask = !(atlas.module.arch.thumb_bit() as u32);
    let mut found = match value {
        Value::Row(table) => read_table(atlas, site, table),
        Value::Address(rva) => Destinations {
            targets: vec![rva & code_mask],
            table: 0..0,
        },
        // A row of jumps, or of blocks of one size.
        Value::Indexed(Index {
            origin: Some(origin),
            shift: shift @ 1..8,
            count: Some(count @ ..MOST_ROWS),
        }) => Destinations {
            targets: (0..count)
                .map(|index| (origin & code_mask).wrapping_add(index << shift))
                .take_while(|&target| is_in_function(atlas, site, target))
                .collect(),
            table: 0..0,
        },
        _ => Destinations::default(),
    };
    found.targets.sort_unstable();
    found.targets.dedup();
    found
}

/// An indirect jump that no table explains may go to any label of its entry that a pointer holds.
pub(super) fn labels(atlas: &Atlas<'_>, site: u32) -> Vec<u32> {
    let entry = atlas
        .pieces
        .at(site)
        .map_or(0..0, |piece| piece.range.clone());
    let all = &atlas.pointer_targets;
    let inside = &all[all.partition_point(|&target| target <= entry.start)..];
    inside
        .iter()
        .copied()
        .take_while(|&target| target < entry.end)
        .collect()
}

fn read_table(atlas: &Atlas<'_>, site: u32, table: Table) -> Destinations {
    let module = atlas.module;
    let is_inline = module.is_executable(table.rva);
    let mut limit = atlas.references.first_after(atlas, table.rva);
    let own_end = atlas.pieces.stretch_at(site).range.end;
    // MSVC puts a function's tables after all its code.
    let is_before_table = |target: u32| is_inline && (site..table.rva).contains(&target);
    let (mut targets, mut rows) = (Vec::new(), table.rva..table.rva);
    for index in 0..table.count.unwrap_or(MOST_ROWS).min(MOST_ROWS) {
        let row_end = rows.end.saturating_add(table.row_size.into());
        let Some(target) = table.target(module, index).filter(|_| row_end <= limit) else {
            break;
        };
        let follows_table = is_inline && target >= table.rva;
        let may_follow = table.count.is_some() || targets.first().is_none_or(|&t| t > table.rva);
        let is_case = !follows_table || target >= row_end && may_follow;
        if is_before_table(target) || is_case && is_in_function(atlas, site, target) {
            // A table before its cases ends where the first of them starts.
            limit = if follows_table {
                limit.min(target)
            } else {
                limit
            };
            targets.push(target);
        } else if target == own_end || is_inline && target == table.rva {
            // The cases that cannot happen lead to an empty block at the end, or nowhere.
        } else if is_inline && targets.is_empty() && index < MOST_UNUSED_ROWS {
            rows.start = row_end;
        } else {
            break;
        }
        rows.end = row_end;
    }
    Destinations {
        table: if targets.is_empty() { 0..0 } else { rows },
        targets,
    }
}

/// Whether `target` can be part of the function that holds `site`.
fn is_in_function(atlas: &Atlas<'_>, site: u32, target: u32) -> bool {
    let (from, to) = (atlas.pieces.at(site), atlas.pieces.at(target));
    atlas.module.is_executable(target)
        && match (from, to) {
            (Some(from), Some(to)) if from.primary == to.primary => true,
            (Some(from), Some(to)) if from.is_chained || to.is_chained => {
                !to.is_chained && to.starts_mid_frame
            }
            (Some(from), Some(to)) => to.is_fragment() || from.is_fragment(),
            (None, None) => atlas.pieces.stretch_at(site).range.contains(&target),
            (_, _) => site.abs_diff(target) < NEARBY,
        }
}

/// ARM64 leaves the frameless parts of a function without an entry, beside the parts with one.
const NEARBY: u32 = 0x1000;
