//! The rows of the x64 coverage matrix, and what has none.

use winunwind_model::Region::{self, Body, Epilog, Leaf, Prolog};

use crate::FeatureInfo;

const ALL: &[Region] = &[Prolog, Body, Epilog];
const FRAME: &[Region] = &[Prolog, Body];
const AFTER_PROLOG: &[Region] = &[Body, Epilog];
const PROLOG: &[Region] = &[Prolog];
const BODY: &[Region] = &[Body];
const EPILOG: &[Region] = &[Epilog];
const LEAF: &[Region] = &[Leaf];

#[rustfmt::skip]
pub(super) const FEATURES: &[FeatureInfo] = &[
    FeatureInfo::new("PUSH_NONVOL", "A pushed register", ALL),
    FeatureInfo::new("ALLOC_SMALL", "An allocation of 8 to 128 bytes", ALL),
    FeatureInfo::new("ALLOC_LARGE/16", "An allocation with a scaled 16-bit size", ALL),
    FeatureInfo::new("ALLOC_LARGE/32", "An allocation with a 32-bit size", ALL),
    FeatureInfo::new("SET_FPREG", "A frame register", ALL),
    FeatureInfo::new("SAVE_NONVOL", "An integer register saved at a scaled offset", FRAME),
    FeatureInfo::new("SAVE_NONVOL_FAR", "An integer register saved at a 32-bit offset", FRAME),
    FeatureInfo::new("SAVE_XMM128", "An xmm register saved at a scaled offset", FRAME),
    FeatureInfo::new("SAVE_XMM128_FAR", "An xmm register saved at a 32-bit offset", FRAME),
    FeatureInfo::new("PUSH_MACHFRAME", "A machine frame", ALL),
    FeatureInfo::new("PUSH_MACHFRAME/error-code", "A machine frame under an error code", ALL),
    FeatureInfo::new("SAVE_XMM", "Obsolete opcode 6 of version 1, two slots", BODY),
    FeatureInfo::new("SAVE_XMM_FAR", "Obsolete opcode 7 of version 1, three slots", BODY),
    FeatureInfo::new("EPILOG", "An epilog that version 2 codes describe", EPILOG),
    FeatureInfo::new("EPILOG/at-end", "The first slot says that an epilog ends the entry", ALL),
    FeatureInfo::new("EPILOG/distance", "A slot gives an epilog's distance from the end", ALL),
    FeatureInfo::new("EPILOG/distance-over-255", "A distance that needs the info nibble", ALL),
    FeatureInfo::new("EPILOG/padding", "A slot that makes the epilog slots even", ALL),
    FeatureInfo::new("version-1", "A version 1 record", ALL),
    FeatureInfo::new("version-2", "A version 2 record", ALL),
    FeatureInfo::new("version-2/no-epilog", "A version 2 record with no epilog slots", FRAME),
    FeatureInfo::new("slots/none", "A record with no codes", ALL),
    FeatureInfo::new("slots/odd", "An odd number of slots, and so a padding slot", ALL),
    FeatureInfo::new("slots/255", "The most slots that a record holds", ALL),
    FeatureInfo::new("prolog/255-bytes", "The longest prolog", ALL),
    FeatureInfo::new("prolog/beyond-last-code", "A prolog that goes on after its last code", PROLOG),
    FeatureInfo::new("pushfq", "An 8-byte allocation ahead of the pushes", ALL),
    FeatureInfo::new("allocation/2-gib-or-more", "An allocation that no immediate can release", ALL),
    FeatureInfo::new("stack-probe", "A call of `__chkstk`", FRAME),
    FeatureInfo::new("dynamic-allocation", "A body that moves rsp", BODY),
    FeatureInfo::new("save/home-area", "A save above the return address, stored before its code counts", ALL),
    FeatureInfo::new("save/volatile-register", "A code for a volatile register", ALL),
    FeatureInfo::new("frame-register/offset", "A frame register that points above the frame base", ALL),
    FeatureInfo::new("frame-register/volatile", "A volatile frame register", ALL),
    FeatureInfo::new("frame-register/before-allocation", "An allocation after `SET_FPREG`", ALL),
    FeatureInfo::new("frame-register/before-pushes", "Pushes after `SET_FPREG`", ALL),
    FeatureInfo::new("EHANDLER", "A handler for the search pass", ALL),
    FeatureInfo::new("UHANDLER", "A handler for the unwind pass", ALL),
    FeatureInfo::new("c-scope-table", "The data of `__C_specific_handler`", ALL),
    FeatureInfo::new("chained", "A chained record", ALL),
    FeatureInfo::new("chained/frame-register", "A chained record that repeats the frame register", ALL),
    FeatureInfo::new("chained/handler", "A fragment whose primary has a handler", ALL),
    FeatureInfo::new("chained/below-primary", "A fragment at a lower address than its primary", ALL),
    FeatureInfo::new("chained/saved-on-entry", "Codes at offset 0 for saves made in another fragment", ALL),
    FeatureInfo::new("chained/allocation", "An allocation in a chained record", ALL),
    FeatureInfo::new("chained/32-deep", "A chain at the depth limit", ALL),
    FeatureInfo::new("indirect-entry", "An entry that points to another entry", AFTER_PROLOG),
    FeatureInfo::new("indirect-entry/several-hops", "An entry that points to an indirect entry", AFTER_PROLOG),
    FeatureInfo::new("unchained-part", "A part whose own record restates its parent's frame", AFTER_PROLOG),
    FeatureInfo::new("release/add-imm8", "`add rsp` with an 8-bit immediate", EPILOG),
    FeatureInfo::new("release/add-imm32", "`add rsp` with a 32-bit immediate", EPILOG),
    FeatureInfo::new("release/lea-disp8", "`lea rsp` from the frame register, 8-bit displacement", EPILOG),
    FeatureInfo::new("release/lea-disp32", "`lea rsp` from the frame register, 32-bit displacement", EPILOG),
    FeatureInfo::new("release/unmatched", "A release that is not yet part of the epilog", FRAME),
    FeatureInfo::new("pop/spare-rex", "A pop with REX bits that it does not need", EPILOG),
    FeatureInfo::new("pop/volatile", "`pop rcx` for an 8-byte allocation", EPILOG),
    FeatureInfo::new("pop/no-epilog", "A release and a pop that no return follows", BODY),
    FeatureInfo::new("ending/ret", "`ret`", EPILOG),
    FeatureInfo::new("ending/rep-ret", "`rep ret`", EPILOG),
    FeatureInfo::new("ending/ret-imm16", "`ret 0`", EPILOG),
    FeatureInfo::new("ending/bnd", "An ending with the `bnd` prefix", EPILOG),
    FeatureInfo::new("ending/jmp-rel8", "A short tail jump", EPILOG),
    FeatureInfo::new("ending/jmp-rel32", "A near tail jump", EPILOG),
    FeatureInfo::new("ending/jmp-past-end", "A tail jump to the first byte after the entry", EPILOG),
    FeatureInfo::new("ending/jmp-own-start", "A tail jump to the primary's first byte", EPILOG),
    FeatureInfo::new("ending/jmp-rip", "`jmp [rip + disp32]`", EPILOG),
    FeatureInfo::new("ending/rex-jmp-register", "`jmp reg` with REX.W", EPILOG),
    FeatureInfo::new("ending/rex-jmp-memory", "`jmp [mem]` with REX.W", EPILOG),
    FeatureInfo::new("ending/jmp-register", "`jmp reg` without REX.W, in a version 2 epilog", EPILOG),
    FeatureInfo::new("ending/iretq", "`iretq`, in a version 2 epilog or in an entry of its own", AFTER_PROLOG),
    FeatureInfo::new("epilog/in-prolog-range", "An epilog at an offset below the prolog's size", EPILOG),
    FeatureInfo::new("epilog/across-fragments", "An epilog that goes on in the next entry", EPILOG),
    FeatureInfo::new("jump/inside-entry", "A jump within the entry, which is no tail call", BODY),
    FeatureInfo::new("jump/other-fragment", "A jump to another part of the function, which is no tail call", BODY),
    FeatureInfo::new("jump/own-chained-start", "A jump to a chained entry's own first byte, which is no tail call", BODY),
    FeatureInfo::new("jump/register-without-rex-w", "The jump of a switch, which is no tail call", BODY),
    FeatureInfo::new("stack/call", "A call of a generated frame", BODY),
    FeatureInfo::new("stack/call-to-other-image", "A call of a generated frame in another image", BODY),
    FeatureInfo::new("stack/final-call", "The `int3` after a call that would end its function", BODY),
    FeatureInfo::new("stack/funclet", "A funclet that takes its parent's frame", BODY),
    FeatureInfo::new("stack/interrupted", "A frame that an interrupt strikes", ALL),
    FeatureInfo::new("stack/leaf", "An innermost frame with no entry", LEAF),
];

pub(super) const NOT_GENERATED: &[(&str, &str)] = &[
    (
        "Opcodes 11 to 15, opcode 7 in version 2, and `ALLOC_LARGE` with info above 1",
        "They are not defined",
    ),
    (
        "A code for rsp, or rsp as the frame register",
        "No prolog can do what it says",
    ),
    (
        "A save code that counts before `SET_FPREG`",
        "Microsoft forbids it, and Windows and Wine read it from different places",
    ),
    (
        "A code offset above the prolog's size",
        "Windows and Wine disagree on it, and no producer writes it",
    ),
    (
        "Pushes in a chained record of version 1 or 2",
        "Microsoft allows only saves there; an allocation stands for the codes that move rsp",
    ),
    (
        "A version 2 epilog under an indirect entry, or cut across fragments",
        "Epilog codes count back from the end of the one entry that holds them",
    ),
    (
        "A return from an interrupt handler with a frame register, outside a version 2 epilog",
        "No table is right once the frame register is restored; such a handler ends in `ud2`",
    ),
    ("Chains more than 32 deep", "Windows gives up on them"),
    (
        "`ret` with an immediate other than 0",
        "Windows does not add the immediate to rsp, and the processor does",
    ),
    (
        "`lea rsp` from r12 as the frame register",
        "Windows takes the SIB byte for the displacement",
    ),
    (
        "Pops before `iretq` in version 1",
        "Windows does not match that epilog, and unwinds it wrongly",
    ),
    (
        "Pops between an error code and `iretq` in version 2",
        "The epilog codes always read a machine frame with no error code",
    ),
    (
        "A jump with a live frame to the primary's first byte or to unchained code",
        "Windows takes it for a tail call",
    ),
    (
        "`add rsp, -8` in a prolog",
        "Windows takes it for the start of an epilog if only pops and a return follow",
    ),
    (
        "A call as the very last instruction of a function",
        "Windows looks the return address up as it is, and finds the next function",
    ),
];
