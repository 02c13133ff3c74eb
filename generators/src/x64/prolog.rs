//! The prolog of the primary entry.

use crate::catalog::present;
use winunwind_encoder::x64::Op;
use winunwind_model::{Region, Register};

use super::{
    entries::EntryKind,
    frame::Slot,
    instructions::{
        R10, RAX, REX, RSP, call_probe, is_volatile, jump, memory, name, skip_unless, with_rex,
    },
    plan::{EarlyExit, Entry, FrameRegister, Obsolete},
    stack::Moment,
    writer::Writer,
};

pub(super) const PAGE: u32 = 4096;

impl Writer<'_> {
    pub fn prolog(&mut self) {
        let (plan, frame) = (self.plan, self.frame);
        if plan.entry != Entry::Call {
            let error_code = plan.entry == Entry::InterruptWithErrorCode;
            self.code(Op::MachineFrame { error_code });
        }
        self.early_exit(true);
        let homes = frame.slots[0].iter().filter(|slot| slot.home);
        self.store_at_home(homes.clone());
        self.fixed_frame();
        // The frame base has its last value only now.
        for &slot in homes {
            self.code(slot.op());
            self.saved.push(slot);
            self.last().saves(slot.register);
        }
        self.early_exit(false);
        for &slot in frame.slots[0].iter().filter(|slot| !slot.home) {
            self.save(slot);
        }
        if let Some(obsolete) = plan.obsolete {
            let far = obsolete == Obsolete::SaveXmmFar;
            self.code(Op::Obsolete { far });
        }
        self.run_on();
        self.end_prolog();
        self.state_prolog_layouts();
    }

    /// MSVC's first instructions, whose codes come later.
    fn store_at_home<'s>(&mut self, slots: impl Iterator<Item = &'s Slot>) {
        let base = if self.plan.homes_through_rax {
            RAX
        } else {
            RSP
        };
        for (index, slot) in slots.enumerate() {
            if index == 0 && base == RAX {
                self.program.emit("mov rax, rsp");
            }
            let (mnemonic, register) = self.mover(slot);
            let place = memory(base, (i64::from(slot.offset) - self.frame.base) as i32);
            let line = self.program.emit(format!("{mnemonic} {place}, {register}"));
            line.feature(slot.op().feature());
        }
    }

    fn fixed_frame(&mut self) {
        let plan = self.plan;
        if plan.pushes_flags {
            self.program.emit("pushfq");
            self.describe_last(Op::allocate(8, 1));
        }
        for (index, &register) in plan.pushes.iter().enumerate() {
            self.push(register, index == 0 && plan.hot_patchable);
            if let Some(frame) = plan
                .frame_register
                .filter(|it| it.before_pushes && index == 0)
            {
                self.set_frame_register(frame);
            }
        }
        if self.chains_allocation() {
            self.end_prolog();
            self.region = Region::Prolog;
            let piece = self.touching_fragment("part");
            self.begin_entry(piece, EntryKind::Chained { parent: 0 });
            self.layout("chained/allocation");
        }
        self.offer_interrupt(Moment::Prolog);
        for _ in 0..plan.spills {
            self.program.emit("push rax");
            self.describe_last(Op::allocate(8, 1));
        }
        self.allocate(self.frame.allocation);
        if let Some(frame) = plan.frame_register.filter(|it| !it.before_pushes) {
            self.set_frame_register(frame);
        }
        self.allocate(self.frame.later_allocation);
    }

    fn chains_allocation(&self) -> bool {
        self.plan.chains_allocation && !self.plan.pushes.is_empty() && self.frame.allocation > 0
    }

    fn push(&mut self, register: u8, with_prefix: bool) {
        let line = if with_prefix && register < 8 {
            let text = format!("rex push {}", name(register));
            self.program
                .emit_bytes(text, &with_rex(REX, 0x50, register))
        } else {
            self.program.emit(format!("push {}", name(register)))
        };
        line.saves(Register::Int(register));
        self.describe_last(Op::Push(register));
    }

    fn set_frame_register(&mut self, frame: FrameRegister) {
        if !self.setting.is_alone() {
            // It might get the very value that it had in the caller, and so seem not to change.
            self.overwrite(Register::Int(frame.register));
        }
        let register = name(frame.register);
        self.program.emit(match frame.offset {
            0 => format!("mov {register}, rsp"),
            offset => format!("lea {register}, {}", memory(RSP, offset as i32)),
        });
        self.describe_last(Op::SetFrame { info: frame.info });
    }

    fn allocate(&mut self, size: u32) {
        let wish = self.plan.allocation;
        match size {
            0 => return,
            PAGE.. => {
                self.program.emit(format!("mov eax, {size:#x}"));
                self.probe_and_allocate();
            }
            _ => {
                // Windows takes `add rsp, -8; pop rcx; ret` for an epilog from its first byte.
                let adds = wish.adds && size > 8;
                let operation = if adds { "add rsp, -" } else { "sub rsp, " };
                self.program.emit(format!("{operation}{size:#x}"));
            }
        }
        self.describe_last(Op::allocate(size, wish.slots));
    }

    /// Allocates the number of bytes in rax.
    pub fn probe_and_allocate(&mut self) {
        if self.anchor().0 != R10 {
            call_probe(self.program).feature("stack-probe");
        }
        self.program.emit("sub rsp, rax");
    }

    fn early_exit(&mut self, before_frame: bool) {
        let wanted = |early: &EarlyExit| early.frameless == before_frame;
        let Some(EarlyExit { exit, .. }) = self.plan.early_exit.filter(wanted) else {
            return;
        };
        let on = self.program.new_code_label();
        self.ways.through.push(vec![skip_unless(self.program, on)]);
        if before_frame {
            self.frameless_exit(exit);
        } else {
            self.exit(exit);
        }
        self.last().feature("epilog/in-prolog-range");
        self.program.bind(on);
    }

    /// Code after the last unwind code that still counts as prolog.
    fn run_on(&mut self) {
        let Some(size) = self.plan.prolog_size else {
            return;
        };
        let (start, end) = (
            self.program.start(self.program.current()),
            self.program.new_code_label(),
        );
        jump(self.program, end).feature("prolog/beyond-last-code");
        self.program.gap_until(start, size);
        self.program.bind(end);
    }

    fn state_prolog_layouts(&mut self) {
        let (plan, frame) = (self.plan, self.frame);
        let volatile = |number: u8| is_volatile(Register::Int(number));
        let register = plan.frame_register;
        let saves_volatile = plan.pushes.iter().any(|&number| volatile(number))
            || self.saved.iter().any(|slot| is_volatile(slot.register));
        let layouts = [
            (plan.pushes_flags, "pushfq"),
            (saves_volatile, "save/volatile-register"),
            (self.saved.iter().any(|slot| slot.home), "save/home-area"),
            (frame.allocation >= 1 << 31, "allocation/2-gib-or-more"),
            (
                register.is_some_and(|it| it.offset > 0),
                "frame-register/offset",
            ),
            (
                register.is_some_and(|it| volatile(it.register)),
                "frame-register/volatile",
            ),
            (
                register.is_some() && frame.later_allocation > 0,
                "frame-register/before-allocation",
            ),
            (
                register.is_some_and(|it| it.before_pushes) && plan.pushes.len() > 1,
                "frame-register/before-pushes",
            ),
        ];
        present(layouts).for_each(|name| self.layout(name));
    }
}
