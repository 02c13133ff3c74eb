//! Where an indirect jump can go.
//!
//! A comparison before the jump bounds its table, but an exhaustive `match` has none. So a table
//! also ends at the next address that any code refers to, and at the first row that leads out of
//! the function.

use std::{ops::Range, sync::OnceLock};

use super::{
    Atlas,
    values::{Index, Table, Value, Values, code_rva},
};
use crate::explore::decode::{Decoder, Operation};

const MOST_ROWS: u32 = 1 << 16;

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

fn read_table(atlas: &Atlas<'_>, site: u32, table: Table) -> Destinations {
    let module = atlas.module;
    let mut limit = atlas.references.first_after(atlas, table.rva);
    let own_end = atlas.pieces.stretch_at(site).range.end;
    let (mut targets, mut end) = (Vec::new(), table.rva);
    for index in 0..table.count.unwrap_or(MOST_ROWS).min(MOST_ROWS) {
        let target = table.row(module, index).and_then(|row| match table.origin {
            Some(origin) => {
                let rva = origin.wrapping_add((row << table.shift) as u32);
                Some(rva & !(module.arch.thumb_bit() as u32))
            }
            None => code_rva(module, row),
        });
        let row_end = end.saturating_add(table.row_size.into());
        match target.filter(|_| row_end <= limit) {
            Some(target) if (table.rva..row_end).contains(&target) => break,
            Some(target) if is_in_function(atlas, site, target) => {
                // A table among the code ends where the first of its cases starts.
                if target > table.rva {
                    limit = limit.min(target);
                }
                targets.push(target);
            }
            // LLVM sends the cases that cannot happen to an empty block at the end.
            Some(target) if target == own_end => {}
            _ => break,
        }
        end = row_end;
    }
    Destinations {
        targets,
        table: table.rva..end,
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
            (Some(from), Some(to)) => to.starts_mid_frame || from.starts_mid_frame,
            (None, None) => atlas.pieces.stretch_at(site).range.contains(&target),
            (_, _) => site.abs_diff(target) < NEARBY,
        }
}

/// ARM64 leaves the frameless parts of a function without an entry, beside the parts with one.
const NEARBY: u32 = 0x1000;

/// Every address that the code under table entries computes, or that a pointer holds, in order.
/// It takes a pass over all that code, so it is made when first needed.
#[derive(Debug, Default)]
pub(super) struct References(OnceLock<Vec<u32>>);

impl References {
    pub fn contains(&self, atlas: &Atlas<'_>, rva: u32) -> bool {
        self.all(atlas).binary_search(&rva).is_ok()
    }

    fn first_after(&self, atlas: &Atlas<'_>, rva: u32) -> u32 {
        let all = self.all(atlas);
        let next = all.get(all.partition_point(|&other| other <= rva));
        next.copied().unwrap_or(u32::MAX)
    }

    fn all(&self, atlas: &Atlas<'_>) -> &[u32] {
        self.0.get_or_init(|| {
            let mut all = atlas.pointer_targets.clone();
            let mut decoder = Decoder::new(atlas.module);
            for code in &atlas.module.executable {
                sweep(atlas, &mut decoder, code.clone(), &mut all);
            }
            all.sort_unstable();
            all.dedup();
            all
        })
    }
}

fn sweep(atlas: &Atlas<'_>, decoder: &mut Decoder<'_>, code: Range<u32>, found: &mut Vec<u32>) {
    let module = atlas.module;
    let mut values = Values::default();
    let mut rva = code.start;
    let mut stretch_end = 0;
    while rva < code.end {
        if rva >= stretch_end {
            // Data may have put the sweep out of step.
            rva = stretch_end.max(code.start);
            stretch_end = atlas.pieces.stretch_at(rva).range.end;
            values = Values::default();
        }
        let Some(instruction) = decoder.at(rva) else {
            rva = rva.saturating_add(decoder.alignment());
            continue;
        };
        let (computed, sum) = match instruction.operation {
            Operation::Load(_, access) => (values.sum(module, access.address), access.address),
            Operation::Set(_, sum) => (values.sum(module, sum), sum),
            _ => (Value::LowHalf(0), Default::default()),
        };
        let value = values.apply(module, rva, &instruction);
        // ARM64's `adrp` names a page, and only the instruction after it an address.
        let is_page =
            |rva: u32| sum.is_constant() && instruction.length == 4 && rva.is_multiple_of(0x1000);
        match (computed, value) {
            (Value::Address(rva), _) | (_, Value::Address(rva)) if !is_page(rva) => found.push(rva),
            (_, Value::Row(table)) => found.push(table.rva),
            _ => {}
        }
        rva = instruction.end(rva);
    }
}
