use crate::machine::Checkpoint;
use crate::register::{fetch, store};
use crate::{PcKind, Register, Registers};

/// The registers of an x64 frame. No unwind code restores the flags or MXCSR.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Context {
    /// The program counter.
    pub rip: u64,
    /// The integer registers, in the order of [`REGISTER_NAMES`](super::REGISTER_NAMES).
    pub gpr: [u64; 16],
    /// What `rip` stands for.
    pub pc_kind: PcKind,
    /// xmm0 to xmm15.
    pub xmm: [u128; 16],
    /// r16 to r31, which APX adds. Only a [version 3](super::v3) record restores them.
    pub egpr: [u64; 16],
}

impl Context {
    /// The index of rsp in [`gpr`](Self::gpr).
    pub const RSP: usize = 4;
    /// The index of rbp in [`gpr`](Self::gpr).
    pub const RBP: usize = 5;

    /// An interrupted context in which all other registers are 0.
    pub fn new(rip: u64, rsp: u64) -> Self {
        let mut context = Self {
            rip,
            ..Self::default()
        };
        context.gpr[Self::RSP] = rsp;
        context
    }
}

impl Registers for Context {
    #[inline]
    fn pc(&self) -> u64 {
        self.rip
    }

    #[inline]
    fn sp(&self) -> u64 {
        self.gpr[Self::RSP]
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
        self.rip
    }

    #[inline]
    fn get(&self, register: Register) -> Option<u128> {
        match register {
            Register::Pc => Some(self.rip.into()),
            Register::Sp => Some(self.sp().into()),
            Register::General(number @ ..16) => fetch(&self.gpr, number),
            Register::General(number) => fetch(&self.egpr, number - 16),
            Register::Vector(number) => fetch(&self.xmm, number),
            Register::Flags | Register::FpControl | Register::FpStatus => None,
        }
    }

    #[inline]
    fn set(&mut self, register: Register, value: u128) {
        match register {
            Register::Pc => self.rip = value as u64,
            Register::Sp => self.gpr[Self::RSP] = value as u64,
            Register::General(number @ ..16) => store(&mut self.gpr, number, value as u64),
            Register::General(number) => store(&mut self.egpr, number - 16, value as u64),
            Register::Vector(number) => store(&mut self.xmm, number, value),
            Register::Flags | Register::FpControl | Register::FpStatus => {}
        }
    }
}

impl Checkpoint for Context {
    type Scalars = (u64, [u64; 16], PcKind);
    type Vectors = [u128; 16];

    #[inline]
    fn scalars(&self) -> Self::Scalars {
        (self.rip, self.gpr, self.pc_kind)
    }

    #[inline]
    fn restore_scalars(&mut self, scalars: Self::Scalars) {
        (self.rip, self.gpr, self.pc_kind) = scalars;
    }

    #[inline]
    fn vectors(&mut self) -> &mut Self::Vectors {
        &mut self.xmm
    }
}
