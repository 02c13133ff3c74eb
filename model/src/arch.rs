//! The three architectures and the facts of their calling conventions.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use crate::{Register, RegisterSet};

/// A Windows architecture that unwinds from tables.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase", try_from = "String")]
pub enum Arch {
    /// x86-64.
    X64,
    /// AArch64.
    Arm64,
    /// 32-bit ARM, always in Thumb-2.
    Arm,
}

/// A name that is no architecture's.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("unknown architecture {0:?}; use x64, arm64 or arm")]
pub struct UnknownArch(String);

impl Arch {
    /// Every architecture, in the order of reports.
    pub const ALL: [Arch; 3] = [Arch::X64, Arch::Arm64, Arch::Arm];

    /// The name on the command line and in files.
    pub const fn name(self) -> &'static str {
        match self {
            Arch::X64 => "x64",
            Arch::Arm64 => "arm64",
            Arch::Arm => "arm",
        }
    }

    /// The size of a pointer, in bytes.
    pub const fn pointer_size(self) -> usize {
        match self {
            Arch::X64 | Arch::Arm64 => 8,
            Arch::Arm => 4,
        }
    }

    /// The bits that a pointer or an integer register holds.
    pub const fn pointer_mask(self) -> u64 {
        u64::MAX >> (64 - 8 * self.pointer_size())
    }

    /// The bytes below SP that an interrupt leaves alone.
    pub const fn red_zone(self) -> u64 {
        match self {
            Arch::X64 => 0,
            Arch::Arm64 => 16,
            Arch::Arm => 8,
        }
    }

    /// What SP is a multiple of at a call.
    pub const fn call_alignment(self) -> u64 {
        match self {
            Arch::X64 | Arch::Arm64 => 16,
            Arch::Arm => 8,
        }
    }

    /// What the address of an instruction is a multiple of.
    pub const fn instruction_alignment(self) -> u32 {
        match self {
            Arch::X64 => 1,
            Arch::Arm64 => 4,
            Arch::Arm => 2,
        }
    }

    /// The bit that a pointer to code carries: 1 on ARM, 0 elsewhere.
    pub const fn thumb_bit(self) -> u64 {
        matches!(self, Arch::Arm) as u64
    }

    /// The register that a call leaves its return address in.
    #[inline]
    pub const fn link_register(self) -> Option<Register> {
        match self {
            Arch::X64 => None,
            Arch::Arm64 => Some(Register::Int(30)),
            Arch::Arm => Some(Register::Int(14)),
        }
    }

    /// The PE and COFF machine number.
    pub const fn machine(self) -> u16 {
        match self {
            Arch::X64 => 0x8664,
            Arch::Arm64 => 0xAA64,
            Arch::Arm => 0x01C4,
        }
    }

    /// The size of one `.pdata` entry, in bytes.
    pub const fn table_entry_size(self) -> usize {
        match self {
            Arch::X64 => 12,
            Arch::Arm64 | Arch::Arm => 8,
        }
    }

    /// The integer and vector registers that every processor has, at full width; neither pc nor sp.
    #[inline]
    pub const fn registers(self) -> RegisterSet {
        match self {
            Arch::X64 => RegisterSet::from_masks(0xFFEF, 0, 0xFFFF),
            Arch::Arm64 => RegisterSet::from_masks(0x7FFF_FFFF, 0, u32::MAX),
            Arch::Arm => RegisterSet::from_masks(0x5FFF, u32::MAX, 0),
        }
    }

    /// Those of [`registers`](Self::registers) that a callee keeps.
    #[inline]
    pub const fn non_volatile(self) -> RegisterSet {
        match self {
            Arch::X64 => RegisterSet::from_masks(0xF0E8, 0, 0xFFC0),
            Arch::Arm64 => RegisterSet::from_masks(0x3FF8_0000, 0xFF00, 0),
            Arch::Arm => RegisterSet::from_masks(0x0FF0, 0xFF00, 0),
        }
    }

    /// Those of [`registers`](Self::registers) that a call may change. ARM64's x18 belongs to the
    /// platform and is not one.
    #[inline]
    pub const fn volatile(self) -> RegisterSet {
        let platform = match self {
            Arch::Arm64 => RegisterSet::of(Register::Int(18)),
            Arch::X64 | Arch::Arm => RegisterSet::EMPTY,
        };
        self.registers()
            .without(self.non_volatile())
            .without(platform)
    }

    /// The registers that only some processors have: r16 to r31, which APX adds to x64.
    #[inline]
    pub const fn extended_registers(self) -> RegisterSet {
        match self {
            Arch::X64 => RegisterSet::from_masks(0xFFFF_0000, 0, 0),
            Arch::Arm64 | Arch::Arm => RegisterSet::EMPTY,
        }
    }

    /// The [extended registers](Self::extended_registers) that a callee keeps: r30 and r31.
    #[inline]
    pub const fn extended_non_volatile(self) -> RegisterSet {
        match self {
            Arch::X64 => RegisterSet::from_masks(0xC000_0000, 0, 0),
            Arch::Arm64 | Arch::Arm => RegisterSet::EMPTY,
        }
    }

    /// The [extended registers](Self::extended_registers) that a call may change: r16 to r29.
    #[inline]
    pub const fn extended_volatile(self) -> RegisterSet {
        self.extended_registers()
            .without(self.extended_non_volatile())
    }

    /// What a caller relies on although no unwind code restores it: the floating-point control
    /// register, ARM64's x18, and x64's direction flag, for which [`Register::Flags`] stands.
    pub fn platform_state(self) -> RegisterSet {
        let control = RegisterSet::of(Register::FpControl);
        match self {
            Arch::X64 => control | Register::Flags,
            Arch::Arm64 => control | Register::Int(18),
            Arch::Arm => control,
        }
    }
}

impl fmt::Display for Arch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Arch {
    type Err = UnknownArch;

    fn from_str(name: &str) -> Result<Self, UnknownArch> {
        match name.trim().to_ascii_lowercase().as_str() {
            "x64" | "amd64" | "x86_64" | "x86-64" => Ok(Arch::X64),
            "arm64" | "aarch64" => Ok(Arch::Arm64),
            "arm" | "arm32" | "armnt" | "armv7" | "thumb" | "thumb2" | "thumb-2" | "thumbv7" => {
                Ok(Arch::Arm)
            }
            _ => Err(UnknownArch(name.to_owned())),
        }
    }
}

impl TryFrom<String> for Arch {
    type Error = UnknownArch;

    fn try_from(name: String) -> Result<Self, UnknownArch> {
        name.parse()
    }
}
