//! Every ARM64 packed word, and every code of one or two bytes.

use winunwind_model::FrameKind;

use super::{
    code::{AllocCode, LR, Save, SaveCode},
    packed::{Link, Word},
    plan::FramePlan,
    prolog::Op,
};
use crate::{
    LeftOut, Plan, Space,
    risc::{Event, RecordPlan, Shape, shape::shortest},
};

pub(super) fn spaces() -> Vec<Space> {
    use SaveCode::{FReg, FRegPair, FpLr, LrPair, R19R20, Reg, RegPair};
    vec![
        Space::new("arm64::exhaustive::packed-with-both-flags", 1 << 19, packed),
        allocations("arm64::exhaustive::alloc_s", AllocCode::Small),
        allocations("arm64::exhaustive::alloc_m", AllocCode::Medium),
        saves("arm64::exhaustive::save_r19r20_x", R19R20, true, [0, 5]),
        saves("arm64::exhaustive::save_fplr", FpLr, false, [0, 6]),
        saves("arm64::exhaustive::save_fplr_x", FpLr, true, [0, 6]),
        saves("arm64::exhaustive::save_regp", RegPair, false, [4, 6]),
        saves("arm64::exhaustive::save_regp_x", RegPair, true, [4, 6]),
        saves("arm64::exhaustive::save_reg", Reg, false, [4, 6]),
        saves("arm64::exhaustive::save_reg_x", Reg, true, [4, 5]),
        saves("arm64::exhaustive::save_lrpair", LrPair, false, [3, 6]),
        saves("arm64::exhaustive::save_fregp", FRegPair, false, [3, 6]),
        saves("arm64::exhaustive::save_fregp_x", FRegPair, true, [3, 6]),
        saves("arm64::exhaustive::save_freg", FReg, false, [3, 6]),
        saves("arm64::exhaustive::save_freg_x", FReg, true, [3, 5]),
        Space::new("arm64::exhaustive::alloc_z", 256, |z| {
            let frame = FramePlan::Scalable(32, vec![Op::AllocZ(z as u8)]);
            Ok(shortest(frame, Shape::default()))
        }),
        Space::new("arm64::exhaustive::add_fp", 256, |x| {
            Ok(only(Op::AddFp(8 * x as u32)))
        }),
        Space::new("arm64::exhaustive::reserved-f8", 256, |filler| {
            Ok(only(Op::Reserved(0xF8, filler as u8)))
        }),
        Space::new(
            "arm64::exhaustive::no-operand",
            NO_OPERAND.len() as u64,
            |index| no_operand(NO_OPERAND[index as usize]),
        ),
    ]
}

fn only(op: Op) -> Plan {
    shortest(FramePlan::Ops(vec![op]), Shape::default())
}

/// A function with a cold fragment.
fn in_two_pieces() -> Shape {
    Shape {
        events: vec![Event::Cold(RecordPlan::default())],
        ..Shape::default()
    }
}

/// `index` is bits 13 to 31 of the word. The function has Flag 1, and its fragment Flag 2.
fn packed(index: u64) -> Result<Plan, LeftOut> {
    let field = |low: u32, bits: u32| (index as u32) >> (low - 13) & ((1 << bits) - 1);
    let mut word = Word {
        reg_f: field(13, 3),
        reg_i: field(16, 4),
        homes: field(20, 1) == 1,
        link: Link::ALL[field(21, 2) as usize],
        locals: 0,
    };
    if word.reg_i > 10 {
        return Err(LeftOut("invalid: RegI is above 10"));
    }
    let locals = (16 * field(23, 9)).checked_sub(word.save_size());
    word.locals = locals.ok_or(LeftOut("invalid: the frame is smaller than what it saves"))?;
    if word.link.is_chained() && word.locals == 0 {
        return Err(LeftOut(
            "invalid: a chained frame has no room for x29 and lr",
        ));
    }
    Ok(shortest(FramePlan::Packed(word), in_two_pieces()))
}

fn allocations(name: &'static str, code: AllocCode) -> Space {
    let count = u64::from(code.limit()) + 1;
    Space::new(name, count, move |x| {
        Ok(only(Op::Alloc(code, 16 * x as u32)))
    })
}

/// `bits` are the widths of the code's register and offset fields.
fn saves(name: &'static str, code: SaveCode, pre_indexed: bool, bits: [u32; 2]) -> Space {
    Space::new(name, 1 << (bits[0] + bits[1]), move |index| {
        let (x, z) = (index >> bits[1], index as u32 % (1 << bits[1]));
        let first = code.firsts().get(x as usize).copied();
        let first = first.ok_or(LeftOut("invalid: the registers run past lr"))?;
        let offset = 8 * (z + u32::from(pre_indexed && code != SaveCode::R19R20));
        if pre_indexed && !offset.is_multiple_of(16) {
            return Err(LeftOut("it would misalign SP"));
        }
        let save = Save {
            code,
            first,
            offset,
            pre_indexed,
        };
        Ok(only(Op::Save(save, 0)))
    })
}

const NO_OPERAND: [u8; 25] = [
    0xE1, 0xE3, 0xE4, 0xE5, 0xE6, 0xE8, 0xE9, 0xEA, 0xEB, 0xEC, 0xED, 0xEE, 0xEF, 0xF0, 0xF1, 0xF2,
    0xF3, 0xF4, 0xF5, 0xF6, 0xF7, 0xFC, 0xFD, 0xFE, 0xFF,
];

fn no_operand(byte: u8) -> Result<Plan, LeftOut> {
    use FrameKind::{Context, EcContext, InterruptedLr, Machine, Trap};
    let push = FramePlan::Ops(vec![Op::Save(Save::pushing(SaveCode::Reg, LR, 16), 0)]);
    Ok(match byte {
        0xE1 => only(Op::SetFp),
        0xE3 => only(Op::Nop),
        0xE4 => shortest(push, Shape::default()),
        0xE5 => shortest(push, in_two_pieces()),
        0xE6 => only(Op::Save(Save::pushing(SaveCode::RegPair, 19, 32), 1)),
        0xE8..=0xEC => {
            let kinds = [Trap, Machine, Context, EcContext, InterruptedLr];
            let shape = Shape {
                interrupted: Some(kinds[usize::from(byte - 0xE8)]),
                ..Shape::default()
            };
            shortest(push, shape)
        }
        0xFC => only(Op::Sign),
        0xFD.. => only(Op::Reserved(byte, 0)),
        _ => return Err(LeftOut("reserved, and an error when run")),
    })
}
