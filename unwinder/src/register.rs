use core::fmt::Debug;

use crate::machine::Checkpoint;

/// What a context's pc stands for. Windows keeps this in `CONTEXT_UNWOUND_TO_CALL`.
///
/// On ARM64 and ARM a return address is unwound as if the pc were still at the call.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum PcKind {
    /// The next instruction of a thread that was stopped: the top frame, or one that a machine,
    /// trap or context frame holds.
    #[default]
    Interrupted,
    /// The instruction after a call that has not returned.
    ReturnAddress,
}

/// A register of any of the three architectures.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Register {
    /// The program counter.
    Pc,
    /// The stack pointer.
    Sp,
    /// An integer register by its number in instructions: rax to r31, x0 to x30, r0 to r15.
    General(u8),
    /// xmm0 to xmm15, v0 to v31, or ARM's d0 to d31.
    Vector(u8),
    /// The cpsr of ARM64 and ARM.
    Flags,
    /// ARM64's fpcr, or ARM's fpscr.
    FpControl,
    /// ARM64's fpsr.
    FpStatus,
}

impl Register {
    /// How many registers have an [`index`](Self::index).
    pub(crate) const COUNT: usize = 69;

    /// The register's place in [`all`](Self::all).
    #[inline]
    pub(crate) fn index(self) -> Option<usize> {
        match self {
            Self::Pc => Some(0),
            Self::Sp => Some(1),
            Self::Flags => Some(2),
            Self::FpControl => Some(3),
            Self::FpStatus => Some(4),
            Self::General(number @ ..32) => Some(5 + usize::from(number)),
            Self::Vector(number @ ..32) => Some(37 + usize::from(number)),
            Self::General(_) | Self::Vector(_) => None,
        }
    }

    pub(crate) fn all() -> impl Iterator<Item = Self> {
        [
            Self::Pc,
            Self::Sp,
            Self::Flags,
            Self::FpControl,
            Self::FpStatus,
        ]
        .into_iter()
        .chain((0..32).map(Self::General))
        .chain((0..32).map(Self::Vector))
    }
}

/// A set of registers.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct RegisterSet([u64; 2]);

impl RegisterSet {
    /// Whether `register` is in the set.
    #[inline]
    pub fn contains(self, register: Register) -> bool {
        register
            .index()
            .is_some_and(|index| self.0[index / 64] & (1 << (index % 64)) != 0)
    }

    /// The registers in the set.
    pub fn iter(self) -> impl Iterator<Item = Register> {
        Register::all().filter(move |&register| self.contains(register))
    }

    #[inline]
    pub(crate) fn insert(&mut self, register: Register) {
        if let Some(index) = register.index() {
            self.0[index / 64] |= 1 << (index % 64);
        }
    }
}

impl Debug for RegisterSet {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        f.debug_set().entries(self.iter()).finish()
    }
}

/// What the three context types share, for code that is generic over [`Arch`](crate::Arch).
///
/// ```
/// use winunwind::{Register, Registers, arm64};
///
/// let mut context = arm64::Context::default();
/// context.set(Register::General(30), 0x1234);
/// assert_eq!(context.x[30], 0x1234);
/// assert_eq!(context.get(Register::General(31)), None);
/// ```
pub trait Registers: Checkpoint + Clone + Debug + Default + Eq + Send + Sync {
    /// The program counter.
    fn pc(&self) -> u64;

    /// The stack pointer.
    fn sp(&self) -> u64;

    /// What the pc stands for.
    fn pc_kind(&self) -> PcKind;

    /// Says what the pc stands for.
    fn set_pc_kind(&mut self, kind: PcKind);

    /// The address by which the frame is looked up, in tables and in handler scopes.
    ///
    /// It is the pc, without ARM's Thumb bit. On ARM64 and ARM a return address is moved back
    /// into its call; on x64 it is not.
    fn lookup_address(&self) -> u64;

    /// The value of `register`, or `None` if this context has no such register.
    fn get(&self, register: Register) -> Option<u128>;

    /// Sets `register` to the low bits of `value`, if this context has such a register.
    fn set(&mut self, register: Register, value: u128);
}

/// Stores `value` as register `number` of `bank`, if there is one.
#[inline]
pub(crate) fn store<T>(bank: &mut [T], number: u8, value: T) {
    if let Some(register) = bank.get_mut(usize::from(number)) {
        *register = value;
    }
}

#[inline]
pub(crate) fn fetch<T: Copy + Into<u128>>(bank: &[T], number: u8) -> Option<u128> {
    bank.get(usize::from(number)).map(|&value| value.into())
}
