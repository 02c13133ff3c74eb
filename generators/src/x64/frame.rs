//! Where everything lies in the frame of a reconciled plan.
//!
//! A *depth* is a distance below the rsp at entry. An *offset* is a distance above the frame
//! base, as in the save codes.

use std::ops::Range;

use winunwind_encoder::x64::Op;
use winunwind_model::{Arch, Register};

use super::plan::{Entry, FramePlan, Save};

pub(super) const LARGEST_ALLOCATION: u32 = 0xFFFF_FFF8;
pub(super) const HOME_AREA: u32 = 32;

/// The place of a register that is saved by a store.
#[derive(Clone, Copy, Debug)]
pub(super) struct Slot {
    pub register: Register,
    pub offset: u32,
    pub home: bool,
    pub far: bool,
}

impl Slot {
    pub fn op(&self) -> Op {
        Op::save(self.register, self.offset, self.far)
    }
}

#[derive(Debug)]
pub(super) struct Frame {
    /// The depth after the last push. The pops of an epilog start here.
    pub pushed: i64,
    /// The allocation before the frame register is set, and the one after it.
    pub allocation: u32,
    pub later_allocation: u32,
    /// The depth of the frame base, which is the establisher frame.
    pub base: i64,
    /// The depth after the prolog.
    pub total: i64,
    /// The saves of the primary, then those of each fragment.
    pub slots: Vec<Vec<Slot>>,
    /// The remainder of the rsp at entry, modulo 16.
    misalignment: i64,
}

impl Frame {
    pub fn new(plan: &FramePlan) -> Self {
        let flags = i64::from(plan.pushes_flags);
        let pushed = 8 * (flags + plan.pushes.len() as i64);
        let before_pushes = plan.frame_register.is_some_and(|it| it.before_pushes);
        let later = plan.frame_register.map_or(0, |it| it.later_allocation);
        let (allocation, later_allocation) = match before_pushes {
            true => (0, plan.allocation.size),
            false => (plan.allocation.size, later),
        };
        let mut frame = Self {
            // With no register pushed, the flags are released with the rest of the frame.
            pushed: if plan.pushes.is_empty() { 0 } else { pushed },
            allocation,
            later_allocation,
            base: 0,
            total: pushed + 8 * i64::from(plan.spills),
            slots: Vec::new(),
            misalignment: 8 * i64::from(plan.entry != Entry::InterruptWithErrorCode),
        };
        let calls_from_later = before_pushes || later_allocation > 0;
        frame.place_saves(plan, plan.makes_calls() && !calls_from_later);
        if plan.makes_calls() {
            frame.make_room_for_calls(calls_from_later);
        }
        frame.total += i64::from(frame.allocation);
        frame.base = if before_pushes {
            8 * (flags + 1)
        } else {
            frame.total
        };
        frame.total += i64::from(frame.later_allocation);
        frame.place_home_saves(plan);
        frame
    }

    /// Whether the address at this offset is a multiple of 16.
    pub fn is_aligned(&self, offset: u32) -> bool {
        (self.misalignment - self.base + i64::from(offset)) % 16 == 0
    }

    fn place_saves(&mut self, plan: &FramePlan, above_home_area: bool) {
        let lowest = if above_home_area { HOME_AREA } else { 0 };
        let highest = LARGEST_ALLOCATION - if plan.makes_calls() { 8 } else { 0 };
        let mut area = Area::new(lowest..highest);
        for saves in levels(plan) {
            let in_frame = saves.iter().filter(|save| !save.home);
            let slots = in_frame.filter_map(|save| area.take(save, save.offset));
            self.slots.push(slots.collect());
        }
        let ends = area.taken.iter().map(|range| range.end);
        self.allocation = ends.fold(self.allocation, u32::max);
    }

    /// A callee needs its home area, and rsp a multiple of 16.
    fn make_room_for_calls(&mut self, in_later: bool) {
        let (lowest, other) = match in_later {
            true => (&mut self.later_allocation, self.allocation),
            false => (&mut self.allocation, 0),
        };
        *lowest = HOME_AREA.max(*lowest);
        let depth = self.total + i64::from(other) + i64::from(*lowest);
        if (depth - self.misalignment) % 16 != 0 {
            *lowest = lowest.checked_add(8).unwrap_or(*lowest - 8);
        }
    }

    /// Leaves out those that no code can reach.
    fn place_home_saves(&mut self, plan: &FramePlan) {
        let Ok(end) = u32::try_from(self.base + 8 + i64::from(HOME_AREA)) else {
            return;
        };
        let start = end - HOME_AREA;
        let mut area = Area::new(start..end);
        for (saves, slots) in levels(plan).zip(&mut self.slots) {
            let at_home = saves.iter().filter(|save| save.home);
            slots.extend(at_home.filter_map(|it| area.take(it, start + it.offset % HOME_AREA)));
        }
    }
}

fn levels(plan: &FramePlan) -> impl Iterator<Item = &Vec<Save>> {
    std::iter::once(&plan.saves).chain(plan.fragments.iter().map(|fragment| &fragment.saves))
}

/// A range of offsets that slots are taken from.
struct Area {
    bounds: Range<u32>,
    taken: Vec<Range<u32>>,
}

impl Area {
    fn new(bounds: Range<u32>) -> Self {
        let taken = Vec::new();
        Self { bounds, taken }
    }

    /// The first free place from `wish` up, or else from there down.
    fn take(&mut self, save: &Save, wish: u32) -> Option<Slot> {
        let size = save.register.size(Arch::X64) as u32;
        let first = self.bounds.start.div_ceil(size);
        let end = self.bounds.end / size;
        let wish = (wish / size).clamp(first, end);
        let mut places = (wish..end).chain((first..wish).rev());
        let offset = size
            * places.find(|place| {
                let (start, end) = (place * size, place * size + size);
                self.taken
                    .iter()
                    .all(|it| it.end <= start || end <= it.start)
            })?;
        self.taken.push(offset..offset + size);
        Some(Slot {
            register: save.register,
            offset,
            home: save.home,
            far: save.far,
        })
    }
}
