//! The rows of the ARM coverage matrix, and what has none.

use winunwind_model::Region::{Body, Prolog};

use crate::{
    FeatureInfo,
    risc::features::{AFTER_PROLOG, IN_BODY, SHARED_ROWS, row, with_shared},
};

pub(super) const FEATURES: [FeatureInfo; OWN.len() + SHARED_ROWS] = with_shared(OWN);

const OWN: &[FeatureInfo] = &[
    row("alloc_s", "00-7F: a 16-bit allocation of up to 508 bytes"),
    row(
        "save_regs_w",
        "80-BF: a 32-bit push of any of r0-r12 and lr",
    ),
    row("save_sp", "C0-CF: copies SP to a register"),
    row(
        "save_range",
        "D0-D7: a 16-bit push from r4 up to r7 at most, and lr",
    ),
    row(
        "save_range_w",
        "D8-DF: a 32-bit push from r4 up to r8 at least, and lr",
    ),
    row("save_d8_range", "E0-E7: pushes d registers from d8"),
    row("alloc_w", "E8-EB: a 32-bit allocation of up to 4092 bytes"),
    row("save_regs", "EC-ED: a 16-bit push of any of r0-r7 and lr"),
    row(
        "old_trap_frame",
        "EE 00: reads a trap frame of the older layout",
    ),
    row("machine_frame", "EE 01: reads a machine frame"),
    row("context", "EE 02: reads a CONTEXT record"),
    row("trap_frame", "EE 03: reads a trap frame"),
    row("red_zone", "EE 04: reads the caller's lr from below SP"),
    row("save_lr", "EF: stores lr and allocates up to 60 bytes"),
    row("save_fregs", "F5: pushes a run of d0-d15"),
    row("save_fregs_high", "F6: pushes a run of d16-d31"),
    row("alloc_large", "F7: a 16-bit allocation of up to 256 KB"),
    row("alloc_huge", "F8: a 16-bit allocation of up to 64 MB"),
    row("alloc_large_w", "F9: a 32-bit allocation of up to 256 KB"),
    row("alloc_huge_w", "FA: a 32-bit allocation of up to 64 MB"),
    row("nop", "FB: a 16-bit instruction with nothing to undo"),
    row("nop_w", "FC: a 32-bit instruction with nothing to undo"),
    FeatureInfo::new(
        "end_nop",
        "FD: ends the codes, and stands for a 16-bit branch",
        AFTER_PROLOG,
    ),
    FeatureInfo::new(
        "end_nop_w",
        "FE: ends the codes, and stands for a 32-bit branch",
        AFTER_PROLOG,
    ),
    FeatureInfo::new("end", "FF: ends the codes", AFTER_PROLOG),
    FeatureInfo::new("packed fragment", "A packed word with Flag 2", AFTER_PROLOG),
    FeatureInfo::new(
        "packed, no epilog",
        "A packed word with Ret 3",
        &[Prolog, Body],
    ),
    row(
        "packed, folded prolog",
        "A packed frame whose push allocates",
    ),
    row("packed, folded epilog", "A packed frame whose pop releases"),
    FeatureInfo::new(
        "shrink-wrapped",
        "A fragment where more registers are saved",
        IN_BODY,
    ),
    FeatureInfo::new(
        "conditional epilog",
        "An epilog in an IT block, which is body where its condition fails",
        AFTER_PROLOG,
    ),
    FeatureInfo::new(
        "scope that never applies",
        "A scope with condition 15",
        IN_BODY,
    ),
];

pub(super) const NOT_GENERATED: &[(&str, &str)] = &[
    (
        "Flag 3",
        "It is reserved, and where its length comes from is unknown.",
    ),
    (
        "An undescribed `bx r12` with r12 as the frame register",
        "The body's codes would take SP from the jump's target.",
    ),
    (
        "A packed adjustment folded on one side only, with d registers",
        "Its epilog does not undo its prolog.",
    ),
    (
        "Packed words with C or Ret 0 but no L, or with r11 twice",
        "They are invalid.",
    ),
    (
        "Codes F0 to F4, EE 05 and up, EF 10 and up",
        "They are unassigned, and an error when run.",
    ),
    (
        "F5 and F6 with the first register above the last",
        "They are invalid.",
    ),
    ("A push of no register", "There is no such instruction."),
    ("Code CF", "A copy of SP to pc is a jump to the stack."),
    (
        "The values of r0-r3 after a pop",
        "Their pushes are generated, but unwinders need not load them.",
    ),
];
