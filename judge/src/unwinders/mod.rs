//! The unwinders that can be put to the test, and what the judge asks of them.

pub mod builtin;
mod return_addresses;
pub mod stepwise;
pub mod windows;

use std::{fmt, sync::Arc};

pub use winunwind_model::{ActiveHandler, Facts, PcKind};
use winunwind_model::{Arch, RegisterSet, Registers};

pub use self::builtin::Winunwind;
use self::return_addresses::FromReturnAddresses;
use crate::{Memory, Process, trace::Trace};

/// An unwinder to be judged. Each thread makes one of its own.
pub trait Unwinder {
    /// The registers that it restores on `arch`, pc and sp among them. It is judged on these
    /// alone; with none, it is not run on `arch`.
    fn restores(&self, arch: Arch) -> RegisterSet;

    /// Whether it reads x64 records of version 3, and knows r16 to r31. If not, it is not judged on
    /// those registers, and code with such a record counts as unsupported.
    fn reads_version_3(&self) -> bool {
        false
    }

    /// Called when the images change, before any step in them.
    fn load(&mut self, process: &Process) -> Result<(), Refusal> {
        let _ = process;
        Ok(())
    }

    /// Turns `registers` into the caller's. On ARM, pc has its Thumb bit going in and coming out.
    fn step(
        &mut self,
        registers: &mut Registers,
        pc_kind: PcKind,
        memory: &Memory<'_>,
    ) -> Result<Facts, Refusal>;
}

/// Why an unwinder gave no registers.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    /// It knows that it lacks this feature. This is counted apart, and is no finding.
    #[error("unsupported: {0}")]
    Unsupported(String),
    /// It tried and failed.
    #[error("{0}")]
    Failed(String),
    /// It crashed, hung or answered nonsense.
    #[error("{0}")]
    Crashed(String),
}

/// Takes each step of a walk, and says whether another is wanted.
pub type Visitor<'a> = dyn FnMut(&Registers, &Facts) -> bool + 'a;

/// An unwinder as the judge drives it: a whole trace at a time, so that one in another process
/// needs a single round trip.
pub trait Walker {
    /// As [`Unwinder::restores`].
    fn restores(&self, arch: Arch) -> RegisterSet;

    /// As [`Unwinder::reads_version_3`].
    fn reads_version_3(&self) -> bool;

    /// Whether it works from the code, and so must be right even where the table is not.
    fn ignores_tables(&self) -> bool {
        false
    }

    /// Called before any walk in `trace`, and again if `trace` has changed.
    fn prepare(&mut self, trace: &Trace) -> Result<(), Refusal>;

    /// Walks from the boundary at `index`, until `visit` has had enough.
    fn walk(
        &mut self,
        trace: &Trace,
        index: usize,
        memory: &Memory<'_>,
        visit: &mut Visitor<'_>,
    ) -> Result<(), Refusal>;
}

type Factory = dyn Fn() -> Result<Box<dyn Walker>, String> + Send + Sync;

/// An unwinder to test: its name in reports, and the way to make one for each thread.
#[derive(Clone)]
pub struct Candidate {
    name: String,
    factory: Arc<Factory>,
    is_builtin: bool,
}

impl Candidate {
    pub const OWN_NAME: &str = "winunwind";

    /// The unwinder that `make` makes.
    pub fn new<U: Unwinder + 'static>(
        name: impl Into<String>,
        make: impl Fn() -> U + Send + Sync + 'static,
    ) -> Self {
        Self::of_walker(name, move || Ok(Box::new(stepwise::Stepwise::new(make()))))
    }

    /// This project's own unwinder.
    pub fn winunwind() -> Self {
        Self {
            is_builtin: true,
            ..Self::of_walker(Self::OWN_NAME, || Ok(Box::new(Winunwind)))
        }
    }

    pub fn of_walker(
        name: impl Into<String>,
        make: impl Fn() -> Result<Box<dyn Walker>, String> + Send + Sync + 'static,
    ) -> Self {
        Self {
            name: name.into(),
            factory: Arc::new(make),
            is_builtin: false,
        }
    }

    /// The same unwinder, asked to step from return addresses alone.
    pub fn at_return_addresses(self) -> Self {
        let inner = self.factory;
        let make = move || Ok(Box::new(FromReturnAddresses::new(inner()?)) as _);
        Self {
            factory: Arc::new(make),
            ..self
        }
    }

    /// Its name in reports.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Whether it goes by the name of this project's unwinder, whose failures join the corpus.
    pub fn is_own(&self) -> bool {
        self.name == Self::OWN_NAME
    }

    /// Whether it is this project's unwinder, and not merely one of the same name.
    pub fn is_builtin(&self) -> bool {
        self.is_builtin
    }

    /// The flags that choose it.
    pub fn arguments(&self) -> Vec<String> {
        let flags = (!self.is_own()).then(|| ["--unwinder".to_owned(), self.name.clone()]);
        flags.into_iter().flatten().collect()
    }

    pub fn start(&self) -> Result<Box<dyn Walker>, String> {
        (self.factory)()
    }
}

impl fmt::Debug for Candidate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Candidate").field(&self.name).finish()
    }
}
