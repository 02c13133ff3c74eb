//! Follows the frame from an entry's first instruction, and adds a code wherever it needs one.
//!
//! A push or an allocation gets its code at once. A save gets one only when the register is
//! overwritten, and it is then dated back to the store, or to the last move of the frame's base.

use winunwind_analysis::Place;
use winunwind_encoder::x64::{Op, Record};
use winunwind_model::{Arch, Register, RegisterSet};

use super::{Boundary, Fitter, Scan};

/// How far the frame register may lie above the base that saves count from.
pub(super) const LARGEST_FRAME_OFFSET: u32 = 240;
const LONGEST_PROLOG: u32 = 255;
/// A record has 255 slots, a code takes up to three, and each of 18 registers may yet need two
/// codes.
const MOST_CODES: usize = 48;

/// A register for `SET_FPREG`.
#[derive(Clone, Copy, Debug)]
pub(super) struct FrameRegister {
    pub number: u8,
    /// How far it lies from the caller's SP.
    pub value: i64,
    /// The index of the first boundary at which it does.
    pub from: usize,
    pub least_offset: u32,
}

/// The codes of a record, and how far they are right.
#[derive(Clone)]
pub(super) struct Codes {
    count: usize,
    codes: Vec<(u32, Op)>,
    /// Where saves count from, from the caller's SP. The pushes and allocations add up to it.
    base: i64,
    /// The index of the boundary from which `base` has had its value.
    base_since: usize,
    /// The frame register, once its code is there.
    frame: Option<FrameRegister>,
    /// Each register that a code loads, with its slot.
    slots: Vec<(Register, i64)>,
    loaded: RegisterSet,
    has_saves: bool,
}

impl Codes {
    pub fn follow(fitter: &Fitter<'_>, frame: Option<FrameRegister>) -> Self {
        let mut codes = Self {
            count: 0,
            codes: Vec::new(),
            base: -8,
            base_since: 0,
            frame: None,
            slots: Vec::new(),
            loaded: RegisterSet::EMPTY,
            has_saves: false,
        };
        for (index, boundary) in fitter.boundaries.iter().enumerate() {
            let scan = (fitter.scan)(boundary);
            if scan == Scan::FalseEpilog {
                break;
            }
            let frame = frame.filter(|frame| frame.from <= index);
            // Newer versions of Windows look for no epilog under a record that has no codes.
            let is_excused = !codes.codes.is_empty() && codes.is_epilog(scan);
            let is_due = frame.is_some() && codes.frame.is_none();
            if !is_excused && (is_due || !codes.describe(boundary)) {
                let mut extended = codes.clone();
                if extended.extend(fitter, frame).is_none() || !extended.describe(boundary) {
                    break;
                }
                codes = extended;
            }
            codes.count += 1;
        }
        codes
    }

    /// How many boundaries the codes are right for.
    pub fn count(&self) -> usize {
        self.count
    }

    pub fn into_record(mut self, version2: bool) -> Record {
        self.codes.sort_by_key(|&(offset, _)| offset);
        Record {
            version2,
            prolog_size: self.codes.last().map_or(0, |&(offset, _)| offset),
            frame: (self.frame).map(|frame| (frame.number, (frame.value - self.base) as u32)),
            codes: self.codes,
            ..Record::default()
        }
    }

    fn is_epilog(&self, scan: Scan) -> bool {
        let own = self.frame.map(|frame| frame.number);
        matches!(scan, Scan::Epilog { frame_register } if frame_register.is_none() || frame_register == own)
    }

    fn describe(&self, boundary: &Boundary<'_>) -> bool {
        let is_anchored = match self.frame {
            Some(frame) => boundary.anchor(Register::Int(frame.number)) == Some(frame.value),
            None => boundary.sp() == Some(self.base),
        };
        let holds = |&(register, slot): &(Register, i64)| {
            boundary.copy_at(register, Place::Frame(slot)).is_some()
        };
        is_anchored
            && (boundary.displaced - self.loaded).is_empty()
            && boundary.has_return_address()
            && self.slots.iter().all(holds)
    }

    /// Adds what the next boundary needs.
    fn extend(&mut self, fitter: &Fitter<'_>, frame: Option<FrameRegister>) -> Option<()> {
        let boundary = &fitter.boundaries[self.count];
        match (self.frame, frame) {
            (Some(_), _) => {}
            (None, Some(frame)) => {
                let above_base = u32::try_from((frame.value - self.base).max(0)).ok()?;
                let offset = above_base
                    .max(frame.least_offset)
                    .checked_next_multiple_of(16)?;
                let offset = Some(offset).filter(|&offset| offset <= LARGEST_FRAME_OFFSET)?;
                let at = self.lower_base(fitter, frame.value - i64::from(offset))?;
                self.codes.push((at, Op::SetFrame { info: 0 }));
                self.frame = Some(frame);
            }
            (None, None) if boundary.sp() == Some(self.base) => {}
            (None, None) => _ = self.lower_base(fitter, boundary.sp()?)?,
        }
        let mut missing = (boundary.displaced - self.loaded).iter();
        missing.try_for_each(|register| self.add_save(fitter, register))
    }

    /// Adds pushes and allocations down to `base`, and gives the offset that they have.
    fn lower_base(&mut self, fitter: &Fitter<'_>, base: i64) -> Option<u32> {
        let boundary = &fitter.boundaries[self.count];
        let at = code_offset(fitter, self.count)?;
        if base > self.base || base % 8 != 0 || self.has_saves || self.codes.len() > MOST_CODES {
            return None;
        }
        let mut pushes: Vec<(i64, u8)> = (boundary.copies.iter())
            .filter_map(|copy| match (copy.place, copy.register) {
                (Place::Frame(slot), Register::Int(number)) => Some((slot, number)),
                _ => None,
            })
            .filter(|&(slot, _)| slot % 8 == 0 && (base..self.base).contains(&slot))
            .collect();
        pushes.sort_unstable();
        for (slot, number) in pushes.into_iter().rev() {
            let register = Register::Int(number);
            let is_worth_a_code = slot + 8 == self.base || boundary.displaced.contains(register);
            if is_worth_a_code && (boundary.required - self.loaded).contains(register) {
                self.allocate(at, slot + 8)?;
                self.base = slot;
                self.load(at, Op::Push(number), register, slot);
            }
        }
        self.allocate(at, base)?;
        self.base_since = self.count;
        Some(at)
    }

    fn allocate(&mut self, at: u32, base: i64) -> Option<()> {
        let size = u32::try_from(self.base - base).ok()?;
        self.codes
            .extend((size > 0).then(|| (at, Op::allocate(size, 1))));
        self.base = base;
        Some(())
    }

    fn add_save(&mut self, fitter: &Fitter<'_>, register: Register) -> Option<()> {
        let size = register.size(Arch::X64) as i64;
        let copies = fitter.boundaries[self.count].copies_of(register);
        let saves = copies.filter_map(|copy| {
            let Place::Frame(slot) = copy.place else {
                return None;
            };
            let offset = u32::try_from(slot - self.base).ok()?;
            // The far code is unscaled, so it reaches an aligned slot from a base that is not.
            let is_far = i64::from(offset) % size != 0;
            let holds = |it: &&Boundary<'_>| {
                it.copy_at(register, copy.place).is_some() || self.is_epilog((fitter.scan)(it))
            };
            let before = fitter.boundaries[self.base_since..self.count].iter().rev();
            let at = code_offset(fitter, self.count - before.take_while(holds).count())?;
            (!is_far || slot % size == 0).then_some((is_far, at, slot, offset))
        });
        let (is_far, at, slot, offset) = saves.min()?;
        self.load(at, Op::save(register, offset, is_far), register, slot);
        self.has_saves = true;
        Some(())
    }

    fn load(&mut self, at: u32, op: Op, register: Register, slot: i64) {
        self.codes.push((at, op));
        self.slots.push((register, slot));
        self.loaded |= register;
    }
}

/// The offset of a code that takes effect at the boundary at `index`, if one can.
fn code_offset(fitter: &Fitter<'_>, index: usize) -> Option<u32> {
    let offset = fitter.boundaries[index].rva - fitter.boundaries[0].rva;
    (offset <= LONGEST_PROLOG && index <= fitter.last_code).then_some(offset)
}
