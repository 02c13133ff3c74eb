//! The two passes of exception dispatch: which handlers Windows would call, and with what.
//!
//! Nothing is called here. [`Unwinder::search`] lists the handlers that are asked whether they
//! take an exception, and [`Unwinder::unwind_to`] those that clean up on the way to the one that
//! did.

mod scopes;

pub use scopes::{CScope, CScopeKind, CScopeTable};

use core::fmt;
use core::iter::FusedIterator;

use crate::unwinder::Context;
use crate::{Arch, Error, Function, Handler, Memory, Region, Registers, Tables, Unwinder, Walk};

/// What a handler is told about its frame: `DISPATCHER_CONTEXT`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct DispatcherContext<'a, A: Arch> {
    /// The frame's pc.
    pub control_pc: u64,
    /// Its image and table entry.
    pub function: Function<'a>,
    /// The address by which handlers know the frame, and by which an unwind targets it.
    pub establisher_frame: u64,
    /// The handler.
    pub handler: Handler,
    /// The frame's registers. Their `pc_kind` is `ControlPcIsUnwound`.
    pub context: A::Context,
    /// Whether this is the frame at which an unwind stops: `EXCEPTION_TARGET_UNWIND`.
    pub is_target: bool,
}

impl<'a, A: Arch> DispatcherContext<'a, A> {
    /// The handler's address: `LanguageHandler`.
    pub fn handler_address(&self) -> u64 {
        self.function
            .image_base
            .wrapping_add(self.handler.rva.into())
    }

    /// The address of the handler's data: `HandlerData`.
    pub fn handler_data_address(&self) -> u64 {
        self.function
            .image_base
            .wrapping_add(self.handler.data_rva.into())
    }

    /// The scopes that cover the pc, innermost first, if the handler is `__C_specific_handler`.
    ///
    /// Nothing in the tables says whether it is. The caller has to know its address.
    ///
    /// # Errors
    /// If the scope table is cut off.
    pub fn c_scopes(&self) -> Result<impl Iterator<Item = CScope> + use<'a, A>, Error> {
        let table = CScopeTable::<A>::parse(&self.function.image, self.handler.data_rva)?;
        Ok(table.covering(self.function.rva_of(self.context.lookup_address())))
    }
}

/// An iterator over the handlers of one pass, in the order in which Windows calls them.
///
/// It ends after one error.
pub struct Handlers<'a, T: Tables, M: ?Sized> {
    tables: &'a T,
    walk: Walk<'a, T, M>,
    /// The establisher frame at which to stop; `None` in the search pass.
    target: Option<u64>,
    target_context: Option<Context<T>>,
    finished: bool,
}

impl<T: Tables> Unwinder<T> {
    /// The first pass of dispatch for an exception raised in `context`.
    ///
    /// Windows stops at the first handler that takes the exception; so may the caller.
    pub fn search<'a, M: Memory + ?Sized>(
        &'a self,
        context: Context<T>,
        memory: &'a mut M,
    ) -> Handlers<'a, T, M> {
        Handlers {
            tables: self.tables(),
            walk: self.walk(context, memory).allow_leaf_callers(true),
            target: None,
            target_context: None,
            finished: false,
        }
    }

    /// The second pass: from `context` to the frame whose establisher frame is `target_frame`.
    ///
    /// The target's own handler comes last. If there is no such frame, the last item is
    /// [`Error::TargetNotFound`].
    pub fn unwind_to<'a, M: Memory + ?Sized>(
        &'a self,
        context: Context<T>,
        memory: &'a mut M,
        target_frame: u64,
    ) -> Handlers<'a, T, M> {
        Handlers {
            target: Some(target_frame),
            ..self.search(context, memory)
        }
    }
}

impl<'a, T: Tables, M: Memory + ?Sized> Handlers<'a, T, M> {
    /// Gives [`Error::TooManyFrames`] after `limit` frames, as [`Walk::max_frames`] does.
    #[must_use]
    pub fn max_frames(self, limit: usize) -> Self {
        Self {
            walk: self.walk.max_frames(limit),
            ..self
        }
    }

    /// The registers of the target frame, once an unwind has reached it. Execution resumes with
    /// these, at the address that the handler chose.
    pub fn target_context(&self) -> Option<&Context<T>> {
        self.target_context.as_ref()
    }

    fn next_handler(&mut self) -> Result<Option<DispatcherContext<'a, T::Arch>>, Error> {
        let not_found = self.target.map(|frame| Error::TargetNotFound { frame });
        while self.target_context.is_none() {
            let context = self.walk.context().clone();
            let Some(frame) = self.walk.next() else {
                return not_found.map_or(Ok(None), Err);
            };
            let step = frame?.step;
            let establisher_frame = step.establisher_frame;
            let is_target = self.target == Some(establisher_frame) && step.region != Region::Leaf;
            if is_target {
                self.target_context = Some(context.clone());
            }
            let wanted = |handler: &Handler| match self.target {
                Some(_) => handler.on_unwind,
                None => handler.on_search,
            };
            let Some(handler) = step.handler.filter(wanted) else {
                continue;
            };
            // Only where there is a handler is the establisher frame sure to mean something.
            if let Some(frame) = self.target.filter(|&frame| frame < establisher_frame) {
                return Err(Error::TargetNotFound { frame });
            }
            let control_pc = context.pc();
            let function = self.tables.find(context.lookup_address())?;
            let function = function.ok_or(Error::MissingEntry { pc: control_pc })?;
            return Ok(Some(DispatcherContext {
                control_pc,
                function,
                establisher_frame,
                handler,
                context,
                is_target,
            }));
        }
        Ok(None)
    }
}

impl<'a, T: Tables, M: Memory + ?Sized> Iterator for Handlers<'a, T, M> {
    type Item = Result<DispatcherContext<'a, T::Arch>, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.finished {
            return None;
        }
        let next = self.next_handler().transpose();
        self.finished = !matches!(next, Some(Ok(_)));
        next
    }
}

impl<T: Tables, M: Memory + ?Sized> FusedIterator for Handlers<'_, T, M> {}

impl<T: Tables, M: ?Sized> fmt::Debug for Handlers<'_, T, M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Handlers")
            .field("target", &self.target)
            .finish_non_exhaustive()
    }
}
