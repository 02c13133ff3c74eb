//! Finds the code for each instruction of a prolog or an epilog.

use std::cmp::Reverse;

use winunwind_analysis::decode::Flow;
use winunwind_model::{Arch, Register, RegisterSet};

use super::{
    Boundary, Codes, Step, Undo,
    step::{above_sp, slots, unwinds},
};

/// More nops in a row than this take more room than another entry.
const MOST_NOPS: usize = 20;
/// The most instructions of a prolog or an epilog.
const LONGEST_SEQUENCE: usize = 48;

pub(super) struct Sequencer<'a> {
    pub codes: &'a dyn Codes,
    pub boundaries: &'a [Boundary<'a>],
}

/// One instruction, between a state with more of a frame and one with less.
struct Transition<'a> {
    deeper: &'a Boundary<'a>,
    /// Where SP is in the other state.
    shallower_sp: Option<i64>,
    width: u8,
    /// The registers that it may be taken to save or restore.
    moved: RegisterSet,
    /// The frame registers that it sets, or takes SP from.
    frame_registers: RegisterSet,
}

impl Sequencer<'_> {
    /// The codes of as many of the first instructions as can have one, up to `most`, in the order
    /// of the instructions. `inherited` unwinds the first boundary.
    pub fn prolog(&self, inherited: &[Step], uses_frame_register: bool, most: usize) -> Vec<Step> {
        let (mut program, mut nops) = (inherited.to_vec(), 0);
        for pair in self.boundaries.windows(2).take(most.min(LONGEST_SEQUENCE)) {
            let (before, after) = (&pair[0], &pair[1]);
            let is_set = program
                .iter()
                .any(|it| matches!(it.undo, Undo::SpFrom { .. }));
            let new_anchors = (after.anchors.iter())
                .filter(|it| uses_frame_register && !is_set && !before.anchors.contains(it));
            let transition = Transition {
                deeper: after,
                shallower_sp: before.sp(),
                width: before.length,
                moved: after.required,
                frame_registers: new_anchors.map(|it| it.register).collect::<RegisterSet>()
                    & after.required,
            };
            let is_plausible = |step: &Step| step.undo == Undo::Nop || before.falls_into(after);
            let step = self.step(&transition, &program).filter(is_plausible);
            let Some(step) = step.filter(|_| before.end() == after.rva && nops < MOST_NOPS) else {
                break;
            };
            nops = if step.undo == Undo::Nop { nops + 1 } else { 0 };
            program.insert(0, step);
        }
        program.truncate(program.len() - inherited.len());
        program.reverse();
        program
    }

    /// An epilog that holds the boundary at `index` and starts at `floor` or later: the index of
    /// its first instruction, and a step for each.
    pub fn epilog(&self, floor: usize, index: usize) -> Option<(usize, Vec<Step>)> {
        let boundaries = self.boundaries;
        let last = self.end_of_epilog(index)?;
        let mut steps = match boundaries[last].is_frameless {
            true => vec![Undo::Nop.step(boundaries[last].length)],
            false => vec![self.step(&self.undoing(last, Some(0)), &[])?],
        };
        let mut first = last;
        while first > floor && boundaries[first - 1].falls_into(&boundaries[first]) {
            let step = self.step(&self.undoing(first - 1, boundaries[first].sp()), &steps);
            // Windows reports no handler in an epilog, so none takes in an ordinary call.
            let may_be_nop = first > index && !boundaries[first - 1].is_call();
            let Some(step) = step.filter(|step| may_be_nop || step.undo != Undo::Nop) else {
                break;
            };
            steps.insert(0, step);
            first -= 1;
        }
        (first <= index).then_some((first, steps))
    }

    /// The rest of an epilog in an IT block from the boundary at `index` on, and its condition.
    /// Where that fails, `body` has to be right.
    pub fn conditional_epilog(&self, body: &[Step], index: usize) -> Option<(Vec<Step>, u8)> {
        let is_body = |at| unwinds(Arch::Arm, body, at);
        let &(condition, _) = self.boundaries[index]
            .by_condition
            .iter()
            .find(|(_, at)| !is_body(at))?;
        let taken = self.boundaries[index..].iter().map_while(|boundary| {
            let (taken, skipped): (Vec<_>, Vec<_>) = boundary
                .by_condition
                .iter()
                .partition(|it| it.0 == condition);
            let fits = skipped
                .iter()
                .all(|(own, at)| *own == condition ^ 1 && is_body(at));
            taken.first().filter(|_| fits).map(|(_, at)| at.clone())
        });
        let boundaries = &taken.collect::<Vec<_>>();
        boundaries.first()?;
        let (_, steps) = Sequencer {
            boundaries,
            ..*self
        }
        .epilog(0, 0)?;
        Some((steps, condition))
    }

    /// The index of the instruction that leaves, or else of the first one that has no frame.
    fn end_of_epilog(&self, index: usize) -> Option<usize> {
        let rest = &self.boundaries[index..];
        let pairs = rest.windows(2).take(LONGEST_SEQUENCE);
        let goes_on = |pair: &&[Boundary<'_>]| pair[0].falls_into(&pair[1]);
        let straight = &rest[..=pairs.take_while(goes_on).count()];
        let Some(closed) = straight.iter().position(|it| it.is_frameless) else {
            let pops_pc = self.codes.arch() == Arch::Arm && straight.last()?.leaves;
            return pops_pc.then_some(index + straight.len() - 1);
        };
        let tail = straight[closed..].iter().take(MOST_NOPS / 2);
        let mut tail = tail.take_while(|it| it.is_frameless);
        match tail.position(|it| it.leaves && !matches!(it.flow, Flow::Branch(..))) {
            Some(more) => Some(index + closed + more),
            None => (closed > 0).then_some(index + closed),
        }
    }

    fn undoing(&self, index: usize, shallower_sp: Option<i64>) -> Transition<'_> {
        let boundary = &self.boundaries[index];
        Transition {
            deeper: boundary,
            shallower_sp,
            width: boundary.length,
            moved: (boundary.displaced | boundary.loads) & boundary.required,
            frame_registers: match boundary.sp() != shallower_sp && boundary.loads.is_empty() {
                true => boundary.reads,
                false => RegisterSet::EMPTY,
            },
        }
    }

    /// The code that, run ahead of `rest`, unwinds the deeper state. The one that says most about
    /// the instruction comes first.
    fn step(&self, transition: &Transition<'_>, rest: &[Step]) -> Option<Step> {
        let Transition { deeper, width, .. } = *transition;
        let arch = self.codes.arch();
        let moves = transition.shallower_sp.zip(deeper.sp());
        let frees = moves.and_then(|(above, below)| u32::try_from(above - below).ok());
        let wanted = rest
            .iter()
            .fold(transition.moved, |set, it| set - it.undo.loaded());
        let slots = slots(arch, deeper, wanted, |place| above_sp(deeper, place));
        let mut candidates = self.codes.loads(&slots, frees.unwrap_or(0));
        candidates.sort_by_key(|undo| Reverse((undo.loaded() & wanted).iter().count()));

        let from_anchors = deeper.anchors.iter().filter_map(|anchor| {
            let Register::Int(register) = anchor.register else {
                return None;
            };
            let offset = u32::try_from(anchor.offset - transition.shallower_sp?).ok()?;
            Some((
                transition.frame_registers.contains(anchor.register),
                Undo::SpFrom { register, offset },
            ))
        });
        let (named, others): (Vec<_>, Vec<_>) = from_anchors.partition(|&(is_named, _)| is_named);
        candidates.extend(named.into_iter().map(|(_, undo)| undo));
        candidates.extend(frees.filter(|&bytes| bytes > 0).map(Undo::Free));
        candidates.extend([Undo::Nop, Undo::Unsign]);
        candidates.extend(others.into_iter().map(|(_, undo)| undo));
        let mut steps = candidates.into_iter().map(|undo| undo.step(width));
        steps.find(|step| {
            unwinds(arch, std::iter::once(step).chain(rest), deeper)
                && self.codes.encode(*step).is_some()
        })
    }
}
