use crate::arch::Format;
use crate::machine::{Checkpoint, Machine};
use crate::{Arch, Error, Memory, Observer, RegisterSet, Step, Tables, Walk};

pub(crate) type Context<T> = <<T as Tables>::Arch as Arch>::Context;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Options {
    pub(crate) pac_mask: u64,
    pub(crate) sve_vector_length: Option<u16>,
    pub(crate) assume_body_without_code: bool,
}

impl Options {
    pub(crate) const DEFAULT: Self = Self {
        pac_mask: 0xffff_8000_0000_0000,
        sve_vector_length: None,
        assume_body_without_code: false,
    };
}

/// Unwinds frames by a process's [`Tables`].
///
/// It keeps no state between steps, and making one costs nothing.
#[derive(Clone, Copy, Debug)]
pub struct Unwinder<T> {
    tables: T,
    options: Options,
}

impl<T: Tables> Unwinder<T> {
    /// An unwinder for the code that `tables` describe.
    pub const fn new(tables: T) -> Self {
        let options = Options::DEFAULT;
        Self { tables, options }
    }

    /// An unwinder with the same options, for other tables.
    pub(crate) const fn with_tables<U>(&self, tables: U) -> Unwinder<U> {
        let options = self.options;
        Unwinder { tables, options }
    }

    /// ARM64: the bits of a signed return address that hold the signature.
    ///
    /// They are replaced by copies of bit 55. The default is bits 47 to 63.
    #[must_use]
    pub const fn pac_mask(mut self, mask: u64) -> Self {
        self.options.pac_mask = mask;
        self
    }

    /// ARM64: the thread's SVE vector length in bytes, which no table records.
    ///
    /// Without it, a frame that holds SVE state gives [`Error::UnknownVectorLength`].
    #[must_use]
    pub const fn sve_vector_length(mut self, bytes: u16) -> Self {
        self.options.sve_vector_length = Some(bytes);
        self
    }

    /// x64: where code bytes are missing, assume that the pc is in no epilog, instead of giving
    /// [`Error::MissingCode`]. [`Step::assumed_body`] says when that happened.
    ///
    /// The registers are right at any return address. They are wrong if the thread was stopped
    /// partway through an epilog.
    #[must_use]
    pub const fn assume_body_without_code(mut self, assume: bool) -> Self {
        self.options.assume_body_without_code = assume;
        self
    }

    /// The tables.
    pub const fn tables(&self) -> &T {
        &self.tables
    }

    /// Turns `context` into its caller's, from any instruction.
    ///
    /// # Errors
    /// If the unwind data is damaged or memory cannot be read. `context` is then unchanged.
    #[inline]
    pub fn step<M: Memory + ?Sized>(
        &self,
        context: &mut Context<T>,
        memory: &mut M,
    ) -> Result<Step, Error> {
        self.step_observed(context, memory, &mut ())
    }

    /// As [`step`](Self::step), and tells `observer` what is done.
    ///
    /// # Errors
    /// As for [`step`](Self::step).
    #[inline]
    pub fn step_observed<M: Memory + ?Sized, O: Observer<T::Arch>>(
        &self,
        context: &mut Context<T>,
        memory: &mut M,
        observer: &mut O,
    ) -> Result<Step, Error> {
        self.step_if(context, memory, observer, |_, _| Ok(()))
    }

    /// Walks the stack from `context` to its base.
    pub fn walk<'a, M: Memory + ?Sized>(
        &'a self,
        context: Context<T>,
        memory: &'a mut M,
    ) -> Walk<'a, T, M> {
        Walk::new(self, context, memory)
    }

    /// A step that is kept only if `accept` agrees with its result.
    #[inline]
    pub(crate) fn step_if<M: Memory + ?Sized, O: Observer<T::Arch>>(
        &self,
        context: &mut Context<T>,
        memory: &mut M,
        observer: &mut O,
        accept: impl Fn(&Context<T>, &Step) -> Result<(), Error>,
    ) -> Result<Step, Error> {
        let old_scalars = context.scalars();
        let mut old_vectors = None;
        let mut machine = Machine {
            context,
            memory,
            observer,
            options: &self.options,
            restored: RegisterSet::default(),
            old_vectors: &mut old_vectors,
        };
        let error = match T::Arch::step(&self.tables, &mut machine) {
            Ok(step) => match accept(context, &step) {
                Ok(()) => return Ok(step),
                Err(error) => error,
            },
            Err(error) => error,
        };
        context.restore_scalars(old_scalars);
        if let Some(vectors) = &old_vectors {
            *context.vectors() = *vectors;
        }
        self.retry_if(error, context, memory, observer, accept)
    }

    /// The rare second try. It works on a copy, since it may change any register.
    #[cold]
    #[inline(never)]
    fn retry_if<M: Memory + ?Sized, O: Observer<T::Arch>>(
        &self,
        error: Error,
        context: &mut Context<T>,
        memory: &mut M,
        observer: &mut O,
        accept: impl Fn(&Context<T>, &Step) -> Result<(), Error>,
    ) -> Result<Step, Error> {
        let Error::UnsupportedVersion { version: 3, .. } = error else {
            return Err(error);
        };
        let mut caller = context.clone();
        let mut machine = Machine {
            context: &mut caller,
            memory,
            observer,
            options: &self.options,
            restored: RegisterSet::default(),
            old_vectors: &mut None,
        };
        let step = T::Arch::retry(error, &self.tables, &mut machine)?;
        accept(&caller, &step)?;
        *context = caller;
        Ok(step)
    }
}
