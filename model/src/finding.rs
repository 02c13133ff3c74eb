//! The kinds of finding, which cases, baselines and reports all name.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

/// Whether a finding fails the run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    /// It fails the run.
    Error,
    /// It is shown, and does not fail the run.
    Warning,
}

impl fmt::Display for Severity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Severity::Error => "error",
            Severity::Warning => "warning",
        })
    }
}

macro_rules! kinds {
    ($($variant:ident $name:literal $severity:ident $meaning:literal,)*) => {
        /// What is wrong.
        #[derive(
            Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
        )]
        #[serde(into = "&str", try_from = "String")]
        #[non_exhaustive]
        pub enum Kind {
            $(#[doc = $meaning] $variant,)*
        }

        impl Kind {
            /// Every kind.
            pub const ALL: &[Kind] = &[$(Kind::$variant),*];

            /// The name on the command line and in files.
            pub const fn name(self) -> &'static str {
                match self { $(Kind::$variant => $name),* }
            }

            /// Whether it fails the run.
            pub const fn severity(self) -> Severity {
                match self { $(Kind::$variant => Severity::$severity),* }
            }

            /// One sentence on what it means.
            pub const fn meaning(self) -> &'static str {
                match self { $(Kind::$variant => $meaning),* }
            }
        }
    };
}

kinds! {
    WrongRegisters "wrong-registers" Error "Unwinding does not give back the caller's registers.",
    StaleRead "stale-read" Error "Unwinding reads the stack below SP, where an interrupt may have written.",
    UnwindFailed "unwind-failed" Error "The unwinder returned an error.",
    WrongHandler "wrong-handler" Error "The handler, its data or the establisher frame is not the one Windows reports.",
    WrongRegion "wrong-region" Error "The unwinder takes the boundary for another part of the function than Windows does.",
    WrongPcKind "wrong-pc-kind" Error "An interrupted pc is taken for a return address, or the other way round.",
    UnsavedRegister "unsaved-register" Error "A non-volatile register is changed and was never saved.",
    MissingEntry "missing-entry" Error "Code that is no leaf has no table entry.",
    UnrecognisedEpilog "unrecognised-epilog" Error "Windows will not take this epilog for one.",
    MalformedTable "malformed-table" Error "The unwind data breaks a rule of the format.",
    BrokenContract "broken-contract" Error "The code does not do what its case says it does.",
    GeneratorFault "generator-fault" Error "A generated function is not valid; the fault is the generator's.",
    UnwinderCrashed "unwinder-crashed" Error "The unwinder under test crashed, hung or answered nonsense.",
    ExpectedFindingGone "expected-finding-gone" Error "A case records a known fault that no longer shows.",
    HandlerUnwinds "handler-unwinds" Warning "The function leaves unwinding to its handler, so only exceptions get through it.",
    StackSwitch "stack-switch" Warning "The function switches stacks or loads another context on purpose.",
    MisalignedCall "misaligned-call" Warning "SP is not aligned at a call.",
    MissingProbe "missing-probe" Warning "A frame of a page or more is allocated with no stack probe.",
    SuspectTable "suspect-table" Warning "The unwind data is accepted by Windows, but is reserved, obsolete or unlikely to be meant.",
    WindowsDiffers "windows-differs" Warning "A form of unwind data that Windows may not unwind as its instructions say.",
    WrongHandlerData "wrong-handler-data" Error "The handler's data does not fit the code, so an exception is lost or mishandled.",
    SuspectHandlerData "suspect-handler-data" Warning "The handler's data may not fit the code.",
    UnrestoredState "unrestored-state" Warning "The function changes state that its caller relies on and that no table restores.",
    BannedRegister "banned-register" Warning "ARM64EC code uses a register that has no place in the x64 context.",
    ShortProbe "short-probe" Warning "An allocation reaches past what its stack probe covers.",
}

/// A name that is no kind's.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("unknown kind of finding {:?}; the kinds are {}", .0, kind_names())]
pub struct UnknownKind(String);

fn kind_names() -> String {
    let names: Vec<&str> = Kind::ALL.iter().map(|kind| kind.name()).collect();
    names.join(", ")
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Kind {
    type Err = UnknownKind;

    fn from_str(name: &str) -> Result<Self, UnknownKind> {
        let spelling = name.trim().replace('_', "-");
        let found = Kind::ALL
            .iter()
            .find(|kind| kind.name().eq_ignore_ascii_case(&spelling));
        found.copied().ok_or_else(|| UnknownKind(name.to_owned()))
    }
}

impl TryFrom<String> for Kind {
    type Error = UnknownKind;

    fn try_from(name: String) -> Result<Self, UnknownKind> {
        name.parse()
    }
}

impl From<Kind> for &'static str {
    fn from(kind: Kind) -> Self {
        kind.name()
    }
}

/// A known fault that a case records. The case fails if the finding goes away.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Expectation {
    /// The finding's kind.
    pub kind: Kind,
    /// The function that it is in.
    pub function: String,
    /// Its lowest offset from the start of that function.
    pub offset: u32,
}
