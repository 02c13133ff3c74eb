//! The fixed point, which finds the function's code as it goes.
//!
//! Work is done in address order, so the result does not depend on chance. Whenever the states
//! have settled, the edges that depend on the whole function are added: to landing pads, to labels,
//! and to code that nothing else leads to.

use std::ops::ControlFlow;

use winunwind_model::Contract;

use super::{
    Frames,
    graph::{Home, JoinPoint, NodeId},
};
use crate::{
    Obstacle,
    decode::Flow,
    domain::{State, Value},
    image::{merge_ranges, range_at, sorted},
    interpret::{Arrival, Code, Deferred, Destination, Exit, InstructionId, Mode},
};

/// The most joins of one function. A state takes half a kilobyte.
const MOST_STATES: usize = 500_000;
/// The most instructions that are interpreted for one function, per instruction that it has.
const MOST_STEPS_PER_INSTRUCTION: usize = 4096;
/// Each attempt cuts every false edge that it finds, so few are needed.
const MOST_ATTEMPTS: usize = 8;
/// So many instructions may stand between a call that never returns and the data after it.
const MOST_DEAD_INSTRUCTIONS: usize = 8;
/// SVE's vector lengths are the multiples of this many bytes, up to 16 times as many.
const SHORTEST_VECTOR: u16 = 16;

impl Frames<'_, '_> {
    /// Computes the states of the function at `start`.
    pub(crate) fn solve(&mut self, start: u32) {
        let (callees, index) = (self.interpreter.callees, self.interpreter.index);
        let stated = callees.contract(start);
        let entry = index
            .entry_at(start)
            .filter(|entry| entry.range.start == start);
        let claimed = entry.and_then(|entry| entry.claimed_frame);
        if claimed.is_some() && stated.frame.is_none() && !index.called.contains(&start) {
            let mut interrupted = stated;
            interrupted.frame = claimed;
            self.solve_under(start, interrupted);
            if !self.interpreter.notes.has_return {
                return;
            }
        }
        self.solve_under(start, stated);
    }

    fn solve_under(&mut self, start: u32, contract: Contract) {
        self.interpreter.cuts.clear();
        self.interpreter.array_stores.clear();
        self.routes = None;
        for attempt in 1.. {
            self.interpreter.begin(start, contract);
            self.graph.clear(&mut self.interpreter.spares);
            self.attempt();
            self.cut_calls_into_other_frames();
            self.cut_calls_into_data();
            let interpreter = &mut self.interpreter;
            let known = (interpreter.cuts.len(), interpreter.array_stores.len());
            if attempt < MOST_ATTEMPTS {
                let notes = &interpreter.notes;
                let stepping = notes
                    .destructive_stores
                    .iter()
                    .filter(|it| notes.varying_stores.contains(it));
                interpreter.array_stores.extend(sorted(stepping.copied()));
                interpreter.cuts.extend(&interpreter.new_cuts);
            }
            if known == (interpreter.cuts.len(), interpreter.array_stores.len()) {
                break;
            }
        }
        self.interpreter.mode = Mode::Visit;
    }

    fn attempt(&mut self) {
        self.add_root(SHORTEST_VECTOR);
        let mut steps = 0;
        while self.settle(&mut steps) {
            let has_more = self.connect_landing_pads() | self.connect_labels()
                || self.force_ruled_out()
                || self.force_resumable()
                || self.add_vector_lengths();
            if !has_more {
                return;
            }
        }
        // States that have not settled say nothing.
        let interpreter = &mut self.interpreter;
        interpreter.begin(interpreter.start, interpreter.contract);
        interpreter
            .notes
            .obstacles
            .push((interpreter.start, Obstacle::TooManyStates));
        interpreter.notes.tail_calls.push((interpreter.start, None));
        self.graph.clear(&mut self.interpreter.spares);
    }

    fn add_root(&mut self, vector_length: u16) {
        let state = self.interpreter.entry_state(vector_length);
        let state = self.interpreter.spares.copy(&state);
        let root = self.deposit(None, Destination::Code(self.interpreter.start), state);
        self.graph.roots.extend(root);
    }

    fn add_vector_lengths(&mut self) -> bool {
        let (code, scalable) = (&self.interpreter.code, &self.interpreter.index.scalable);
        // A table that counts in vectors may fit code that does not at one length alone.
        let is_under_scalable = |id| range_at(scalable, code[id].rva).is_some();
        self.interpreter.notes.is_scalable |=
            !scalable.is_empty() && code.reached().any(is_under_scalable);
        let is_due = self.interpreter.notes.is_scalable && self.graph.roots.len() == 1;
        if is_due {
            (2..=16).for_each(|times| self.add_root(times * SHORTEST_VECTOR));
        }
        is_due
    }

    /// Says whether the states have settled within the limits.
    fn settle(&mut self, steps: &mut usize) -> bool {
        while let Some(node) = self.graph.dequeue() {
            let mut state = self.state_at(node);
            self.run(
                node,
                &mut state,
                &mut |_, _, _, _| {
                    *steps += 1;
                    ControlFlow::Continue(())
                },
                Self::take_exit,
            );
            self.interpreter.spares.keep(state);
            let interpreter = &self.interpreter;
            if self.graph.len().max(interpreter.symbols.len()) > MOST_STATES
                || *steps > MOST_STEPS_PER_INSTRUCTION * interpreter.code.len()
            {
                return false;
            }
        }
        true
    }

    pub(super) fn take_exit(&mut self, from: InstructionId, exit: Exit) {
        if let (Arrival::Exception, Destination::Code(pad)) = (exit.arrival, exit.to) {
            self.interpreter.notes.entered.push((pad, false));
        }
        self.deposit(Some((from, exit.arrival)), exit.to, exit.state);
    }

    /// Joins `state` into the node where it belongs.
    #[inline]
    fn deposit(
        &mut self,
        edge: Option<(InstructionId, Arrival)>,
        to: Destination,
        mut state: Box<State>,
    ) -> Option<NodeId> {
        let (place, rva) = match to {
            Destination::Code(rva) => (
                JoinPoint::Instruction(self.make_join(edge, rva, &state)?),
                rva,
            ),
            Destination::Hub(hub) => (
                JoinPoint::Hub {
                    hub,
                    first_jump: edge?.0,
                },
                u32::MAX,
            ),
        };
        if let Some((from, _)) = edge {
            state.unrolling.cross(self.interpreter.code[from].rva, rva);
        }
        let id = match self.graph.home(place, &state) {
            Home::Node(id) => id,
            Home::New { merges_sp } => {
                self.suspect_doubts(place, &state);
                return Some(self.graph.add(place, rva, state, merges_sp));
            }
        };
        let (node, interpreter) = (&mut self.graph[id], &mut self.interpreter);
        let has_merged = node.merges_sp
            && node
                .state
                .merge_sp(&mut state, rva, &mut interpreter.symbols);
        if node
            .state
            .join(&state, |first, second| interpreter.either(first, second))
            || has_merged
        {
            self.graph.enqueue(id);
        }
        self.interpreter.spares.keep(state);
        Some(id)
    }

    fn make_join(
        &mut self,
        edge: Option<(InstructionId, Arrival)>,
        rva: u32,
        state: &State,
    ) -> Option<InstructionId> {
        let interpreter = &mut self.interpreter;
        let Some(id) = interpreter.code.at(interpreter.index, rva) else {
            interpreter.note_unknown_instruction(rva, state);
            return None;
        };
        match edge {
            Some((from, Arrival::RunOn)) => drop(interpreter.code.link(from, id)),
            Some((from, _)) => interpreter.code.note_jump(from, id),
            None => {}
        }
        if !interpreter.code[id].is_join {
            if interpreter.code[id].is_reached {
                self.run_again(id);
            }
            self.interpreter.code[id].is_join = true;
        }
        Some(id)
    }

    /// Has the states that run through `id` do so again.
    pub(super) fn run_again(&mut self, id: InstructionId) {
        if let Some(join) = self.interpreter.code.join_before(id) {
            self.graph.enqueue_at(JoinPoint::Instruction(join));
        }
    }

    /// A path that may not exist, and comes to a join with another SP, is taken not to.
    fn suspect_doubts(&mut self, place: JoinPoint, state: &State) {
        let is_fixed = |state: &State| state.sp().has_base_of(Value::ENTRY_SP);
        for peer in self
            .graph
            .peers(place, state)
            .map(|id| &self.graph[id].state)
        {
            if is_fixed(peer) && is_fixed(state) && peer.doubt != state.doubt {
                self.interpreter.new_cuts.extend(state.doubt.or(peer.doubt));
            }
        }
    }

    /// Notes the calls of doubtful callees that run on into another frame.
    fn cut_calls_into_other_frames(&mut self) {
        let (interpreter, graph) = (&mut self.interpreter, &self.graph);
        let code = &interpreter.code;
        let frames_at = |id: Option<InstructionId>| {
            let node = id.and_then(|id| graph.at(JoinPoint::Instruction(id)).next());
            node.map_or(0, |node| {
                graph.peers(graph[node].place, &graph[node].state).count()
            })
        };
        for &(site, next) in &interpreter.doubtful {
            let after = frames_at(code.find(next));
            if after > 1 && after > frames_at(code.find(site).and_then(|id| code.join_before(id))) {
                interpreter.new_cuts.push(site);
            }
        }
    }

    /// Notes the calls that run on into data.
    fn cut_calls_into_data(&mut self) {
        let interpreter = &mut self.interpreter;
        merge_ranges(&mut interpreter.notes.data);
        let (code, data) = (&interpreter.code, &interpreter.notes.data);
        let obstacles = &interpreter.notes.obstacles;
        let is_entered = |code: &Code, rva: u32| {
            code.is_reached(rva) || obstacles.contains(&(rva, Obstacle::UnknownInstruction))
        };
        if !data.iter().any(|data| is_entered(code, data.start)) {
            return;
        }
        // A compiler may leave a few dead instructions between such a call and its data.
        let starts = data.iter().filter_map(|data| code.find(data.start));
        for id in starts.filter(|&id| code[id].is_reached) {
            let before = code.first_path_back(id).skip(1).map(|id| &code[id]);
            let last = before
                .take(MOST_DEAD_INSTRUCTIONS)
                .find(|it| it.instruction.flow != Flow::Next);
            if let Some(call) = last.filter(|it| it.instruction.flow.is_call()) {
                interpreter.new_cuts.push(call.rva);
            }
        }
        for call in &interpreter.notes.calls {
            let next = interpreter.index.after_padding(
                &mut interpreter.code.decoder,
                call.return_address,
                u32::MAX,
            );
            let runs_into =
                |rva| range_at(data, rva).is_some() && is_entered(&interpreter.code, rva);
            if runs_into(call.return_address) || runs_into(next) {
                interpreter.new_cuts.push(call.site);
            }
        }
    }

    fn force_ruled_out(&mut self) -> bool {
        let edges = std::mem::take(&mut self.interpreter.ruled_out);
        self.force(edges)
    }

    fn force_resumable(&mut self) -> bool {
        let edges = std::mem::take(&mut self.interpreter.resumable);
        self.force(edges)
    }

    /// Follows those of `edges` to whose targets nothing else has led.
    fn force(&mut self, edges: Vec<Deferred>) -> bool {
        merge_ranges(&mut self.interpreter.notes.data);
        let mut has_forced = false;
        for edge in edges {
            let interpreter = &mut self.interpreter;
            let is_data = range_at(&interpreter.notes.data, edge.target).is_some();
            if !is_data
                && !interpreter.code.is_reached(edge.target)
                && interpreter.forced.insert(edge)
            {
                self.run_again(edge.from);
                has_forced = true;
            }
        }
        has_forced
    }
}
