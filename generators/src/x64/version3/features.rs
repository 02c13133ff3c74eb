//! The rows that version 3 has in the x64 coverage matrix, and what has none. No row is shared with
//! the older versions, so that neither can fill a hole of the other.

use winunwind_encoder::x64::version3::Operation;
use winunwind_model::{
    Region::{self, Body, Epilog, Prolog},
    Register,
};

use crate::{FeatureInfo, program::Line};

const ALL: &[Region] = &[Prolog, Body, Epilog];
const PROLOG: &[Region] = &[Prolog];
const BODY: &[Region] = &[Body];
const EPILOG: &[Region] = &[Epilog];

/// The row of an operation.
pub(super) fn of(operation: Operation) -> &'static str {
    if operation == (Operation::MachineFrame { error_code: true }) {
        return "v3/PUSH_CANONICAL_FRAME/error-code";
    }
    let mut names = FEATURES.iter().map(|row| row.name);
    let found = names.find(|name| name.strip_prefix("v3/") == Some(operation.name()));
    found.expect("every operation has a row")
}

/// Counts `line` for the rows of the operation that it stands for.
pub(super) fn label(line: &mut Line, operation: Operation) {
    let highest = match operation {
        Operation::Push(number)
        | Operation::Save {
            register: Register::Int(number),
            ..
        } => number,
        Operation::Push2(first, second) => first.max(second),
        Operation::PushConsecutive2(first) => first + 1,
        _ => 0,
    };
    line.feature(of(operation));
    if highest >= 16 {
        line.feature("v3/extended-register");
    }
}

#[rustfmt::skip]
pub(in crate::x64) const FEATURES: &[FeatureInfo] = &[
    FeatureInfo::new("version-3", "A version 3 record", ALL),
    FeatureInfo::new("v3/PUSH", "A pushed register", ALL),
    FeatureInfo::new("v3/PUSH2", "Two registers that `push2` pushes at once", ALL),
    FeatureInfo::new("v3/PUSH_CONSECUTIVE_2", "`push2` of a register and the next", ALL),
    FeatureInfo::new("v3/ALLOC_SMALL", "An allocation of 8 to 128 bytes", ALL),
    FeatureInfo::new("v3/ALLOC_LARGE", "An allocation with a scaled 16-bit size", ALL),
    FeatureInfo::new("v3/ALLOC_HUGE", "An allocation with a 32-bit size", ALL),
    FeatureInfo::new("v3/SET_FPREG", "A frame register", ALL),
    FeatureInfo::new("v3/SAVE_NONVOL", "An integer register saved at a scaled offset", ALL),
    FeatureInfo::new("v3/SAVE_NONVOL_FAR", "An integer register saved at a 32-bit offset", ALL),
    FeatureInfo::new("v3/SAVE_XMM128", "An xmm register saved at a scaled offset", ALL),
    FeatureInfo::new("v3/SAVE_XMM128_FAR", "An xmm register saved at a 32-bit offset", ALL),
    FeatureInfo::new("v3/PUSH_CANONICAL_FRAME", "A machine frame", ALL),
    FeatureInfo::new("v3/PUSH_CANONICAL_FRAME/error-code", "A machine frame under an error code", ALL),
    FeatureInfo::new("v3/extended-register", "An operation on one of r16 to r31", &[Prolog, Epilog]),
    FeatureInfo::new("v3/LARGE", "A prolog whose offsets have two bytes", ALL),
    FeatureInfo::new("v3/prolog/over-255-bytes", "A prolog whose size needs its high byte", ALL),
    FeatureInfo::new("v3/operations/31", "The most operations that a prolog has", ALL),
    FeatureInfo::new("v3/epilogs/7", "The most epilogs that a record lists", ALL),
    FeatureInfo::new("v3/epilogs/from-start", "Epilogs that ascend from the entry's start", ALL),
    FeatureInfo::new("v3/epilogs/from-end", "Epilogs that descend from the entry's end", ALL),
    FeatureInfo::new("v3/epilog/LARGE", "An epilog whose offsets have two bytes", ALL),
    FeatureInfo::new("v3/epilog/over-255-bytes", "An epilog whose offsets need their high bytes", ALL),
    FeatureInfo::new("v3/epilog/inherited", "A descriptor that takes the operations of the one before", ALL),
    FeatureInfo::new("v3/epilog/shared-operations", "A descriptor that points to operations already in the pool", ALL),
    FeatureInfo::new("v3/epilog/to-parent", "An epilog that goes back to the parent fragment", EPILOG),
    FeatureInfo::new("v3/epilog/other-instruction", "An instruction with no operation, inside an epilog", EPILOG),
    FeatureInfo::new("v3/epilog/two-operations-at-once", "`lea rsp` as `SET_FPREG` and an allocation", EPILOG),
    FeatureInfo::new("v3/epilog/unlisted", "An exit with nothing to undo, which no descriptor can list", BODY),
    FeatureInfo::new("v3/ending/ret", "`ret`", EPILOG),
    FeatureInfo::new("v3/ending/jmp", "A direct tail jump", EPILOG),
    FeatureInfo::new("v3/ending/jmp-register", "`jmp reg` without REX.W", EPILOG),
    FeatureInfo::new("v3/ending/jmpabs", "`jmpabs`", EPILOG),
    FeatureInfo::new("v3/ending/iretq", "`iretq`", EPILOG),
    FeatureInfo::new("v3/handler", "A function with a handler", ALL),
    FeatureInfo::new("v3/chained", "A chained record", ALL),
    FeatureInfo::new("v3/chained/moves-rsp", "Pushes or an allocation in a chained record", ALL),
    FeatureInfo::new("v3/chained/frame-register", "A fragment whose frame register only its primary names", ALL),
    FeatureInfo::new("v3/save/home-area", "A save above the return address, stored before its code counts", ALL),
    FeatureInfo::new("v3/dynamic-allocation", "A body that moves rsp", BODY),
    FeatureInfo::new("v3/stack-probe", "A call of `__chkstk`", PROLOG),
    FeatureInfo::new("v3/call", "A call, whose callee's walks go through the frame", BODY),
];

pub(in crate::x64) const NOT_GENERATED: &[(&str, &str)] = &[
    (
        "Version 3: canonical frames of types above 1",
        "Their numbers and layouts are not published, and the unwinder reports them as unsupported",
    ),
    (
        "Version 3: a chain that also has older records",
        "No source says what it means, and the unwinder reports it as unsupported",
    ),
    (
        "Version 3: a save that counts while its frame base still moves",
        "No source says what its offset counts from",
    ),
    (
        "Version 3: the jump that `jmpabs` makes",
        "Its target is absolute, and the harness picks the addresses; the path ends before it",
    ),
];
