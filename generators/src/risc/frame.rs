//! A frame as it is built up, action by action, and the ways to take it down again.

use std::ops::Range;

use winunwind_model::{Arch, FrameKind, Register, RegisterSet};

use super::{Code, Step, codes_of};

/// From this size up, an allocation needs a stack probe.
pub(crate) const PAGE: u32 = 4096;

/// What an action does, as far as the order of an epilog depends on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Effect {
    /// Nothing that has to be undone.
    Nothing,
    /// It moves SP and saves nothing.
    Allocates,
    /// It copies SP to the frame register.
    Anchors,
    /// It saves registers and leaves SP alone.
    Stores,
    /// It has to be undone in its place, with SP where it left it.
    Pushes,
}

/// One thing that a prolog does.
#[derive(Clone, Debug)]
pub(crate) struct Action {
    pub effect: Effect,
    pub enter: Vec<Step>,
    /// The mirror image of `enter`, as near as instructions allow.
    pub leave: Vec<Step>,
    /// Another way to undo it.
    pub otherwise: Option<Vec<Step>>,
    /// A way to undo it and all the actions before it, and to return.
    pub returning: Option<Vec<Step>>,
}

impl Action {
    pub fn new(effect: Effect, enter: Vec<Step>, leave: Vec<Step>) -> Self {
        Self {
            effect,
            enter,
            leave,
            otherwise: None,
            returning: None,
        }
    }

    /// An action of one instruction each way.
    pub fn mirrored(effect: Effect, enter: Step, leave: Step) -> Self {
        Self::new(effect, vec![enter], vec![leave])
    }
}

/// How an epilog leaves the function.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Ending {
    #[default]
    Return,
    /// A tail call by a direct branch.
    Jump,
    /// A tail call through a register.
    JumpRegister,
}

/// How an epilog departs from the mirror image of the prolog.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Style {
    /// It starts by taking SP from the frame register.
    pub from_anchor: bool,
    /// It leaves out the instructions that it can do without.
    pub lean: bool,
    /// It takes the other way wherever there is one.
    pub otherwise: bool,
    /// It restores neighbouring registers in the order in which they were saved.
    pub swapped: bool,
    /// ARM: it returns by loading pc.
    pub loads_pc: bool,
}

/// The instructions that take a frame down.
#[derive(Clone, Debug, Default)]
pub(crate) struct Teardown {
    pub steps: Vec<Step>,
    /// The last of them returns.
    pub returns: bool,
}

/// What makes a frame fit a packed word.
#[derive(Clone, Debug)]
pub(crate) struct Packing {
    /// The word, without its flag and length.
    pub word: u32,
    /// The one epilog that the word stands for.
    pub teardown: Teardown,
    /// The endings that the word allows.
    pub endings: &'static [Ending],
    /// The rows of the coverage matrix that an entry with the word stands for.
    pub layouts: Vec<&'static str>,
}

/// A frame. Each architecture adds actions to it, and keeps it valid as it does.
#[derive(Clone, Debug)]
pub(crate) struct Frame {
    pub arch: Arch,
    pub actions: Vec<Action>,
    /// How far SP lies below where it was at entry.
    pub depth: u32,
    /// How far the last action lowered it.
    pub last_drop: u32,
    /// The bytes that hold something, by their depth.
    taken: Vec<Range<u32>>,
    pub saved: RegisterSet,
    /// Registers that can no longer be saved, since they may have lost their entry values.
    pub spoiled: RegisterSet,
    /// The frame register and the depth at which it was set.
    pub anchor: Option<(u8, u32)>,
    /// The SVE vector length in bytes.
    pub vector_length: u32,
    pub packing: Option<Packing>,
    /// The interrupted context that it lies on.
    pub interrupted: Option<FrameKind>,
    /// Volatile registers that its function keeps.
    pub also_keeps: RegisterSet,
    /// Its function calls through a register, even where a branch would reach.
    pub calls_by_register: bool,
    /// The rows of the coverage matrix that the frame as a whole stands for.
    pub layouts: Vec<&'static str>,
}

impl Frame {
    pub fn new(arch: Arch) -> Self {
        Self {
            arch,
            actions: Vec::new(),
            depth: 0,
            last_drop: 0,
            taken: Vec::new(),
            saved: RegisterSet::EMPTY,
            spoiled: RegisterSet::EMPTY,
            anchor: None,
            vector_length: 16,
            packing: None,
            interrupted: None,
            also_keeps: RegisterSet::EMPTY,
            calls_by_register: false,
            layouts: Vec::new(),
        }
    }

    /// Adds an action that lowers SP by `bytes`.
    pub fn push(&mut self, bytes: u32, action: Action) {
        self.depth += bytes;
        self.last_drop = bytes;
        for step in &action.enter {
            self.saved |= step.saves;
        }
        self.actions.push(action);
    }

    /// Whether all of `registers` still hold their entry values, and none has been saved.
    pub fn can_save(&self, registers: RegisterSet) -> bool {
        (registers & self.unsavable()).is_empty()
    }

    pub fn unsavable(&self) -> RegisterSet {
        self.saved | self.spoiled
    }

    /// The least allocation, in units of `alignment`, after which a further drop of SP by `drop`
    /// leaves `size` free bytes of this frame at SP + `offset`.
    pub fn room_needed(&self, drop: u32, offset: u32, size: u32, alignment: u32) -> u32 {
        let sp = self.depth + drop;
        let mut extra = (offset + size)
            .saturating_sub(sp)
            .next_multiple_of(alignment);
        let clashes = |extra: u32| {
            let end = sp + extra - offset;
            let overlaps = |taken: &Range<u32>| taken.start < end && end - size < taken.end;
            self.taken.iter().any(overlaps)
        };
        while clashes(extra) {
            extra += alignment;
        }
        extra
    }

    /// Marks `size` bytes at SP + `offset` as in use.
    pub fn take(&mut self, offset: u32, size: u32) {
        let end = self.depth - offset;
        self.taken.push(end - size..end);
    }

    pub fn anchor_register(&self) -> RegisterSet {
        let register = self.anchor.map(|(number, _)| Register::Int(number));
        register.into_iter().collect()
    }

    /// The place of the anchoring action, if unwinding needs nothing of SP until it gets there.
    fn leading_anchor(&self) -> Option<usize> {
        let harmless = |effect| matches!(effect, Effect::Nothing | Effect::Allocates);
        let last = self.actions.iter().rposition(|a| !harmless(a.effect))?;
        (self.actions[last].effect == Effect::Anchors).then_some(last)
    }

    /// Whether the body may move SP.
    pub fn is_movable(&self) -> bool {
        self.leading_anchor().is_some()
    }

    pub fn saves_link(&self) -> bool {
        let link = self.arch.link_register();
        link.is_some_and(|link| self.saved.contains(link))
    }

    /// Whether the body may make an ordinary call.
    pub fn is_callable(&self) -> bool {
        self.saves_link()
            && u64::from(self.depth).is_multiple_of(self.arch.call_alignment())
            && (self.anchor_register() - self.arch.non_volatile()).is_empty()
    }

    /// Takes the codes from the instructions after the anchor, which makes them part of the body.
    /// Returns whether there were any.
    pub fn cut_after_anchor(&mut self) -> bool {
        let Some(anchor) = self.leading_anchor() else {
            return false;
        };
        let later = &mut self.actions[anchor + 1..];
        for action in later.iter_mut() {
            action.enter.iter_mut().for_each(|step| step.codes.clear());
        }
        !later.is_empty()
    }

    pub fn prolog(&self) -> impl DoubleEndedIterator<Item = &Step> + Clone {
        self.actions.iter().flat_map(|action| &action.enter)
    }

    /// The codes that undo the whole frame, without an end code.
    pub fn codes(&self) -> Vec<Code> {
        codes_of(self.prolog().rev())
    }

    /// The instructions that take the frame down. `moved` says that the body has moved SP.
    pub fn teardown(&self, style: Style, moved: bool) -> Teardown {
        let first = self.leading_anchor().filter(|_| style.from_anchor);
        let count = first.map_or(self.actions.len(), |anchor| anchor + 1);
        let needs_anchor = moved || first.is_some();
        let is_needed = |action: &&Action| match action.effect {
            Effect::Nothing => !style.lean,
            Effect::Anchors => !style.lean || needs_anchor,
            _ => true,
        };
        let mut order: Vec<_> = self.actions[..count].iter().filter(is_needed).collect();
        order.reverse();
        if style.swapped {
            let are_stores = |a: &&Action, b: &&Action| [a.effect, b.effect] == [Effect::Stores; 2];
            order.chunk_by_mut(are_stores).for_each(<[_]>::reverse);
        }
        let mut teardown = Teardown::default();
        for action in order {
            if let Some(steps) = action.returning.as_ref().filter(|_| style.loads_pc) {
                teardown.steps.extend_from_slice(steps);
                teardown.returns = true;
                break;
            }
            let other = action.otherwise.as_ref().filter(|_| style.otherwise);
            teardown
                .steps
                .extend_from_slice(other.unwrap_or(&action.leave));
        }
        teardown
    }
}
