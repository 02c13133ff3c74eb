//! The prologs of the primary entry and of its fragments.

use winunwind_encoder::x64::version3::Operation;
use winunwind_model::{Arch, Region, Register};

use super::{
    apx::{self, Address},
    features,
    plan::{Fragment, Push},
    writer::{Pushed, Writer},
};
use crate::x64::{
    frame::{HOME_AREA, Slot},
    instructions::{RSP, call_probe, memory, name},
    plan::{Entry, FrameRegister},
    prolog::PAGE,
};

impl Writer<'_> {
    pub fn primary_prolog(&mut self) {
        let plan = self.plan;
        let start = self.program.here();
        if plan.entry != Entry::Call {
            let error_code = plan.entry == Entry::InterruptWithErrorCode;
            (self.entry().codes).push((start, Operation::MachineFrame { error_code }));
        }
        let (homes, others): (Vec<Slot>, _) = self.frame.slots[0].iter().partition(|it| it.home);
        for &slot in &homes {
            let distance = i64::from(slot.offset) - self.frame.base;
            self.store(slot, Address::Displaced(RSP, distance as i32));
        }
        self.push_all(&plan.pushes);
        for _ in 0..plan.spills {
            self.program.emit("push rax");
            self.depth += 8;
            self.describe_in_prolog(Operation::AllocSmall(8));
        }
        self.allocate(self.frame.allocation);
        if let Some(frame) = plan.frame_register {
            self.set_frame_register(frame);
        }
        self.allocate(self.frame.later_allocation);
        // The frame base has its last value only now, so MSVC's early stores count from here.
        for slot in homes {
            self.note_save(slot);
            self.layout("v3/save/home-area");
        }
        self.pad(start, plan.prolog_padding);
        others.into_iter().for_each(|slot| self.save(slot));
        self.end_prolog();
    }

    pub fn fragment_prolog(&mut self, level: usize, fragment: &Fragment) {
        let depth = self.depth;
        self.push_all(&fragment.pushes);
        let mut allocation = fragment.allocation;
        // The primary has made room for calls, but only at the bottom of its own frame.
        if fragment.calls && self.depth + i64::from(allocation) != self.frame.total {
            allocation = allocation.max(HOME_AREA);
            allocation += 8 * u32::from(!self.is_aligned_at(self.depth + i64::from(allocation)));
        }
        self.allocate(allocation);
        self.layer().allocation = allocation;
        if self.depth != depth {
            self.layout("v3/chained/moves-rsp");
        }
        if self.plan.frame_register.is_some() {
            self.layout("v3/chained/frame-register");
        }
        for slot in self.frame.slots[level].clone() {
            self.save(slot);
        }
        self.end_prolog();
    }

    fn end_prolog(&mut self) {
        self.entry().prolog_end = self.program.here();
        self.enter(Region::Body);
    }

    /// Adds the code that the last instruction stands for.
    fn describe_in_prolog(&mut self, operation: Operation) {
        features::label(self.last(), operation);
        let start = self.program.before_last();
        self.entry().codes.push((start, operation));
    }

    fn is_aligned_at(&self, depth: i64) -> bool {
        let at_entry = 8 * i64::from(self.plan.entry != Entry::InterruptWithErrorCode);
        (depth - at_entry) % 16 == 0
    }

    fn push_all(&mut self, pushes: &[Push]) {
        let mut pushes = pushes.iter();
        while let Some(&push) = pushes.next() {
            let (first, hinted) = (push.register, push.hinted);
            let pairs = push.paired && self.is_aligned_at(self.depth);
            let second = pairs.then(|| pushes.next()).flatten().map(|it| it.register);
            let operation = match second {
                None => Operation::Push(first),
                Some(second) if push.spelled_out => Operation::Push2(first, second),
                Some(second) => Operation::push_pair(first, second),
            };
            let line = match second {
                None => apx::push(self.program, first, hinted),
                Some(second) => {
                    self.depth += 8;
                    apx::push2(self.program, [first, second], hinted).saves(Register::Int(second))
                }
            };
            line.saves(Register::Int(first));
            self.depth += 8;
            self.describe_in_prolog(operation);
            self.layer().pushes.push(Pushed {
                first,
                second,
                hinted,
                operation,
            });
        }
    }

    fn allocate(&mut self, size: u32) {
        match size {
            0 => return,
            PAGE.. => {
                self.program.emit(format!("mov eax, {size:#x}"));
                call_probe(self.program).feature("v3/stack-probe");
                self.program.emit("sub rsp, rax")
            }
            _ => self.program.emit(format!("sub rsp, {size:#x}")),
        };
        self.depth += i64::from(size);
        self.describe_in_prolog(self.allocation_operation(size));
    }

    fn set_frame_register(&mut self, frame: FrameRegister) {
        let FrameRegister {
            register, offset, ..
        } = frame;
        if !self.place.is_outermost {
            // It might get the very value that it had in the caller, and so seem not to change.
            apx::overwrite(self.program, register);
        }
        let place = memory(RSP, offset as i32);
        (self.program).emit(format!("lea {}, {place}", name(register)));
        self.describe_in_prolog(Operation::SetFrame { register, offset });
    }

    fn store(&mut self, slot: Slot, to: Address) {
        match slot.register {
            Register::Int(number) => apx::store(self.program, number, to),
            register => {
                let (mnemonic, register) = (self.vector_move(slot), register.name(Arch::X64));
                (self.program).emit(format!("{mnemonic} {}, {register}", to.text()))
            }
        };
    }

    fn save(&mut self, slot: Slot) {
        let place = self.at_depth(self.frame.base - i64::from(slot.offset));
        self.store(slot, place);
        self.note_save(slot);
    }

    /// The save counts once the last instruction has run.
    fn note_save(&mut self, slot: Slot) {
        self.last().saves(slot.register);
        self.describe_in_prolog(self.save_operation(slot));
        self.layer().slots.push(slot);
    }
}
