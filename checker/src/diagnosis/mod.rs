//! Goes from a wrong boundary to what must change: the instruction at fault, and the cure.
//!
//! No verdict depends on anything here. Each cause has a test of its own, on the path that shows
//! the finding. The narrow ones are tried first, and the first that fits words the finding.

mod advice;
mod entries;
mod epilogs;
mod saves;
mod scene;
mod stack_pointer;
mod thumb;

use winunwind_model::Kind;
use winunwind_reports::{Culprit, Finding};

pub use self::advice::advise_on_rule;
use self::scene::{Instruction, Scene, WrongPath};
use crate::proof::{Proof, ProofFinding};

/// A cause, as a finding tells of it.
struct Diagnosis {
    /// The heading that findings with this cause share.
    group: String,
    /// `None` if the truth beside the claim says it best.
    message: Option<String>,
    culprit: Option<Culprit>,
    help: String,
}

impl Diagnosis {
    fn new(group: impl Into<String>, message: String, help: impl Into<String>) -> Self {
        Self {
            group: group.into(),
            message: Some(message),
            culprit: None,
            help: help.into(),
        }
    }

    fn blaming(mut self, instruction: &Instruction, remark: impl Into<String>) -> Self {
        self.culprit = Some(Culprit::new(instruction.rva, remark));
        self
    }
}

const CAUSES: [fn(&Scene<'_>) -> Option<Diagnosis>; 16] = [
    entries::trailing_call,
    entries::missing_entry,
    entries::handler_without_codes,
    entries::frame_before_start,
    thumb::condition,
    thumb::width,
    saves::signature,
    epilogs::flags_only,
    epilogs::jump_taken_for_tail_call,
    epilogs::unrecognised,
    epilogs::unbalanced,
    entries::jump_to_other_frame,
    stack_pointer::diagnose,
    saves::diagnose,
    epilogs::wrong_code,
    entries::branch_past_prolog,
];

/// Gives `finding` its group and help, and if `found` is a wrong boundary, its message and culprit.
/// `function` is where the finding's offset counts from.
pub fn explain(finding: &mut Finding, proof: &Proof<'_>, function: u32, found: &ProofFinding) {
    if advice::advise_on_kind(finding) {
        return;
    }
    // Whatever else is wrong at this boundary has a finding of its own.
    let registers = match found.registers.is_empty() {
        true => proof.scope.registers,
        false => found.registers,
    };
    let Some(scene) = Scene::new(WrongPath {
        module: proof.module,
        table: proof.table,
        function,
        trace: &found.evidence.trace,
        index: found.evidence.at,
        registers,
        spoiled: &found.spoiled,
    }) else {
        return;
    };
    let summary = &scene.mismatch.summary;
    let first = scene.first_of_run();
    let first = first.as_ref().unwrap_or(&scene);
    let diagnosis = CAUSES.iter().find_map(|cause| cause(first));
    let diagnosis = diagnosis.unwrap_or_else(|| Diagnosis {
        group: "Unwind codes do not describe the code".to_owned(),
        message: None,
        culprit: None,
        help: "Give each instruction that moves SP or saves a register a directive that says the \
               same, in the same order. All the code under one entry, past its prolog and outside \
               its epilogs, must have the whole frame."
            .to_owned(),
    });
    // What unwinding makes of code that it takes for a leaf is beside the point.
    if diagnosis.message.is_some() && finding.kind != Kind::MissingEntry {
        finding.notes.insert(0, summary.clone());
    }
    finding.message = diagnosis.message.unwrap_or_else(|| summary.clone());
    (finding.group, finding.help) = (diagnosis.group, diagnosis.help);
    finding.culprit = diagnosis.culprit;
}
