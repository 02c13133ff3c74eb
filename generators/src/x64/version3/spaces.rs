//! Every operand value of the version 3 operations of up to three bytes.

use winunwind_model::Register;

use super::plan::{CallChain, Exit, FunctionPlan, Push, Release};
use crate::{
    LeftOut, Plan, Space,
    x64::{
        plan::{Entry, FrameRegister, Save},
        spaces::not_rsp,
    },
};

type Planned = Result<FunctionPlan, LeftOut>;

const NON_VOLATILE: [u8; 10] = [3, 5, 6, 7, 12, 13, 14, 15, 30, 31];

pub(in crate::x64) fn spaces() -> Vec<Space> {
    let space = |name, len, plan: fn(u32) -> Planned| {
        Space::new(name, len, move |index| {
            Ok(Plan::new(CallChain {
                functions: vec![plan(index as u32)?],
                ends_in_version1: false,
            }))
        })
    };
    vec![
        space("x64::version-3::exhaustive::push", 32, |number| {
            Ok(pushing(vec![push(number)?]))
        }),
        space("x64::version-3::exhaustive::push2", 1 << 10, |index| {
            push_pair(index & 31, index >> 5, true)
        }),
        space(
            "x64::version-3::exhaustive::push-consecutive-2",
            32,
            |first| push_pair(first, first + 1, false),
        ),
        space("x64::version-3::exhaustive::alloc-small", 16, |field| {
            allocate(8 * field + 8, 0)
        }),
        space(
            "x64::version-3::exhaustive::alloc-large",
            1 << 16,
            |units| allocate(8 * units, 1),
        ),
        space("x64::version-3::exhaustive::set-fpreg", 1 << 8, set_frame),
        space(
            "x64::version-3::exhaustive::save-registers",
            96,
            save_register,
        ),
        space(
            "x64::version-3::exhaustive::save-nonvol",
            1 << 16,
            |units| {
                let register = Register::Int(NON_VOLATILE[units as usize % 10]);
                Ok(save(register, 8 * units, false))
            },
        ),
        space(
            "x64::version-3::exhaustive::save-xmm128",
            1 << 16,
            |units| {
                Ok(save(
                    Register::Quad(6 + (units % 10) as u8),
                    16 * units,
                    false,
                ))
            },
        ),
        space(
            "x64::version-3::exhaustive::canonical-frame",
            1 << 8,
            canonical_frame,
        ),
    ]
}

fn push(number: u32) -> Result<Push, LeftOut> {
    Ok(Push {
        register: not_rsp(number)?,
        ..Push::default()
    })
}

fn pushing(pushes: Vec<Push>) -> FunctionPlan {
    FunctionPlan {
        pushes,
        ..FunctionPlan::default()
    }
}

fn push_pair(first: u32, second: u32, spelled_out: bool) -> Planned {
    if second > 31 {
        return Err(LeftOut("no register follows r31"));
    }
    if first == second {
        return Err(LeftOut("pop2 needs two different registers"));
    }
    let pair = Push {
        paired: true,
        spelled_out,
        ..push(first)?
    };
    // A single push comes first, to align rsp.
    let other = (12..15).find(|number| ![first, second].contains(number));
    Ok(pushing(vec![
        push(other.unwrap_or(3))?,
        pair,
        push(second)?,
    ]))
}

fn allocate(allocation: u32, longer_allocations: u8) -> Planned {
    if allocation == 0 {
        return Err(LeftOut("it allocates nothing"));
    }
    Ok(FunctionPlan {
        allocation,
        longer_allocations,
        ..FunctionPlan::default()
    })
}

/// The index is the operation's second byte.
fn set_frame(index: u32) -> Planned {
    let mut plan = save(Register::Quad(6), 16, false);
    plan.frame_register = Some(FrameRegister {
        register: not_rsp(index & 15)?,
        offset: index & 0xF0,
        ..FrameRegister::default()
    });
    (plan.moves_rsp, plan.last_exit.release) = (true, Release::Lea);
    Ok(plan)
}

/// The index is each of the 48 registers, in the near form and then in the far one.
fn save_register(index: u32) -> Planned {
    let register = match index % 48 {
        number @ ..32 => Register::Int(not_rsp(number)?),
        number => Register::Quad(number as u8 - 32),
    };
    Ok(save(register, 16, index >= 48))
}

fn save(register: Register, offset: u32, far: bool) -> FunctionPlan {
    FunctionPlan {
        saves: vec![Save {
            register,
            offset,
            home: false,
            far,
        }],
        last_exit: Exit {
            lists_reloads: true,
            ..Exit::default()
        },
        ..FunctionPlan::default()
    }
}

fn canonical_frame(frame_type: u32) -> Planned {
    let entry = match frame_type {
        0 => Entry::Interrupt,
        1 => Entry::InterruptWithErrorCode,
        _ => return Err(LeftOut("only types 0 and 1 have published layouts")),
    };
    Ok(FunctionPlan {
        entry,
        ..pushing(vec![push(31)?])
    })
}
