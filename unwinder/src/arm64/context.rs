use crate::machine::Checkpoint;
use crate::register::{fetch, store};
use crate::{PcKind, Register, Registers};

/// The registers of an ARM64 frame.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Context {
    /// The program counter.
    pub pc: u64,
    /// The stack pointer.
    pub sp: u64,
    /// x0 to x30.
    pub x: [u64; 31],
    /// The flags. Only a trap or context frame restores them.
    pub cpsr: u32,
    /// The floating-point control register. Only a trap or context frame restores it.
    pub fpcr: u32,
    /// The floating-point status register. Only a trap or context frame restores it.
    pub fpsr: u32,
    /// What `pc` stands for.
    pub pc_kind: PcKind,
    /// v0 to v31. The d registers are their low halves; of an SVE register, these 128 bits are
    /// restored.
    pub v: [u128; 32],
}

impl Context {
    /// The index of the frame pointer in [`x`](Self::x).
    pub const FP: usize = 29;
    /// The index of the link register in [`x`](Self::x).
    pub const LR: usize = 30;

    /// An interrupted context in which all other registers are 0.
    pub fn new(pc: u64, sp: u64) -> Self {
        Self {
            pc,
            sp,
            ..Self::default()
        }
    }
}

impl Registers for Context {
    #[inline]
    fn pc(&self) -> u64 {
        self.pc
    }

    #[inline]
    fn sp(&self) -> u64 {
        self.sp
    }

    #[inline]
    fn pc_kind(&self) -> PcKind {
        self.pc_kind
    }

    #[inline]
    fn set_pc_kind(&mut self, kind: PcKind) {
        self.pc_kind = kind;
    }

    #[inline]
    fn lookup_address(&self) -> u64 {
        match self.pc_kind {
            PcKind::Interrupted => self.pc,
            PcKind::ReturnAddress => self.pc.wrapping_sub(4),
        }
    }

    #[inline]
    fn get(&self, register: Register) -> Option<u128> {
        match register {
            Register::Pc => Some(self.pc.into()),
            Register::Sp => Some(self.sp.into()),
            Register::General(number) => fetch(&self.x, number),
            Register::Vector(number) => fetch(&self.v, number),
            Register::Flags => Some(self.cpsr.into()),
            Register::FpControl => Some(self.fpcr.into()),
            Register::FpStatus => Some(self.fpsr.into()),
        }
    }

    #[inline]
    fn set(&mut self, register: Register, value: u128) {
        match register {
            Register::Pc => self.pc = value as u64,
            Register::Sp => self.sp = value as u64,
            Register::General(number) => store(&mut self.x, number, value as u64),
            Register::Vector(number) => store(&mut self.v, number, value),
            Register::Flags => self.cpsr = value as u32,
            Register::FpControl => self.fpcr = value as u32,
            Register::FpStatus => self.fpsr = value as u32,
        }
    }
}

impl Checkpoint for Context {
    type Scalars = (u64, u64, [u64; 31], u32, u32, u32, PcKind);
    type Vectors = [u128; 32];

    #[inline]
    fn scalars(&self) -> Self::Scalars {
        (
            self.pc,
            self.sp,
            self.x,
            self.cpsr,
            self.fpcr,
            self.fpsr,
            self.pc_kind,
        )
    }

    #[inline]
    fn restore_scalars(&mut self, scalars: Self::Scalars) {
        (
            self.pc,
            self.sp,
            self.x,
            self.cpsr,
            self.fpcr,
            self.fpsr,
            self.pc_kind,
        ) = scalars;
    }

    #[inline]
    fn vectors(&mut self) -> &mut Self::Vectors {
        &mut self.v
    }
}
