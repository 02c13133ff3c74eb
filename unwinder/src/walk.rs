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
    frames: usize,
    max_frames: usize,
    allow_leaf_callers: bool,
    failed: bool,
}

impl<'a, T: Tables, M: Memory + ?Sized> Walk<'a, T, M> {
    pub(crate) fn new(unwinder: &'a Unwinder<T>, context: Context<T>, memory: &'a mut M) -> Self {
        Self {
            unwinder,
            context,
            memory,
            frames: 0,
            max_frames: 1_000_000,
            allow_leaf_callers: false,
            failed: false,
        }
    }

    /// Gives [`Error::TooManyFrames`] after `limit` frames. The default is a million.
    #[must_use]
    pub fn max_frames(mut self, limit: usize) -> Self {
        self.max_frames = limit;
        self
    }

    /// Unwinds a return address that no entry covers as a leaf function, as Windows does.
    ///
    /// A leaf makes no calls, so such an address means that a table is missing and that what
    /// follows is a guess. By default it gives [`Error::MissingEntry`].
    #[must_use]
    pub fn allow_leaf_callers(mut self, allow: bool) -> Self {
        self.allow_leaf_callers = allow;
        self
    }

    /// The registers of the next frame: the caller of the one that was last yielded.
    pub fn context(&self) -> &Context<T> {
        &self.context
    }

    fn unwind(&mut self) -> Result<Frame, Error> {
        if self.frames >= self.max_frames {
            return Err(Error::TooManyFrames {
                limit: self.max_frames,
            });
        }
        self.frames += 1;
        let (pc, pc_kind, sp) = (self.context.pc(), self.context.pc_kind(), self.context.sp());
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
        let step = self
            .unwinder
            .step_if(&mut self.context, self.memory, &mut (), accept)?;
        Ok(Frame {
            pc,
            pc_kind,
            sp,
            step,
        })
    }
}

impl<T: Tables, M: Memory + ?Sized> Iterator for Walk<'_, T, M> {
    type Item = Result<Frame, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        // A thread that was stopped at 0 called through a null pointer, and has callers.
        let called_null = self.frames == 0 && self.context.pc_kind() == PcKind::Interrupted;
        if self.failed || (self.context.pc() == 0 && !called_null) {
            return None;
        }
        let frame = self.unwind();
        self.failed = frame.is_err();
        Some(frame)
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
