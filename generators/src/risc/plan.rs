//! The plan of a function, but for what its prolog does. The default of each part is the simplest.

use winunwind_model::FrameKind;

use super::{Ending, Style};
use crate::handler::HandlerPlan;

/// A frame, and the function around it.
#[derive(Clone, Debug)]
pub(crate) struct FunctionPlan<F> {
    pub frame: F,
    pub shape: Shape,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Shape {
    /// The function starts on an interrupted context.
    pub interrupted: Option<FrameKind>,
    /// Code with no entry comes before the prolog.
    pub late: bool,
    /// The entry that holds the prolog.
    pub record: RecordPlan,
    pub body: Body,
    pub events: Vec<Event>,
    pub last: Exit,
    pub end: End,
}

/// What the function does after its prolog, besides overwriting what it saved.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Body {
    pub calls: bool,
    /// Only if the frame allows it, as are the two below.
    pub moves_sp: Option<Move>,
    /// It calls the cookie helpers with no code for either.
    pub cookie: bool,
    /// What follows the copy of SP has no codes.
    pub cut_prolog: bool,
}

/// A way to lower SP in the body.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Move {
    Fixed,
    /// By so many bytes, which the code gets in a register.
    Dynamic(u32),
    Realign,
}

/// Something on the way from the body to the last exit.
#[derive(Clone, Debug)]
pub(crate) enum Event {
    /// An exit on a branch of its own.
    Exit(Exit),
    /// The function goes on in a new fragment.
    Split(Split),
    /// A jump to a fragment elsewhere, and back.
    Cold(RecordPlan),
    Wrap(WrapPlan, RecordPlan),
    /// ARM: so many epilog scopes over body code, whose condition is "never". They need no path
    /// of their own, so they are a cheap way to a large count.
    NeverScopes(u16),
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Split {
    /// A jump leads to the new fragment, which otherwise touches the old one.
    pub apart: bool,
    /// The length to pad the old one to, if it is shorter.
    pub length: u32,
    pub record: RecordPlan,
}

/// Which registers a shrink-wrapped region saves, and how. Each architecture fits it to the frame.
#[derive(Clone, Copy, Debug)]
pub(crate) struct WrapPlan {
    pub registers: u8,
    pub slot: u8,
    /// ARM64: an instruction fills the last slot of the epilog. ARM: `stm` and not `push`.
    pub variant: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Exit {
    pub ending: Ending,
    pub style: Style,
    /// Its first instruction has no code.
    pub trimmed: bool,
    /// It has no epilog: it ends in a call that never returns, or else in a trap.
    pub aborts: bool,
    /// ARM: it lies in an IT block, if it fits one.
    pub condition: Option<Condition>,
}

/// An ARM condition, and where to start looking for NZCV flags that fail it and that meet it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Condition {
    pub code: u8,
    pub flags: [u8; 2],
}

/// How the last fragment ends.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct End {
    /// The length to pad it to, if it is shorter.
    pub length: u32,
    /// Body code follows the last epilog.
    pub cold_code: bool,
    /// ARM64: the entry stops after so many instructions of the last epilog, unless this is 0.
    pub cut: u8,
}

/// The choices that an entry leaves open.
#[derive(Clone, Debug, Default)]
pub(crate) struct RecordPlan {
    /// A record, even if a packed word would do.
    pub unpacked: bool,
    pub handler: Option<HandlerPlan>,
    /// The E bit, if it can be used.
    pub single: bool,
    /// The extension word, even if it is not needed.
    pub extended: bool,
    /// Each epilog has codes of its own, even if they are there already.
    pub unshared: bool,
    /// The index to pad the first epilog's own codes to, as far as there is room.
    pub index: u32,
    /// The end of the array stands for the last end code.
    pub unterminated: bool,
    pub zero_padding: bool,
}
