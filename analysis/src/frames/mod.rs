//! One function's frame states: their fixed point, and the ways to look at it.

mod analysed;
mod boundary;
mod essentials;
mod exceptions;
mod facts;
mod graph;
mod labels;
mod liveness;
mod path;
mod solve;
mod valuation;

use std::ops::ControlFlow;

use self::graph::{Graph, JoinPoint, NodeId};
pub(crate) use self::{
    analysed::{AnalysedFunction, CallRecord},
    liveness::Liveness,
};
pub use self::{
    boundary::{Boundary, Point},
    essentials::Essentials,
    path::Path,
    valuation::{Spread, Valuation},
};
use crate::{
    callees::Callees,
    domain::{Losses, State},
    interpret::{Exit, InstructionId, Interpreter, Mode, Moment},
};

/// The states before each instruction of one function. Each thread keeps one, for its buffers.
pub struct Frames<'k, 'a> {
    interpreter: Interpreter<'k, 'a>,
    graph: Graph,
    /// Made when a path is first looked for.
    routes: Option<path::Routes>,
}

impl<'k, 'a> Frames<'k, 'a> {
    pub(crate) fn new(callees: Callees<'k, 'a>) -> Self {
        Self {
            interpreter: Interpreter::new(callees),
            graph: Graph::default(),
            routes: None,
        }
    }

    /// Shows every state to `observe`, roughly in address order. An instruction has more than one
    /// if paths come to it with different SPs, in different turns of an unrolled loop, or with
    /// different SVE vector lengths.
    pub fn visit(&mut self, mut observe: impl FnMut(&Boundary<'_>)) {
        self.visit_runs(&mut |boundary| {
            observe(boundary);
            ControlFlow::Continue(())
        });
    }

    /// The same, but `observe` may break off, and is then shown nothing more up to the next join.
    pub fn visit_runs(&mut self, observe: &mut dyn FnMut(&Boundary<'_>) -> ControlFlow<()>) {
        self.interpreter.mode = Mode::Observe;
        // The state with which the run before has ended, unless it was broken off.
        let mut last: Option<Box<State>> = None;
        for node in self.graph.in_address_order() {
            let JoinPoint::Instruction(first) = self.graph[node].place else {
                continue;
            };
            let settled = &mut self.graph[node].state;
            settled.has_changed = last
                .as_ref()
                .is_none_or(|last| last.has_changed || !last.has_frame_of(settled));
            last.take()
                .into_iter()
                .for_each(|it| self.interpreter.spares.keep(it));
            let boundary = Boundary::new(&self.interpreter, (node, first, Moment::Before), settled);
            if observe(&boundary).is_break() {
                continue;
            }
            let (mut state, mut flow) = (self.state_at(node), None);
            let mut show = |interpreter: &Interpreter<'_, '_>, id, state: &mut State, moment| {
                let shown = match flow {
                    // The first has been shown.
                    None => ControlFlow::Continue(()),
                    Some(ControlFlow::Break(())) => ControlFlow::Break(()),
                    Some(_) => observe(&Boundary::new(interpreter, (node, id, moment), state)),
                };
                (flow, state.has_changed) = (Some(shown), false);
                shown
            };
            self.run(node, &mut state, &mut show, |frames, _, exit| {
                frames.interpreter.spares.keep(exit.state)
            });
            state.has_changed |= flow.is_some_and(|it| it.is_break());
            last = Some(state);
        }
        last.into_iter()
            .for_each(|it| self.interpreter.spares.keep(it));
    }

    /// A copy of the state at `node`, to run on with.
    #[inline]
    fn state_at(&mut self, node: NodeId) -> Box<State> {
        let mut state = self.interpreter.spares.copy(&self.graph[node].state);
        state.losses = Losses::default();
        state
    }

    /// Runs `state` from `node` to the next join, and gives each exit on the way to `leave`. It
    /// stops after an instruction at which `observe` has broken off.
    #[inline]
    fn run(
        &mut self,
        node: NodeId,
        state: &mut State,
        observe: &mut impl FnMut(
            &Interpreter<'_, '_>,
            InstructionId,
            &mut State,
            Moment,
        ) -> ControlFlow<()>,
        mut leave: impl FnMut(&mut Self, InstructionId, Exit),
    ) {
        let mut pass_on = |frames: &mut Self, from| {
            while let Some(exit) = frames.interpreter.exits.pop() {
                leave(frames, from, exit);
            }
        };
        let mut next = match self.graph[node].place {
            JoinPoint::Instruction(id) => Some(id),
            JoinPoint::Hub { hub, first_jump } => {
                self.interpreter.leave_hub(hub, first_jump, state);
                return pass_on(self, first_jump);
            }
        };
        while let Some(id) = next {
            let mut goes_on = true;
            next = self
                .interpreter
                .step(id, state, &mut |interpreter, id, state, moment| {
                    goes_on &= observe(interpreter, id, state, moment).is_continue();
                });
            self.interpreter.code[id]
                .losses
                .add(std::mem::take(&mut state.losses));
            pass_on(self, id);
            next = next.filter(|_| goes_on);
        }
    }

    /// Gives every exit of every settled state to `leave`, with the node that it comes from.
    fn visit_exits(&mut self, mut leave: impl FnMut(&Self, NodeId, InstructionId, Exit)) {
        self.interpreter.mode = Mode::Visit;
        for node in 0..self.graph.len() as NodeId {
            let mut state = self.state_at(node);
            self.run(
                node,
                &mut state,
                &mut |_, _, _, _| ControlFlow::Continue(()),
                |frames, from, exit| leave(frames, node, from, exit),
            );
            self.interpreter.spares.keep(state);
        }
    }
}
