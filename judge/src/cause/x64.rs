//! The features of an x64 step: those of its records, and of the instructions at the pc.

use winunwind::{
    Action, Region, X64,
    x64::{Chain, Operation, v3},
};
use winunwind_model::RegisterSet;

use super::{
    feature::{Feature, Features},
    in_play::{self, Description, Taken, passed_over},
};
use crate::unwinders::builtin;

pub(super) fn add_features(step: &Taken<'_, X64>, description: &mut Description) -> Option<()> {
    let table = builtin::table::<X64>(step.image);
    if v3::is_at(&table.image(), step.entry.unwind_data) {
        description.features.insert(Feature::Version3);
        return Some(());
    }
    let mut chain = Chain::new(table.image(), step.entry).ok()?;
    let record = chain.record();
    let Description {
        features: used,
        operations,
        ..
    } = description;
    used.insert_if(record.version() == 2, Feature::Version2);
    loop {
        let link = chain.record();
        used.insert_if(link.is_chained(), Feature::Chained);
        let is_padded = link.is_chained() && link.slot_count() % 2 == 1;
        used.insert_if(is_padded, Feature::ChainedOddSlots);
        used.insert_if(matches!(link.handler(), Ok(Some(_))), Feature::Handler);
        for code in link.codes().map_while(Result::ok) {
            let features = of_operation(code.code.operation);
            operations.push(step.operation(&passed_over(code), features));
        }
        if !chain.advance().ok()? {
            break;
        }
    }
    for met in &step.codes {
        operations.push(step.operation(met, of_operation(met.0.code.operation)));
    }
    let primary = chain.entry().begin;
    let is_below = record.is_chained() && step.entry.begin < primary;
    used.insert_if(is_below, Feature::ChainedBelowPrimary);
    let own_end = add_indirection(step, used).unwrap_or(step.entry.end);

    let code = table.image().bytes_at(step.rva);
    if step.region == Region::Epilog {
        let offset = step.rva.wrapping_sub(step.entry.begin);
        let is_early = offset < record.prolog_size().into();
        used.insert_if(is_early, Feature::EpilogInPrologRange);
        used.insert_if(record.slot_count() == 0, Feature::EpilogWithNoCodes);
        let ending = add_release_and_pops(code, step.rva, operations);
        let ending_rva = step.rva + (code.len() - ending.len()) as u32;
        used.insert_if(ending_rva >= own_end, Feature::EpilogAcrossFragments);
        add_ending(ending, used);
        let target = jump_target(ending, ending_rva);
        used.insert_if(target == Some(own_end), Feature::JmpPastEnd);
        used.insert_if(target == Some(primary), Feature::JmpOwnStart);
    } else {
        add_frame_register(step, record.frame_offset(), used);
        add_look_alike(step, code, used);
    }
    Some(())
}

fn of_operation(operation: Operation) -> Features {
    let features: &[Feature] = match operation {
        Operation::PushNonvol(_) => &[Feature::PushNonvol],
        Operation::AllocSmall(_) => &[Feature::AllocSmall],
        Operation::AllocLarge { far: false, .. } => &[Feature::AllocLarge16],
        Operation::AllocLarge { far: true, .. } => &[Feature::AllocLarge32],
        Operation::SetFpreg => &[Feature::SetFpreg],
        Operation::SaveNonvol { far: false, .. } => &[Feature::SaveNonvol],
        Operation::SaveNonvol { far: true, .. } => &[Feature::SaveNonvol, Feature::SaveNonvolFar],
        Operation::SaveXmm128 { far: false, .. } => &[Feature::SaveXmm128],
        Operation::SaveXmm128 { far: true, .. } => &[Feature::SaveXmm128, Feature::SaveXmm128Far],
        Operation::PushMachframe { error_code: false } => &[Feature::PushMachframe],
        Operation::PushMachframe { error_code: true } => {
            &[Feature::PushMachframe, Feature::ErrorCode]
        }
        Operation::Obsolete(6) => &[Feature::SaveXmm],
        Operation::Obsolete(_) => &[Feature::SaveXmmFar],
        _ => &[],
    };
    features.iter().copied().collect()
}

/// Gives the end of the table's own entry for the pc, if that only points to another.
fn add_indirection(step: &Taken<'_, X64>, used: &mut Features) -> Option<u32> {
    let entries = step.image.table().as_chunks::<12>().0;
    let word = |bytes: &[u8], at: usize| Some(u32::from_le_bytes(*bytes.get(at..)?.first_chunk()?));
    let after = entries.partition_point(|entry| word(entry, 0) <= Some(step.rva));
    let entry = entries.get(after.checked_sub(1)?)?;
    let target = word(entry, 8).filter(|data| data % 2 == 1)? - 1;
    used.insert(Feature::IndirectEntry);
    let is_indirect_too = word(step.image.bytes(), target as usize + 8)? % 2 == 1;
    used.insert_if(is_indirect_too, Feature::IndirectEntryHops);
    word(entry, 4)
}

fn add_frame_register(step: &Taken<'_, X64>, frame_offset: u8, used: &mut Features) {
    let mut undone = Features::default();
    for (code, ..) in step.codes.iter().filter(|it| it.1 == Action::Ran) {
        if code.code.operation == Operation::SetFpreg {
            let allocations = [
                Feature::AllocSmall,
                Feature::AllocLarge16,
                Feature::AllocLarge32,
            ];
            let allocates = allocations.iter().any(|&it| undone.contains(it));
            used.insert_if(allocates, Feature::FrameBeforeAllocation);
            used.insert_if(
                undone.contains(Feature::PushNonvol),
                Feature::FrameBeforePushes,
            );
            used.insert_if(frame_offset != 0, Feature::FrameOffset);
        }
        undone = undone | of_operation(code.code.operation);
    }
}

/// Adds an instruction outside an epilog that could be taken for a part of one.
fn add_look_alike(step: &Taken<'_, X64>, code: &[u8], used: &mut Features) {
    let code = code.strip_prefix(&[0xf2]).unwrap_or(code);
    used.insert(match (code, jump_target(code, step.rva)) {
        (_, Some(target)) if target == step.entry.begin => Feature::JumpToChainedStart,
        (_, Some(target)) if step.entry.contains(target) => Feature::JumpInsideEntry,
        (_, Some(_)) => Feature::JumpToFragment,
        ([0xff, 0xe0..=0xe7, ..] | [0x40..=0x47, 0xff, 0xe0..=0xe7, ..], _) => Feature::SwitchJump,
        ([0x58..=0x5f, ..] | [0x40..=0x4f, 0x58..=0x5f, ..], _) => Feature::PopInBody,
        ([0x49, 0x81 | 0x83, 0xc4, ..], _) => Feature::AddR12,
        _ if release(code).is_some() => Feature::UnmatchedRelease,
        _ => return,
    });
}

/// The features and the length of an `add rsp` or a `lea rsp` at the start of `code`.
fn release(code: &[u8]) -> Option<(&'static [Feature], usize)> {
    match code {
        [0x48, 0x83, 0xc4, ..] => Some((&[Feature::AddImm8], 4)),
        [0x48, 0x81, 0xc4, ..] => Some((&[Feature::AddImm32], 7)),
        [0x48 | 0x49, 0x8d, 0x60..=0x67, ..] => Some((&[Feature::Lea], 4)),
        [0x48 | 0x49, 0x8d, 0xa0..=0xa7, ..] => Some((&[Feature::Lea, Feature::LeaDisp32], 7)),
        _ => None,
    }
}

/// Adds those at the start of `code`, which lies at `rva`, and gives the code that follows them.
fn add_release_and_pops<'a>(
    code: &'a [u8],
    rva: u32,
    operations: &mut Vec<in_play::Operation>,
) -> &'a [u8] {
    let mut at = 0;
    loop {
        let rest = code.get(at..).unwrap_or_default();
        let (features, length) = match (rest, release(rest)) {
            (_, Some((features, length))) => (features.iter().copied().collect(), length),
            (&[opcode @ 0x58..=0x5f, ..], _) => (of_pop(None, opcode), 1),
            (&[rex @ 0x40..=0x4f, opcode @ 0x58..=0x5f, ..], _) => (of_pop(Some(rex), opcode), 2),
            _ => return rest,
        };
        operations.push(in_play::Operation {
            place: (rva + at as u32, 0),
            features,
            action: Action::Ran,
            loads: RegisterSet::EMPTY,
        });
        at += length;
    }
}

fn of_pop(rex: Option<u8>, opcode: u8) -> Features {
    let register = 8 * (rex.unwrap_or(0) & 1) + (opcode & 7);
    let mut features = Features::from_iter([Feature::Pop]);
    features.insert_if(rex.is_some_and(|rex| rex != 0x41), Feature::SpareRex);
    features.insert_if(matches!(register, 0..=2 | 8..=11), Feature::VolatilePop);
    features
}

fn add_ending(code: &[u8], used: &mut Features) {
    let unprefixed = code.strip_prefix(&[0xf2]);
    used.insert_if(unprefixed.is_some(), Feature::Bnd);
    used.insert(match unprefixed.unwrap_or(code) {
        [0xf3, 0xc3, ..] => Feature::RepRet,
        [0xc2, ..] => Feature::RetImm16,
        [0xeb, ..] => Feature::JmpRel8,
        [0xe9, ..] => Feature::JmpRel32,
        [0xff, 0x25, ..] => Feature::JmpRip,
        [0x48..=0x4f, 0xff, 0xe0..=0xe7, ..] => Feature::RexJmpRegister,
        [0x48..=0x4f, 0xff, ..] => Feature::RexJmpMemory,
        [0xff, ..] | [0x40..=0x47, 0xff, ..] => Feature::JmpRegister,
        [0x48, 0xcf, ..] => Feature::Iretq,
        _ => return,
    });
}

/// Where a direct jump at `rva` goes.
fn jump_target(code: &[u8], rva: u32) -> Option<u32> {
    let (length, distance) = match *code {
        [0xf2, 0xeb | 0xe9, ..] => return jump_target(&code[1..], rva + 1),
        [0xeb, distance, ..] => (2, (distance as i8).into()),
        [0xe9, a, b, c, d, ..] => (5, i32::from_le_bytes([a, b, c, d])),
        _ => return None,
    };
    Some((rva + length).wrapping_add_signed(distance))
}
