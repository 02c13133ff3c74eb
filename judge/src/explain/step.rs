//! One boundary in full.

use winunwind::Action;
use winunwind_model::{Region, Register, RegisterSet};
use winunwind_reports::{Comparison, Step};

use super::{cause, evidence::Evidence, hex_value, picture, table::Description};

pub(super) fn draw(evidence: &Evidence<'_>, table: &Description) -> Step {
    let codes = |wanted: Action| {
        let codes = evidence.reference.codes.iter();
        let keys = codes.filter(|(_, action)| *action == wanted);
        keys.filter_map(|(key, _)| table.index_of(*key)).collect()
    };
    let mut step = Step::default();
    step.cause = cause::describe(evidence);
    step.notes = notes(evidence);
    step.ran = codes(Action::Ran);
    step.skipped = codes(Action::Skipped);
    step.blamed = blamed(evidence, table);
    step.registers = registers(evidence);
    step.stack = picture::draw(evidence);
    step
}

/// The codes that read the wrong slot. With SP wrong, there is no telling which they are.
fn blamed(evidence: &Evidence<'_>, table: &Description) -> Vec<usize> {
    if evidence.wrong().contains(Register::Sp) {
        return Vec::new();
    }
    let code_of = |register| evidence.load_of(register)?.source.as_ref()?.code;
    let keys = evidence.wrong().iter().filter_map(code_of);
    let mut blamed: Vec<usize> = keys.filter_map(|key| table.index_of(key)).collect();
    blamed.sort_unstable();
    blamed.dedup();
    blamed
}

fn notes(evidence: &Evidence<'_>) -> Vec<String> {
    let (reference, mut notes) = (&evidence.reference, Vec::new());
    if !reference.epilog.is_empty() {
        let rest = reference.epilog.join("; ");
        notes.push(format!(
            "Windows takes the code here for an epilog, and plays it out instead of running unwind codes: {rest}."
        ));
    } else if reference.region == Some(Region::Leaf) {
        notes.push("No table entry covers this address, so Windows takes it for a leaf function, with no frame.".to_owned());
    }
    if !evidence.observed && !reference.codes.is_empty() {
        notes.push("The unwinder under test does not tell which codes it runs. They are marked as the format requires.".to_owned());
    }
    let frames = evidence.trace.steps(evidence.boundary).count();
    if frames > 1 {
        let shown = evidence.depth() + 1;
        notes.push(format!(
            "The walk from here has {frames} steps. The registers are those after step {shown}."
        ));
    }
    let facts = evidence.examination.steps.first().map(|(_, facts)| facts);
    if let Some(handler) = facts.and_then(|facts| facts.handler?) {
        let image = evidence.trace.process.image_at(handler.address);
        let rva = handler.address - image.map_or(0, |image| image.base());
        notes.push(format!("The unwinder reports the handler at RVA {rva:#x}."));
    }
    notes
}

/// pc, sp, and whichever others are wrong, changed or restored.
fn registers(evidence: &Evidence<'_>) -> Vec<Comparison> {
    let (arch, expected) = (evidence.arch(), evidence.expected);
    let changed = evidence.live().differences(expected, evidence.compared);
    let shown = changed | evidence.wrong() | RegisterSet::PC_AND_SP;
    let compare = |register: Register| {
        let address = evidence.address_of(register);
        let value = |state: &winunwind_model::Registers| {
            hex_value(state.get(register), register.size(arch))
        };
        let mut comparison = Comparison::default();
        comparison.name = register.name(arch);
        comparison.expected = value(expected);
        comparison.actual = match evidence.actual() {
            Some(actual) => evidence.wrong().contains(register).then(|| value(actual)),
            None => Some("none".to_owned()),
        };
        comparison.source = address.map(|at| evidence.slot_name(at)).unwrap_or_default();
        comparison.scrambled = evidence.scrambled.contains(register);
        (shown.contains(register) || address.is_some()).then_some(comparison)
    };
    evidence.compared.iter().filter_map(compare).collect()
}
