//! Whole stacks: what a function does besides its plan when it is one frame of a chain.

use winunwind_model::{Arch, Region, Register};

use super::{
    instructions::{RAX, RBP, branch_if, is_volatile, relative32},
    plan::{Ending, Entry, FramePlan},
    writer::{Writer, write},
};
use crate::{
    BuildError,
    chain::{Chain, ChainPosition, Transfer, Ways},
    plan::Recipe,
    program::{CodeLabel, Piece, Program},
};

/// Where an interrupt strikes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Moment {
    #[default]
    Body,
    Prolog,
    Epilog,
}

/// One frame of a stack.
#[derive(Clone, Debug)]
pub(super) struct StackFrame {
    pub plan: FramePlan,
    /// The next frame is called from this fragment, if there are so many.
    pub level: usize,
    pub moment: Moment,
    /// The call goes through a register.
    pub indirect: bool,
    /// If an interrupt enters this frame, it pushes an error code.
    pub error_code: bool,
}

/// A function's place in a stack. The default is to stand alone.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Setting {
    chain_position: Option<ChainPosition>,
    level: usize,
    moment: Moment,
    indirect: bool,
    /// The next frame is still to be called, so no path may leave yet.
    owes_call: bool,
}

impl Recipe for Chain<StackFrame> {
    fn arch(&self) -> Arch {
        Arch::X64
    }

    fn emit(&self, program: &mut Program) -> Result<(), BuildError> {
        Chain::emit(self, program, |program, frame, chain_position| {
            Ok(frame.write(program, chain_position))
        })
    }
}

impl StackFrame {
    fn write(&self, program: &mut Program, chain_position: ChainPosition) -> Ways {
        if chain_position.leaf {
            program.set_region(Region::Leaf, false);
            program.emit("xor eax, eax").feature("stack/leaf");
            program.emit("ret");
            return Ways::default();
        }
        let transfer = chain_position.next.map(|(transfer, _)| transfer);
        let mut plan = self.adapted(chain_position.entered_by, transfer);
        let level = self.level.min(plan.fragments.len());
        let owes_call = matches!(transfer, Some(Transfer::Call | Transfer::Funclet));
        match level.checked_sub(1) {
            Some(fragment) if owes_call => plan.fragments[fragment].calls = true,
            _ => plan.calls |= owes_call || transfer == Some(Transfer::FinalCall),
        }
        let setting = Setting {
            chain_position: Some(chain_position),
            level,
            moment: self.moment,
            indirect: self.indirect,
            owes_call,
        };
        write(program, chain_position.piece, &plan.reconciled(), setting)
    }

    /// The plan, less what cannot be in such a place.
    fn adapted(&self, entered_by: Transfer, transfer: Option<Transfer>) -> FramePlan {
        let mut plan = self.plan.clone();
        // Tail calls and interrupts hand on the volatile registers changed.
        plan.forbid_volatile_saves();
        plan.frame_register
            .take_if(|it| is_volatile(Register::Int(it.register)));
        let in_fragments = plan.fragments.iter_mut().filter_map(|it| it.exit.as_mut());
        for exit in plan.exits.iter_mut().chain(in_fragments) {
            if exit.ending == Ending::JumpToOwnStart {
                exit.ending = Ending::Ret;
            }
        }
        match entered_by {
            Transfer::Interrupt if self.error_code => plan.entry = Entry::InterruptWithErrorCode,
            Transfer::Interrupt => plan.entry = Entry::Interrupt,
            Transfer::Funclet => {
                plan.frame_register = None;
                plan.pushes.insert(0, RBP);
            }
            _ => {}
        }
        match transfer {
            None | Some(Transfer::TailCall) => {}
            Some(_) => plan.early_exit = None,
        }
        if transfer == Some(Transfer::Interrupt) {
            plan.split_last_exit = None;
        }
        if transfer == Some(Transfer::FinalCall) {
            // The call must be the last thing in the piece that holds the last exit.
            plan.fragments.clear();
        }
        plan
    }
}

impl Setting {
    fn next(&self, how: Transfer) -> Option<Piece> {
        let (transfer, piece) = self.chain_position?.next?;
        (transfer == how).then_some(piece)
    }

    pub fn is_alone(&self) -> bool {
        self.chain_position.is_none()
    }

    pub fn tail_target(&self) -> Option<Piece> {
        self.next(Transfer::TailCall)
    }

    pub fn ends_in_call(&self) -> bool {
        self.next(Transfer::FinalCall).is_some()
    }

    /// The nearest ending to `wish` that gets to the next frame, if a tail call must.
    pub fn ending(&self, wish: Ending, program: &mut Program) -> Ending {
        let interrupted = self.next(Transfer::Interrupt).is_some();
        let Some(target) = self.tail_target() else {
            return match wish {
                // The handler would change the register that holds the address.
                Ending::RexJumpThroughMemory(_)
                | Ending::RexJumpToRegister
                | Ending::PlainJumpToRegister
                    if interrupted =>
                {
                    Ending::RexJumpThroughRip
                }
                _ => wish,
            };
        };
        match wish {
            Ending::JumpThroughRip
            | Ending::RexJumpThroughRip
            | Ending::RexJumpToRegister
            | Ending::RexJumpThroughMemory(_)
            | Ending::PlainJumpToRegister => wish,
            _ if program.function(target).image == program.image => Ending::Jump,
            _ => Ending::JumpThroughRip,
        }
    }
}

impl Writer<'_> {
    pub fn may_leave(&self) -> bool {
        !self.setting.owes_call
    }

    /// A funclet finds its parent's locals through rdx.
    pub fn take_parent_frame(&mut self) {
        if self
            .setting
            .chain_position
            .is_some_and(|it| it.entered_by == Transfer::Funclet)
        {
            self.program
                .emit("lea rbp, [rdx + 0x20]")
                .feature("stack/funclet");
        }
    }

    /// Lets the interrupt strike at the next instruction, if this is its moment.
    pub fn offer_interrupt(&mut self, moment: Moment) {
        let handler = self.setting.next(Transfer::Interrupt);
        if let Some(handler) = handler.filter(|_| self.setting.moment == moment) {
            self.ways.detour = Some(self.program.interrupt(handler));
            self.layout("stack/interrupted");
            if self.region != Region::Epilog {
                // The piece might end here.
                self.program.emit("nop");
            }
        }
    }

    /// Calls the next frame if it is to be called from `level`, and says whether it was.
    pub fn call_next_frame(&mut self, level: usize) -> bool {
        let due = self.setting.owes_call && self.setting.level == level;
        let Some((transfer, next)) = self
            .setting
            .chain_position
            .and_then(|it| it.next)
            .filter(|_| due)
        else {
            return false;
        };
        if transfer == Transfer::Funclet {
            let base = self.at_depth(self.frame.base);
            self.program.emit(format!("lea rdx, {base}"));
        }
        self.call_piece(next);
        self.setting.owes_call = false;
        true
    }

    fn call_piece(&mut self, callee: Piece) {
        let abroad = self.program.function(callee).image != self.program.image;
        if self.setting.indirect {
            self.program.input_address(Register::Int(RAX), callee);
            self.program.emit("call rax");
        } else if abroad {
            let slot = self.program.pointer_to(callee);
            relative32(self.program, "call [{}]", &[0xFF, 0x15], slot);
        } else {
            let start = self.program.start(callee);
            relative32(self.program, "call {}", &[0xE8], start);
        }
        self.last().feature(if abroad {
            "stack/call-to-other-image"
        } else {
            "stack/call"
        });
    }

    /// The branch to a call that ends the function. Returns where it leads.
    pub fn branch_to_final_call(&mut self) -> Option<(CodeLabel, Piece)> {
        let callee = self.setting.next(Transfer::FinalCall)?;
        let block = self.program.new_code_label();
        self.ways.detour = Some(branch_if(self.program, block));
        Some((block, callee))
    }

    /// Windows looks a return address up as it is, so compilers put `int3` after such a call. The
    /// callee may never return, and so a path of its own leads to the `int3`.
    pub fn final_call(&mut self, branch: Option<(CodeLabel, Piece)>) {
        let Some((block, callee)) = branch else {
            return;
        };
        self.program.bind(block);
        let trap = self.program.new_code_label();
        let to_trap = branch_if(self.program, trap);
        self.call_piece(callee);
        self.program.bind(trap);
        self.program.emit("int3").feature("stack/final-call").stop();
        let way = self.ways.detour.into_iter().chain([to_trap]);
        self.program.path(self.primary(), way.collect());
    }
}
