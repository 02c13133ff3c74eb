//! Registers, sets of them and their values, in one shape for all architectures.

use std::ops::{BitAnd, BitOr, BitOrAssign, Sub, SubAssign};

use crate::Arch;

/// A register, or the part of one that is saved. Numbers are the hardware's. One of 32 or more
/// names no register: it is in no set, reads as 0, and cannot be set.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Register {
    /// The program counter; after an unwind step, the return address.
    Pc,
    /// The stack pointer. It is never an `Int`.
    Sp,
    /// An integer register: rax is 0 and r31 is 31; lr is 30 on ARM64 and 14 on ARM.
    Int(u8),
    /// The low 64 bits of a vector register: `d8`.
    Double(u8),
    /// All 128 bits of a vector register: `xmm6`, `q8`.
    Quad(u8),
    /// rflags or cpsr.
    Flags,
    /// fpcr on ARM64, fpscr on ARM.
    FpControl,
    /// fpsr on ARM64.
    FpStatus,
}

/// A name that is no register's.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{arch} has no register {name:?}")]
pub struct UnknownRegister {
    arch: Arch,
    name: String,
}

const X64_NAMES: [&str; 8] = ["rax", "rcx", "rdx", "rbx", "rsp", "rbp", "rsi", "rdi"];

impl Register {
    /// The name in listings and reports.
    pub fn name(self, arch: Arch) -> String {
        match (self, arch) {
            (Register::Pc, _) => "pc".into(),
            (Register::Sp, _) => "sp".into(),
            _ if Some(self) == arch.link_register() => "lr".into(),
            (Register::Int(n @ 0..8), Arch::X64) => X64_NAMES[usize::from(n)].into(),
            (Register::Int(n), Arch::Arm64) => format!("x{n}"),
            (Register::Int(n), _) => format!("r{n}"),
            (Register::Double(n) | Register::Quad(n), Arch::X64) => format!("xmm{n}"),
            (Register::Double(n), _) => format!("d{n}"),
            (Register::Quad(n), _) => format!("q{n}"),
            (Register::Flags, Arch::X64) => "rflags".into(),
            (Register::Flags, _) => "cpsr".into(),
            (Register::FpControl, Arch::X64) => "mxcsr".into(),
            (Register::FpControl, Arch::Arm64) => "fpcr".into(),
            (Register::FpControl, Arch::Arm) => "fpscr".into(),
            (Register::FpStatus, _) => "fpsr".into(),
        }
    }

    /// Reads a name in any case, with the usual aliases such as `rsp`, `fp` and `x30`.
    pub fn parse(arch: Arch, name: &str) -> Result<Self, UnknownRegister> {
        let lower = name.trim().to_ascii_lowercase();
        let canonical = match (arch, lower.as_str()) {
            (Arch::X64, "rip") | (Arch::Arm, "r15") => "pc",
            (Arch::X64, "rsp") | (Arch::Arm, "r13") => "sp",
            (Arch::X64, "df") => "rflags",
            (Arch::Arm64, "x30") | (Arch::Arm, "r14") => "lr",
            (Arch::Arm64, "fp") => "x29",
            (Arch::Arm, "fp") => "r11",
            (Arch::Arm, "ip") => "r12",
            (_, other) => other,
        };
        let whole = RegisterSet::named_on(arch);
        let halves = (0..32)
            .map(Register::Double)
            .filter(|_| arch == Arch::Arm64);
        whole
            .iter()
            .chain(halves)
            .find(|register| register.name(arch) == canonical)
            .ok_or_else(|| UnknownRegister {
                arch,
                name: name.to_owned(),
            })
    }

    /// The size of its value, in bytes.
    pub const fn size(self, arch: Arch) -> usize {
        match self {
            Register::Pc | Register::Sp | Register::Int(_) => arch.pointer_size(),
            Register::Double(_) => 8,
            Register::Quad(_) => 16,
            Register::Flags | Register::FpControl | Register::FpStatus => 4,
        }
    }
}

/// A set of registers. The two halves of a vector register are separate members, so a set that
/// holds `Quad(8)` also holds `Double(8)`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RegisterSet(u128);

const PC_BIT: u32 = 0;
const SP_BIT: u32 = 1;
const INT_BIT: u32 = 2;
const LOW_BIT: u32 = INT_BIT + 32;
const HIGH_BIT: u32 = LOW_BIT + 32;
const FLAGS_BIT: u32 = HIGH_BIT + 32;
const FP_CONTROL_BIT: u32 = FLAGS_BIT + 1;
const FP_STATUS_BIT: u32 = FLAGS_BIT + 2;

impl RegisterSet {
    /// No register.
    pub const EMPTY: Self = Self(0);
    /// Every register of every architecture.
    pub const ALL: Self = Self((1 << (FP_STATUS_BIT + 1)) - 1);
    /// The return address and the stack pointer.
    pub const PC_AND_SP: Self = Self(1 << PC_BIT | 1 << SP_BIT);
    /// The flags and the floating-point control and status.
    pub const STATUS: Self = Self(0b111 << FLAGS_BIT);

    /// Every register that has a name on `arch`, at full width.
    pub(crate) fn named_on(arch: Arch) -> Self {
        Self::PC_AND_SP | arch.registers() | arch.extended_registers() | Self::STATUS
    }

    /// The set of one register.
    #[inline]
    pub const fn of(register: Register) -> Self {
        Self(match register {
            Register::Pc => 1 << PC_BIT,
            Register::Sp => 1 << SP_BIT,
            Register::Int(32..) | Register::Double(32..) | Register::Quad(32..) => 0,
            Register::Int(n) => 1 << (INT_BIT + n as u32),
            Register::Double(n) => 1 << (LOW_BIT + n as u32),
            Register::Quad(n) => (1 << LOW_BIT | 1 << HIGH_BIT) << n,
            Register::Flags => 1 << FLAGS_BIT,
            Register::FpControl => 1 << FP_CONTROL_BIT,
            Register::FpStatus => 1 << FP_STATUS_BIT,
        })
    }

    /// The `Int`, `Double` and `Quad` registers whose numbers are set in the masks.
    #[inline]
    pub const fn from_masks(ints: u32, doubles: u32, quads: u32) -> Self {
        Self(
            (ints as u128) << INT_BIT
                | ((doubles | quads) as u128) << LOW_BIT
                | (quads as u128) << HIGH_BIT,
        )
    }

    /// Reads names separated by commas or spaces; `r4-r7` is a range.
    pub fn parse(arch: Arch, names: &str) -> Result<Self, UnknownRegister> {
        let mut set = Self::EMPTY;
        for item in names.split([',', ' ', '\t', '\r', '\n']) {
            if item.is_empty() {
                continue;
            }
            let (first, last) = item.split_once('-').unwrap_or((item, item));
            let (first, last) = (Register::parse(arch, first)?, Register::parse(arch, last)?);
            set |= match (first, last) {
                (Register::Int(a), Register::Int(b)) if a <= b => {
                    (a..=b).map(Register::Int).collect::<Self>() & Self::named_on(arch)
                }
                (Register::Double(a), Register::Double(b)) if a <= b => {
                    (a..=b).map(Register::Double).collect()
                }
                (Register::Quad(a), Register::Quad(b)) if a <= b => {
                    (a..=b).map(Register::Quad).collect()
                }
                _ if first == last => Self::of(first),
                _ => {
                    let name = item.to_owned();
                    return Err(UnknownRegister { arch, name });
                }
            };
        }
        Ok(set)
    }

    /// The members' names, in the order of [`iter`](Self::iter).
    pub fn names(self, arch: Arch) -> Vec<String> {
        self.iter().map(|register| register.name(arch)).collect()
    }

    /// The members of `self` that are not in `other`.
    #[must_use]
    #[inline]
    pub const fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    /// Whether all of `register` is in the set.
    #[inline]
    pub const fn contains(self, register: Register) -> bool {
        let wanted = Self::of(register);
        !wanted.is_empty() && wanted.without(self).is_empty()
    }

    /// Whether there is no member.
    #[inline]
    pub const fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// The members: pc, sp, integers, vectors, status. A vector register comes once, as a `Quad`
    /// if its high half is a member.
    #[inline]
    pub fn iter(self) -> impl Iterator<Item = Register> {
        let high = (self.0 >> HIGH_BIT) as u32;
        let mut rest = self.0 & !(u128::from(high) << HIGH_BIT) | u128::from(high) << LOW_BIT;
        std::iter::from_fn(move || {
            let bit = (rest != 0).then(|| rest.trailing_zeros())?;
            rest &= rest - 1;
            Some(match bit {
                PC_BIT => Register::Pc,
                SP_BIT => Register::Sp,
                INT_BIT..LOW_BIT => Register::Int((bit - INT_BIT) as u8),
                LOW_BIT..HIGH_BIT if high >> (bit - LOW_BIT) & 1 == 1 => {
                    Register::Quad((bit - LOW_BIT) as u8)
                }
                LOW_BIT..HIGH_BIT => Register::Double((bit - LOW_BIT) as u8),
                FLAGS_BIT => Register::Flags,
                FP_CONTROL_BIT => Register::FpControl,
                _ => Register::FpStatus,
            })
        })
    }
}

impl From<Register> for RegisterSet {
    #[inline]
    fn from(register: Register) -> Self {
        Self::of(register)
    }
}

impl FromIterator<Register> for RegisterSet {
    fn from_iter<I: IntoIterator<Item = Register>>(registers: I) -> Self {
        registers.into_iter().fold(Self::EMPTY, BitOr::bitor)
    }
}

impl<R: Into<RegisterSet>> BitOr<R> for RegisterSet {
    type Output = Self;
    fn bitor(self, other: R) -> Self {
        Self(self.0 | other.into().0)
    }
}

impl<R: Into<RegisterSet>> BitAnd<R> for RegisterSet {
    type Output = Self;
    fn bitand(self, other: R) -> Self {
        Self(self.0 & other.into().0)
    }
}

impl<R: Into<RegisterSet>> Sub<R> for RegisterSet {
    type Output = Self;
    fn sub(self, other: R) -> Self {
        self.without(other.into())
    }
}

impl<R: Into<RegisterSet>> BitOrAssign<R> for RegisterSet {
    fn bitor_assign(&mut self, other: R) {
        *self = *self | other;
    }
}

impl<R: Into<RegisterSet>> SubAssign<R> for RegisterSet {
    fn sub_assign(&mut self, other: R) {
        *self = *self - other;
    }
}

/// The value of every register. Fields that an architecture lacks stay zero.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Registers {
    /// The program counter, with the Thumb bit on ARM.
    pub pc: u64,
    /// The stack pointer.
    pub sp: u64,
    /// The integer registers by number. The places of sp and pc are unused.
    pub int: [u64; 32],
    /// xmm0-xmm15, q0-q31, or ARM's d0-d31 in the low halves.
    pub vector: [u128; 32],
    /// rflags or cpsr.
    pub flags: u32,
    /// fpcr or fpscr.
    pub fp_control: u32,
    /// fpsr.
    pub fp_status: u32,
}

impl Registers {
    /// The value of one register.
    #[inline]
    pub fn get(&self, register: Register) -> u128 {
        match register {
            Register::Pc => self.pc.into(),
            Register::Sp => self.sp.into(),
            Register::Int(32..) | Register::Double(32..) | Register::Quad(32..) => 0,
            Register::Int(n) => self.int[usize::from(n)].into(),
            Register::Double(n) => (self.vector[usize::from(n)] as u64).into(),
            Register::Quad(n) => self.vector[usize::from(n)],
            Register::Flags => self.flags.into(),
            Register::FpControl => self.fp_control.into(),
            Register::FpStatus => self.fp_status.into(),
        }
    }

    /// Sets one register, cutting `value` to fit. A `Double` leaves the high half alone.
    #[inline]
    pub fn set(&mut self, register: Register, value: u128) {
        match register {
            Register::Pc => self.pc = value as u64,
            Register::Sp => self.sp = value as u64,
            Register::Int(32..) | Register::Double(32..) | Register::Quad(32..) => {}
            Register::Int(n) => self.int[usize::from(n)] = value as u64,
            Register::Double(n) => {
                let whole = &mut self.vector[usize::from(n)];
                *whole = *whole >> 64 << 64 | u128::from(value as u64);
            }
            Register::Quad(n) => self.vector[usize::from(n)] = value,
            Register::Flags => self.flags = value as u32,
            Register::FpControl => self.fp_control = value as u32,
            Register::FpStatus => self.fp_status = value as u32,
        }
    }

    /// The registers of `among` whose values are not the same in `other`.
    #[inline]
    pub fn differences(&self, other: &Self, among: RegisterSet) -> RegisterSet {
        // Every boundary comes here, so each kind of register has a loop of its own.
        let [ints, lows, highs] = [INT_BIT, LOW_BIT, HIGH_BIT].map(|bit| (among.0 >> bit) as u32);
        let vector = |n: usize| self.vector[n] ^ other.vector[n];
        let numbered = RegisterSet::from_masks(
            bits_where(ints, |n| self.int[n] != other.int[n]),
            bits_where(lows & !highs, |n| vector(n) as u64 != 0),
            bits_where(highs, |n| vector(n) != 0),
        );
        let named = u128::from(self.pc != other.pc) << PC_BIT
            | u128::from(self.sp != other.sp) << SP_BIT
            | u128::from(self.flags != other.flags) << FLAGS_BIT
            | u128::from(self.fp_control != other.fp_control) << FP_CONTROL_BIT
            | u128::from(self.fp_status != other.fp_status) << FP_STATUS_BIT;
        numbered | (among & RegisterSet(named))
    }
}

/// The bits of `mask` whose numbers pass `test`.
#[inline]
fn bits_where(mut mask: u32, test: impl Fn(usize) -> bool) -> u32 {
    let mut passed = 0;
    while mask != 0 {
        let number = mask.trailing_zeros();
        passed |= u32::from(test(number as usize)) << number;
        mask &= mask - 1;
    }
    passed
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn conventions_have_the_documented_names() {
        let names = |arch: Arch| arch.non_volatile().names(arch).join(" ");
        assert_eq!(
            names(Arch::X64),
            "rbx rbp rsi rdi r12 r13 r14 r15 xmm6 xmm7 xmm8 xmm9 xmm10 xmm11 xmm12 xmm13 xmm14 xmm15"
        );
        assert_eq!(
            Arch::Arm64.non_volatile(),
            RegisterSet::parse(Arch::Arm64, "x19-FP, d8-d15").unwrap()
        );
        assert_eq!(
            names(Arch::Arm),
            "r4 r5 r6 r7 r8 r9 r10 r11 d8 d9 d10 d11 d12 d13 d14 d15"
        );
    }

    #[test]
    fn every_name_reads_back() {
        for arch in Arch::ALL {
            let whole = arch.registers() | arch.extended_registers();
            for register in whole.iter().chain(arch.non_volatile().iter()) {
                assert_eq!(Register::parse(arch, &register.name(arch)), Ok(register));
            }
        }
        let error = RegisterSet::parse(Arch::X64, "rbx, x19").unwrap_err();
        assert_eq!(error.to_string(), "x64 has no register \"x19\"");
        assert!(RegisterSet::parse(Arch::Arm, "r7-r4").is_err());
    }

    #[test]
    fn a_change_shows_in_its_own_register_alone() {
        for register in RegisterSet::ALL.iter() {
            let (mut changed, zero) = (Registers::default(), Registers::default());
            changed.set(register, 1);
            let differences = |among| changed.differences(&zero, among);
            assert_eq!(differences(RegisterSet::ALL), register.into());
            assert!(differences(RegisterSet::ALL - register).is_empty());
        }
    }

    #[test]
    fn apx_adds_sixteen_registers_of_which_two_are_kept() {
        let set = |names| RegisterSet::parse(Arch::X64, names).unwrap();
        assert_eq!(Arch::X64.extended_registers(), set("r16-r31"));
        assert_eq!(Arch::X64.extended_non_volatile(), set("R30, r31"));
        assert_eq!(Arch::X64.extended_volatile(), set("r16-r29"));
        assert_eq!(set("r15-r16").names(Arch::X64), ["r15", "r16"]);
        assert!((Arch::X64.registers() & set("r16-r31")).is_empty());
        assert!(Register::parse(Arch::X64, "r32").is_err());
        assert!(Register::parse(Arch::Arm, "r16").is_err());
    }

    #[test]
    fn a_number_past_the_last_register_wraps_to_none() {
        for register in [Register::Int(32), Register::Double(35), Register::Quad(255)] {
            assert!(RegisterSet::of(register).is_empty());
            assert!(!RegisterSet::ALL.contains(register));
            let mut registers = Registers::default();
            registers.set(register, 1);
            assert_eq!(registers, Registers::default());
            (registers.int, registers.vector) = ([1; 32], [1; 32]);
            assert_eq!(registers.get(register), 0);
        }
    }

    #[test]
    fn a_double_is_the_low_half() {
        let mut changed = Registers::default();
        changed.set(Register::Quad(8), 1 << 64);
        let differences =
            |among: Register| changed.differences(&Registers::default(), among.into());
        assert!(differences(Register::Double(8)).is_empty());
        assert_eq!(differences(Register::Quad(8)), Register::Quad(8).into());
    }
}
