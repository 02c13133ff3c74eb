//! Epilogs: those that leave the function, and those that go back to a parent fragment.

use winunwind_encoder::x64::version3::Operation;
use winunwind_model::{Arch, Region, Register};

use super::{
    apx::{self, Address},
    entries::ListedEpilog,
    features,
    plan::{Ending, Exit, Release},
    writer::{Layer, Pushed, Writer},
};
use crate::{
    program::CodeLabel,
    x64::{
        frame::Slot,
        instructions::{RDX, RSP, jump, relative32},
        plan::{Entry, FrameRegister},
    },
};

/// The codes of the epilog that is being written, in the order of its instructions.
type Codes = Vec<(CodeLabel, Operation)>;

impl Writer<'_> {
    /// Takes the whole frame down and leaves the function.
    pub fn exit(&mut self, exit: Exit) {
        let layers = self.layers.clone();
        if !self.has_operations(exit) {
            // Such an epilog cannot be listed, and the body's rule is right for it.
            self.reload(&layers, None);
            self.ending(exit.ending);
            self.last().feature("v3/epilog/unlisted");
            return;
        }
        let (start, mut codes) = self.begin_epilog(exit, &layers);
        for layer in layers[1..].iter().rev() {
            self.release(layer.allocation, &mut codes);
            self.pop_all(&layer.pushes, exit, &mut codes);
        }
        self.release_primary(exit.release, &mut codes);
        self.interleave(exit, start);
        self.pop_all(&layers[0].pushes, exit, &mut codes);
        if self.plan.entry == Entry::InterruptWithErrorCode {
            self.release(8, &mut codes);
        }
        let feature = self.ending(exit.ending);
        self.last().feature(feature);
        if self.plan.entry != Entry::Call {
            let frame = Operation::MachineFrame { error_code: false };
            codes.push((self.program.before_last(), frame));
        }
        self.end_epilog(start, codes, false);
    }

    /// Whether the epilog of `exit` undoes anything.
    fn has_operations(&self, exit: Exit) -> bool {
        let has_slots = self.layers.iter().any(|layer| !layer.slots.is_empty());
        self.depth > 0
            || self.plan.entry != Entry::Call
            || self.releasing_register(exit.release).is_some()
            || exit.lists_reloads && has_slots
    }

    /// The frame register, if rsp is to be taken from it.
    fn releasing_register(&self, how: Release) -> Option<FrameRegister> {
        let is_wanted = how != Release::Add || self.has_moved_rsp();
        self.plan.frame_register.filter(|_| is_wanted)
    }

    /// Undoes what the current fragment did, and jumps to `back` in its parent.
    pub fn epilog_to_parent(&mut self, exit: Exit, back: CodeLabel) {
        let layer = [self.layer().clone()];
        let [own] = &layer;
        let lists_reloads = exit.lists_reloads && !own.slots.is_empty();
        if own.pushes.is_empty() && own.allocation == 0 && !lists_reloads {
            self.reload(&layer, None);
            jump(self.program, back);
            return;
        }
        let (start, mut codes) = self.begin_epilog(exit, &layer);
        self.release(own.allocation, &mut codes);
        self.interleave(exit, start);
        self.pop_all(&own.pushes, exit, &mut codes);
        jump(self.program, back).feature("v3/epilog/to-parent");
        self.end_epilog(start, codes, true);
    }

    /// Reloads the saves by store of `layers`, in the epilog or ahead of it.
    fn begin_epilog(&mut self, exit: Exit, layers: &[Layer]) -> (CodeLabel, Codes) {
        if !exit.lists_reloads {
            self.reload(layers, None);
        }
        self.enter(Region::Epilog);
        let (start, mut codes) = (self.program.here(), Codes::new());
        if exit.lists_reloads {
            self.reload(layers, Some(&mut codes));
        }
        (start, codes)
    }

    fn end_epilog(&mut self, start: CodeLabel, codes: Codes, to_parent: bool) {
        let last_instruction = self.program.before_last();
        self.entry().epilogs.push(ListedEpilog {
            start,
            last_instruction,
            to_parent,
            codes,
        });
        self.enter(Region::Body);
    }

    /// Adds the code that the last instruction undoes.
    fn describe_in_epilog(&mut self, operation: Operation, codes: &mut Codes) {
        features::label(self.last(), operation);
        codes.push((self.program.before_last(), operation));
    }

    fn reload(&mut self, layers: &[Layer], mut codes: Option<&mut Codes>) {
        for &slot in layers.iter().flat_map(|layer| &layer.slots).rev() {
            self.load(slot);
            if let Some(codes) = &mut codes {
                self.last().label.spends_slots = true;
                self.describe_in_epilog(self.save_operation(slot), codes);
            }
        }
    }

    fn load(&mut self, slot: Slot) {
        let from = self.at_depth(self.frame.base - i64::from(slot.offset));
        let line = match slot.register {
            Register::Int(number) => apx::load(self.program, number, from),
            register => {
                let (mnemonic, register) = (self.vector_move(slot), register.name(Arch::X64));
                (self.program).emit(format!("{mnemonic} {register}, {}", from.text()))
            }
        };
        line.restores(slot.register);
    }

    fn release(&mut self, size: u32, codes: &mut Codes) {
        if size == 0 {
            return;
        }
        let text = match Address::new(self.program, RSP, size.into()) {
            Address::Displaced(..) => format!("add rsp, {size:#x}"),
            Address::Indexed(_) => "add rsp, rax".to_owned(),
        };
        self.program.emit(text);
        self.describe_in_epilog(self.allocation_operation(size), codes);
    }

    /// Brings rsp to the primary's last push.
    fn release_primary(&mut self, how: Release, codes: &mut Codes) {
        let mut allocation = self.frame.allocation;
        match self.releasing_register(how) {
            Some(FrameRegister {
                register, offset, ..
            }) => {
                let at_once = match how {
                    Release::Lea => std::mem::take(&mut allocation),
                    Release::Add | Release::LeaThenAdd => 0,
                };
                let place = self.at_depth(self.frame.base - i64::from(at_once));
                self.program.emit(format!("lea rsp, {}", place.text()));
                self.describe_in_epilog(Operation::SetFrame { register, offset }, codes);
                if at_once > 0 {
                    self.describe_in_epilog(self.allocation_operation(at_once), codes);
                    self.last().feature("v3/epilog/two-operations-at-once");
                }
            }
            None => self.release(self.frame.later_allocation, codes),
        }
        self.release(allocation, codes);
        for _ in 0..self.plan.spills {
            self.release(8, codes);
        }
    }

    /// Code that the older versions would not allow between a release and the pops.
    fn interleave(&mut self, exit: Exit, start: CodeLabel) {
        if exit.interleaves {
            (self.program.emit("cmp rcx, rdx")).feature("v3/epilog/other-instruction");
        }
        self.pad(start, exit.padding);
    }

    fn pop_all(&mut self, pushes: &[Pushed], exit: Exit, codes: &mut Codes) {
        for &pushed in pushes.iter().rev() {
            let Pushed { first, hinted, .. } = pushed;
            if let Some(second) = pushed.second.filter(|_| !exit.single_pops) {
                let line = apx::pop2(self.program, [first, second], hinted);
                (line.restores(Register::Int(first))).restores(Register::Int(second));
                self.describe_in_epilog(pushed.operation, codes);
                continue;
            }
            for register in pushed.second.into_iter().chain([first]) {
                apx::pop(self.program, register, hinted).restores(Register::Int(register));
                self.describe_in_epilog(Operation::Push(register), codes);
            }
        }
    }

    /// Writes the last instruction, and gives its row in the coverage matrix.
    fn ending(&mut self, ending: Ending) -> &'static str {
        match ending {
            _ if self.plan.entry != Entry::Call => {
                self.program.emit("iretq");
                "v3/ending/iretq"
            }
            // Its target is absolute, and no image's address is known here. So the path ends at it,
            // which only the outermost function can afford.
            Ending::JumpAbsolute if self.place.is_outermost => {
                apx::jump_absolute(self.program).stop();
                "v3/ending/jmpabs"
            }
            Ending::JumpToRegister if self.anchor().0 != RDX => {
                let target = self.program.leaf();
                self.program.input_address(Register::Int(RDX), target);
                self.program.emit("jmp rdx");
                "v3/ending/jmp-register"
            }
            Ending::Ret => {
                self.program.emit("ret");
                "v3/ending/ret"
            }
            _ => {
                let leaf = self.program.leaf();
                let target = self.program.start(leaf);
                relative32(self.program, "jmp {}", &[0xE9], target);
                "v3/ending/jmp"
            }
        }
    }
}
