//! Every ARM packed word, and every code of one or two bytes.

use winunwind_model::FrameKind;

use super::{
    code::{AllocCode, PopCode},
    packed::{Ret, Word},
    plan::FramePlan,
    prolog::{LR_BIT, Op},
};
use crate::{
    LeftOut, Plan, Space,
    risc::{Ending, Event, Exit, Shape, Split, shape::shortest},
};

const UNASSIGNED: LeftOut = LeftOut("unassigned, and an error when run");

pub(super) fn spaces() -> Vec<Space> {
    vec![
        Space::new("arm::exhaustive::packed-with-both-flags", 1 << 19, packed),
        operands("arm::exhaustive::alloc_s", 7, |v| {
            Ok(Op::Alloc(AllocCode::Small, 4 * v))
        }),
        operands("arm::exhaustive::alloc_w", 10, |v| {
            Ok(Op::Alloc(AllocCode::Wide, 4 * v))
        }),
        operands("arm::exhaustive::save_regs_w", 14, |v| {
            push(PopCode::MaskWide, v & 0x1FFF, v >> 13)
        }),
        operands("arm::exhaustive::save_regs", 9, |v| {
            push(PopCode::Mask, v & 0xFF, v >> 8)
        }),
        operands("arm::exhaustive::save_range", 3, |v| {
            push(PopCode::Range, (0x20 << (v & 3)) - 0x10, v >> 2)
        }),
        operands("arm::exhaustive::save_range_w", 3, |v| {
            push(PopCode::RangeWide, (0x200 << (v & 3)) - 0x10, v >> 2)
        }),
        operands("arm::exhaustive::save_sp", 4, |v| match v {
            15 => Err(LeftOut("a copy of SP to pc is a jump to the stack")),
            _ => Ok(Op::Anchor(v as u8)),
        }),
        operands("arm::exhaustive::save_d8_range", 3, |v| {
            Ok(Op::PushD8(8 + v as u8))
        }),
        operands("arm::exhaustive::save_fregs", 8, |v| doubles(0, v)),
        operands("arm::exhaustive::save_fregs_high", 8, |v| doubles(16, v)),
        operands("arm::exhaustive::save_lr", 8, |v| {
            (v < 16).then_some(Op::StoreLr(4 * v)).ok_or(UNASSIGNED)
        }),
        Space::new("arm::exhaustive::custom-frame", 256, custom_frame),
        Space::new("arm::exhaustive::no-operand", 10, no_operand),
    ]
}

fn operands(name: &'static str, bits: u32, op: fn(u32) -> Result<Op, LeftOut>) -> Space {
    Space::new(name, 1 << bits, move |value| {
        Ok(only(op(value as u32)?, Shape::default()))
    })
}

fn only(op: Op, shape: Shape) -> Plan {
    shortest(FramePlan::Ops(vec![op]), shape)
}

fn push(code: PopCode, mask: u32, lr: u32) -> Result<Op, LeftOut> {
    match mask | (lr * LR_BIT) {
        0 => Err(LeftOut("no instruction pushes an empty list")),
        mask => Ok(Op::Push(code, mask)),
    }
}

fn doubles(base: u8, value: u32) -> Result<Op, LeftOut> {
    let (first, last) = (value as u8 >> 4, value as u8 & 15);
    if first > last {
        return Err(LeftOut("invalid: the first register is above the last"));
    }
    Ok(Op::PushDoubles(base + first, base + last))
}

/// `index` is bits 13 to 31 of the word. The function has Flag 1, and its fragment Flag 2.
fn packed(index: u64) -> Result<Plan, LeftOut> {
    let field = |low: u32, bits: u32| (index as u32) >> (low - 13) & ((1 << bits) - 1);
    let link = field(20, 1) == 1;
    let any_ret = if link { Ret::Pop } else { Ret::Branch };
    let word = Word {
        ret: [Ret::Pop, Ret::Branch, Ret::WideBranch, any_ret][field(13, 2) as usize],
        homes: field(15, 1) == 1,
        reg: field(16, 3),
        floats: field(19, 1) == 1,
        link,
        chained: field(21, 1) == 1,
        adjust: field(22, 10),
    };
    if let Some(reason) = word.flaw(field(13, 2) != 3) {
        return Err(LeftOut(reason));
    }
    let mut last = Split::default();
    let first = if field(13, 2) == 3 {
        // Neither word has an epilog, so a third entry holds it.
        last.record.unpacked = true;
        Event::Split(Split::default())
    } else {
        Event::Exit(Exit::default())
    };
    let shape = Shape {
        events: vec![first, Event::Split(last)],
        ..Shape::default()
    };
    Ok(shortest(FramePlan::Packed(word), shape))
}

fn custom_frame(value: u64) -> Result<Plan, LeftOut> {
    use FrameKind::{Context, Machine, OldTrap, RedZone, Trap};
    let kinds = [OldTrap, Machine, Context, Trap, RedZone];
    let shape = Shape {
        interrupted: Some(*kinds.get(value as usize).ok_or(UNASSIGNED)?),
        ..Shape::default()
    };
    Ok(only(Op::Push(PopCode::Mask, 0x10 | LR_BIT), shape))
}

/// FB to FF, and then F0 to F4.
fn no_operand(index: u64) -> Result<Plan, LeftOut> {
    let mut shape = Shape::default();
    let op = match index {
        0 | 1 => Op::Nop(index == 1),
        2 | 3 => {
            shape.last.ending = if index == 2 {
                Ending::Return
            } else {
                Ending::Jump
            };
            Op::Push(PopCode::Mask, 0x10)
        }
        4 => Op::Push(PopCode::Mask, 0x10 | LR_BIT),
        _ => return Err(UNASSIGNED),
    };
    Ok(only(op, shape))
}

#[cfg(test)]
mod tests {
    use winunwind_model::Region;

    use super::*;
    use crate::{Assembler, risc::FunctionPlan};

    #[test]
    fn a_tail_call_through_the_frame_register_keeps_its_scope() {
        for (frame_register, region) in [(12, Region::Epilog), (3, Region::Body)] {
            let mut shape = Shape::default();
            (shape.last.ending, shape.last.trimmed) = (Ending::JumpRegister, true);
            shape.last.style.lean = true;
            let frame = FramePlan::Ops(vec![Op::Anchor(frame_register)]);
            let plan = Plan::new(FunctionPlan { frame, shape });
            let subject = plan.build(&mut Assembler::new()).unwrap();
            let last = subject.function("subject").unwrap().code.last().unwrap();
            assert_eq!((&*last.text, last.label.region), ("bx r12", Some(region)));
        }
    }
}
