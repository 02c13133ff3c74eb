//! Stacks on which x64 and ARM64EC frames call each other.
//!
//! ARM64EC code keeps each x64 register in an ARM64 register of its own, and both kinds of code
//! share one stack. The thunks between them are ARM64EC functions with ordinary unwind data. So a
//! walk crosses from one kind to the other by renaming the registers, and by nothing else.

use core::fmt;
use core::iter::FusedIterator;

use crate::arm64::EC_INTEGERS;
use crate::walk::Progress;
use crate::{Arm64, Error, Memory, ModuleMap, PcKind, Registers, Unwinder, X64, arm64, x64};

/// The x64 registers that an ARM64EC `context` stands for.
///
/// ```
/// use winunwind::{arm64, arm64ec};
///
/// let mut context = arm64::Context::new(0x1000, 0x7000);
/// context.x[27] = 5;
/// assert_eq!(arm64ec::to_x64(&context).gpr[3], 5); // rbx
/// ```
pub fn to_x64(context: &arm64::Context) -> x64::Context {
    let mut renamed = x64::Context::new(context.pc, context.sp);
    for (value, register) in renamed.gpr.iter_mut().zip(EC_INTEGERS) {
        *value = context.get(register).unwrap_or_default() as u64;
    }
    for (xmm, v) in renamed.xmm.iter_mut().zip(&context.v) {
        *xmm = *v;
    }
    renamed.pc_kind = context.pc_kind;
    renamed
}

/// The ARM64EC registers that an x64 `context` stands for.
///
/// An x64 context has no place for lr, so lr gets the pc, as it has just after a return. That is
/// enough to unwind from a return address. A thread that was stopped in ARM64EC code needs its true
/// lr: read it with [`arm64::Context::from_arm64ec_bytes`]. The other registers that x64 lacks are 0.
pub fn from_x64(context: &x64::Context) -> arm64::Context {
    let mut renamed = arm64::Context::new(context.rip, context.sp());
    for (&value, register) in context.gpr.iter().zip(EC_INTEGERS) {
        renamed.set(register, value.into());
    }
    for (v, xmm) in renamed.v.iter_mut().zip(&context.xmm) {
        *v = *xmm;
    }
    renamed.x[arm64::Context::LR] = context.rip;
    renamed.pc_kind = context.pc_kind;
    renamed
}

/// One frame of a [`Walk`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Frame {
    /// Whether its code is x64, and so whether its step names registers as x64 does.
    pub is_x64: bool,
    /// The frame.
    pub frame: crate::Frame,
}

impl<'a> Unwinder<ModuleMap<'a, Arm64>> {
    /// Walks a stack of x64 and ARM64EC frames, from `context` to its base.
    ///
    /// Each frame is unwound as the code that its module says it is in. `context` has the ARM64EC
    /// names even for a thread in x64 code, since those hold the registers of both.
    pub fn walk_arm64ec<M: Memory + ?Sized>(
        &'a self,
        context: arm64::Context,
        memory: &'a mut M,
    ) -> Walk<'a, M> {
        Walk {
            arm64: self,
            x64: self.with_tables(self.tables().for_arch()),
            context,
            memory,
            progress: Progress::default(),
        }
    }
}

/// An iterator over x64 and ARM64EC frames, innermost first. It ends as a [`crate::Walk`] does.
pub struct Walk<'a, M: ?Sized> {
    arm64: &'a Unwinder<ModuleMap<'a, Arm64>>,
    x64: Unwinder<ModuleMap<'a, X64>>,
    context: arm64::Context,
    memory: &'a mut M,
    progress: Progress,
}

impl<M: Memory + ?Sized> Walk<'_, M> {
    /// As [`crate::Walk::max_frames`].
    #[must_use]
    pub fn max_frames(mut self, limit: usize) -> Self {
        self.progress.max_frames = limit;
        self
    }

    /// As [`crate::Walk::allow_leaf_callers`].
    #[must_use]
    pub fn allow_leaf_callers(mut self, allow: bool) -> Self {
        self.progress.allow_leaf_callers = allow;
        self
    }

    /// The registers of the next frame, by their ARM64EC names; [`to_x64`] gives the others.
    pub fn context(&self) -> &arm64::Context {
        &self.context
    }

    fn unwind(&mut self) -> Result<Frame, Error> {
        // A call may be the last instruction of its range of code.
        let in_call = u64::from(self.context.pc_kind == PcKind::ReturnAddress);
        let address = self.context.pc.wrapping_sub(in_call);
        let is_x64 = self.x64.tables().has_code_at(address);
        let frame = if is_x64 {
            let mut renamed = to_x64(&self.context);
            let frame = self.progress.unwind(&self.x64, &mut renamed, self.memory)?;
            self.context = from_x64(&renamed);
            frame
        } else {
            (self.progress).unwind(self.arm64, &mut self.context, self.memory)?
        };
        Ok(Frame { is_x64, frame })
    }
}

impl<M: Memory + ?Sized> Iterator for Walk<'_, M> {
    type Item = Result<Frame, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        (!self.progress.has_ended(&self.context)).then(|| self.unwind())
    }
}

impl<M: Memory + ?Sized> FusedIterator for Walk<'_, M> {}

impl<M: ?Sized> fmt::Debug for Walk<'_, M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Walk")
            .field("context", &self.context)
            .finish_non_exhaustive()
    }
}
