//! The rules for ARM codes and packed words.

use winunwind::{
    Arm, Entry,
    arm::{Code, Packed},
    xdata::{UnwindData, WindowsDifference},
};

use super::{Linter, Rule, xdata};

const SP: u8 = 13;
const PC: u8 = 15;

pub(super) fn check(linter: &mut Linter<'_>, entry: Entry) {
    match linter.decoded(UnwindData::new(entry.unwind_data)) {
        Some(UnwindData::Record(rva)) => xdata::check_record::<Arm>(linter, rva, 0, check_codes),
        Some(UnwindData::Packed(word)) => check_packed(linter, Packed::new(word)),
        _ => {}
    }
}

fn check_packed(linter: &mut Linter<'_>, packed: Packed) {
    if linter.decoded(packed.validate()).is_none() {
        return;
    }
    let difference = packed.windows_differs();
    let has_epilog = packed.ret() != 3;
    let is_lopsided = has_epilog && packed.prolog_folds() != packed.epilog_folds();
    if is_lopsided && difference == Some(WindowsDifference::FoldedWithDRegisters) {
        let message = "the locals lie above the d registers on one side and below them on the \
                       other, so the packed epilog does not undo the prolog";
        linter.report(Rule::PackedFrame, message);
    } else {
        xdata::check_difference(linter, difference);
    }
}

fn check_codes(linter: &mut Linter<'_>, codes: &[Code]) {
    for &code in codes {
        let (rule, fault) = match code {
            Code::Invalid(_) => (Rule::InvalidCode, "is unassigned, and an error to run"),
            Code::MovSp(SP | PC) => (Rule::UselessCode, "names no frame register"),
            Code::Pop { mask: 0, .. } => (Rule::UselessCode, "names no register"),
            _ => continue,
        };
        linter.report(rule, format_args!("`{code}` {fault}"));
    }
}
