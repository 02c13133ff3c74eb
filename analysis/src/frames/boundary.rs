//! One state of a frame, as a judge sees it.

use winunwind_model::RegisterSet;

use super::graph::NodeId;
use crate::{
    Moment,
    decode::{Condition, Instruction, Operation, Unit, Units},
    domain::{Base, State, SymbolKind, Symbols, Value},
    interpret::{Code, InstructionId, Interpreter},
};

/// Names one of a function's states, so that a path to it can be asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Point {
    pub(super) node: NodeId,
    pub(super) instruction: InstructionId,
    pub(super) is_in_callee: bool,
}

impl Point {
    /// Whether the two states come from the same one at a join.
    pub fn is_in_run_of(self, other: Self) -> bool {
        self.node == other.node
    }
}

/// A moment at which the stack can be unwound, with what is known of the frame then.
pub struct Boundary<'b> {
    pub point: Point,
    pub rva: u32,
    pub instruction: &'b Instruction,
    pub operations: &'b [Operation],
    pub moment: Moment,
    pub(super) state: &'b State,
    pub(super) code: &'b Code,
    pub(super) symbols: &'b Symbols,
    pub(super) kept: Units,
    pub(super) link: Option<Unit>,
    pub(super) frame_pointers: &'b Units,
}

impl<'b> Boundary<'b> {
    #[inline]
    pub(super) fn new(
        interpreter: &'b Interpreter<'_, '_>,
        (node, id, moment): (NodeId, InstructionId, Moment),
        state: &'b State,
    ) -> Self {
        Self {
            point: Point {
                node,
                instruction: id,
                is_in_callee: moment != Moment::Before,
            },
            rva: interpreter.code[id].rva,
            instruction: &interpreter.code[id].instruction,
            operations: interpreter.code.operations(id),
            moment,
            state,
            code: &interpreter.code,
            symbols: &interpreter.symbols,
            kept: interpreter.kept,
            link: interpreter.callees.conventions.link,
            frame_pointers: &interpreter.callees.conventions.frame_pointers,
        }
    }

    /// Whether the instruction is a call whose callee is running.
    #[inline]
    pub fn is_in_callee(&self) -> bool {
        self.point.is_in_callee
    }

    /// The RVA that an unwinder is given: the instruction's, or the return address of a call.
    #[inline]
    pub fn pc(&self) -> u32 {
        match self.is_in_callee() {
            true => self.rva + u32::from(self.instruction.length),
            false => self.rva,
        }
    }

    /// In a [visit](super::Frames::visit): whether unwinding finds the same in the registers and on
    /// the stack as at the boundary that was shown before this one.
    #[inline]
    pub fn is_like_previous(&self) -> bool {
        !self.state.has_changed
    }

    /// The SVE vector length that the state is for, in bytes.
    #[inline]
    pub fn vector_length(&self) -> u16 {
        self.state.vector_length()
    }

    /// On ARM: a condition that the flags are known to meet.
    pub fn condition(&self) -> Option<Condition> {
        self.state.condition
    }

    /// SP, counted from where it was at the function's start, if that is the same on every run.
    pub fn sp_offset(&self) -> Option<i64> {
        self.state.sp().distance_from(Value::ENTRY_SP)
    }

    /// Whether some address in the state differs from run to run by more than the entry SP does.
    #[inline]
    pub fn is_variable(&self) -> bool {
        let is_variable =
            |value: Value| value.symbol().is_some() && !value.has_base_of(Value::ENTRY_SP);
        self.symbols.len() > 1
            && (self
                .state
                .frame_values()
                .any(|(_, value)| is_variable(value))
                || self
                    .state
                    .slots
                    .iter()
                    .any(|slot| is_variable(slot.address) || is_variable(slot.value)))
    }

    pub fn is_on_other_stack(&self) -> bool {
        self.symbols.is_on_other_stack(self.state.sp())
    }

    /// Whether the code may know more of SP than the state does, so that a mismatch shows no fault.
    pub fn is_sp_uncertain(&self) -> bool {
        self.symbols
            .kinds(self.state.sp())
            .any(|kind| kind == SymbolKind::Released)
    }

    /// The non-volatile registers that no longer hold what the caller passed, and lr if it no
    /// longer holds the return address.
    pub fn changed(&self) -> RegisterSet {
        let is_lost = |&link: &Unit| !matches!(self.state.get(link).base(), Base::ReturnAddress(_));
        let link: Units = self.link.filter(is_lost).into_iter().collect();
        ((self.kept - self.state.intact()) | link).registers()
    }

    /// The non-volatile registers that were saved on the way here, whatever has become of their
    /// slots.
    pub fn saved(&self) -> RegisterSet {
        self.state.ever_saved.registers()
    }
}
