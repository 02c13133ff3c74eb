//! The ARM64 instructions that a function needs outside its prolog and epilogs.

use winunwind_model::{Arch, FrameKind, Register, RegisterSet};

use super::{
    code::{self, AllocCode, Save, SaveCode},
    packed,
    prolog::{self, Op},
};
use crate::{
    program::{CodeLabel, Line, Program},
    risc::{
        Branch, Code, Ending, Format, Frame, Helper, Isa, Move, Routine, Step, Style, Wrap,
        WrapPlan,
    },
};

pub(super) struct Arm64;

fn steps(texts: &[&str]) -> Vec<Step> {
    texts.iter().copied().map(Step::wide).collect()
}

impl Isa for Arm64 {
    fn arch(&self) -> Arch {
        Arch::Arm64
    }

    fn format(&self) -> &'static Format {
        &winunwind_encoder::arm64::FORMAT
    }

    fn pack(&self, fields: u32, prolog: bool, epilog: bool, length: u32) -> Option<(u32, String)> {
        let word = fields | length | if prolog { 1 } else { 2 };
        (prolog == epilog).then(|| (word, packed::describe(word)))
    }

    fn branch<'a>(&self, program: &'a mut Program, branch: Branch, to: CodeLabel) -> &'a mut Line {
        let (text, opcode, bits, shift) = match branch {
            Branch::Jump => ("b {}".into(), 0x1400_0000, 26, 0),
            Branch::Call => ("bl {}".into(), 0x9400_0000, 26, 0),
            Branch::IfZero(x) => (format!("cbz x{x}, {{}}"), 0xB400_0000 | u32::from(x), 19, 5),
            Branch::IfNotZero(x) => (
                format!("cbnz x{x}, {{}}"),
                0xB500_0000 | u32::from(x),
                19,
                5,
            ),
        };
        program.emit_relative(text, to, 4, move |at, to| {
            let words = to.wrapping_sub(at).cast_signed() / 4;
            let word = opcode | (words.cast_unsigned() & ((1 << bits) - 1)) << shift;
            matches!(words >> (bits - 1), -1 | 0).then(|| word.to_le_bytes().to_vec())
        })
    }

    fn jump_register(&self) -> Register {
        Register::Int(16)
    }

    fn call_register(&self) -> Step {
        Step::wide("blr x16")
    }

    fn ending(&self, ending: Ending) -> Step {
        let text = match ending {
            Ending::Return => "ret",
            Ending::Jump => "b",
            Ending::JumpRegister => "br x16",
        };
        Step::wide(text).coded(code::end())
    }

    fn filler(&self) -> Step {
        Step::wide("nop")
    }

    fn trap(&self) -> Step {
        Step::wide("brk #0xf000")
    }

    fn overwrite(&self, register: Register) -> Step {
        Step::wide(match register {
            Register::Double(n) => format!("mvn v{n}.8b, v{n}.8b"),
            Register::Quad(n) => format!("mvn v{n}.16b, v{n}.16b"),
            _ => format!("mvn {0}, {0}", register.name(Arch::Arm64)),
        })
    }

    fn move_sp(&self, how: Move, scratch: u8) -> Vec<Step> {
        match how {
            Move::Fixed => steps(&["sub sp, sp, #48"]),
            Move::Dynamic(_) => steps(&[&format!("sub sp, sp, x{scratch}")]),
            Move::Realign => steps(&[
                &format!("sub x{scratch}, sp, #16"),
                &format!("and sp, x{scratch}, #0xffffffffffffff80"),
            ]),
        }
    }

    fn wrap(&self, frame: &Frame, plan: WrapPlan) -> Wrap {
        // The region's own saves make a frame on top of the function's.
        let mut inner = frame.clone();
        inner.actions.clear();
        inner.spoiled |= Arch::Arm64.registers() - Arch::Arm64.non_volatile();
        let (bits, offset) = (plan.registers, 8 * u32::from(plan.slot % 32));
        let int = if bits & 1 == 0 {
            SaveCode::RegPair
        } else {
            SaveCode::Reg
        };
        let save = Save::at(int, 19 + (bits >> 4) % 10, offset);
        prolog::apply(&mut inner, Op::Save(save, bits >> 1 & 1));
        if bits & 4 != 0 {
            let float = if bits & 8 == 0 {
                SaveCode::FRegPair
            } else {
                SaveCode::FReg
            };
            let save = Save::at(float, 8 + (bits >> 4) % 7, offset + 32);
            prolog::apply(&mut inner, Op::Save(save, 0));
        }
        let mut leave = inner.teardown(Style::default(), false).steps;
        leave.extend(plan.variant.then(|| self.filler().coded(code::end_c())));
        Wrap {
            before: Vec::new(),
            enter: inner.prolog().cloned().collect(),
            leave,
            inherited: frame.codes(),
        }
    }

    fn helper(&self, routine: Routine) -> Helper {
        let slot = |text| Step::wide(text).coded(AllocCode::Small.encode(16));
        match routine {
            // Its `ret` has no scope: until it has run, the caller's `bl` has not.
            Routine::PushCookie => Helper {
                prolog: vec![slot("sub sp, sp, #16")],
                body: steps(&["sub x17, sp, #0x5ec", "str x17, [sp, #8]", "ret"]),
                moves_sp: -16,
                ..Helper::default()
            },
            Routine::PopCookie => {
                let mut last = self.ending(Ending::Return);
                last.codes.insert(0, code::custom(FrameKind::InterruptedLr));
                Helper {
                    body: steps(&["ldr x16, [sp, #8]", "sub x17, sp, #0x5ec", "cmp x16, x17"]),
                    epilog: vec![slot("add sp, sp, #16"), last],
                    moves_sp: 16,
                    ..Helper::default()
                }
            }
            _ => Helper {
                body: steps(&[
                    "sub x16, sp, x15, lsl #4",
                    "and x17, x16, #0xfffffffffffff000",
                ]),
                epilog: vec![self.ending(Ending::Return)],
                ..Helper::default()
            },
        }
    }

    fn interrupt_frames(&self) -> &'static [FrameKind] {
        use FrameKind::{Context, EcContext, Machine, Trap};
        &[Machine, Trap, Context, EcContext]
    }

    fn custom(&self, kind: FrameKind) -> (Code, RegisterSet) {
        const NOT_IN_EC: u32 = 1 << 13 | 1 << 14 | 1 << 18 | 1 << 23 | 1 << 24 | 1 << 28;
        let held = match kind {
            FrameKind::Trap => RegisterSet::from_masks(0x6003_FFFF, 0, 0),
            FrameKind::Context => RegisterSet::from_masks(0x7FFB_FFFF, u32::MAX, 0),
            FrameKind::EcContext => RegisterSet::from_masks(0x7FFF_FFFF & !NOT_IN_EC, 0xFFFF, 0),
            _ => RegisterSet::EMPTY,
        };
        (code::custom(kind), held)
    }
}
