//! The check for code that exists only in memory, with the explorer as its engine.

use std::ops::Range;

use winunwind_checker::JitUnwind;
use winunwind_model::{Arch, InvalidSubject};
use winunwind_reports::Report;

/// What a JIT has compiled: code, unwind data, and where each function's share of them lies.
///
/// ```
/// use winunwind_harness::{Arch, Jit, JitUnwind};
///
/// // push rbx; xor ebx, ebx; pop rbx; ret
/// let code = [0x53, 0x31, 0xdb, 0x5b, 0xc3];
/// // The record says that the push saved rsi.
/// let unwind = [0x01, 0x01, 0x01, 0x00, 0x01, 0x60, 0x00, 0x00];
/// let report = Jit::new(Arch::X64, &code, &unwind)
///     .function("zero", 0..5, JitUnwind::Record(0))
///     .check()?;
/// assert_eq!(report.exit_status(), 1);
/// assert_eq!(report.findings[0].offset, 1);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct Jit<'a>(winunwind_checker::Jit<'a>);

impl<'a> Jit<'a> {
    /// As [`winunwind_checker::Jit::new`].
    pub fn new(arch: Arch, code: &'a [u8], unwind: &'a [u8]) -> Self {
        Self(winunwind_checker::Jit::new(arch, code, unwind))
    }

    /// As [`winunwind_checker::Jit::function`].
    #[must_use]
    pub fn function(self, name: impl Into<String>, code: Range<u32>, unwind: JitUnwind) -> Self {
        Self(self.0.function(name, code, unwind))
    }

    /// As [`winunwind_checker::Jit::at_calls_only`].
    #[must_use]
    pub fn at_calls_only(self) -> Self {
        Self(self.0.at_calls_only())
    }

    /// As [`winunwind_checker::Jit::check`].
    pub fn check(&self) -> Result<Report, InvalidSubject> {
        self.0.check(super::check_module)
    }
}
