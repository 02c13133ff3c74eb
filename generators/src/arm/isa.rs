//! The Thumb-2 instructions that a function needs outside its prolog and epilogs.

use winunwind_model::{Arch, FrameKind, Register, RegisterSet};

use super::{
    code::{self, AllocCode, PopCode},
    packed::{self, NO_EPILOG},
    prolog::{self, adjust, compared, list, mask_of},
};
use crate::{
    program::{CodeLabel, Line, Program},
    risc::{
        Branch, Code, Effect, Ending, Format, Frame, Helper, Isa, Move, Routine, Step, Wrap,
        WrapPlan, int,
    },
};

pub(super) struct Arm;

/// The distance of a branch in halfwords, if it fits `bits` bits.
fn distance(at: u32, to: u32, bits: u32) -> Option<u32> {
    let halfwords = to.wrapping_sub(at + 4).cast_signed() / 2;
    matches!(halfwords >> (bits - 1), -1 | 0).then_some(halfwords.cast_unsigned())
}

fn halfwords(first: u32, second: u32) -> Vec<u8> {
    (first | second << 16).to_le_bytes().to_vec()
}

/// `b.w` or `bl`, by the `opcode` of its second halfword.
fn far_branch(opcode: u32, at: u32, to: u32) -> Option<Vec<u8>> {
    let offset = distance(at, to, 24)?;
    let sign = offset >> 23 & 1;
    let [j1, j2] = [22, 21].map(|bit| !(offset >> bit ^ sign) & 1);
    let second = opcode | j1 << 13 | j2 << 11 | offset & 0x7FF;
    Some(halfwords(
        0xF000 | sign << 10 | offset >> 11 & 0x3FF,
        second,
    ))
}

fn conditional_branch(condition: u32, at: u32, to: u32) -> Option<Vec<u8>> {
    let offset = distance(at, to, 20)?;
    let [sign, j2, j1] = [19, 18, 17].map(|bit| offset >> bit & 1);
    let first = 0xF000 | sign << 10 | condition << 6 | offset >> 11 & 0x3F;
    Some(halfwords(
        first,
        0x8000 | j1 << 13 | j2 << 11 | offset & 0x7FF,
    ))
}

/// Saves `mask` by `stm` in the frame's last allocation, if that has room.
fn wrap_in_place(frame: &Frame, mask: u32, slot: u32, scratch: &str) -> Option<Wrap> {
    let (last, size) = (frame.actions.last()?, 4 * mask.count_ones());
    let spare = frame.last_drop.checked_sub(size)?;
    if last.effect != Effect::Allocates || mask.count_ones() < 2 {
        return None;
    }
    let below = 4 * (slot % (spare / 4 + 1));
    let point = Step::wide(format!("addw {scratch}, sp, #{below}"));
    let transfer = |mnemonic| Step::wide(format!("{mnemonic}.w {scratch}, {{{}}}", list(mask)));
    let mut outer = frame.clone();
    outer.actions.pop();
    let release = |bytes| AllocCode::shortest(bytes).encode(bytes);
    let own = [
        release(below),
        PopCode::MaskWide.encode(mask),
        release(spare - below),
    ];
    Some(Wrap {
        before: vec![point.clone(), transfer("stm").saving(compared(mask))],
        enter: Vec::new(),
        leave: vec![point, transfer("ldm").restoring(compared(mask))],
        inherited: [&own, &outer.codes()[..]].concat(),
    })
}

impl Isa for Arm {
    fn arch(&self) -> Arch {
        Arch::Arm
    }

    fn format(&self) -> &'static Format {
        &winunwind_encoder::arm::FORMAT
    }

    fn pack(&self, fields: u32, prolog: bool, epilog: bool, length: u32) -> Option<(u32, String)> {
        let flag = if prolog { 1 } else { 2 };
        let word = fields | length << 1 | flag | if epilog { 0 } else { NO_EPILOG };
        Some((word, packed::describe(word)))
    }

    fn branch<'a>(&self, program: &'a mut Program, branch: Branch, to: CodeLabel) -> &'a mut Line {
        let (register, text, condition) = match branch {
            Branch::Jump => {
                return program.emit_relative("b.w {}", to, 4, |at, to| far_branch(0x9000, at, to));
            }
            Branch::Call => {
                return program.emit_relative("bl {}", to, 4, |at, to| far_branch(0xD000, at, to));
            }
            Branch::IfZero(register) => (register, "beq.w {}", 0),
            Branch::IfNotZero(register) => (register, "bne.w {}", 1),
        };
        program.emit(format!("cmp r{register}, #0"));
        program.emit_relative(text, to, 4, move |at, to| {
            conditional_branch(condition, at, to)
        })
    }

    fn jump_register(&self) -> Register {
        Register::Int(12)
    }

    fn call_register(&self) -> Step {
        Step::narrow("blx r12")
    }

    fn ending(&self, ending: Ending) -> Step {
        match ending {
            Ending::Return => Step::narrow("bx lr").coded(code::end_nop(false)),
            Ending::Jump => Step::wide("b.w").coded(code::end_nop(true)),
            Ending::JumpRegister => Step::narrow("bx r12").coded(code::end_nop(false)),
        }
    }

    fn filler(&self) -> Step {
        Step::narrow("nop")
    }

    fn trap(&self) -> Step {
        Step::narrow("udf #254")
    }

    fn overwrite(&self, register: Register) -> Step {
        let name = register.name(Arch::Arm);
        let mnemonic = if matches!(register, Register::Int(_)) {
            "mvn.w"
        } else {
            "vmvn"
        };
        Step::wide(format!("{mnemonic} {name}, {name}"))
    }

    fn move_sp(&self, how: Move, scratch: u8) -> Vec<Step> {
        match how {
            Move::Fixed => vec![Step::narrow("sub sp, #24")],
            Move::Dynamic(_) => vec![Step::wide(format!("sub.w sp, sp, r{scratch}"))],
            Move::Realign => vec![
                Step::wide(format!("sub.w r{scratch}, sp, #8")),
                Step::wide(format!("bic r{scratch}, r{scratch}, #63")),
                Step::narrow(format!("mov sp, r{scratch}")),
            ],
        }
    }

    fn wrap(&self, frame: &Frame, plan: WrapPlan) -> Wrap {
        let mask = u32::from(!plan.registers) << 4 & !mask_of(frame.unsavable());
        let is_anchor = frame.anchor_register().contains(Register::Int(0));
        let scratch = if is_anchor { "r1" } else { "r0" };
        let in_place = wrap_in_place(frame, mask, plan.slot.into(), scratch);
        in_place.filter(|_| plan.variant).unwrap_or_else(|| {
            // The push is the last instruction ahead of the region, and the pop its own last.
            let code = PopCode::mask(mask > 0xFF);
            let [mut push, mut pop] = [
                prolog::push_step(code, mask),
                prolog::pop_step(code, mask, false),
            ];
            pop.codes.clear();
            Wrap {
                inherited: [std::mem::take(&mut push.codes), frame.codes()].concat(),
                before: vec![push],
                enter: Vec::new(),
                leave: vec![pop],
            }
        })
    }

    fn helper(&self, routine: Routine) -> Helper {
        let cookie = Step::wide("subw r12, sp, #0x5ec");
        match routine {
            // Its return has no scope: until it has run, the caller's `bl` has not.
            Routine::PushCookie => Helper {
                prolog: vec![adjust("sub", AllocCode::Small, 4)],
                body: vec![cookie, Step::wide("str.w r12, [sp]"), Step::narrow("bx lr")],
                moves_sp: -4,
                ..Helper::default()
            },
            Routine::PopCookie => Helper {
                inherited: Some(vec![AllocCode::Small.encode(4)]),
                body: vec![
                    Step::narrow("ldr r3, [sp]"),
                    cookie,
                    Step::narrow("cmp r3, r12"),
                ],
                epilog: vec![
                    adjust("add", AllocCode::Small, 4),
                    self.ending(Ending::Return),
                ],
                moves_sp: 4,
                ..Helper::default()
            },
            _ => Helper {
                body: vec![
                    Step::narrow("lsls r4, r4, #2"),
                    Step::wide("sub.w r12, sp, r4"),
                ],
                epilog: vec![self.ending(Ending::Return)],
                changes: int(4),
                ..Helper::default()
            },
        }
    }

    fn interrupt_frames(&self) -> &'static [FrameKind] {
        use FrameKind::{Context, Machine, OldTrap, Trap};
        &[Machine, Trap, Context, OldTrap]
    }

    fn custom(&self, kind: FrameKind) -> (Code, RegisterSet) {
        let held = match kind {
            FrameKind::Trap => RegisterSet::from_masks(0x580F, 0, 0),
            FrameKind::OldTrap => RegisterSet::from_masks(0x580F, 0xFF, 0),
            FrameKind::Context => Arch::Arm.registers(),
            _ => RegisterSet::EMPTY,
        };
        (code::custom(kind), held)
    }
}
