//! Where a jump through a table can go.
//!
//! A comparison before the jump bounds its table, but an exhaustive `match` has none. So a table
//! also ends at the next address that any code names, at the next entry, and at the first row that
//! leads out of the function.

use std::{ops::Range, rc::Rc};

use winunwind_model::Arch;

use super::{Destination, Interpreter, bounds};
use crate::{
    Obstacle,
    decode::{Flow, Unit, Usage},
    domain::{Base, Rows, State, Value},
    image::sorted,
};

const MOST_ROWS: u32 = 1 << 16;
/// A switch's lowest case is often folded into its table's address, so its first rows may be none.
const MOST_UNUSED_ROWS: u32 = 16;
/// ARM64 leaves the frameless parts of a function without an entry, beside the parts with one.
const NEARBY: u32 = 0x1000;

/// A table's rows, whichever instruction loads them, and their count.
pub(super) type TableKey = (Rows, Option<u32>);

impl Interpreter<'_, '_> {
    /// Where a jump to `value` goes, if that can be told.
    pub(super) fn resolve(&mut self, value: Value, state: &State) -> Option<Destination> {
        match (value.base(), self.targets.rows(value)) {
            (Base::Image, _) => Some(Destination::Code(
                self.index.without_thumb_bit(value.as_rva()?),
            )),
            (Base::Indexed(shift), _) => {
                self.resolve_blocks(self.index.without_thumb_bit(value.offset() as u32), shift)
            }
            (_, Some(rows)) => {
                let count = self.row_count(rows);
                let key = (Rows { load: 0, ..rows }, count);
                if !self.hubs.by_table.contains_key(&key) {
                    let targets = self.read_table(rows, count, state);
                    let hub = (!targets.is_empty()).then(|| self.hubs.add(targets));
                    self.hubs.by_table.insert(key, hub);
                }
                let load = self.code.find(rows.load);
                if count.is_none() || load.is_some_and(|it| bounds::may_be_bypassed(&self.code, it))
                {
                    self.notes.guessed_jumps.push(self.rva);
                }
                self.hubs.by_table[&key].map(Destination::Hub)
            }
            _ => None,
        }
    }

    /// A jump into a row of jumps, or of blocks of one size.
    fn resolve_blocks(&mut self, origin: u32, shift: u8) -> Option<Destination> {
        let known = self.hubs.by_site.get(&self.rva).into_iter().flatten();
        let starts_at_origin = |it: &&Destination| matches!(**it, Destination::Hub(hub) if self.hubs.targets[hub as usize].first() == Some(&origin));
        if let Some(&known) = known.into_iter().find(starts_at_origin) {
            return Some(known);
        }
        if !self.is_in_function(origin, false) {
            return None;
        }
        let count = bounds::count_at_end(&self.code, self.id, Unit::TARGET).filter(|_| shift > 0);
        let blocks = (0..count.unwrap_or(MOST_ROWS).min(MOST_ROWS))
            .map(|row| origin.wrapping_add(row << shift));
        let mut targets = Vec::new();
        for block in blocks {
            let mut is_jump = || {
                self.code
                    .at(self.index, block)
                    .is_some_and(|id| matches!(self.code[id].instruction.flow, Flow::Jump(_)))
            };
            if count.is_none() && (shift == 0 || !is_jump()) || !self.is_in_function(block, false) {
                break;
            }
            targets.push(block);
        }
        if targets.is_empty() {
            self.note_unresolved_jump();
            targets.push(origin);
        }
        Some(Destination::Hub(self.hubs.add(targets)))
    }

    fn row_count(&mut self, rows: Rows) -> Option<u32> {
        let Some(&indexes) = self.index_tables.get(&rows.load) else {
            return bounds::count_at_load(&self.code, self.code.find(rows.load)?);
        };
        let count =
            bounds::count_at_load(&self.code, self.code.find(indexes.load)?)?.min(MOST_ROWS);
        self.add_table(
            indexes.table
                ..indexes
                    .table
                    .saturating_add(count * u32::from(indexes.row_size)),
        );
        let highest = (0..count).filter_map(|row| self.row(indexes, row)).max()?;
        u32::try_from(highest).ok()?.checked_add(1)
    }

    fn add_table(&mut self, bytes: Range<u32>) {
        self.notes.data.push(bytes);
    }

    fn row(&self, rows: Rows, number: u32) -> Option<u64> {
        let rva = rows.table.checked_add(number * u32::from(rows.row_size))?;
        self.index.read(rva, rows.row_size, rows.is_signed)
    }

    /// Where a row leads. One that leads far from the image gives an RVA that is in no code.
    fn row_target(&self, rows: Rows, number: u32) -> Option<u32> {
        let row = self.row(rows, number)?;
        let row = if rows.is_negated {
            row.wrapping_neg()
        } else {
            row
        };
        let relative = |origin: u32| origin.wrapping_add((row << rows.shift) as u32);
        let rva = rows.origin.map(relative).or(self.index.rva_of(row));
        Some(self.index.without_thumb_bit(rva.unwrap_or(u32::MAX)))
    }

    fn read_table(&mut self, rows: Rows, count: Option<u32>, state: &State) -> Vec<u32> {
        let (index, site) = (self.index, self.rva);
        let is_inline = index.is_executable(rows.table);
        let own = index.territory(site);
        let has_entry = index.entry_at(site).is_some();
        let is_assembly = self.arch == Arch::X64 && !has_entry && rows.origin.is_some();
        if is_assembly && !is_inline && count.is_none() {
            return self.read_displaced_table(rows);
        }
        let mut limit = index.first_reference_after(rows.table);
        let has_frame = state.sp() != Value::ENTRY_SP;
        let is_label = |target: u32| {
            rows.origin.is_none()
                && has_frame
                && index.entry_at(target).is_none()
                && index.pointer_targets.binary_search(&target).is_ok()
        };
        // MSVC puts a function's tables after all its code.
        let is_before_table = |target: u32| is_inline && (site..rows.table).contains(&target);
        let (mut targets, mut bytes) = (Vec::new(), rows.table..rows.table);
        if is_inline
            && count.is_none()
            && let Some(target) = self.valueless_case(rows)
        {
            targets.push(target);
            bytes.start -= 4;
        }
        for number in 0..count.unwrap_or(u32::MAX) {
            let row_end = bytes.end.saturating_add(rows.row_size.into());
            let Some(target) = self.row_target(rows, number).filter(|_| row_end <= limit) else {
                break;
            };
            let is_past_end = count.is_none()
                && (is_inline && !targets.is_empty() && index.starts_entry(bytes.end)
                    || has_entry && is_before_table(target) && self.is_literal(target));
            if is_past_end {
                break;
            }
            let follows_table = is_inline && target >= rows.table;
            let may_follow = count.is_some() || targets.first().is_none_or(|&it| it > rows.table);
            let is_case = !follows_table || target >= row_end && may_follow;
            if is_before_table(target)
                || is_case && (self.is_in_function(target, count.is_some()) || is_label(target))
            {
                if number >= MOST_ROWS {
                    self.notes
                        .obstacles
                        .push((site, Obstacle::JumpTableTooLong));
                    break;
                }
                // A table before its cases ends where the first of them starts.
                limit = if follows_table {
                    limit.min(target)
                } else {
                    limit
                };
                targets.push(target);
            } else if number < MOST_ROWS
                && (target == own.end && has_entry || is_inline && target == rows.table)
            {
                // The cases that cannot happen lead to an empty block at the end, or nowhere.
            } else if (is_inline || !has_entry)
                && rows.origin.is_some()
                && targets.is_empty()
                && number < MOST_UNUSED_ROWS
            {
                bytes.start = row_end;
                // Assembly names a table by where its row 0 would be, which is inside the one before.
                limit = if is_inline { limit } else { u32::MAX };
            } else {
                break;
            }
            bytes.end = row_end;
        }
        if !targets.is_empty() {
            self.add_table(bytes);
        }
        sorted(targets)
    }

    /// Where row -1 leads, in the table by which MSVC's x64 code visits a `std::variant`. Two such
    /// rows are another table's end.
    fn valueless_case(&self, rows: Rows) -> Option<u32> {
        if self.arch != Arch::X64 || rows.row_size != 4 {
            return None;
        }
        let before = |rows_back: u32| {
            let table = rows.table.checked_sub(4 * rows_back)?;
            let target = self.row_target(Rows { table, ..rows }, 0)?;
            (self.start.min(self.rva)..table)
                .contains(&target)
                .then_some(target)
        };
        before(1).filter(|_| before(2).is_none())
    }

    /// Between a function's last entry and its tables lie literals, which read as no instruction
    /// or as a trap.
    fn is_literal(&mut self, rva: u32) -> bool {
        self.index.entry_at(rva).is_none()
            && (self.code.at(self.index, rva))
                .is_none_or(|id| self.code[id].instruction.flow == Flow::Trap)
    }

    /// x64 assembly names a table by where its row 0 would be, which is inside the one before. So
    /// no reference shows either end, and its neighbours' rows lead to arbitrary bytes. A row counts
    /// if it leads to the start of a block that nothing runs on into. Any other case is reached from
    /// the code before it, and with no table entry both ways must bring the entry's frame.
    fn read_displaced_table(&mut self, rows: Rows) -> Vec<u32> {
        let blocks = [self.rva, self.start].map(|rva| self.blocks_after_exits(rva));
        let is_block = |rva: u32| blocks.iter().any(|it| it.binary_search(&rva).is_ok());
        let (mut targets, mut unused) = (Vec::new(), 0);
        for number in 0..MOST_ROWS {
            match self.row_target(rows, number) {
                Some(target) if is_block(target) => {
                    targets.push(target);
                    unused = 0;
                }
                Some(_) if unused < MOST_UNUSED_ROWS => unused += 1,
                _ => break,
            }
        }
        sorted(targets)
    }

    /// What follows each jump and return in the territory of `rva`, and each piece of its padding.
    fn blocks_after_exits(&mut self, rva: u32) -> Rc<[u32]> {
        let (index, mut operations) = (self.index, Vec::new());
        let territory = index.territory(rva);
        if let Some(known) = self.blocks_by_territory.get(&territory) {
            return known.clone();
        }
        let (mut rva, end) = (territory.start, territory.end);
        let (mut blocks, mut follows_exit) = (Vec::new(), false);
        while rva < end {
            blocks.extend(follows_exit.then_some(rva));
            operations.clear();
            let code = index.code_from(rva);
            let instruction = self.code.decoder.skim(code, rva, &mut operations);
            follows_exit = instruction.is_some_and(|it| match it.flow {
                Flow::Jump(_) | Flow::IndirectJump | Flow::Return => true,
                _ => follows_exit && it.usage == Usage::Padding,
            });
            rva += instruction.map_or(1, |it| it.length.into());
        }
        let known = self.blocks_by_territory.entry(territory);
        known.or_insert(blocks.into()).clone()
    }

    /// Whether `target` can be part of the present function. A row within a table's bound needs
    /// less to be believed.
    fn is_in_function(&self, target: u32, is_within_bound: bool) -> bool {
        let (index, site) = (self.index, self.rva);
        let is_aligned = target.is_multiple_of(self.arch.instruction_alignment());
        let is_near = site.abs_diff(target) < NEARBY;
        let primary = |rva: u32| index.entry_at(rva).map(|entry| entry.primary);
        is_aligned
            && index.is_executable(target)
            && match (primary(site), primary(target)) {
                (from, to @ Some(_)) if from == to || primary(self.start) == to => true,
                (_, Some(other)) => {
                    let may_be_fragment =
                        !index.is_entered_by_call(other) && !index.is_address_taken(other);
                    may_be_fragment
                        && (is_within_bound || target == other || is_near && self.arch != Arch::X64)
                }
                (None, None) => {
                    [site, self.start]
                        .iter()
                        .any(|&rva| index.territory(rva).contains(&target))
                        || is_within_bound && !index.is_start(target)
                }
                (Some(_), None) => is_near && !index.is_start(target),
            }
    }
}
