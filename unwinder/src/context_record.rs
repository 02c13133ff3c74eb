//! Reads registers from the bytes of a Windows `CONTEXT`, as a minidump or `GetThreadContext`
//! gives them.

use core::fmt;

use crate::bytes::{array_at, u32_at};
use crate::machine::Machine;
use crate::unwinder::Options;
use crate::xdata::saved_pc_kind;
use crate::{Arch, Arm, Arm64, Error, RegisterSet, Stack, arm, arm64, x64};

/// Why bytes could not be read as a `CONTEXT`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ContextError {
    /// There are fewer bytes than the structure has.
    Truncated {
        /// The size of the structure.
        needed: usize,
    },
    /// `ContextFlags` does not name the architecture that was asked for.
    OtherArchitecture {
        /// The word where that architecture has its flags.
        flags: u32,
    },
    /// `ContextFlags` lacks `CONTEXT_CONTROL` or `CONTEXT_INTEGER`, so the pc, the stack pointer
    /// or a frame register may be junk.
    MissingRegisters {
        /// The flags.
        flags: u32,
    },
}

impl fmt::Display for ContextError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Truncated { needed } => write!(f, "the CONTEXT has fewer than {needed} bytes"),
            Self::OtherArchitecture { flags } => {
                write!(f, "CONTEXT flags {flags:#x} are of another architecture")
            }
            Self::MissingRegisters { flags } => write!(
                f,
                "CONTEXT flags {flags:#x} lack the control or the integer registers"
            ),
        }
    }
}

impl core::error::Error for ContextError {}

/// The bits of `ContextFlags` that name an architecture.
const ARCHITECTURES: u32 = 0x007f_0000;
const CONTROL_AND_INTEGER: u32 = 3;

/// What an architecture's `CONTEXT` is recognised by.
struct Shape {
    size: usize,
    flags_offset: usize,
    architecture: u32,
}

const X64_SHAPE: Shape = Shape {
    size: 0x4d0,
    flags_offset: 0x30,
    architecture: 0x0010_0000,
};
const ARM64_SHAPE: Shape = Shape {
    size: 0x390,
    flags_offset: 0,
    architecture: 0x0040_0000,
};
const ARM_SHAPE: Shape = Shape {
    size: 0x1a0,
    flags_offset: 0,
    architecture: 0x0020_0000,
};

impl Shape {
    /// The flags of `bytes`, if they are a usable structure of this shape.
    fn flags(&self, bytes: &[u8]) -> Result<u32, ContextError> {
        let flags = u32_at(bytes, self.flags_offset).ok_or(self.truncated())?;
        if flags & ARCHITECTURES != self.architecture {
            Err(ContextError::OtherArchitecture { flags })
        } else if bytes.len() < self.size {
            Err(self.truncated())
        } else if flags & CONTROL_AND_INTEGER != CONTROL_AND_INTEGER {
            Err(ContextError::MissingRegisters { flags })
        } else {
            Ok(flags)
        }
    }

    fn truncated(&self) -> ContextError {
        ContextError::Truncated { needed: self.size }
    }

    /// Reads `bytes` with `load`, the routine behind the unwind code that finds the same structure
    /// on a stack.
    fn read<A: Arch>(
        &self,
        bytes: &[u8],
        load: impl FnOnce(&mut Machine<'_, A, Stack<'_>, ()>) -> Result<(), Error>,
    ) -> Result<A::Context, ContextError> {
        self.flags(bytes)?;
        let mut context = A::Context::default();
        let loaded = load(&mut Machine {
            context: &mut context,
            memory: &mut Stack::new(0, bytes),
            observer: &mut (),
            options: &Options::DEFAULT,
            restored: RegisterSet::default(),
            old_vectors: &mut None,
        });
        loaded.map(|()| context).map_err(|_| self.truncated())
    }
}

impl x64::Context {
    /// The registers in an x64 `CONTEXT`. Extended state after it is ignored.
    ///
    /// # Errors
    /// If `bytes` are no such structure, or it lacks the control or the integer registers.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, ContextError> {
        let flags = X64_SHAPE.flags(bytes)?;
        let word = |offset| array_at(bytes, offset).map_or(0, u64::from_le_bytes);
        let vector = |offset| array_at(bytes, offset).map_or(0, u128::from_le_bytes);
        let mut context = Self::new(word(0xf8), 0);
        context.gpr = core::array::from_fn(|number| word(0x78 + 8 * number));
        context.xmm = core::array::from_fn(|number| vector(0x1a0 + 16 * number));
        context.pc_kind = saved_pc_kind(flags.into());
        Ok(context)
    }
}

impl arm64::Context {
    /// The registers in an ARM64 `CONTEXT`.
    ///
    /// # Errors
    /// If `bytes` are no such structure, or it lacks the control or the integer registers.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, ContextError> {
        ARM64_SHAPE.read::<Arm64>(bytes, |machine| machine.load_context(0))
    }

    /// The registers in the x64 `CONTEXT` of a process that may run ARM64EC code.
    ///
    /// Unlike [`arm64ec::from_x64`](crate::arm64ec::from_x64), it has lr and the other registers
    /// that such a process keeps in the place of the x87 registers.
    ///
    /// # Errors
    /// If `bytes` are no such structure, or it lacks the control or the integer registers.
    pub fn from_arm64ec_bytes(bytes: &[u8]) -> Result<Self, ContextError> {
        X64_SHAPE.read::<Arm64>(bytes, |machine| machine.load_ec_context(0))
    }
}

impl arm::Context {
    /// The registers in an ARM `CONTEXT`.
    ///
    /// # Errors
    /// If `bytes` are no such structure, or it lacks the control or the integer registers.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, ContextError> {
        ARM_SHAPE.read::<Arm>(bytes, |machine| machine.load_context(0))
    }
}
