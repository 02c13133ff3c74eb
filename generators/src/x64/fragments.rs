//! Chained and indirect fragments, which control passes through one after the other.

use winunwind_encoder::x64::Op;
use winunwind_model::{Region, Role};

use super::{
    entries::EntryKind,
    instructions::{R8, jump, skip_second_time},
    plan::{Fragment, Link, Position},
    writer::Writer,
};
use crate::program::{CodeLabel, Piece};

/// Where control goes after the last fragment.
#[derive(Clone, Copy, Debug)]
pub(super) enum Finish {
    Exit,
    /// Back to an earlier part, in which only the first `saves` count.
    Back {
        to: CodeLabel,
        saves: usize,
    },
}

impl Writer<'_> {
    /// Writes what follows the body of `level`: 0 is the primary, and n the nth fragment.
    pub fn go_on(&mut self, level: usize, finish: Finish) {
        let Some(fragment) = self.plan.fragments.get(level) else {
            return self.finish(finish);
        };
        let piece = self.pass_to(fragment.position);
        if !fragment.comes_back {
            return self.fragment(level + 1, piece, finish);
        }
        let (entry, saves) = (self.entry, self.saved.len());
        let to = self.program.here();
        self.fragment(level + 1, piece, Finish::Back { to, saves });
        self.saved.truncate(saves);
        self.resume(entry);
        self.finish(finish);
    }

    fn finish(&mut self, finish: Finish) {
        match finish {
            Finish::Exit => self.last_exit(),
            Finish::Back { to, saves } => {
                self.reload(saves);
                jump(self.program, to).feature("jump/other-fragment");
            }
        }
    }

    /// Declares the next fragment, and gets control there.
    fn pass_to(&mut self, position: Position) -> Piece {
        if position == Position::Touching {
            if self.program.last().is_none() {
                self.program.emit("nop");
            }
            return self.touching_fragment("part");
        }
        let name = self.part_name("part");
        let piece = match position {
            Position::Below => self.program.declare_first(name, Role::Fragment),
            _ => self.program.declare(name, Role::Fragment),
        };
        let start = self.program.start(piece);
        jump(self.program, start).feature("jump/other-fragment");
        piece
    }

    fn fragment(&mut self, level: usize, piece: Piece, finish: Finish) {
        let (fragment, slots) = (&self.plan.fragments[level - 1], &self.frame.slots[level]);
        self.link(piece, fragment.link);
        self.enter(Region::Prolog);
        slots.iter().for_each(|&slot| self.save(slot));
        self.end_prolog();
        if slots.is_empty() {
            self.loop_once(fragment, level);
        }
        slots.iter().for_each(|slot| self.overwrite(slot.register));
        if fragment.calls {
            self.call(level);
        }
        if let Some(exit) = fragment.exit {
            self.conditional_exit(exit);
        }
        self.go_on(level, finish);
    }

    /// Begins the fragment's entry, tied to that of the part before it.
    fn link(&mut self, piece: Piece, link: Link) {
        let previous = match self.current().kind {
            EntryKind::Indirect { target, .. } => target,
            _ => self.entry,
        };
        let before = &self.entries.list[previous];
        let ops = || before.codes.iter().map(|&(_, op)| op);
        let only_saves = ops().all(|op| matches!(op, Op::Save { .. }));
        let (kind, restated) = match (link, before.kind) {
            (Link::Indirect(hops), _) => (
                EntryKind::Indirect {
                    target: previous,
                    hops,
                },
                Vec::new(),
            ),
            (Link::Sibling, EntryKind::Chained { .. }) if only_saves => {
                (before.kind, ops().collect())
            }
            _ => (EntryKind::Chained { parent: previous }, Vec::new()),
        };
        self.begin_entry(piece, kind);
        if !restated.is_empty() {
            self.layout("chained/saved-on-entry");
        }
        restated.into_iter().for_each(|op| self.code(op));
    }

    /// A jump to the first byte of a chained entry is no tail call.
    fn loop_once(&mut self, fragment: &Fragment, level: usize) {
        let chained = matches!(self.current().kind, EntryKind::Chained { .. });
        // r8 remembers the first turn, and in a stack another frame may have left it so.
        if !fragment.loops || !chained || self.anchor().0 == R8 || !self.setting.is_alone() {
            return;
        }
        let (start, on) = (self.program.here(), self.program.new_code_label());
        skip_second_time(self.program, R8, 0x100B_0000 + level as u32, on);
        jump(self.program, start).feature("jump/own-chained-start");
        self.program.bind(on);
    }
}
