//! The state of one path, and what the harness knows of where its values came from.

use winunwind_model::{Arch, Register, RegisterSet, Registers};

use crate::{
    explore::{
        causes::History,
        decode::{Execution, Instruction, ItBlock, Operation, Store},
    },
    stack::Mark,
    trace::Boundary,
};

#[derive(Clone, Debug, Default)]
pub(super) struct Path {
    pub registers: Registers,
    /// The index of its frame.
    pub frame: usize,
    pub arrival: Arrival,
    pub block: ItBlock,
    pub origins: Origins,
    /// Of the registers that the caller expects back, those that no longer hold what it passed.
    pub changed: RegisterSet,
    /// Those whose first values have been stored on the stack.
    pub saved: RegisterSet,
    /// The last instruction released stack, or restored a register.
    pub has_released: bool,
    /// The lowest address of the stack that has been touched.
    pub touched: u64,
    /// A probe has run, and its allocation has not.
    pub has_probed: bool,
    /// For this many instructions it goes on, even where an equal path has been.
    pub grace: u8,
    pub history: History,

    /// While it waits: the state of the stack, and the lengths of the trace and the trail.
    pub mark: Mark,
    pub boundaries: usize,
    pub jumps: usize,
    /// Where it branched off, if the trace is too long to keep that.
    pub last_boundary: Option<Box<Boundary>>,
}

/// How a path came to its pc.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Arrival {
    #[default]
    Straight,
    Jump,
    /// A callee has returned to it.
    Return,
    /// An exception has led to it, in the function's own frame.
    Landing,
    /// The runtime is about to call it, as a funclet of the present frame.
    Funclet {
        catches: bool,
    },
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Origins {
    /// Registers that depend on an argument or on memory, which is to say on junk.
    made_up: RegisterSet,
    /// Registers that were computed from SP.
    from_sp: RegisterSet,
    /// Registers that are SP plus a constant, whatever the inputs.
    exact: RegisterSet,
}

/// The registers that code keeps its frame pointer in.
fn frame_registers(arch: Arch) -> RegisterSet {
    let numbers = match arch {
        Arch::X64 => 1 << 5,
        Arch::Arm64 => 1 << 29,
        Arch::Arm => 1 << 7 | 1 << 11,
    };
    RegisterSet::from_masks(numbers, 0, 0)
}

pub(super) fn overlaps(one: RegisterSet, other: RegisterSet) -> bool {
    !(one & other).is_empty()
}

impl Origins {
    pub fn at_entry() -> Self {
        Self {
            made_up: RegisterSet::ALL - Register::Sp,
            from_sp: Register::Sp.into(),
            exact: Register::Sp.into(),
        }
    }

    pub fn forget(&mut self, registers: RegisterSet) {
        self.made_up |= registers;
        self.from_sp -= registers;
        self.exact -= registers;
    }

    /// After a forced branch, a pointer into an array may be one that no input would give.
    pub fn pass_branch(&mut self, arch: Arch) {
        self.exact = self.exact & (frame_registers(arch) | Register::Sp);
    }

    pub fn is_made_up(&self, instruction: &Instruction) -> bool {
        let is_literal = matches!(instruction.operation,
            Operation::Load(_, access) if access.address.is_constant() && instruction.length <= 4);
        instruction.loads && !is_literal
            || matches!(
                instruction.execution,
                Execution::Junk | Execution::MoveVector
            )
            || overlaps(instruction.reads, self.made_up)
    }

    pub fn is_from_sp(&self, instruction: &Instruction) -> bool {
        let only_loads = matches!(instruction.operation, Operation::Load(..))
            || !(instruction.writes - Register::Flags - instruction.reads).is_empty();
        overlaps(instruction.reads, self.from_sp) && !(instruction.loads && only_loads)
    }

    /// Whether the flags compare stack addresses that no input has a part in.
    pub fn compares_stack_addresses(&self) -> bool {
        (self.from_sp - self.made_up).contains(Register::Flags)
    }

    pub fn holds_stack_address(&self, registers: RegisterSet) -> bool {
        overlaps(registers, self.from_sp)
    }

    /// Whether `store` goes to the same place in the frame on every real run.
    pub fn is_exact(&self, store: &Store) -> bool {
        let address = store.address;
        address.index.is_none() && address.base.is_some_and(|base| self.exact.contains(base))
    }

    /// The frame registers that are SP plus a constant.
    pub fn frame_pointers(&self, arch: Arch) -> RegisterSet {
        self.exact & frame_registers(arch)
    }

    pub fn apply(&mut self, arch: Arch, instruction: &Instruction) {
        let written = instruction.writes - Register::Sp;
        let exact = match instruction.operation {
            Operation::Set(to, sum) if sum.index.is_none() => sum.base.and_then(|base| {
                let is_loop_step = base != Register::Sp && frame_registers(arch).contains(to);
                (self.exact.contains(base) && !is_loop_step).then_some(to)
            }),
            _ => None,
        };
        let only_if = |holds: bool| if holds { written } else { RegisterSet::EMPTY };
        *self = Self {
            made_up: (self.made_up - written) | only_if(self.is_made_up(instruction)),
            from_sp: (self.from_sp - written) | only_if(self.is_from_sp(instruction)),
            exact: (self.exact - written) | exact.map(RegisterSet::of).unwrap_or_default(),
        };
    }
}
