//! The state of one step. It changes the context in place and can put everything back, which is
//! cheaper than working on a copy: most steps never touch the large vector bank.

use crate::unwinder::Options;
use crate::{Arch, Error, Memory, Observer, Register, RegisterSet, Registers};

/// Splits a context into the part that is saved before every step and the part saved on demand.
pub trait Checkpoint {
    type Scalars;
    type Vectors: Copy;

    fn scalars(&self) -> Self::Scalars;
    fn restore_scalars(&mut self, scalars: Self::Scalars);
    fn vectors(&mut self) -> &mut Self::Vectors;
}

pub(crate) type Vectors<A> = <<A as Arch>::Context as Checkpoint>::Vectors;

#[allow(missing_debug_implementations, reason = "not reachable from outside")]
pub struct Machine<'a, A: Arch, M: ?Sized, O> {
    pub(crate) context: &'a mut A::Context,
    pub(crate) memory: &'a mut M,
    pub(crate) observer: &'a mut O,
    pub(crate) options: &'a Options,
    pub(crate) restored: RegisterSet,
    /// The vector registers as they were, once one has been changed.
    pub(crate) old_vectors: &'a mut Option<Vectors<A>>,
}

impl<A: Arch, M: Memory + ?Sized, O: Observer<A>> Machine<'_, A, M, O> {
    /// Reads a little-endian value of `N` bytes.
    #[inline(always)]
    pub(crate) fn read<const N: usize>(&mut self, address: u64) -> Result<u128, Error> {
        let mut bytes = [0; 16];
        if self.memory.read(address, &mut bytes[..N]) {
            Ok(u128::from_le_bytes(bytes))
        } else {
            Err(Error::UnreadableMemory { address })
        }
    }

    /// Gives `register` a value that came from `address`.
    #[inline(always)]
    pub(crate) fn restore(&mut self, register: Register, value: u128, address: u64) {
        if matches!(register, Register::Vector(_)) && self.old_vectors.is_none() {
            *self.old_vectors = Some(*self.context.vectors());
        }
        self.context.set(register, value);
        self.restored.insert(register);
        self.observer.restored(register, address);
    }

    /// Loads `register` from the `N` bytes at `address`.
    #[inline(always)]
    pub(crate) fn load<const N: usize>(
        &mut self,
        register: Register,
        address: u64,
    ) -> Result<(), Error> {
        let value = self.read::<N>(address)?;
        self.restore(register, value, address);
        Ok(())
    }

    /// Loads `registers` from consecutive slots of `N` bytes, the first at `base + offset`.
    pub(crate) fn load_run<const N: usize>(
        &mut self,
        base: u64,
        offset: u64,
        registers: impl IntoIterator<Item = Register>,
    ) -> Result<(), Error> {
        let mut address = base.wrapping_add(offset);
        for register in registers {
            self.load::<N>(register, address)?;
            address = address.wrapping_add(N as u64);
        }
        Ok(())
    }
}
