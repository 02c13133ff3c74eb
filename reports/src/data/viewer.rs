//! A case laid out to be read step by step. Values are text, as they are shown.

use serde::{Deserialize, Serialize};
use winunwind_model::{Arch, Region};

use super::is_default;
use crate::CaseFile;

/// The code of a case or finding, and what happened at each of its boundaries.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Viewer {
    /// What it shows.
    pub title: String,
    /// The architecture.
    pub arch: Arch,
    /// The unwinder under test.
    pub unwinder: String,
    /// Its functions and fragments.
    pub listings: Vec<Listing>,
    /// The case, where no finding holds it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub case: Option<CaseFile>,
}

impl Viewer {
    /// A viewer with no code.
    pub fn new(arch: Arch, unwinder: impl Into<String>) -> Self {
        Self {
            title: String::new(),
            arch,
            unwinder: unwinder.into(),
            listings: Vec::new(),
            case: None,
        }
    }
}

/// One function or fragment, or the parts of it that matter.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Listing {
    /// The function's name.
    pub function: String,
    /// Where it starts.
    pub rva: u32,
    /// What its table entry and its contract say, a statement an item.
    pub facts: Vec<String>,
    /// Its unwind codes, in the order of the record.
    pub codes: Vec<Code>,
    /// Its instructions, in address order.
    pub lines: Vec<Line>,
    /// Instructions or bytes are left out after the last line.
    #[serde(skip_serializing_if = "is_default")]
    pub cut: bool,
}

/// One decoded unwind code.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Code {
    /// Where it is: the prolog offset on x64, the index on ARM and ARM64.
    pub place: String,
    /// Its encoding, in hex; empty if packed data only implies it.
    #[serde(skip_serializing_if = "is_default")]
    pub bytes: String,
    /// Its name and operands.
    pub text: String,
    /// The sequence that it is in, where there are several.
    #[serde(skip_serializing_if = "is_default")]
    pub group: String,
}

/// One instruction, and the boundary before it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Line {
    /// Bytes from the start of the function.
    pub offset: u32,
    /// Its encoding, in hex.
    pub bytes: String,
    /// Its disassembly.
    pub text: String,
    /// The region of the boundary.
    #[serde(skip_serializing_if = "is_default")]
    pub region: Option<Region>,
    /// The codes that stand for it, as indexes into its listing's.
    #[serde(skip_serializing_if = "is_default")]
    pub codes: Vec<usize>,
    /// The verdict at the boundary.
    pub verdict: Verdict,
    /// Instructions or bytes are left out before it.
    #[serde(skip_serializing_if = "is_default")]
    pub gap: bool,
    /// The finding is here, where its function and offset do not say so.
    #[serde(skip_serializing_if = "is_default")]
    pub focus: bool,
    /// The boundary in full.
    #[serde(skip_serializing_if = "is_default")]
    pub step: Option<Step>,
}

/// What the judge said of a boundary.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Verdict {
    /// The unwinder gave back the caller's state.
    Right,
    /// It did not.
    Wrong,
    /// It says that it does not support this.
    Unsupported,
    /// The boundary is off the path that is shown, and nothing is said of it.
    Elsewhere,
    /// The boundary was not judged.
    #[default]
    Unchecked,
}

/// One visit to a boundary: a wrong one, if there was any.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Step {
    /// What went wrong, with the truth beside the claim.
    #[serde(skip_serializing_if = "is_default")]
    pub cause: String,
    /// The offset of the instruction that has just run, if unwinding was right before that.
    #[serde(skip_serializing_if = "is_default")]
    pub wrong_since: Option<u32>,
    /// What else the unwinder did or said.
    #[serde(skip_serializing_if = "is_default")]
    pub notes: Vec<String>,
    /// The codes that the unwinder ran, in order.
    #[serde(skip_serializing_if = "is_default")]
    pub ran: Vec<usize>,
    /// The codes that it skipped.
    #[serde(skip_serializing_if = "is_default")]
    pub skipped: Vec<usize>,
    /// The codes that gave a wrong result.
    #[serde(skip_serializing_if = "is_default")]
    pub blamed: Vec<usize>,
    /// The caller's registers that the function has touched, and any that are wrong.
    pub registers: Vec<Comparison>,
    /// The stack frame, from the highest address down.
    pub stack: Vec<Slot>,
}

/// One register of the caller.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Comparison {
    /// The register.
    pub name: String,
    /// The truth.
    pub expected: String,
    /// What the unwinder gave, where that is something else.
    #[serde(skip_serializing_if = "is_default")]
    pub actual: Option<String>,
    /// Where the unwinder took it from.
    #[serde(skip_serializing_if = "is_default")]
    pub source: String,
    /// The register and its slot still agree, so the unwinder was given junk in the register.
    #[serde(skip_serializing_if = "is_default")]
    pub scrambled: bool,
}

/// A slot of the stack, or a run of slots that hold nothing of the caller's.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Slot {
    /// Its lowest address, in bytes above SP.
    pub offset: i64,
    /// Its size in bytes.
    pub size: u64,
    /// Its value; empty for a run.
    #[serde(skip_serializing_if = "is_default")]
    pub value: String,
    /// What of the caller's it really holds, such as `rbx` or `return address`.
    #[serde(skip_serializing_if = "is_default")]
    pub holds: String,
    /// What it held until that was restored, after which the judge filled it with junk.
    #[serde(skip_serializing_if = "is_default")]
    pub spent: String,
    /// What points at it: SP, the frame register, the caller's SP.
    #[serde(skip_serializing_if = "is_default")]
    pub pointers: Vec<String>,
    /// The unwinder read it, for this register if that is known.
    #[serde(skip_serializing_if = "is_default")]
    pub read: Option<String>,
    /// The unwinder should not have read it for that.
    #[serde(skip_serializing_if = "is_default")]
    pub wrong: bool,
    /// Beside a wrong read, a register that the unwinder was right to take from it.
    #[serde(skip_serializing_if = "is_default")]
    pub also_read: String,
}
