use crate::x64::{EpilogInstruction, v3};
use crate::{Arch, Register};

/// An unwind code and the place it was read from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Decoded<C> {
    /// The code.
    pub code: C,
    /// The RVA of its record, or `None` in the expansion of a packed word.
    pub record: Option<u32>,
    /// Its byte position from the start of the record.
    pub position: usize,
    /// Its byte position from the start of the code array, as epilog scopes count.
    pub index: usize,
    /// Its length in bytes.
    pub len: usize,
}

/// What a step did with an unwind code.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Action {
    /// The code was run.
    Ran,
    /// The code was passed over: a prolog has not reached its instruction, or an epilog is past it.
    Skipped,
}

/// Watches a step, for [`Unwinder::step_observed`](crate::Unwinder::step_observed).
///
/// Every method does nothing by default, and costs nothing then. A step that fails has still
/// reported what it did up to the failure. A pair of observers is an observer.
#[allow(unused_variables)]
pub trait Observer<A: Arch> {
    /// A code is about to be run, or is skipped.
    #[inline]
    fn code(&mut self, code: Decoded<A::Code>, action: Action) {}

    /// x64: as [`code`](Self::code), for a version 3 record, whose codes have a type of their own.
    #[inline]
    fn version3_code(&mut self, code: Decoded<v3::Code>, action: Action) {}

    /// x64: the instruction at `rva` is about to be simulated, to finish a version 1 epilog.
    #[inline]
    fn instruction(&mut self, rva: u32, instruction: EpilogInstruction) {}

    /// `register` was loaded from `address`.
    #[inline]
    fn restored(&mut self, register: Register, address: u64) {}
}

impl<A: Arch> Observer<A> for () {}

impl<A: Arch, P: Observer<A>, Q: Observer<A>> Observer<A> for (P, Q) {
    fn code(&mut self, code: Decoded<A::Code>, action: Action) {
        self.0.code(code, action);
        self.1.code(code, action);
    }

    fn version3_code(&mut self, code: Decoded<v3::Code>, action: Action) {
        self.0.version3_code(code, action);
        self.1.version3_code(code, action);
    }

    fn instruction(&mut self, rva: u32, instruction: EpilogInstruction) {
        self.0.instruction(rva, instruction);
        self.1.instruction(rva, instruction);
    }

    fn restored(&mut self, register: Register, address: u64) {
        self.0.restored(register, address);
        self.1.restored(register, address);
    }
}

/// An [`Observer`] that keeps the address from which each register was last restored.
///
/// Used for several steps, it tells where each register of the frame reached is stored.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Slots([Option<u64>; Register::COUNT]);

impl Slots {
    /// The address from which `register` was restored, if it was.
    pub fn address_of(&self, register: Register) -> Option<u64> {
        self.0[register.index()?]
    }

    /// Each restored register, with its address.
    pub fn iter(&self) -> impl Iterator<Item = (Register, u64)> {
        Register::all().filter_map(|register| Some((register, self.address_of(register)?)))
    }
}

impl Default for Slots {
    fn default() -> Self {
        Self([None; Register::COUNT])
    }
}

impl<A: Arch> Observer<A> for Slots {
    #[inline]
    fn restored(&mut self, register: Register, address: u64) {
        if let Some(index) = register.index() {
            self.0[index] = Some(address);
        }
    }
}
