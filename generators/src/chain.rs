//! Whole stacks: how each frame of a call chain reaches the next, on any architecture.

use std::fmt::Debug;

use proptest::{collection::vec, prelude::*};
use winunwind_model::Role;

use crate::{
    BuildError,
    draw::{chance, weighted},
    program::{Piece, Program, Switch, Way},
};

/// How control passes from one frame to the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Transfer {
    /// A call from the body.
    Call,
    /// A jump that ends every epilog, so that the next frame takes this one's place.
    TailCall,
    /// A call of a funclet, which gets its parent's frame and need not keep every register.
    Funclet,
    /// A call that is the last instruction of its function, on a branch of its own.
    FinalCall,
    /// An interrupt, whose handler is the next frame.
    Interrupt,
}

#[derive(Clone, Debug)]
struct Link<F> {
    frame: F,
    image: u8,
    /// How it reaches the next frame, if there is one.
    transfer: Transfer,
}

/// Two to sixteen frames, each planned by an `F`.
#[derive(Clone, Debug)]
pub(crate) struct Chain<F> {
    links: Vec<Link<F>>,
    /// The innermost function has no table entry.
    ends_in_leaf: bool,
}

/// One frame's place in a chain.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ChainPosition {
    /// Where its code goes. It is declared, empty and current.
    pub piece: Piece,
    /// How control gets here; `Call` for the outermost frame.
    pub entered_by: Transfer,
    /// The next frame, which may lie in another image.
    pub next: Option<(Transfer, Piece)>,
    /// Write a function with no frame and no table entry. Only ever the innermost one.
    pub leaf: bool,
    /// The innermost frame, below a `FinalCall`. Where a return from that call would land outside
    /// its function, give this frame a `stop` on a branch, and that branch as its `detour`.
    pub must_stop: bool,
}

/// The ways through one frame.
#[derive(Clone, Debug, Default)]
pub(crate) struct Ways {
    /// Between them they reach every line that the detour does not. Each of them passes the
    /// `Call`, `Funclet` or `TailCall` to the next frame, or the place of the `Interrupt`.
    pub through: Vec<Way>,
    /// Takes the `FinalCall`, raises the `Interrupt`, or goes to the `stop` of `must_stop`.
    pub detour: Option<Switch>,
}

/// Chains of `frames`, which shrink to fewer frames, plain calls and one image.
pub(crate) fn chains<F: Clone + Debug>(
    frames: impl Strategy<Value = F>,
) -> impl Strategy<Value = Chain<F>> {
    let transfer = weighted(&[
        (10, Transfer::Call),
        (3, Transfer::TailCall),
        (2, Transfer::Funclet),
        (1, Transfer::FinalCall),
        (1, Transfer::Interrupt),
    ]);
    let image = weighted(&[(6, 0), (2, 1), (1, 2), (1, 3)]);
    let link = (frames, image, transfer).prop_map(|(frame, image, transfer)| Link {
        frame,
        image,
        transfer,
    });
    (vec(link, 2..=16), chance(40)).prop_map(|(links, ends_in_leaf)| Chain {
        links,
        ends_in_leaf,
    })
}

impl<F> Chain<F> {
    /// Has `write` fill in each frame, from the outermost, then adds the paths and the title.
    pub fn emit(
        &self,
        program: &mut Program,
        mut write: impl FnMut(&mut Program, &F, ChainPosition) -> Result<Ways, BuildError>,
    ) -> Result<(), BuildError> {
        let (pieces, transfers) = (self.declare(program), self.transfers());
        let mut ways = Vec::new();
        for (depth, link) in self.links.iter().enumerate() {
            let entered_by = transfers[depth];
            let next = pieces.get(depth + 1).map(|&it| (transfers[depth + 1], it));
            let called = !matches!(entered_by, Transfer::Interrupt | Transfer::Funclet);
            let chain_position = ChainPosition {
                piece: pieces[depth],
                entered_by,
                next,
                leaf: next.is_none() && self.ends_in_leaf && called,
                must_stop: next.is_none() && transfers.contains(&Transfer::FinalCall),
            };
            program.switch_to(chain_position.piece);
            ways.push(write(program, &link.frame, chain_position)?);
        }
        add_paths(program, &pieces, &transfers, &ways);
        program.subject.title = format!("A stack of {} frames", pieces.len());
        Ok(())
    }

    /// How each frame is entered.
    fn transfers(&self) -> Vec<Transfer> {
        let mut all = vec![Transfer::Call];
        for link in &self.links[..self.links.len() - 1] {
            all.push(match (all[all.len() - 1], link.transfer) {
                // Neither has an ordinary return address to hand on.
                (Transfer::Interrupt | Transfer::Funclet, Transfer::TailCall) => Transfer::Call,
                (_, transfer) => transfer,
            });
        }
        all
    }

    /// Numbers the images from 0 without holes, and keeps a funclet in its parent's.
    fn declare(&self, program: &mut Program) -> Vec<Piece> {
        let mut images = Vec::new();
        let mut pieces = Vec::new();
        for (link, entered_by) in self.links.iter().zip(self.transfers()) {
            if entered_by != Transfer::Funclet {
                let known = images.iter().position(|&image| image == link.image);
                program.image = known.unwrap_or(images.len()) as u8;
                images.extend(known.is_none().then_some(link.image));
            }
            pieces.push(program.declare(format!("frame{}", pieces.len()), Role::Function));
        }
        pieces
    }
}

/// One path takes every detour, and so builds the whole stack. A detour need not come back, so
/// each run of frames between two detours then gets paths of its own, from its first frame.
fn add_paths(program: &mut Program, pieces: &[Piece], transfers: &[Transfer], ways: &[Ways]) {
    if ways.iter().any(|frame| frame.detour.is_some()) {
        let first_ways = ways.iter().flat_map(|it| it.through.first()).flatten();
        let detours = ways.iter().filter_map(|frame| frame.detour);
        program.path(pieces[0], first_ways.copied().chain(detours).collect());
    }
    let is_detour =
        |depth: usize| matches!(transfers[depth], Transfer::FinalCall | Transfer::Interrupt);
    let mut first = 0;
    for end in (1..=ways.len()).filter(|&end| end == ways.len() || is_detour(end)) {
        let run = &ways[first..end];
        let count = run.iter().map(|frame| frame.through.len()).max();
        for number in 0..count.unwrap_or(0).max(1) {
            let chosen = run
                .iter()
                .filter_map(|frame| frame.through.get(number).or(frame.through.first()));
            program.path(pieces[first], chosen.flatten().copied().collect());
        }
        first = end;
    }
}
