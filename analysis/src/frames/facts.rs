//! Turns the states before each instruction into the facts that they all share.

use std::sync::Arc;

use winunwind_model::{Arch, Register};

use super::{Boundary, Frames};
use crate::{
    Anchor, FrameFacts, Place, SavedCopy,
    decode::{Unit, Units},
    domain::{Base, Value},
    image::sorted,
};

impl Frames<'_, '_> {
    /// What holds before each instruction, in address order.
    pub fn facts(&mut self) -> Vec<FrameFacts> {
        let (arch, mut all) = (self.interpreter.arch, Vec::new());
        let exits = sorted(self.interpreter.notes.exits.iter().copied());
        let mut previous: Option<FrameFacts> = None;
        self.visit(|boundary| {
            if !boundary.is_like_previous() {
                previous = None;
            }
            if boundary.is_in_callee() {
                return;
            }
            all.push(FrameFacts {
                rva: boundary.rva,
                length: boundary.instruction.length,
                flow: boundary.instruction.flow,
                leaves: exits.binary_search(&boundary.rva).is_ok(),
                ..previous.get_or_insert_with(|| boundary.facts(arch)).clone()
            });
        });
        all.sort_by_key(|facts| facts.rva);
        all.dedup_by(|later, first| {
            let is_same_instruction = later.rva == first.rva;
            if is_same_instruction {
                first.intersect(later);
            }
            is_same_instruction
        });
        all
    }
}

impl FrameFacts {
    /// Keeps the anchors, copies and registers that `other` has too, and says whether any went.
    pub fn meet(&mut self, other: &Self) -> bool {
        let before = (self.anchors.len(), self.copies.len(), self.kept);
        Arc::make_mut(&mut self.anchors).retain(|anchor| other.anchors.contains(anchor));
        Arc::make_mut(&mut self.copies).retain(|copy| other.copies.contains(copy));
        self.kept = self.kept & other.kept;
        before != (self.anchors.len(), self.copies.len(), self.kept)
    }

    fn intersect(&mut self, other: &Self) {
        self.meet(other);
        if self.lr_key != other.lr_key {
            self.kept -= Register::Int(30);
            self.lr_key = None;
        }
    }
}

/// What `place` is a copy of, if it holds `value` and has `above` after it.
fn copy_of(value: Value, above: Value, callers_sp: Value, place: Place) -> Option<SavedCopy> {
    let (register, addend, key) = match value.base() {
        Base::Stack(_) => (Register::Sp, value.distance_from(callers_sp)?, None),
        _ if value.offset() != 0 => return None,
        Base::ReturnAddress(key) => (Register::Pc, 0, key),
        Base::Entry(unit) => match unit.register()? {
            Register::Double(n) if above == Value::of(Base::Entry(Unit::high(n))) => {
                (Register::Quad(n), 0, None)
            }
            Register::Quad(_) => return None,
            register => (register, 0, None),
        },
        _ => return None,
    };
    Some(SavedCopy {
        register,
        addend,
        key,
        place,
    })
}

impl Boundary<'_> {
    /// What holds in this one state. `leaves` is left false.
    pub fn facts(&self, arch: Arch) -> FrameFacts {
        let state = self.state;
        let callers_sp = Value::ENTRY_SP.plus(if arch == Arch::X64 { 8 } else { 0 });
        let mut pointers: Vec<(Register, Value)> = (state.frame_values())
            .filter(|(unit, value)| !unit.is_vector() && value.symbol().is_some())
            .filter_map(|(unit, value)| Some((unit.register()?, value)))
            .collect();
        pointers.sort_by_key(|&(register, _)| register);
        let anchors = pointers.iter().filter_map(|&(register, value)| {
            let offset = value.distance_from(callers_sp)?;
            Some(Anchor { register, offset })
        });
        let lr_key = self.link.and_then(|link| match state.get(link).base() {
            Base::ReturnAddress(key) if state.get(link).offset() == 0 => Some(key),
            _ => None,
        });
        let intact = self.kept & state.intact();
        let is_whole = |unit: &Unit| !matches!(unit.register(), Some(Register::Quad(n)) if !intact.contains(Unit::low(n)));
        let kept: Units = intact
            .iter()
            .filter(is_whole)
            .chain(self.link.filter(|_| lr_key.is_some()))
            .collect();

        let floor = state.sp().plus(-(arch.red_zone() as i64));
        let is_safe = |address: Value| {
            self.is_on_other_stack()
                || self
                    .symbols
                    .most_above(floor, address)
                    .is_some_and(|by| by <= 0)
        };
        let mut copies = Vec::new();
        for slot in state.slots.iter().filter(|slot| is_safe(slot.address)) {
            let relative = pointers.iter().filter_map(|&(register, value)| {
                Some(Place::Relative(
                    register,
                    slot.address.distance_from(value)?,
                ))
            });
            let places = match slot.address.distance_from(callers_sp) {
                Some(offset) => vec![Place::Frame(offset)],
                None => relative.collect(),
            };
            let above = state.slot(slot.address.plus(8), 8);
            copies.extend(
                places
                    .into_iter()
                    .filter_map(|place| copy_of(slot.value, above, callers_sp, place)),
            );
        }
        for (unit, value) in state
            .frame_values()
            .filter(|&(unit, value)| value.is_callers() && !kept.contains(unit))
        {
            let (holder, above) = match unit.register() {
                Some(Register::Double(n)) => (Register::Double(n), state.get(Unit::high(n))),
                Some(holder @ Register::Int(_)) => (holder, Value::UNKNOWN),
                _ => continue,
            };
            copies.extend(copy_of(value, above, callers_sp, Place::Register(holder)));
        }
        FrameFacts {
            rva: self.rva,
            length: self.instruction.length,
            flow: self.instruction.flow,
            leaves: false,
            anchors: Arc::new(anchors.collect()),
            kept: kept.registers(),
            copies: Arc::new(copies),
            lr_key: lr_key.flatten(),
        }
    }
}
