//! The codes for a frame that already stands at an entry's first instruction.

use winunwind_analysis::Place;
use winunwind_model::{Arch, Register, RegisterSet};

use super::{
    Boundary, Codes, Slot, Step, Undo,
    step::{above_sp, slots, unwinds},
};

/// The ways to unwind `at`: from SP or from a frame register, and with every saved register or
/// only with those that are overwritten by now. Each may stay right for a different stretch.
pub(super) fn frames(codes: &dyn Codes, at: &Boundary<'_>) -> Vec<Vec<Step>> {
    if at.is_frameless {
        return vec![Vec::new()];
    }
    let mut frames = Vec::new();
    for anchor in at.anchors {
        for wanted in [at.required, at.displaced] {
            let frame = restate(codes, at, anchor.register, wanted);
            let is_new = |frame: &Vec<Step>| !frames.contains(frame);
            frames.extend(
                frame
                    .filter(is_new)
                    .filter(|it| unwinds(codes.arch(), it, at)),
            );
        }
    }
    frames
}

fn restate(
    codes: &dyn Codes,
    at: &Boundary<'_>,
    anchor: Register,
    mut wanted: RegisterSet,
) -> Option<Vec<Step>> {
    let arch = codes.arch();
    let mut base = at.anchor(anchor)?;
    let mut undos = Vec::new();
    if let Register::Int(register) = anchor {
        // ARM64 can take SP to a place below its frame register.
        let reach = if arch == Arch::Arm64 { 2040 } else { 0 };
        let floor = (base - reach + 15) & !15;
        let floor = floor.min(base);
        let near = first_slots(arch, at, wanted, |place| frame_offset(place, floor));
        let lowest = near
            .first()
            .map_or(base, |&(offset, _)| base.min(floor + i64::from(offset)));
        let lowest = if arch == Arch::Arm64 {
            lowest & !15
        } else {
            lowest
        };
        // What it does not reach has to be loaded first, while SP is still the real one.
        let far = near
            .iter()
            .fold(wanted, |set, &(_, register)| set - register);
        let far = first_slots(arch, at, far, |place| above_sp(at, place));
        wanted = far
            .iter()
            .fold(wanted, |set, &(_, register)| set - register);
        undos = codes.load_all(&far)?.0;
        undos.push(Undo::SpFrom {
            register,
            offset: (base - lowest) as u32,
        });
        base = lowest;
    }
    let slots = first_slots(arch, at, wanted, |place| frame_offset(place, base));
    let (loads, freed) = codes.load_all(&slots)?;
    undos.extend(loads);
    let rest = u32::try_from(-base).ok()?.checked_sub(freed)?;
    let shortest = |undo: Undo| {
        let encoded = [2, 4]
            .into_iter()
            .filter(|&width| arch == Arch::Arm || width == 4);
        let encoded = encoded
            .filter_map(|width| Some((codes.encode(undo.step(width))?.bytes().len(), width)));
        encoded.min().map(|(_, width)| undo.step(width))
    };
    // The last load may be able to free the rest as well.
    let merged = match undos.last() {
        Some(&Undo::Load {
            registers,
            offset: 0,
            frees,
        }) => Some(Undo::load(registers, 0, frees + rest)),
        _ => None,
    };
    match merged.filter(|&undo| shortest(undo).is_some()) {
        Some(merged) => *undos.last_mut()? = merged,
        None => undos.extend((rest > 0).then_some(Undo::Free(rest))),
    }
    let link = arch.link_register()?;
    let key = match undos.iter().any(|undo| undo.loaded().contains(link)) {
        true => at.copies_of(Register::Pc).find_map(|copy| copy.key),
        false => at.lr_key,
    };
    undos.extend(key.map(|_| Undo::Unsign));
    undos.into_iter().map(shortest).collect()
}

/// How far `place` lies above `base`, if it is in the fixed part of the frame.
fn frame_offset(place: Place, base: i64) -> Option<i64> {
    match place {
        Place::Frame(slot) if slot < 0 => Some(slot - base),
        _ => None,
    }
}

/// One slot for each register: the highest, since a frame is built downwards.
fn first_slots(
    arch: Arch,
    at: &Boundary<'_>,
    mut wanted: RegisterSet,
    offset_of: impl Fn(Place) -> Option<i64>,
) -> Vec<Slot> {
    let mut slots = slots(arch, at, wanted, offset_of);
    slots.reverse();
    slots.retain(|&(_, register)| {
        let is_first = wanted.contains(register);
        wanted -= register;
        is_first
    });
    slots.reverse();
    slots
}
