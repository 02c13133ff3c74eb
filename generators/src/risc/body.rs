//! The body of a function, and the ways in which it reaches the next frame of a stack.

use winunwind_model::{Region, Register, RegisterSet};

use super::{
    Branch, Event, Move, Routine, Shape, Step,
    function::{Writer, scratch_registers},
};
use crate::{
    chain::Transfer,
    program::{CodeLabel, Line, Piece},
};

impl Writer<'_> {
    pub(super) fn body(&mut self, shape: &Shape) {
        let unsaved =
            (self.emitter.held - scratch_registers(self.frame.arch)) | self.duties.may_change;
        self.frame.spoiled |= unsaved;
        self.overwrite((self.frame.saved | unsaved) - self.frame.anchor_register());
        if !self.duties.may_change.is_empty() {
            self.emitter.add_layouts(&["funclet"]);
        }
        let wraps = shape.events.iter().any(|it| matches!(it, Event::Wrap(..)));
        if let Some(how) = shape.body.moves_sp
            && self.frame.is_movable()
            && !wraps
        {
            self.move_sp(how);
        }
        if shape.body.cookie && self.frame.is_movable() && self.frame.is_callable() {
            self.emitter.body(&Step::call(Routine::PushCookie));
            self.emitter.body(&Step::call(Routine::PopCookie));
            self.emitter.filler();
        }
        if let Some((Transfer::Call | Transfer::Funclet, next)) = self.duties.next {
            self.call(next);
        } else if shape.body.calls && self.frame.is_callable() {
            let leaf = self.emitter.program.leaf();
            self.emitter.program.function(leaf).layouts = vec!["leaf".into()];
            self.call(leaf);
        }
    }

    pub(super) fn overwrite(&mut self, registers: RegisterSet) {
        for register in registers.iter() {
            self.emitter.body(&self.emitter.isa.overwrite(register));
        }
    }

    fn move_sp(&mut self, how: Move) {
        let scratch = self.scratch();
        if let Move::Dynamic(bytes) = how {
            self.emitter
                .program
                .input(Register::Int(scratch), bytes.into());
        }
        for step in self.emitter.isa.move_sp(how, scratch) {
            self.emitter.body(&step);
        }
        self.moved = true;
        self.frame.layouts.push("dynamic allocation");
        self.emitter.add_layouts(&["dynamic allocation"]);
    }

    /// Whether a direct branch can reach `target`.
    pub(super) fn is_near(&mut self, target: Piece) -> bool {
        self.emitter.program.function(target).image == self.emitter.program.image
    }

    fn call(&mut self, callee: Piece) -> &mut Line {
        if self.is_near(callee) && !self.frame.calls_by_register {
            return self
                .emitter
                .branch(Branch::Call, self.emitter.program.start(callee));
        }
        self.emitter.begin(Region::Body);
        self.emitter
            .program
            .input_address(self.emitter.isa.jump_register(), callee);
        self.emitter.body(&self.emitter.isa.call_register())
    }

    /// Branches to the end of the function, if a stack needs it to end in a call or a trap.
    pub(super) fn branch_to_detour(&mut self) -> Option<CodeLabel> {
        let ends_in_call = matches!(self.duties.next, Some((Transfer::FinalCall, _)));
        (ends_in_call || self.duties.must_stop).then(|| {
            let (target, scratch) = (self.emitter.program.new_code_label(), self.scratch());
            self.ways.detour = Some(self.emitter.program.selector(Register::Int(scratch)));
            self.emitter.branch(Branch::IfNotZero(scratch), target);
            target
        })
    }

    pub(super) fn detour(&mut self, target: Option<CodeLabel>) {
        let Some(target) = target else { return };
        self.emitter.program.bind(target);
        match self.duties.next {
            Some((_, callee)) => self.call(callee).feature("final call"),
            None => self.emitter.body(&self.emitter.isa.trap()).stop(),
        };
    }
}
