//! The plan of an ARM frame.

use winunwind_model::FrameKind;

use super::{
    code::PopCode,
    isa::Arm,
    packed::{self, Ret, Word},
    prolog::{self, LR_BIT, Op},
};
use crate::risc::{self, Frame, Isa};

#[derive(Clone, Debug)]
pub(crate) enum FramePlan {
    Ops(Vec<Op>),
    Packed(Word),
}

impl risc::FramePlan for FramePlan {
    const ISA: &'static dyn Isa = &Arm;

    fn build(&self, frame: &mut Frame, calls: bool) {
        match self {
            Self::Ops(ops) => build_ops(frame, ops, calls),
            Self::Packed(word) if !calls => packed::build(frame, *word),
            Self::Packed(word) => {
                let word = Word {
                    ret: if word.link { word.ret } else { Ret::Pop },
                    link: true,
                    ..*word
                };
                packed::build(frame, word.aligned());
            }
        }
    }
}

fn build_ops(frame: &mut Frame, ops: &[Op], calls: bool) {
    if frame.interrupted == Some(FrameKind::RedZone) {
        // Step over the caller's lr.
        prolog::allocate(frame, 8);
        frame.last_drop = 0;
    }
    for &op in ops {
        let op = match op {
            // A call would change a volatile frame register.
            Op::Anchor(0..4 | 12..) if calls => Op::Anchor(7),
            _ => op,
        };
        prolog::apply(frame, op);
    }
    if calls {
        prolog::push(frame, PopCode::Mask, LR_BIT);
        prolog::allocate(frame, frame.depth % 8);
    }
}
