//! The body of the primary entry.

use winunwind_encoder::x64::Op;
use winunwind_model::{Register, Role};

use super::{
    entries::EntryKind,
    fragments::Finish,
    instructions::{R10, RAX, REX, branch_if, jump, load_address, name, near_jump, relative32},
    plan::{Dynamic, NearMiss},
    stack::Moment,
    writer::Writer,
};

impl Writer<'_> {
    pub fn body(&mut self) {
        let plan = self.plan;
        self.take_parent_frame();
        let pushed = plan.pushes.iter().map(|&number| Register::Int(number));
        let stored = self.frame.slots[0].iter().map(|slot| slot.register);
        let anchor = Register::Int(self.anchor().0);
        for register in pushed.chain(stored).filter(|&it| it != anchor) {
            self.overwrite(register);
        }
        self.move_rsp();
        self.offer_interrupt(Moment::Body);
        for &near_miss in &plan.near_misses {
            self.near_miss(near_miss);
        }
        let final_call = self.branch_to_final_call();
        if plan.calls {
            self.call(0);
        }
        self.cold_part();
        for &exit in &plan.exits {
            self.conditional_exit(exit);
        }
        self.go_on(0, Finish::Exit);
        self.final_call(final_call);
    }

    /// Pushes after the frame register is set are undone from rsp, which must then stay.
    fn move_rsp(&mut self) {
        let Some(frame) = self.plan.frame_register.filter(|it| !it.before_pushes) else {
            return;
        };
        match frame.dynamic {
            Dynamic::Constant => {
                self.program.emit("sub rsp, 0x60");
            }
            Dynamic::Aligned => {
                self.program.emit("and rsp, -0x40");
                self.program.emit("sub rsp, 0x20");
            }
            Dynamic::Probed => {
                self.program.input(Register::Int(RAX), 0x2_3450);
                self.probe_and_allocate();
            }
        }
        self.last().feature("dynamic-allocation");
        self.rsp_moved = true;
    }

    fn near_miss(&mut self, near_miss: NearMiss) {
        match near_miss {
            NearMiss::ShortJumps | NearMiss::NearJumps => {
                let go = if near_miss == NearMiss::ShortJumps {
                    jump
                } else {
                    near_jump
                };
                let [back, turn, on] = [(); 3].map(|()| self.program.new_code_label());
                for (target, next) in [(turn, back), (on, turn), (back, on)] {
                    go(self.program, target).feature("jump/inside-entry");
                    self.program.bind(next);
                }
            }
            NearMiss::DispatchWithRex if self.anchor().0 != R10 => {
                self.dispatch(R10, &[REX | 1, 0xFF, 0xE2]);
                // A tail call may take its target in r10 from the path. Without this, the code as it
                // is written would jump to the label again.
                self.program.emit("not r10");
            }
            NearMiss::Pops if self.rsp_moved => {
                for text in ["push rax", "push rax", "add rsp, 8", "pop rax"] {
                    self.program.emit(text);
                }
                self.last().feature("pop/no-epilog");
                // These start as `rep ret` and `jmp [rip + n]` do, with F3 and FF.
                let look_alikes = ["movdqu xmm5, xmm5", "push qword ptr [rsp]"];
                for text in look_alikes
                    .into_iter()
                    .flat_map(|it| ["push rax", "pop rax", it])
                {
                    self.program.emit(text);
                }
                self.program.emit("add rsp, 8");
                self.program.emit("nop");
            }
            _ => self.dispatch(RAX, &[0xFF, 0xE0]),
        }
    }

    fn dispatch(&mut self, register: u8, jump: &[u8]) {
        let case = self.program.new_code_label();
        load_address(self.program, register, case, 0);
        let line = self
            .program
            .emit_bytes(format!("jmp {}", name(register)), jump);
        line.feature("jump/register-without-rex-w");
        self.program.bind(case);
    }

    /// A call from the primary, which is level 0, or from a fragment.
    pub fn call(&mut self, level: usize) {
        if !self.call_next_frame(level) {
            let leaf = self.program.leaf();
            let target = self.program.start(leaf);
            relative32(self.program, "call {}", &[0xE8], target);
        }
    }

    /// A part that a conditional jump enters, and whose codes at offset 0 tell the whole frame as
    /// one allocation and saves.
    fn cold_part(&mut self) {
        let Some(exit) = self.plan.cold_part.filter(|_| self.may_leave()) else {
            return;
        };
        let Ok(size) = u32::try_from(self.frame.base) else {
            return;
        };
        if self.pushed().any(|(_, depth)| depth > self.frame.base) {
            return;
        }
        let (hot, name) = (self.entry, self.part_name("cold"));
        let piece = self.program.declare(name, Role::Fragment);
        let start = self.program.start(piece);
        self.ways.through.push(vec![branch_if(self.program, start)]);
        self.begin_entry(piece, EntryKind::Unchained);
        self.layout("unchained-part");
        let allocation = (size > 0).then(|| Op::allocate(size, 1));
        let pushed = self.pushed();
        let pushed =
            pushed.map(|(it, depth)| Op::save(Register::Int(it), size - depth as u32, false));
        let stored = self.saved.iter().map(|slot| slot.op());
        let frame = self.plan.frame_register.map(|_| Op::SetFrame { info: 0 });
        let ops: Vec<Op> = allocation
            .into_iter()
            .chain(pushed)
            .chain(stored)
            .chain(frame)
            .collect();
        ops.into_iter().for_each(|op| self.code(op));
        self.program.emit("nop");
        self.exit(exit);
        self.resume(hot);
    }
}
