//! The plan of an ARM64 frame.

use super::{
    code::{FP, Save, SaveCode},
    isa::Arm64,
    packed::{self, Link, Word},
    prolog::{self, Op},
    thunk::Thunk,
};
use crate::risc::{self, Frame, Isa, PAGE};

#[derive(Clone, Debug)]
pub(crate) enum FramePlan {
    Ops(Vec<Op>),
    /// An SVE vector length in bytes, and the operations of a prolog that runs at that length.
    Scalable(u32, Vec<Op>),
    Packed(Word),
    Canonical(Canonical),
    Thunk(Thunk),
}

/// One of the seven frames that Microsoft's specification numbers.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Canonical {
    pub number: usize,
    /// What it saves. Its `locals` are fitted to the frame, and its `link` is set by it.
    pub word: Word,
    /// The bytes for outgoing arguments.
    pub outgoing: u32,
}

pub(super) const CANONICAL_LAYOUTS: [&str; 7] = [
    "canonical frame 1",
    "canonical frame 2",
    "canonical frame 3",
    "canonical frame 4",
    "canonical frame 5",
    "canonical frame 6",
    "canonical frame 7",
];

impl risc::FramePlan for FramePlan {
    const ISA: &'static dyn Isa = &Arm64;

    fn build(&self, frame: &mut Frame, calls: bool) {
        let ops = match self {
            Self::Packed(word) if calls && word.link == Link::Unsaved => {
                return packed::build(frame, word.with_link(Link::Saved));
            }
            Self::Packed(word) => return packed::build(frame, *word),
            Self::Canonical(canonical) => return canonical.build(frame),
            Self::Thunk(thunk) => return thunk.build(frame),
            Self::Scalable(vector_length, ops) => {
                frame.vector_length = *vector_length;
                ops
            }
            Self::Ops(ops) => ops,
        };
        for &op in ops {
            prolog::apply(frame, op);
        }
        if calls {
            prolog::save_link(frame);
        }
    }
}

impl Canonical {
    fn build(self, frame: &mut Frame) {
        let link = if self.number == 4 {
            Link::Saved
        } else {
            Link::Unsaved
        };
        let word = self.word.with_link(link);
        let (small, medium) = (16 + word.locals % 512, 528 + word.locals % 3072);
        let push_chain = |frame: &mut Frame, bytes| {
            prolog::store(frame, Save::pushing(SaveCode::FpLr, FP, bytes), 0);
        };
        let save_from = |frame: &mut Frame, base| {
            for mut save in word.saves() {
                save.offset += base;
                prolog::store(frame, save, 0);
            }
        };
        if self.number <= 4 {
            packed::save_registers(frame, word);
        }
        match self.number {
            1 => {
                push_chain(frame, small);
                prolog::apply(frame, Op::SetFp);
                prolog::allocate(frame, self.outgoing);
            }
            2 => {
                prolog::allocate(frame, medium + self.outgoing);
                prolog::store(frame, Save::at(SaveCode::FpLr, FP, self.outgoing), 0);
                prolog::apply(frame, Op::AddFp(self.outgoing));
            }
            3 | 4 => prolog::allocate(frame, word.locals % PAGE),
            5 => {
                let size = small.max(16 + word.save_size());
                push_chain(frame, size);
                prolog::apply(frame, Op::SetFp);
                save_from(frame, size - word.save_size());
            }
            _ => {
                push_chain(frame, 16 + word.save_size());
                save_from(frame, 16);
                prolog::apply(frame, Op::SetFp);
                let is_probed = self.number == 7;
                prolog::allocate(
                    frame,
                    if is_probed {
                        PAGE + 16 * word.locals
                    } else {
                        medium
                    },
                );
            }
        }
        frame.layouts.push(CANONICAL_LAYOUTS[self.number - 1]);
    }
}
