//! Builds the frames that hold an interrupted context. The layouts are written out here, apart
//! from the unwinder's, so that the two can disagree.

use winunwind_model::{
    Arch, FrameKind,
    Register::{self, Double, Flags, FpControl, FpStatus, Int, Pc, Quad, Sp},
    RegisterSet, Registers,
};

use crate::{random::Random, stack::Stack, unwinders::PcKind};

/// What an x64 callee may use of its caller's frame, just above the return address.
pub const X64_HOME_AREA: u64 = 32;
/// CONTEXT_UNWOUND_TO_CALL, in the flags word of a context record.
const UNWOUND_TO_CALL: u32 = 0x2000_0000;
/// Room for the largest frame, with a floating-point block above it.
const FRAME_ROOM: u64 = 0x600;
const FP_BLOCK_OFFSET: u64 = 0x200;
/// x13, x14, x18, x23, x24, x28, and v16 to v31.
const NOT_IN_EC_CONTEXT: RegisterSet = RegisterSet::from_masks(0x1184_6000, 0, 0xFFFF_0000);

/// The state in which a function that takes an interrupt starts.
pub struct Entered {
    /// Its registers; pc is the caller's to set.
    pub live: Registers,
    /// The registers that the frame holds, and that are junk in `live`.
    pub held: RegisterSet,
    /// The registers that the frame has no place for, and that unwinding it makes 0.
    pub lost: RegisterSet,
    /// What the frame says of the pc in it.
    pub pc_kind: PcKind,
}

/// Saves `interrupted` in a frame below its red zone. A context record can say which kind of pc it
/// holds, and says `recorded`.
pub fn enter(
    (arch, kind): (Arch, FrameKind),
    interrupted: &Registers,
    recorded: PcKind,
    stack: &mut Stack,
    random: &mut Random,
) -> Entered {
    let gap = FRAME_ROOM + 16 * (2 + random.below(8));
    let mut frame = Frame {
        arch,
        base: interrupted.sp.wrapping_sub(gap) & !15,
        source: interrupted,
        stack,
        held: RegisterSet::EMPTY,
    };
    let mut pc_kind = PcKind::Interrupted;
    match (arch, kind) {
        (Arch::X64, _) => frame.x64_machine(kind == FrameKind::MachineWithErrorCode),
        (_, FrameKind::InterruptedLr | FrameKind::RedZone) => {
            return in_link_register((arch, kind), interrupted, stack);
        }
        (Arch::Arm64, FrameKind::Trap) => frame.arm64_trap(random),
        (Arch::Arm, FrameKind::Trap) => frame.arm_trap(random),
        (_, FrameKind::OldTrap) => frame.arm_old_trap(),
        (_, FrameKind::Context | FrameKind::EcContext) => {
            pc_kind = recorded;
            frame.context(kind, recorded, random);
        }
        _ => frame.run(0, [Sp, Pc]),
    }
    let mut live = interrupted.clone();
    random.junk(arch, &mut live, frame.held);
    live.sp = frame.base;
    Entered {
        live,
        held: frame.held,
        lost: match kind {
            FrameKind::EcContext => NOT_IN_EC_CONTEXT,
            _ => RegisterSet::EMPTY,
        },
        pc_kind,
    }
}

fn in_link_register(
    (arch, kind): (Arch, FrameKind),
    interrupted: &Registers,
    stack: &mut Stack,
) -> Entered {
    let mut entered = Entered {
        live: interrupted.clone(),
        held: RegisterSet::EMPTY,
        lost: RegisterSet::EMPTY,
        pc_kind: PcKind::Interrupted,
    };
    if let Some(lr) = arch.link_register() {
        entered.live.set(lr, interrupted.pc.into());
        if kind == FrameKind::RedZone {
            stack.store(interrupted.sp.wrapping_sub(8), 4, interrupted.get(lr));
            entered.held |= lr;
            entered.pc_kind = PcKind::ReturnAddress;
        }
    }
    entered
}

struct Frame<'a> {
    arch: Arch,
    base: u64,
    source: &'a Registers,
    stack: &'a mut Stack,
    held: RegisterSet,
}

impl Frame<'_> {
    fn word(&mut self, offset: u64, size: usize, value: impl Into<u128>) {
        self.stack
            .store(self.base.wrapping_add(offset), size, value.into());
    }

    /// Stores `registers` one after another from `offset`.
    fn run(&mut self, mut offset: u64, registers: impl IntoIterator<Item = Register>) {
        for register in registers {
            let size = register.size(self.arch);
            self.word(offset, size, self.source.get(register));
            self.held |= register;
            offset += size as u64;
        }
    }

    fn x64_machine(&mut self, error_code: bool) {
        // The processor aligns the stack, and then pushes ss, rsp, rflags, cs, rip and any code.
        self.run(8, [Pc]);
        self.word(0x10, 8, 0x10u8);
        self.word(0x18, 8, self.source.flags);
        self.run(0x20, [Sp]);
        self.word(0x28, 8, 0x18u8);
        if !error_code {
            self.base += 8;
        }
    }

    /// Writes the pointer to a trap frame's floating-point block, and says whether to fill it. The
    /// block is absent if the pointer is null or one of the words at `markers` is all ones.
    fn fp_block(&mut self, pointer_at: u64, markers: &[u64], random: &mut Random) -> bool {
        let size = self.arch.pointer_size();
        if random.below(6) == 0 {
            self.word(pointer_at, size, 0u8);
            return false;
        }
        self.word(pointer_at, size, self.base + FP_BLOCK_OFFSET);
        let marker = markers.get(random.below(5) as usize);
        marker
            .map(|offset| self.word(FP_BLOCK_OFFSET + offset, 4, u32::MAX))
            .is_none()
    }

    fn arm64_trap(&mut self, random: &mut Random) {
        self.run(0x90, [Flags]);
        self.run(0x98, [Sp]);
        self.run(0xA0, (0..=18).map(Int).chain([Int(30), Int(29), Pc]));
        if self.fp_block(0x10, &[8, 0xC], random) {
            self.run(FP_BLOCK_OFFSET + 8, [FpControl, FpStatus]);
            self.run(FP_BLOCK_OFFSET + 0x10, (0..32).map(Quad));
        }
    }

    fn arm_trap(&mut self, random: &mut Random) {
        self.arm_volatiles(0x60);
        if self.fp_block(0x14, &[4], random) {
            self.run(FP_BLOCK_OFFSET + 4, [FpControl]);
            self.run(FP_BLOCK_OFFSET + 0x10, (0..32).map(Double));
        }
    }

    fn arm_old_trap(&mut self) {
        self.run(0x5C, [FpControl]);
        self.run(0x60, (0..8).map(Double));
        self.arm_volatiles(0xA0);
    }

    fn arm_volatiles(&mut self, offset: u64) {
        let rest = [Int(12), Sp, Int(14), Int(11), Pc, Flags];
        self.run(offset, (0..4).map(Int).chain(rest));
    }

    fn context(&mut self, kind: FrameKind, recorded: PcKind, random: &mut Random) {
        let mut flags = random.next() as u32 & !UNWOUND_TO_CALL;
        if recorded == PcKind::ReturnAddress {
            flags |= UNWOUND_TO_CALL;
        }
        if kind == FrameKind::EcContext {
            self.word(0x30, 4, flags);
            return self.ec_context();
        }
        self.word(0, 4, flags);
        if self.arch == Arch::Arm64 {
            self.run(4, [Flags]);
            self.run(8, (0..=30).map(Int).chain([Sp, Pc]));
            self.run(0x110, (0..32).map(Quad).chain([FpControl, FpStatus]));
        } else {
            let rest = [Sp, Int(14), Pc, Flags, FpControl];
            self.run(4, (0..=12).map(Int).chain(rest));
            self.run(0x50, (0..32).map(Double));
        }
    }

    fn ec_context(&mut self) {
        // N, Z, C and V become SF, ZF, CF and OF.
        let bit = |from: u32, to: u32| (self.source.flags >> from & 1) << to;
        let eflags = bit(31, 7) | bit(30, 6) | bit(29, 0) | bit(28, 11) | 0x202;
        self.word(0x44, 4, eflags);
        self.run(0x78, [Int(8), Int(0), Int(1), Int(27), Sp]);
        self.run(0xA0, [29, 25, 26, 2, 3, 4, 5, 19, 20, 21, 22].map(Int));
        self.run(0xF8, [Pc]);
        // The x87 slots hold eight registers, and x16 and x17 in 16-bit pieces beside them.
        for (slot, number) in (0..).zip([30, 6, 7, 9, 10, 11, 12, 15]) {
            self.run(0x120 + 16 * slot, [Int(number)]);
            let piece = self.source.int[16 + slot as usize / 4] >> (slot % 4 * 16);
            self.word(0x128 + 16 * slot, 2, piece);
        }
        self.run(0x1A0, (0..16).map(Quad));
        self.held = self.held | Flags | Int(16) | Int(17);
    }
}
