//! Every operand value of the codes of one and two slots.

use winunwind_model::Register;

use super::{
    instructions::{RAX, RBX, RSP},
    plan::{Allocation, Entry, Exit, FramePlan, FrameRegister, Release, Save},
};
use crate::{LeftOut, Plan, Space};

type Planned = Result<FramePlan, LeftOut>;

const NON_VOLATILE: [u8; 8] = [3, 5, 6, 7, 12, 13, 14, 15];
const IS_RSP: LeftOut = LeftOut("rsp can be neither saved nor the frame register");

pub(super) fn spaces() -> Vec<Space> {
    let space = |name, len, plan: fn(u32) -> Planned| {
        Space::new(name, len, move |index| plan(index as u32).map(Plan::new))
    };
    vec![
        space("x64::exhaustive::push-nonvol", 16, push),
        space("x64::exhaustive::alloc-small", 16, |info| {
            allocate(8 * info + 8, 1)
        }),
        space("x64::exhaustive::alloc-large", 1 << 16, |slot| {
            allocate(8 * slot, 2)
        }),
        space("x64::exhaustive::set-fpreg", 1 << 12, set_frame),
        space("x64::exhaustive::save-registers", 64, save_register),
        space("x64::exhaustive::save-nonvol", 1 << 16, |slot| {
            save(
                Register::Int(NON_VOLATILE[slot as usize % 8]),
                8 * slot,
                false,
            )
        }),
        space("x64::exhaustive::save-xmm128", 1 << 16, |slot| {
            save(Register::Quad(6 + (slot % 10) as u8), 16 * slot, false)
        }),
        space("x64::exhaustive::push-machframe", 16, machine_frame),
        space("x64::exhaustive::epilog-size", 1 << 9, epilog_size),
        space("x64::exhaustive::epilog-distance", 1 << 12, epilog_distance),
    ]
}

pub(super) fn not_rsp(number: u32) -> Result<u8, LeftOut> {
    Some(number as u8).filter(|&it| it != RSP).ok_or(IS_RSP)
}

fn push(info: u32) -> Planned {
    Ok(FramePlan {
        pushes: vec![not_rsp(info)?],
        ..FramePlan::default()
    })
}

fn allocate(size: u32, slots: u8) -> Planned {
    if size == 0 {
        return Err(LeftOut("it allocates nothing"));
    }
    Ok(FramePlan {
        allocation: Allocation {
            size,
            slots,
            adds: false,
        },
        ..FramePlan::default()
    })
}

/// The index is the header's register and offset, and the code's info.
fn set_frame(index: u32) -> Planned {
    let register = not_rsp(index & 15)?;
    if register == RAX {
        return Err(LeftOut("frame register 0 means that there is none"));
    }
    Ok(FramePlan {
        frame_register: Some(FrameRegister {
            register,
            offset: index & 0xF0,
            info: (index >> 8) as u8,
            ..FrameRegister::default()
        }),
        last_exit: Exit {
            release: Release::Lea,
            ..Exit::default()
        },
        ..save(Register::Quad(6), 16, false)?
    })
}

/// The index is the info of each of the four save codes.
fn save_register(index: u32) -> Planned {
    let register = match index & 16 {
        0 => Register::Int(not_rsp(index & 15)?),
        _ => Register::Quad(index as u8 & 15),
    };
    save(register, 16, index & 32 != 0)
}

fn save(register: Register, offset: u32, far: bool) -> Planned {
    Ok(FramePlan {
        saves: vec![Save {
            register,
            offset,
            home: false,
            far,
        }],
        ..FramePlan::default()
    })
}

fn machine_frame(info: u32) -> Planned {
    let entry = match info {
        0 => Entry::Interrupt,
        1 => Entry::InterruptWithErrorCode,
        _ => return Err(LeftOut("only info 0 and 1 are defined")),
    };
    Ok(FramePlan {
        entry,
        ..push(RBX.into())?
    })
}

/// The index is the first slot's size and its at-end bit.
fn epilog_size(index: u32) -> Planned {
    let pop_bytes = (index as usize & 0xFF).checked_sub(1);
    let pop_bytes = pop_bytes.ok_or(LeftOut("an epilog has at least its last instruction"))?;
    let long = (pop_bytes / 2).min(8);
    let short = [3, 5, 6, 7, 0, 1, 2];
    let pushes_flags = pop_bytes == 2 * 8 + short.len() + 1;
    let short = short.get(..pop_bytes - 2 * long - usize::from(pushes_flags));
    let short = short.ok_or(LeftOut("popping every register takes fewer bytes"))?;
    Ok(FramePlan {
        version2: true,
        pushes_flags,
        pushes: (8..16)
            .rev()
            .take(long)
            .chain(short.iter().copied())
            .collect(),
        spells_out_last_epilog: index >> 8 == 0,
        ..allocate(16, 1)?
    })
}

fn epilog_distance(distance: u32) -> Planned {
    Ok(FramePlan {
        version2: true,
        pushes: if distance > 1 { vec![RBX] } else { Vec::new() },
        epilog_distance: distance,
        // Distance 0 is the padding after an epilog at the end.
        spells_out_last_epilog: distance > 0,
        ..allocate(16, 1)?
    })
}
