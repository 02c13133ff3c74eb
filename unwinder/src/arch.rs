use core::fmt::{Debug, Display};

use crate::machine::Machine;
use crate::{Entry, Error, Image, Memory, Observer, RawEntry, Registers, Step, Tables};
use crate::{arm, arm64, x64};

/// One of [`X64`], [`Arm64`] and [`Arm`]. No other type can implement it.
pub trait Arch: Format + Copy + Debug + Default + Eq + Send + Sync + 'static {
    /// The registers of a frame.
    type Context: Registers;
    /// A decoded unwind code.
    type Code: Copy + Debug + Display + Eq;
}

/// The part of [`Arch`] that users cannot name.
pub trait Format: Sized {
    /// The machine in a PE header.
    const MACHINE: u16;
    /// Bytes in a table entry.
    const ENTRY_SIZE: usize;
    /// The bits of a stored code RVA that are an address.
    const CODE_MASK: u32;
    /// Whether a call puts its return address on the stack.
    const CALL_MOVES_SP: bool;

    /// Starts to fetch what a step at `rva` will read, so that it arrives during the lookup.
    #[inline]
    fn prefetch(_image: &Image<'_>, _rva: u32) {}

    fn raw_entry(bytes: &[u8]) -> Option<RawEntry>;

    fn resolve(image: &Image<'_>, raw: RawEntry) -> Result<Entry, Error>;

    /// Unwinds one frame in place; the caller rolls back on an error.
    fn step<T: Tables<Arch = Self>, M: Memory + ?Sized, O: Observer<Self>>(
        tables: &T,
        machine: &mut Machine<'_, Self, M, O>,
    ) -> Result<Step, Error>
    where
        Self: Arch;

    /// Tries again where [`step`](Self::step) has failed with `error` and changed nothing. It is
    /// for x64's version 3, which so costs the older versions no time.
    #[inline]
    fn retry<T: Tables<Arch = Self>, M: Memory + ?Sized, O: Observer<Self>>(
        error: Error,
        _tables: &T,
        _machine: &mut Machine<'_, Self, M, O>,
    ) -> Result<Step, Error>
    where
        Self: Arch,
    {
        Err(error)
    }
}

/// x64, also called AMD64 and x86-64.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct X64;

/// ARM64, also called AArch64. ARM64EC code uses the same format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Arm64;

/// 32-bit ARM, which on Windows is always Thumb-2.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Arm;

impl Arch for X64 {
    type Context = x64::Context;
    type Code = x64::Code;
}

impl Arch for Arm64 {
    type Context = arm64::Context;
    type Code = arm64::Code;
}

impl Arch for Arm {
    type Context = arm::Context;
    type Code = arm::Code;
}
