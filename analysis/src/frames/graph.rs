//! The joins of a function, and the states that are kept at each.
//!
//! Joining loses facts, so a few kinds of state are kept apart: those with different SPs, those of
//! different turns of a counted loop, and those that differ in an IT block's outcome or in the SVE
//! vector length. Any way of keeping states apart is sound. Each kind is bounded, so that the
//! fixed point comes.

use std::{cmp::Reverse, collections::BinaryHeap};

use crate::{
    decode::Unit,
    domain::{Spares, State, Unrolling},
    interpret::InstructionId,
};

/// With this many different SPs at a join, any further ones become one symbol.
const MOST_SPS: usize = 4;
const MOST_TURNS: u8 = 64;
/// In bytes.
const LONGEST_UNROLLED_LOOP: u32 = 128;

pub(super) type NodeId = u32;

const NONE: NodeId = NodeId::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum JoinPoint {
    Instruction(InstructionId),
    Hub { hub: u32, first_jump: InstructionId },
}

#[derive(Debug)]
pub(super) struct Node {
    pub place: JoinPoint,
    /// Work is done in this order, so that most paths have come to a join before it is left.
    pub rva: u32,
    pub state: Box<State>,
    /// It takes the states whose SPs no other node at its place has.
    pub merges_sp: bool,
    next_at_place: NodeId,
    is_queued: bool,
}

/// Where a state belongs at a place.
pub(super) enum Home {
    Node(NodeId),
    New { merges_sp: bool },
}

#[derive(Debug, Default)]
pub(super) struct Graph {
    nodes: Vec<Node>,
    /// The nodes at the function's start: one for each vector length.
    pub roots: Vec<NodeId>,
    first_at_instruction: Vec<NodeId>,
    first_at_hub: Vec<NodeId>,
    queue: BinaryHeap<Reverse<(u32, NodeId)>>,
}

impl std::ops::Index<NodeId> for Graph {
    type Output = Node;

    fn index(&self, id: NodeId) -> &Node {
        &self.nodes[id as usize]
    }
}

impl std::ops::IndexMut<NodeId> for Graph {
    fn index_mut(&mut self, id: NodeId) -> &mut Node {
        &mut self.nodes[id as usize]
    }
}

impl Graph {
    pub fn clear(&mut self, spares: &mut Spares) {
        self.nodes.drain(..).for_each(|it| spares.keep(it.state));
        self.roots.clear();
        self.first_at_instruction.clear();
        self.first_at_hub.clear();
        self.queue.clear();
    }

    pub fn len(&self) -> usize {
        self.nodes.len()
    }

    pub fn at(&self, place: JoinPoint) -> impl Iterator<Item = NodeId> {
        let first = match place {
            JoinPoint::Instruction(id) => self.first_at_instruction.get(id as usize),
            JoinPoint::Hub { hub, .. } => self.first_at_hub.get(hub as usize),
        };
        let exists = |id: NodeId| (id != NONE).then_some(id);
        std::iter::successors(first.copied().and_then(exists), move |&id| {
            exists(self[id].next_at_place)
        })
    }

    /// The nodes at `place` that only their SPs can keep apart from `state`.
    pub fn peers(&self, place: JoinPoint, state: &State) -> impl Iterator<Item = NodeId> {
        let key = |state: &State| {
            (
                state.unrolling.turn,
                state.it_block,
                state.it_outcome(),
                state.get(Unit::PREDICATE_SIZE),
            )
        };
        let wanted = key(state);
        self.at(place)
            .filter(move |&id| key(&self[id].state) == wanted)
    }

    #[inline]
    pub fn home(&self, place: JoinPoint, state: &State) -> Home {
        let (mut count, mut merging) = (0, None);
        for id in self.peers(place, state) {
            match &self[id] {
                node if node.merges_sp => merging = Some(id),
                node if node.state.sp() == state.sp() => return Home::Node(id),
                _ => count += 1,
            }
        }
        let merges_sp = count >= MOST_SPS;
        merging.map_or(Home::New { merges_sp }, Home::Node)
    }

    pub fn add(
        &mut self,
        place: JoinPoint,
        rva: u32,
        state: Box<State>,
        merges_sp: bool,
    ) -> NodeId {
        let (firsts, index) = match place {
            JoinPoint::Instruction(id) => (&mut self.first_at_instruction, id as usize),
            JoinPoint::Hub { hub, .. } => (&mut self.first_at_hub, hub as usize),
        };
        firsts.resize(firsts.len().max(index + 1), NONE);
        let id = self.nodes.len() as NodeId;
        self.nodes.push(Node {
            place,
            rva,
            state,
            merges_sp,
            next_at_place: std::mem::replace(&mut firsts[index], id),
            is_queued: false,
        });
        self.enqueue(id);
        id
    }

    pub fn enqueue(&mut self, id: NodeId) {
        if !std::mem::replace(&mut self[id].is_queued, true) {
            self.queue.push(Reverse((self[id].rva, id)));
        }
    }

    pub fn enqueue_at(&mut self, place: JoinPoint) {
        let mut next = self.at(place).next();
        while let Some(id) = next {
            self.enqueue(id);
            next = Some(self[id].next_at_place).filter(|&id| id != NONE);
        }
    }

    pub fn dequeue(&mut self) -> Option<NodeId> {
        let Reverse((_, id)) = self.queue.pop()?;
        self[id].is_queued = false;
        Some(id)
    }

    pub fn in_address_order(&self) -> Vec<NodeId> {
        let mut order: Vec<(u32, NodeId)> =
            self.nodes.iter().map(|node| node.rva).zip(0..).collect();
        order.sort_unstable();
        order.into_iter().map(|(_, id)| id).collect()
    }
}

impl Unrolling {
    /// Takes in the edge from `from` to `to`. A loop starts another turn if it walks along the
    /// stack, and a known outcome has kept control in it. A known outcome between two of its own
    /// blocks, as of a test for the first turn, says nothing of its count.
    #[inline]
    pub(super) fn cross(&mut self, from: u32, to: u32) {
        if self.turn != 0 && !(self.span.0..=self.span.1).contains(&to) {
            self.turn = 0;
        }
        let is_inside = |rva: u32| (to..=from).contains(&rva);
        let has_stayed = |&(branch, other_side)| is_inside(branch) && !is_inside(other_side);
        if is_inside(self.walked_at)
            && self.decided.iter().any(has_stayed)
            && from - to <= LONGEST_UNROLLED_LOOP
        {
            *self = Self {
                turn: MOST_TURNS.min(self.turn + 1),
                span: (to, from),
                ..Self::default()
            };
        }
    }
}
