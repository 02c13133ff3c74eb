//! What the shared code needs of an architecture.

use std::fmt::Debug;

use winunwind_model::{Arch, FrameKind, Register, RegisterSet};

use super::{Code, Ending, Format, Frame, Move, Routine, Step, WrapPlan};
use crate::program::{CodeLabel, Line, Program};

/// An architecture's plan for a frame.
pub(crate) trait FramePlan: Clone + Debug + Send + Sync + 'static {
    const ISA: &'static dyn Isa;

    /// Adds the prolog to `frame`. With `calls`, the result must let the body make a call.
    fn build(&self, frame: &mut Frame, calls: bool);
}

/// A branch to a place in the same image. `Jump` and `Call` take four bytes.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Branch {
    Jump,
    Call,
    IfZero(u8),
    IfNotZero(u8),
}

/// A region that saves more registers than the rest of its function.
#[derive(Default)]
pub(crate) struct Wrap {
    /// The last instructions ahead of the region.
    pub before: Vec<Step>,
    /// The region's own prolog.
    pub enter: Vec<Step>,
    /// The region's last instructions: an epilog if they have codes.
    pub leave: Vec<Step>,
    /// The codes for all of the frame that `enter` does not set up.
    pub inherited: Vec<Code>,
}

/// A runtime routine, in the three parts that its record describes.
#[derive(Default)]
pub(crate) struct Helper {
    pub prolog: Vec<Step>,
    pub body: Vec<Step>,
    pub epilog: Vec<Step>,
    /// The codes of a frame that stands from its first instruction.
    pub inherited: Option<Vec<Code>>,
    pub moves_sp: i32,
    /// The non-volatile registers that it changes.
    pub changes: RegisterSet,
}

pub(crate) trait Isa: Sync {
    fn arch(&self) -> Arch;

    fn format(&self) -> &'static Format;

    /// The packed word, with its meaning, for an entry of a frame that packs to `fields`.
    fn pack(&self, fields: u32, prolog: bool, epilog: bool, length: u32) -> Option<(u32, String)>;

    fn branch<'a>(&self, program: &'a mut Program, branch: Branch, to: CodeLabel) -> &'a mut Line;

    /// The volatile register that indirect calls and jumps go through.
    fn jump_register(&self) -> Register;

    fn call_register(&self) -> Step;

    /// The last instruction of an epilog, with its end code.
    fn ending(&self, ending: Ending) -> Step;

    fn filler(&self) -> Step;

    fn trap(&self) -> Step;

    /// Gives `register` another value than it has, and changes nothing else.
    fn overwrite(&self, register: Register) -> Step;

    /// Lowers SP in the body. `scratch` holds the size of a dynamic allocation.
    fn move_sp(&self, how: Move, scratch: u8) -> Vec<Step>;

    fn wrap(&self, frame: &Frame, plan: WrapPlan) -> Wrap;

    fn helper(&self, routine: Routine) -> Helper;

    /// The frames that an interrupt can leave.
    fn interrupt_frames(&self) -> &'static [FrameKind];

    /// The code that reads a frame of this kind, and the registers that it always loads.
    fn custom(&self, kind: FrameKind) -> (Code, RegisterSet);
}
