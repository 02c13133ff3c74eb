//! The rules for ARM64 codes and packed words.

use winunwind::{
    Arm64, Entry,
    arm64::{Bank, Code, Packed, Record, Save},
    xdata::UnwindData,
};

use super::{Linter, Rule, xdata};

const INSTRUCTION_SIZE: u32 = 4;
/// x0 to x7.
const HOME_SIZE: u32 = 64;

pub(super) fn check(linter: &mut Linter<'_>, entry: Entry) {
    match linter.decoded(UnwindData::new(entry.unwind_data)) {
        Some(UnwindData::Record(rva)) => {
            xdata::check_record::<Arm64>(linter, rva, INSTRUCTION_SIZE, check_codes);
            let record = Record::parse(&linter.image, rva).ok();
            xdata::check_difference(linter, record.and_then(|it| it.windows_differs()));
        }
        Some(UnwindData::Packed(word)) => check_packed(linter, Packed::new(word)),
        _ => {}
    }
}

fn check_packed(linter: &mut Linter<'_>, packed: Packed) {
    if linter.decoded(packed.validate()).is_none() {
        return;
    }
    xdata::check_difference(linter, packed.windows_differs());
    if packed.h() && packed.frame_size() < HOME_SIZE {
        let message = "the packed word homes x0 to x7, but its frame has no room for them";
        linter.report(Rule::PackedFrame, message);
    }
}

fn check_codes(linter: &mut Linter<'_>, codes: &[Code]) {
    let mut next_pairs = 0;
    for (index, &code) in codes.iter().enumerate() {
        let next = codes.get(index + 1).copied().unwrap_or(Code::End);
        if let Some((rule, fault)) = fault_of(code, next, next_pairs) {
            linter.report(rule, format_args!("`{code}` {fault}"));
        }
        next_pairs = if code == Code::SaveNext {
            next_pairs + 1
        } else {
            0
        };
    }
}

/// What is wrong with `code`, which lies between `next_pairs` of `save_next` and `next`.
fn fault_of(code: Code, next: Code, next_pairs: u32) -> Option<(Rule, &'static str)> {
    let ends = matches!(next, Code::End | Code::EndC);
    Some(match (code, code.save()) {
        (Code::Invalid(_), _) => (Rule::InvalidCode, "is reserved, and an error to run"),
        (Code::ReservedNop(_), _) => (Rule::ReservedCode, "is reserved, and runs as a nop"),
        (Code::SaveNext, _) if next != code && !next.anchors_save_next() => {
            (Rule::InvalidCode, "continues no pair save")
        }
        (_, Some(save)) if !registers_exist(save, next_pairs) => {
            (Rule::InvalidCode, "reaches a register that does not exist")
        }
        (_, Some(save)) if save.pre_indexed && !save.offset.is_multiple_of(16) => {
            (Rule::Alignment, "moves sp by no multiple of 16")
        }
        _ if is_custom(code) && !is_custom(next) && !ends => (
            Rule::CodeOrder,
            "comes before an ordinary code, which makes Windows skip the wrong codes",
        ),
        _ => return None,
    })
}

/// Whether the code stands for no instruction, but for a frame that the system built.
fn is_custom(code: Code) -> bool {
    use Code::*;
    matches!(
        code,
        TrapFrame | MachineFrame | Context | EcContext | ClearUnwoundToCall
    )
}

fn registers_exist(save: Save, next_pairs: u32) -> bool {
    let highest = save.second.into_iter().fold(save.first, u8::max);
    let count = if save.bank == Bank::X { 31 } else { 32 };
    u32::from(highest) + 2 * next_pairs < count
}
