//! The thunks through which ARM64EC code and x64 code call each other.
//!
//! x64 keeps all of xmm6 to xmm15 across a call, and ARM64 only the low halves of v8 to v15. So an
//! entry thunk, which x64 code calls, saves q6 to q15 whole. An exit thunk, which calls x64 code,
//! gives it a home area.

use proptest::prelude::*;
use winunwind_model::Contract;

use super::{
    code::{self, Bank, FP, Save, SaveCode},
    plan::FramePlan,
    prolog::{self, Op, encoded},
};
use crate::{
    Plan,
    draw::{chance, one_of, size},
    plan::plans,
    risc::{
        Action, Effect, Ending, Frame, Step,
        shape::{Mix, functions},
    },
};

/// q6 to q15.
const VECTOR_BYTES: u32 = 160;
const FRAME_RECORD: u32 = 16;
const HOME_AREA: u32 = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Direction {
    Entry,
    Exit,
}

/// Whose layout the frame has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Producer {
    /// x29 and lr are pushed by themselves, and x29 is set to SP.
    Msvc,
    /// x29 and lr lie at the top of an allocation.
    Llvm,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Thunk {
    direction: Direction,
    producer: Producer,
    signs: bool,
    /// The pairs after q6 and q7 have `save_next`, and not codes of their own.
    continues_pairs: bool,
    /// The bytes of arguments that it passes on the stack.
    arguments: u32,
}

pub(super) fn thunks(direction: Direction) -> BoxedStrategy<Plan> {
    let parts = (
        one_of(&[Producer::Msvc, Producer::Llvm]),
        chance(40),
        chance(60),
        size(0..=8192, 16, &[464, 4048, 4080]),
    );
    let frames = parts.prop_map(move |(producer, signs, continues_pairs, arguments)| {
        FramePlan::Thunk(Thunk {
            direction,
            producer,
            signs,
            continues_pairs,
            arguments,
        })
    });
    let mix = Mix {
        events: 0..=0,
        calls: 100,
        moves_sp: 20,
        aborts: 0,
        cold_code: 0,
        ..Mix::XDATA
    };
    plans(functions(frames, mix).prop_map(move |mut plan| {
        plan.shape.last.ending = match direction {
            // It goes back through the emulator's dispatcher, for which a leaf stands.
            Direction::Entry => Ending::JumpRegister,
            Direction::Exit => Ending::Return,
        };
        plan
    }))
}

impl Thunk {
    pub(super) fn build(self, frame: &mut Frame) {
        if self.signs {
            prolog::apply(frame, Op::Sign);
        }
        match self.direction {
            Direction::Entry => self.build_entry(frame),
            Direction::Exit => self.build_exit(frame),
        }
        frame.calls_by_register = true;
    }

    fn build_entry(self, frame: &mut Frame) {
        let pairs = SaveCode::AnyPair(Bank::Q);
        let above = if self.producer == Producer::Llvm {
            FRAME_RECORD
        } else {
            0
        };
        let first = Save::pushing(pairs, 6, VECTOR_BYTES + above);
        prolog::store(frame, first, if self.continues_pairs { 4 } else { 0 });
        for pair in (1..=4).filter(|_| !self.continues_pairs) {
            prolog::store(
                frame,
                Save::at(pairs, 6 + 2 * pair, 32 * u32::from(pair)),
                0,
            );
        }
        match self.producer {
            Producer::Msvc => push_frame_record(frame),
            Producer::Llvm => store_frame_record(frame, VECTOR_BYTES),
        }
        prolog::allocate(frame, self.arguments);

        // The last thing before the jump, when all the frame is gone.
        let find_dispatcher = [
            encoded(0x9000_0010, "adrp x16, __os_arm64x_dispatch_ret"),
            Step::wide("ldr x16, [x16]"),
        ];
        let leave = find_dispatcher.map(|step| step.coded(code::nop())).to_vec();
        (frame.actions).insert(0, Action::new(Effect::Nothing, Vec::new(), leave));
        frame.also_keeps = Contract::ENTRY_THUNK_KEEPS;
        frame.layouts.push("entry thunk");
    }

    fn build_exit(self, frame: &mut Frame) {
        let outgoing = HOME_AREA + self.arguments;
        // `stp` reaches only so far.
        if self.producer == Producer::Llvm && outgoing <= 504 {
            prolog::allocate(frame, outgoing + FRAME_RECORD);
            store_frame_record(frame, outgoing);
        } else {
            push_frame_record(frame);
            prolog::allocate(frame, outgoing);
        }
        frame.layouts.push("exit thunk");
    }
}

fn push_frame_record(frame: &mut Frame) {
    prolog::store(frame, Save::pushing(SaveCode::FpLr, FP, FRAME_RECORD), 0);
    prolog::apply(frame, Op::SetFp);
}

fn store_frame_record(frame: &mut Frame, offset: u32) {
    prolog::store(frame, Save::at(SaveCode::FpLr, FP, offset), 0);
    prolog::apply(frame, Op::AddFp(offset));
}
