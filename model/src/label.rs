//! What a generator states about its code. Labels, not any unwinder, are the truth for regions,
//! handlers and coverage.

use std::{borrow::Cow, fmt};

use serde::{Deserialize, Serialize};

use crate::RegisterSet;

/// The name of an unwind code or layout: a row of the coverage matrix.
pub type Feature = Cow<'static, str>;

/// Where Windows takes an instruction boundary to be.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[serde(rename_all = "lowercase")]
pub enum Region {
    /// Some of the prolog is still to run.
    Prolog,
    /// The whole frame stands.
    #[default]
    Body,
    /// In an epilog that Windows recognises or finds described.
    Epilog,
    /// Under no table entry.
    Leaf,
}

impl Region {
    /// The name in files and reports.
    pub const fn name(self) -> &'static str {
        match self {
            Region::Prolog => "prolog",
            Region::Body => "body",
            Region::Epilog => "epilog",
            Region::Leaf => "leaf",
        }
    }
}

impl fmt::Display for Region {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// Statements about one instruction, and about the boundary before it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Label {
    /// The region of the boundary; `None` if it is not stated, and so not compared. An ARM
    /// conditional epilog is labelled `Epilog`; where its condition fails the harness takes it
    /// for body, with the function's handler.
    pub region: Option<Region>,
    /// Windows reports the function's handler at the boundary.
    pub handler: bool,
    /// Registers whose saves count once this instruction has run. From then on they are compared,
    /// volatile or not, and the unwinder's copy is scrambled until the code overwrites them.
    pub saves: RegisterSet,
    /// Registers that this instruction restores or gives up, which ends what `saves` began.
    pub restores: RegisterSet,
    /// The instruction is a restore that carries its own epilog code, so no unwinder has a reason
    /// to read its slots again. The harness scrambles them.
    pub spends_slots: bool,
    /// The path ends at this boundary, and the instruction is not run: a fault, a trap, a call
    /// that never returns, or the return from an interrupt.
    pub stop: bool,
    /// The unwind codes or epilog forms that stand for this instruction.
    pub features: Vec<Feature>,
}

impl Label {
    /// A label that states only the region.
    pub fn of(region: Region) -> Self {
        Self {
            region: Some(region),
            ..Self::default()
        }
    }
}

/// The language handler that Windows reports for a function.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Handler {
    /// The handler's RVA as the record holds it, with the Thumb bit on ARM.
    pub rva: u32,
    /// The RVA of the handler's data.
    pub data: u32,
    /// It is called in the search pass. Always so on ARM and ARM64.
    pub search: bool,
    /// It is called in the unwind pass. Always so on ARM and ARM64.
    pub unwind: bool,
    /// The rows of its data, if it is `__C_specific_handler`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub scopes: Vec<Scope>,
}

/// A row of `__C_specific_handler`'s table, as stored: RVAs, with the Thumb bit on ARM.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Scope {
    /// The first byte covered.
    pub begin: u32,
    /// The byte after the last one covered.
    pub end: u32,
    /// The filter or `__finally` routine, or 1 for "always handle".
    pub handler: u32,
    /// The `__except` block, or 0 for a `__finally`.
    pub target: u32,
}
