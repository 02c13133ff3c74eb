//! Whole stacks of functions.

use proptest::prelude::*;
use winunwind_model::{Arch, FrameKind, Register, RegisterSet};

use super::{
    Branch, Ending, Frame, FramePlan, FunctionPlan,
    emitter::StepEmitter,
    function::{Duties, Writer, scratch_registers},
};
use crate::{
    BuildError, Plan,
    chain::{Chain, ChainPosition, Transfer, Ways, chains},
    draw::{one_of, size},
    plan::{Recipe, plans},
    program::Program,
};

/// A function, and what it needs for the parts that it may play in a stack.
#[derive(Clone, Debug)]
struct Member<F> {
    function: FunctionPlan<F>,
    /// The frame that it starts on, if it handles an interrupt.
    handles: FrameKind,
    /// How many of its steps run before it is interrupted, if it is.
    interrupt_after: u32,
}

#[derive(Debug)]
struct Stack<F>(Chain<Member<F>>);

/// Call chains of `functions`, none of which may abort or start late.
pub(crate) fn stacks<F: FramePlan>(
    functions: impl Strategy<Value = FunctionPlan<F>> + 'static,
) -> BoxedStrategy<Plan> {
    let parts = (
        functions,
        one_of(F::ISA.interrupt_frames()),
        size(0..=24, 1, &[]),
    );
    let members = parts.prop_map(|(function, handles, interrupt_after)| Member {
        function,
        handles,
        interrupt_after,
    });
    plans(chains(members).prop_map(Stack))
}

impl<F: FramePlan> Recipe for Stack<F> {
    fn arch(&self) -> Arch {
        F::ISA.arch()
    }

    fn emit(&self, program: &mut Program) -> Result<(), BuildError> {
        let mut spare = RegisterSet::EMPTY;
        self.0.emit(program, |program, member, chain_position| {
            Ok(match chain_position.leaf {
                true => leaf(StepEmitter::new(program, F::ISA), chain_position),
                false => member.write(
                    StepEmitter::new(program, F::ISA),
                    chain_position,
                    &mut spare,
                ),
            })
        })
    }
}

/// The registers that a frame has saved and has no use for, which its funclet may change.
fn spare_registers(frame: &Frame) -> RegisterSet {
    (frame.saved & frame.arch.non_volatile()) - frame.anchor_register()
}

impl<F: FramePlan> Member<F> {
    /// `spare` holds the spare registers of the frame before, and then of this one.
    fn write(
        &self,
        emitter: StepEmitter,
        chain_position: ChainPosition,
        spare: &mut RegisterSet,
    ) -> Ways {
        let mut function = self.function.clone();
        function.shape.interrupted =
            (chain_position.entered_by == Transfer::Interrupt).then_some(self.handles);
        let calls = chain_position.next.is_some() || function.shape.body.calls;
        // After a tail call, the volatile registers no longer hold their entry values.
        let frame = function.build_frame(calls, scratch_registers(F::ISA.arch()));
        let is_funclet = chain_position.entered_by == Transfer::Funclet;
        let duties = Duties {
            next: chain_position.next,
            must_stop: chain_position.must_stop,
            may_change: if is_funclet {
                *spare - frame.saved
            } else {
                RegisterSet::EMPTY
            },
            interrupt_after: self.interrupt_after as usize,
        };
        *spare = spare_registers(&frame);
        Writer::write(emitter, frame, &function.shape, duties)
    }
}

fn leaf(mut emitter: StepEmitter, chain_position: ChainPosition) -> Ways {
    emitter.add_layouts(&["leaf"]);
    emitter.filler();
    let detour = chain_position.must_stop.then(|| {
        let (switch, after) = (
            emitter.program.selector(Register::Int(0)),
            emitter.program.new_code_label(),
        );
        emitter.branch(Branch::IfZero(0), after);
        emitter.body(&emitter.isa.trap()).stop();
        emitter.program.bind(after);
        switch
    });
    emitter.body(&emitter.isa.ending(Ending::Return));
    Ways {
        through: vec![Vec::new()],
        detour,
    }
}
