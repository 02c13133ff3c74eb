use core::fmt;
use core::iter::FusedIterator;

use crate::arch::Format;
use crate::unwinder::Context;
use crate::{Error, Memory, PcKind, Region, Register, Registers, Step, Tables, Unwinder};

/// One frame of a [`Walk`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Frame {
    /// The frame's program counter.
    pub pc: u64,
    /// What that pc stands for.
    pub pc_kind: PcKind,
    /// The frame's stack pointer.
    pub sp: u64,
    /// What unwinding the frame showed.
    pub step: Step,
}

/// An iterator over the frames of a stack, innermost first. See [`Unwinder::walk`].
///
/// It ends at a pc of 0, or after one error. [`context`](Self::context) then holds the frame that
/// could not be unwound, whose pc is still good.
pub struct Walk<'a, T: Tables, M: ?Sized> {
    unwinder: &'a Unwinder<T>,
    context: Context<T>,
    memory: &'a mut M,
    progress: Progress,
}

impl<'a, T: Tables, M: Memory + ?Sized> Walk<'a, T, M> {
    pub(crate) fn new(unwinder: &'a Unwinder<T>, context: Context<T>, memory: &'a mut M) -> Self {
        Self {
            unwinder,
            context,
            memory,
            progress: Progress::default(),
        }
    }

    /// Gives [`Error::TooManyFrames`] after `limit` frames. The default is a million.
    #[must_use]
    pub fn max_frames(mut self, limit: usize) -> Self {
        self.progress.max_frames = limit;
        self
    }

    /// Unwinds a return address that no entry covers as a leaf function, as Windows does.
    ///
    /// A leaf makes no calls, so such an address means that a table is missing and that what
    /// follows is a guess. By default it gives [`Error::MissingEntry`].
    #[must_use]
    pub fn allow_leaf_callers(mut self, allow: bool) -> Self {
        self.progress.allow_leaf_callers = allow;
        self
    }

    /// The registers of the next frame: the caller of the one that was last yielded.
    pub fn context(&self) -> &Context<T> {
        &self.context
    }
}

impl<T: Tables, M: Memory + ?Sized> Iterator for Walk<'_, T, M> {
    type Item = Result<Frame, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.progress.has_ended(&self.context) {
            return None;
        }
        Some((self.progress).unwind(self.unwinder, &mut self.context, self.memory))
    }
}

impl<T: Tables, M: Memory + ?Sized> FusedIterator for Walk<'_, T, M> {}

impl<T: Tables, M: ?Sized> fmt::Debug for Walk<'_, T, M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Walk")
            .field("context", &self.context)
            .finish_non_exhaustive()
    }
}

/// How far a walk has come, with the rules for ending it, which hold on every architecture.
pub(crate) struct Progress {
    frames: usize,
    failed: bool,
    pub(crate) max_frames: usize,
    pub(crate) allow_leaf_callers: bool,
}

impl Default for Progress {
    fn default() -> Self {
        Self {
            frames: 0,
            failed: false,
            max_frames: 1_000_000,
            allow_leaf_callers: false,
        }
    }
}

impl Progress {
    /// Whether `context` is no frame to unwind.
    #[inline]
    pub(crate) fn has_ended(&self, context: &impl Registers) -> bool {
        // A thread that was stopped at 0 called through a null pointer, and has callers.
        let called_null = self.frames == 0 && context.pc_kind() == PcKind::Interrupted;
        self.failed || (context.pc() == 0 && !called_null)
    }

    /// Turns `context` into its caller's. After an error the walk has ended.
    #[inline]
    pub(crate) fn unwind<T: Tables, M: Memory + ?Sized>(
        &mut self,
        unwinder: &Unwinder<T>,
        context: &mut Context<T>,
        memory: &mut M,
    ) -> Result<Frame, Error> {
        self.failed = true;
        if self.frames >= self.max_frames {
            return Err(Error::TooManyFrames {
                limit: self.max_frames,
            });
        }
        self.frames += 1;
        let (pc, pc_kind, sp) = (context.pc(), context.pc_kind(), context.sp());
        let may_be_leaf = self.allow_leaf_callers || pc_kind == PcKind::Interrupted;
        let accept = |caller: &Context<T>, step: &Step| {
            if step.region == Region::Leaf && !may_be_leaf {
                return Err(Error::MissingEntry { pc });
            }
            // A saved context may belong to another stack, anywhere in memory.
            let switched = step.restored.contains(Register::Sp);
            let progress = if caller.sp() == sp {
                caller.pc() != pc && (switched || !T::Arch::CALL_MOVES_SP)
            } else {
                caller.sp() > sp || switched
            };
            if progress {
                Ok(())
            } else {
                Err(Error::NoProgress { pc, sp })
            }
        };
        let step = unwinder.step_if(context, memory, &mut (), accept)?;
        self.failed = false;
        Ok(Frame {
            pc,
            pc_kind,
            sp,
            step,
        })
    }
}
