//! Finds one path on which a mismatch shows, since a fixed point gives none.
//!
//! The shortest path usually does. If it does not, then some join on it lost the fact through
//! another of its edges. Bisection finds that join, and the search goes on up that edge. In a loop
//! that can lead round and round, and then every edge is tried, from the end backwards.

use std::collections::VecDeque;

use rustc_hash::FxHashSet;

use super::{
    Boundary, Frames, Point,
    graph::{Home, JoinPoint, NodeId},
};
use crate::{
    Moment,
    decode::{Condition, Flow},
    domain::{State, SymbolKind},
    interpret::{Arrival, Destination, Exit, InstructionId, Interpreter, Mode},
};

/// How often one search may turn up another edge.
const MOST_DETOURS: usize = 64;
/// The most instructions that all the searches in one function may interpret, per instruction that
/// it has.
const MOST_STEPS_PER_INSTRUCTION: usize = 2048;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Edge {
    from: NodeId,
    to: NodeId,
    /// The instruction that it leaves by.
    at: InstructionId,
    destination: Destination,
    arrival: Arrival,
    /// In an IT block, the outcome that it stands for.
    outcome: Option<Condition>,
}

/// A way from a function's start to one of its states.
#[derive(Clone, Debug)]
pub struct Path {
    edges: Vec<Edge>,
    end: Point,
}

/// A function's edges, and the shortest way to each node.
pub(super) struct Routes {
    /// In the order of their destinations.
    edges: Vec<Edge>,
    /// For each node that can be reached: its distance from the start, and the last edge to it.
    shortest: Vec<Option<(u32, Option<Edge>)>>,
    steps_left: usize,
}

/// The state that a walk along edges starts with.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Start {
    Entry,
    /// What holds at the first node on all paths.
    Settled,
}

impl Routes {
    fn leading_to(&self, node: NodeId) -> &[Edge] {
        let from = &self.edges[self.edges.partition_point(|edge| edge.to < node)..];
        &from[..from.partition_point(|edge| edge.to == node)]
    }

    fn distance(&self, node: NodeId) -> Option<u32> {
        self.shortest[node as usize].map(|(distance, _)| distance)
    }

    /// The shortest way to `node`, and then `rest`.
    fn by_shortest_way(&self, node: NodeId, rest: &[Edge]) -> Vec<Edge> {
        let last = |node: NodeId| self.shortest[node as usize]?.1;
        let mut edges: Vec<Edge> =
            std::iter::successors(last(node), |edge| last(edge.from)).collect();
        edges.reverse();
        edges.extend(rest);
        edges
    }

    /// A path to `end` that `shows` holds of.
    fn search(
        &self,
        end: NodeId,
        mut shows: impl FnMut(&[Edge], Start) -> bool,
    ) -> Option<Vec<Edge>> {
        self.distance(end)?;
        let shortest = self.by_shortest_way(end, &[]);
        if shows(&shortest, Start::Entry) {
            return Some(shortest);
        }
        let found = self.search_by_bisection(end, shortest, &mut shows);
        found.or_else(|| self.search_backwards(end, &mut shows))
    }

    fn search_backwards(
        &self,
        end: NodeId,
        shows: &mut impl FnMut(&[Edge], Start) -> bool,
    ) -> Option<Vec<Edge>> {
        let (mut queue, mut seen) = (VecDeque::from([(end, Vec::new())]), FxHashSet::default());
        while let Some((node, rest)) = queue.pop_front() {
            let edges = self.leading_to(node).iter();
            for &edge in edges.filter(|edge| self.distance(edge.from).is_some()) {
                let longer = [&[edge], &rest[..]].concat();
                if !shows(&longer, Start::Settled) {
                    continue;
                }
                let candidate = self.by_shortest_way(edge.from, &longer);
                if shows(&candidate, Start::Entry) {
                    return Some(candidate);
                }
                queue.extend(seen.insert(edge.from).then_some((edge.from, longer)));
            }
        }
        None
    }

    /// `whole` is a path to `end` on which the fault does not show.
    fn search_by_bisection(
        &self,
        end: NodeId,
        mut whole: Vec<Edge>,
        shows: &mut impl FnMut(&[Edge], Start) -> bool,
    ) -> Option<Vec<Edge>> {
        let (mut known_to_show, mut joins) = (whole.len(), FxHashSet::default());
        for _ in 0..MOST_DETOURS {
            let places: Vec<usize> = (0..known_to_show).collect();
            let first = places.partition_point(|&place| !shows(&whole[place..], Start::Settled));
            let rest = &whole[first..];
            let join = rest.first().map_or(end, |edge| edge.from);
            if !joins.insert(join) {
                return None;
            }
            let is_other = |edge: &&Edge| {
                self.distance(edge.from).is_some() && whole[..first].last() != Some(edge)
            };
            let mut others: Vec<Edge> = self
                .leading_to(join)
                .iter()
                .filter(is_other)
                .copied()
                .collect();
            others.sort_by_cached_key(|edge| (rest.contains(edge), self.distance(edge.from)));
            let mut detour = None;
            for edge in others {
                let longer = [&[edge], rest].concat();
                if shows(&longer, Start::Settled) {
                    let candidate = self.by_shortest_way(edge.from, &longer);
                    if shows(&candidate, Start::Entry) {
                        return Some(candidate);
                    }
                    detour.get_or_insert((candidate.len() - longer.len(), candidate));
                }
            }
            (known_to_show, whole) = detour?;
        }
        None
    }
}

impl Frames<'_, '_> {
    fn routes(&mut self) -> Routes {
        let mut edges = Vec::new();
        self.visit_exits(|frames, from, at, exit| edges.extend(frames.edge(from, at, exit)));
        let mut shortest = vec![None; self.graph.len()];
        let mut queue: VecDeque<(NodeId, u32)> =
            self.graph.roots.iter().map(|&root| (root, 0)).collect();
        queue
            .iter()
            .for_each(|&(root, _)| shortest[root as usize] = Some((0, None)));
        while let Some((node, distance)) = queue.pop_front() {
            let from = &edges[edges.partition_point(|edge: &Edge| edge.from < node)..];
            for &edge in from.iter().take_while(|edge| edge.from == node) {
                if shortest[edge.to as usize].is_none() {
                    shortest[edge.to as usize] = Some((distance + 1, Some(edge)));
                    queue.push_back((edge.to, distance + 1));
                }
            }
        }
        edges.sort_by_key(|edge| edge.to);
        Routes {
            edges,
            shortest,
            steps_left: MOST_STEPS_PER_INSTRUCTION * self.interpreter.code.len(),
        }
    }

    fn edge(&self, from: NodeId, at: InstructionId, mut exit: Exit) -> Option<Edge> {
        let code = &self.interpreter.code;
        let (place, rva) = match exit.to {
            Destination::Code(rva) => (JoinPoint::Instruction(code.find(rva)?), rva),
            Destination::Hub(hub) => (
                JoinPoint::Hub {
                    hub,
                    first_jump: at,
                },
                u32::MAX,
            ),
        };
        exit.state.unrolling.cross(code[at].rva, rva);
        let Home::Node(to) = self.graph.home(place, &exit.state) else {
            return None;
        };
        Some(Edge {
            from,
            to,
            at,
            destination: exit.to,
            arrival: exit.arrival,
            outcome: exit.state.it_outcome(),
        })
    }

    /// A path to `end` on which the state there is one that `shows` the fault.
    pub fn find_path(
        &mut self,
        end: Point,
        mut shows: impl FnMut(&Boundary<'_>) -> bool,
    ) -> Option<Path> {
        let mut routes = self.routes.take().unwrap_or_else(|| self.routes());
        let (must_be_possible, mut steps_left) =
            (self.has_several_frames(end.node), routes.steps_left);
        // Half of the steps are kept for the shortest paths, so one hard search cannot cost them.
        let (reserve, mut floor) = (
            MOST_STEPS_PER_INSTRUCTION / 2 * self.interpreter.code.len(),
            0,
        );
        let edges = routes.search(end.node, |edges, start| {
            let mut is_shown = false;
            if steps_left > std::mem::replace(&mut floor, reserve) {
                self.walk((edges, end), start, &mut |interpreter, boundary, _| {
                    steps_left = steps_left.saturating_sub(1);
                    is_shown |= boundary.point == end
                        && !(must_be_possible && interpreter.is_impossible)
                        && shows(boundary);
                });
            }
            is_shown
        });
        routes.steps_left = steps_left;
        (self.routes, self.interpreter.mode) = (Some(routes), Mode::Visit);
        edges.map(|edges| Path { edges, end })
    }

    /// The shortest path to `end`, whether or not any input takes it.
    pub fn shortest_path(&mut self, end: Point) -> Option<Path> {
        let routes = self.routes.take().unwrap_or_else(|| self.routes());
        let edges = routes
            .distance(end.node)
            .map(|_| routes.by_shortest_way(end.node, &[]));
        self.routes = Some(routes);
        edges.map(|edges| Path { edges, end })
    }

    /// Compilers describe a frame by address alone, so their tables must be right on paths that no
    /// input takes. Code whose frame depends on the path need only be right on the others.
    fn has_several_frames(&self, node: NodeId) -> bool {
        let (node, symbols) = (&self.graph[node], &self.interpreter.symbols);
        self.graph.peers(node.place, &node.state).count() > 1
            || symbols
                .kinds(node.state.sp())
                .any(|kind| kind == SymbolKind::Merged)
    }

    /// Shows `observe` each state along `path`, and then those up to the next join. With each comes
    /// how control came to its instruction, and whether it is the one that the path was found for.
    pub fn follow(&mut self, path: &Path, mut observe: impl FnMut(&Boundary<'_>, Arrival, bool)) {
        self.walk(
            (&path.edges, path.end),
            Start::Entry,
            &mut |_, boundary, arrival| observe(boundary, arrival, boundary.point == path.end),
        );
        self.interpreter.mode = Mode::Visit;
    }

    fn walk(
        &mut self,
        (edges, end): (&[Edge], Point),
        start: Start,
        observe: &mut impl FnMut(&Interpreter<'_, '_>, &Boundary<'_>, Arrival),
    ) -> Option<()> {
        let settled = &self.graph[edges.first().map_or(end.node, |edge| edge.from)].state;
        let mut state = match start {
            Start::Entry => Box::new(self.interpreter.entry_state(settled.vector_length())),
            Start::Settled => settled.clone(),
        };
        self.interpreter.begin_path();
        let mut arrival = Arrival::RunOn;
        for edge in edges {
            // No state on the way is the one that is looked for, even in an earlier turn of its loop.
            state = self.take(edge, state, &mut |interpreter, id, state, moment| {
                let boundary = Boundary::new(interpreter, (NodeId::MAX, id, moment), state);
                observe(
                    interpreter,
                    &boundary,
                    std::mem::replace(&mut arrival, Arrival::RunOn),
                );
            })?;
            arrival = edge.arrival;
        }
        let mut show = |interpreter: &Interpreter<'_, '_>, id, state: &mut State, moment| {
            let boundary = Boundary::new(interpreter, (end.node, id, moment), state);
            observe(
                interpreter,
                &boundary,
                std::mem::replace(&mut arrival, Arrival::RunOn),
            );
        };
        let JoinPoint::Instruction(mut id) = self.graph[end.node].place else {
            return None;
        };
        loop {
            id = self.step_on(id, &mut state, &mut show)?;
        }
    }

    /// A step that passes every exit by.
    fn step_on(
        &mut self,
        id: InstructionId,
        state: &mut State,
        observe: &mut impl FnMut(&Interpreter<'_, '_>, InstructionId, &mut State, Moment),
    ) -> Option<InstructionId> {
        let next = self.interpreter.step(id, state, observe);
        while let Some(exit) = self.interpreter.exits.pop() {
            self.interpreter.spares.keep(exit.state);
        }
        if let Flow::Branch(_, test) = self.interpreter.code[id].instruction.flow {
            self.interpreter.settle(test, state, false);
        }
        next
    }

    /// The state with which `state` leaves by `edge`, if it can.
    fn take(
        &mut self,
        edge: &Edge,
        mut state: Box<State>,
        observe: &mut impl FnMut(&Interpreter<'_, '_>, InstructionId, &mut State, Moment),
    ) -> Option<Box<State>> {
        let was_impossible = match self.graph[edge.from].place {
            JoinPoint::Hub { hub, first_jump } => {
                self.interpreter.leave_hub(hub, first_jump, &state);
                self.interpreter.is_impossible
            }
            JoinPoint::Instruction(mut id) => {
                while id != edge.at {
                    id = self.step_on(id, &mut state, observe)?;
                }
                let was_impossible = self.interpreter.is_impossible;
                self.interpreter.step(id, &mut state, observe);
                was_impossible
            }
        };
        let interpreter = &mut self.interpreter;
        interpreter.spares.keep(state);
        let mut exit = interpreter.exits.drain(..).find(|exit| {
            (exit.to, exit.arrival, exit.state.it_outcome())
                == (edge.destination, edge.arrival, edge.outcome)
        })?;
        if edge.arrival != Arrival::RunOn {
            interpreter.is_impossible = was_impossible || exit.is_impossible;
        }
        if let Flow::Branch(_, test) = interpreter.code[edge.at].instruction.flow {
            interpreter.settle(test, &mut exit.state, edge.arrival == Arrival::Jump);
        }
        Some(exit.state)
    }
}
