//! Exits: the reloads, the release of the frame, and the pops.

use winunwind_encoder::x64::Op;
use winunwind_model::{Region, Register};

use super::{
    ending::Departure,
    entries::EntryKind,
    instructions::{
        R9, R11, R12, RAX, RBP, REX, REX_W, RSP, memory, name, skip_second_time, skip_unless,
        with_rex,
    },
    plan::{Ending, Entry, Exit, Release},
    reconcile::InterruptReturn,
    stack::Moment,
    writer::Writer,
};

impl Writer<'_> {
    /// An exit that some path takes, and the others branch around.
    pub fn conditional_exit(&mut self, exit: Exit) {
        if !self.may_leave() {
            return;
        }
        let on = self.program.new_code_label();
        let calls_itself = exit.ending == Ending::JumpToOwnStart && self.plan.entry == Entry::Call;
        if calls_itself && !std::mem::replace(&mut self.called_itself, true) {
            skip_second_time(self.program, R9, 0x5E1F_CA11, on);
            self.leave(exit, Departure::ToOwnStart);
        } else {
            self.ways.through.push(vec![skip_unless(self.program, on)]);
            self.exit(exit);
        }
        self.program.bind(on);
    }

    /// An exit that more code may follow.
    pub fn exit(&mut self, exit: Exit) {
        self.leave(exit, Departure::Inner);
    }

    /// An exit before anything is pushed.
    pub fn frameless_exit(&mut self, exit: Exit) {
        let transfer = self.prepare_ending(exit, Departure::Inner);
        self.enter(Region::Epilog);
        self.ending(exit, transfer);
        self.enter(Region::Prolog);
    }

    pub fn last_exit(&mut self) {
        let exit = self.plan.last_exit;
        match self.plan.interrupt_return() {
            Some(InterruptReturn::InOwnEntry) if !self.setting.ends_in_call() => {
                self.return_in_own_entry(exit);
            }
            Some(InterruptReturn::InOwnEntry | InterruptReturn::Never) => {
                self.offer_interrupt(Moment::Epilog);
                self.program.emit("ud2").stop();
            }
            _ if self.setting.ends_in_call() => self.leave(exit, Departure::Inner),
            _ => self.leave(exit, Departure::Last),
        }
    }

    fn leave(&mut self, exit: Exit, departure: Departure) {
        let outer = self.region;
        self.reload(0);
        let transfer = self.prepare_ending(exit, departure);
        let described = self.describes_epilogs();
        let error_code = 8 * i64::from(self.plan.entry == Entry::InterruptWithErrorCode);
        let popped = self.release(exit.release, self.frame.pushed - error_code, !described);
        self.enter(Region::Epilog);
        if described {
            let start = self.program.here();
            self.current().epilogs.push(start);
        }
        let last = departure == Departure::Last;
        if last {
            self.offer_interrupt(Moment::Epilog);
        }
        let split = self.plan.split_last_exit.filter(|_| last);
        self.pops(exit, popped, described, split);
        self.ending(exit, transfer);
        if described {
            self.last().feature("EPILOG");
            if let Some(&first) = self
                .current()
                .epilogs
                .first()
                .filter(|_| last && !transfer.touches())
            {
                self.program.gap_until(first, self.plan.epilog_distance);
            }
        }
        self.enter(outer);
    }

    /// Pops all but the `popped` last pushes. After `split` of them, a new fragment begins.
    fn pops(&mut self, exit: Exit, popped: usize, shortest: bool, split: Option<u8>) {
        let pushes = &self.plan.pushes[..self.plan.pushes.len() - popped];
        let split = split.map(|after| usize::from(after).min(pushes.len()));
        for (index, &register) in pushes.iter().rev().enumerate() {
            self.split_if(split == Some(index));
            let text = format!("pop {}", name(register));
            let line = match exit.spare_rex.filter(|_| !shortest) {
                None => self.program.emit(text),
                Some(bits) => {
                    let bytes = with_rex(REX | bits << 1, 0x58, register);
                    self.program
                        .emit_bytes(text, &bytes)
                        .feature("pop/spare-rex")
                }
            };
            line.restores(Register::Int(register));
            line.feature(Op::Push(register).feature());
        }
        if self.plan.pushes_flags && !self.plan.pushes.is_empty() {
            self.program.emit("pop rcx").feature("pop/volatile");
        }
        self.split_if(split == Some(pushes.len()));
    }

    fn split_if(&mut self, wanted: bool) {
        if wanted && self.program.last().is_some() {
            let piece = self.touching_fragment("tail");
            self.begin_entry(piece, EntryKind::Chained { parent: 0 });
            self.layout("epilog/across-fragments");
        }
    }

    /// Version 1 knows no epilog that ends in `iretq`, so there must be none to see.
    fn return_in_own_entry(&mut self, exit: Exit) {
        self.offer_interrupt(Moment::Epilog);
        self.reload(0);
        for (register, depth) in self.pushed().collect::<Vec<_>>() {
            let place = self.at_depth(depth);
            let line = self
                .program
                .emit(format!("mov {}, {place}", name(register)));
            line.restores(Register::Int(register));
        }
        self.program.emit("nop");
        let error_code = 8 * i64::from(self.plan.entry == Entry::InterruptWithErrorCode);
        self.release(exit.release, -error_code, false);
        let piece = self.touching_fragment("iretq");
        self.begin_entry(piece, EntryKind::Unchained);
        self.program.function(piece).establisher = (error_code == 0).then_some(0);
        self.code(Op::MachineFrame { error_code: false });
        self.program.emit("iretq").feature("ending/iretq");
    }

    /// Brings rsp to `depth`; the last instruction does all that the unwind codes would not see.
    /// `scanned` says that Windows finds this epilog by its bytes. Returns how many pushes were
    /// popped on the way.
    fn release(&mut self, how: Release, depth: i64, scanned: bool) -> usize {
        let (register, anchor) = self.anchor();
        let displacement = i32::try_from(anchor - depth)
            .ok()
            .filter(|_| register != RSP);
        let pops_rbp_first = register == RBP && self.plan.pushes.last() == Some(&RBP);
        match (how, displacement) {
            (Release::Leave, Some(0)) if pops_rbp_first && scanned => {
                let line = self.program.emit("leave").feature("release/unmatched");
                line.restores(Register::Int(RBP));
                return 1;
            }
            // Windows would read the SIB byte that r12 needs as the displacement.
            (Release::Lea | Release::LeaDisp32, Some(displacement)) if register != R12 => {
                self.release_by_lea(register, displacement, how, scanned);
            }
            (Release::Mov | Release::Leave, Some(0)) => {
                self.unmatched(format!("mov rsp, {}", name(register)));
            }
            _ => self.release_from_rsp(how, depth, scanned),
        }
        0
    }

    fn release_by_lea(&mut self, register: u8, displacement: i32, how: Release, scanned: bool) {
        let (mode, size, feature) = match i8::try_from(displacement) {
            Ok(_) if how == Release::Lea => (0x60, 1, "release/lea-disp8"),
            _ => (0xA0, 4, "release/lea-disp32"),
        };
        let [rex, modrm] = with_rex(REX_W, mode, register);
        let bytes = [&[rex, 0x8D, modrm], &displacement.to_le_bytes()[..size]].concat();
        let text = format!("lea rsp, {}", memory(register, displacement));
        self.matched(text, &bytes, feature, scanned);
        if scanned {
            self.last().feature(Op::SetFrame { info: 0 }.feature());
        }
    }

    fn release_from_rsp(&mut self, how: Release, depth: i64, scanned: bool) {
        let size = self.frame.total - depth;
        let Some(size) = i32::try_from(size).ok().filter(|_| how != Release::Mov) else {
            return self.move_rsp_to(depth);
        };
        if self.rsp_moved {
            self.move_rsp_to(self.frame.total);
        }
        match how {
            _ if size == 0 => {}
            Release::Pop if size == 8 => {
                self.matched("pop rcx".into(), &[0x59], "pop/volatile", scanned)
            }
            Release::LongPop if size == 8 => {
                let line = self.program.emit_bytes("pop rcx", &[0x8F, 0xC1]);
                line.feature("release/unmatched");
            }
            Release::SubNegative => self.unmatched(format!("sub rsp, -{size:#x}")),
            Release::LeaFromRsp => self.unmatched(format!("lea rsp, {}", memory(RSP, size))),
            Release::LeaFromOther => {
                self.program.emit("mov rax, rsp");
                self.unmatched(format!("lea rsp, {}", memory(RAX, size)));
            }
            _ => self.release_by_add(size, how, scanned),
        }
    }

    fn release_by_add(&mut self, size: i32, how: Release, scanned: bool) {
        let (opcode, width, feature) = match i8::try_from(size) {
            Ok(_) if how != Release::AddImm32 => (0x83, 1, "release/add-imm8"),
            _ => (0x81, 4, "release/add-imm32"),
        };
        let bytes = [&[REX_W, opcode, 0xC4], &size.to_le_bytes()[..width]].concat();
        self.matched(format!("add rsp, {size:#x}"), &bytes, feature, scanned);
        if scanned && size as u32 == self.frame.allocation {
            let op = Op::allocate(size as u32, self.plan.allocation.slots);
            self.last().feature(op.feature());
        }
    }

    /// Goes through a volatile register, as MSVC does.
    fn move_rsp_to(&mut self, depth: i64) {
        let scratch = name(if self.anchor().0 == R11 { RAX } else { R11 });
        let place = self.at_depth(depth);
        self.program.emit(format!("lea {scratch}, {place}"));
        self.unmatched(format!("mov rsp, {scratch}"));
    }

    /// A release that starts the epilog, if Windows looks at the bytes.
    fn matched(&mut self, text: String, bytes: &[u8], feature: &'static str, scanned: bool) {
        if scanned {
            self.enter(Region::Epilog);
        }
        let feature = if scanned {
            feature
        } else {
            "release/unmatched"
        };
        self.program.emit_bytes(text, bytes).feature(feature);
    }

    /// A release at which the unwind codes still hold.
    fn unmatched(&mut self, text: String) {
        self.program.emit(text).feature("release/unmatched");
    }
}
