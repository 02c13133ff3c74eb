//! The unwinders from outside this project, and the names that `--unwinder` knows them by.

mod exec;
mod ntdll;
mod peers;

use std::{fmt, fs::File, path::Path, sync::OnceLock};

pub(crate) use winunwind_judge::unwinders::{Facts, PcKind, Refusal, Unwinder, Visitor, Walker};

/// The unwinder of the project that runs the command line as part of its own program.
pub(crate) static MOUNTED: OnceLock<Candidate> = OnceLock::new();

/// An unwinder to test: its name in reports, and the way to make one for each thread.
// The judge's own type cannot have `named` or `run_harness`, which need this crate.
#[derive(Clone)]
pub struct Candidate(pub(crate) winunwind_judge::Candidate);

impl Candidate {
    /// The unwinder that `make` makes.
    pub fn new<U: Unwinder + 'static>(
        name: impl Into<String>,
        make: impl Fn() -> U + Send + Sync + 'static,
    ) -> Self {
        Self(winunwind_judge::Candidate::new(name, make))
    }

    /// This project's own unwinder.
    pub fn winunwind() -> Self {
        Self(winunwind_judge::Candidate::winunwind())
    }

    /// Its name in reports.
    pub fn name(&self) -> &str {
        self.0.name()
    }

    /// The unwinder that `--unwinder` names: `winunwind`, `pe-unwind-info`, `framehop`,
    /// `exec:COMMAND` or `ntdll:PATH`. The error says why it cannot be had.
    pub fn named(name: &str) -> Result<Self, String> {
        Self::named_with_log(name, None)
    }

    /// An `exec:` program's exchange is written to `log`.
    pub(crate) fn named_with_log(name: &str, log: Option<&File>) -> Result<Self, String> {
        let found = match name.split_once(':') {
            _ if let Some(mounted) = MOUNTED.get().filter(|it| it.name() == name) => {
                Ok(mounted.clone())
            }
            None if name == winunwind_judge::Candidate::OWN_NAME => Ok(Self::winunwind()),
            None if name == "pe-unwind-info" => Ok(Self::new(name, || peers::PeUnwindInfo)),
            None if name == "framehop" => Ok(Self::new(name, peers::Framehop::default)),
            Some(("exec", command)) => exec::candidate(name, command, log).map(Self),
            Some(("ntdll", path)) => ntdll::candidate(name, Path::new(path)).map(Self),
            _ => Err(
                "there is no such unwinder; there are winunwind, pe-unwind-info, framehop, \
                      exec:COMMAND and ntdll:PATH"
                    .to_owned(),
            ),
        };
        found.map_err(|why| format!("--unwinder {name}: {why}"))
    }
}

impl fmt::Debug for Candidate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
