use crate::bytes::bit;
use crate::machine::Checkpoint;
use crate::register::{fetch, store};
use crate::{PcKind, Register, Registers};

/// The registers of an ARM frame.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Context {
    /// r0 to r15. The pc may have the Thumb bit or lack it; a recovered one keeps it.
    pub r: [u32; 16],
    /// The flags, which decide conditional epilogs. Only a trap or context frame restores them.
    pub cpsr: u32,
    /// The floating-point status and control register. Only a trap or context frame restores it.
    pub fpscr: u32,
    /// What the pc stands for.
    pub pc_kind: PcKind,
    /// d0 to d31.
    pub d: [u64; 32],
}

impl Context {
    /// The index of the stack pointer in [`r`](Self::r).
    pub const SP: usize = 13;
    /// The index of the link register in [`r`](Self::r).
    pub const LR: usize = 14;
    /// The index of the program counter in [`r`](Self::r).
    pub const PC: usize = 15;

    /// An interrupted context in which all other registers are 0.
    pub fn new(pc: u32, sp: u32) -> Self {
        let mut context = Self::default();
        (context.r[Self::PC], context.r[Self::SP]) = (pc, sp);
        context
    }

    /// Whether the flags meet a condition code. Windows takes 15 as "never".
    #[inline]
    pub(super) fn meets(&self, condition: u8) -> bool {
        let [n, z, c, v] = [31, 30, 29, 28].map(|position| bit(self.cpsr, position));
        let holds = match condition / 2 {
            0 => z,
            1 => c,
            2 => n,
            3 => v,
            4 => c && !z,
            5 => n == v,
            6 => !z && n == v,
            _ => true,
        };
        // Each odd condition is the opposite of the one before it.
        holds == condition.is_multiple_of(2)
    }
}

impl Registers for Context {
    #[inline]
    fn pc(&self) -> u64 {
        self.r[Self::PC].into()
    }

    #[inline]
    fn sp(&self) -> u64 {
        self.r[Self::SP].into()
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
        let pc = self.r[Self::PC] & !1;
        match self.pc_kind {
            PcKind::Interrupted => pc.into(),
            // Two bytes back is inside both `bl` and `blx`.
            PcKind::ReturnAddress => pc.wrapping_sub(2).into(),
        }
    }

    #[inline]
    fn get(&self, register: Register) -> Option<u128> {
        match register {
            Register::Pc => Some(self.pc().into()),
            Register::Sp => Some(self.sp().into()),
            Register::General(number) => fetch(&self.r, number),
            Register::Vector(number) => fetch(&self.d, number),
            Register::Flags => Some(self.cpsr.into()),
            Register::FpControl => Some(self.fpscr.into()),
            Register::FpStatus => None,
        }
    }

    #[inline]
    fn set(&mut self, register: Register, value: u128) {
        match register {
            Register::Pc => self.r[Self::PC] = value as u32,
            Register::Sp => self.r[Self::SP] = value as u32,
            Register::General(number) => store(&mut self.r, number, value as u32),
            Register::Vector(number) => store(&mut self.d, number, value as u64),
            Register::Flags => self.cpsr = value as u32,
            Register::FpControl => self.fpscr = value as u32,
            Register::FpStatus => {}
        }
    }
}

impl Checkpoint for Context {
    type Scalars = ([u32; 16], u32, u32, PcKind);
    type Vectors = [u64; 32];

    #[inline]
    fn scalars(&self) -> Self::Scalars {
        (self.r, self.cpsr, self.fpscr, self.pc_kind)
    }

    #[inline]
    fn restore_scalars(&mut self, scalars: Self::Scalars) {
        (self.r, self.cpsr, self.fpscr, self.pc_kind) = scalars;
    }

    #[inline]
    fn vectors(&mut self) -> &mut Self::Vectors {
        &mut self.d
    }
}
