//! Says why no entry can describe a boundary, and which instruction is to blame.

use winunwind_analysis::{Place, decode::Key};
use winunwind_model::{Arch, Register};

use super::Boundary;
use crate::fix::obstacle::{Obstacle, ObstacleKind};

/// `all` are the function's boundaries, of which the one at `rva` cannot be described.
pub(super) fn obstacle(arch: Arch, all: &[Boundary<'_>], rva: u32) -> Obstacle {
    let stuck = &all[all.partition_point(|it| it.rva < rva)];
    let kind = kind_at(arch, stuck).unwrap_or(ObstacleKind::OutOfReach);
    let is_after_the_deed = |boundary: &Boundary<'_>| match kind {
        // The fault shows when the register is overwritten, but it is the store that has to move.
        ObstacleKind::SavedBelowRealignment(register) => {
            let mut copies = boundary.copies_of(saved_name(arch, register));
            copies.any(|copy| matches!(copy.place, Place::Relative(..)))
        }
        ObstacleKind::OutOfReach => boundary.rva == rva,
        _ => kind_at(arch, boundary) == Some(kind),
    };
    let is_culprit = |pair: &&[Boundary<'_>]| {
        pair[0].falls_into(&pair[1]) && !is_after_the_deed(&pair[0]) && is_after_the_deed(&pair[1])
    };
    let culprit = match arch != Arch::X64 && stuck.is_call() {
        true => None,
        false => all.windows(2).find(is_culprit),
    };
    kind.at(culprit.map_or(rva, |pair| pair[0].rva))
}

fn kind_at(arch: Arch, boundary: &Boundary<'_>) -> Option<ObstacleKind> {
    let mut keys = boundary
        .copies
        .iter()
        .map(|copy| copy.key)
        .chain([boundary.lr_key]);
    if keys.any(|key| key == Some(Key::A)) {
        return Some(ObstacleKind::SignedWithKeyA);
    }
    if let Some(kind) = sp_obstacle(arch, boundary) {
        return Some(kind);
    }
    if boundary.sp() > Some(if arch == Arch::X64 { -8 } else { 0 })
        || arch == Arch::X64 && !boundary.has_return_address()
    {
        return Some(ObstacleKind::ReturnAddressLost);
    }
    let mut displaced = boundary.displaced.iter();
    displaced.find_map(|register| register_obstacle(arch, boundary, register))
}

fn sp_obstacle(arch: Arch, boundary: &Boundary<'_>) -> Option<ObstacleKind> {
    let is_usable = |register| match arch {
        Arch::X64 => matches!(register, Register::Sp | Register::Int(1..16)),
        Arch::Arm64 => matches!(register, Register::Sp | Register::Int(29)),
        Arch::Arm => true,
    };
    if boundary.anchors.iter().any(|it| is_usable(it.register)) {
        return None;
    }
    Some(match boundary.anchors.first() {
        Some(anchor) => ObstacleKind::SpInOtherRegister(anchor.register),
        None if boundary.copies_of(Register::Sp).next().is_some() => ObstacleKind::SpOnlyInMemory,
        None => ObstacleKind::SpLost,
    })
}

fn register_obstacle(arch: Arch, at: &Boundary<'_>, register: Register) -> Option<ObstacleKind> {
    let is_link = Some(register) == arch.link_register();
    let mut kind = match is_link {
        true => ObstacleKind::ReturnAddressLost,
        false => ObstacleKind::NeverSaved(register),
    };
    for copy in at.copies_of(saved_name(arch, register)) {
        kind = match copy.place {
            Place::Frame(_) => return None,
            Place::Relative(Register::Sp, _) if arch != Arch::X64 => return None,
            Place::Relative(..) => ObstacleKind::SavedBelowRealignment(register),
            Place::Register(holder) if is_link => ObstacleKind::ReturnAddressInRegister(holder),
            Place::Register(holder) => ObstacleKind::SavedInRegister { register, holder },
        };
    }
    Some(kind)
}

/// What a copy of `register` is a copy of.
pub(super) fn saved_name(arch: Arch, register: Register) -> Register {
    match Some(register) == arch.link_register() {
        true => Register::Pc,
        false => register,
    }
}
