//! The rows of the ARM64 coverage matrix, and what has none.

use super::{code::ANY_REG_NAMES as ANY, plan::CANONICAL_LAYOUTS as CANONICAL};
use crate::{
    FeatureInfo,
    risc::features::{AFTER_PROLOG, IN_BODY, IN_EPILOG, SHARED_ROWS, row, with_shared},
};

pub(super) const FEATURES: [FeatureInfo; OWN.len() + SHARED_ROWS] = with_shared(OWN);

const OWN: &[FeatureInfo] = &[
    row("alloc_s", "00-1F: allocates up to 496 bytes"),
    row("save_r19r20_x", "20-3F: pushes x19 and x20"),
    row("save_fplr", "40-7F: stores x29 and lr"),
    row("save_fplr_x", "80-BF: pushes x29 and lr"),
    row("alloc_m", "C0-C7: allocates up to 32752 bytes"),
    row("save_regp", "C8-CB: stores a pair of x registers"),
    row("save_regp_x", "CC-CF: pushes a pair of x registers"),
    row("save_reg", "D0-D3: stores an x register"),
    row("save_reg_x", "D4-D5: pushes an x register"),
    row("save_lrpair", "D6-D7: stores an x register and lr"),
    row("save_fregp", "D8-D9: stores a pair of d registers"),
    row("save_fregp_x", "DA-DB: pushes a pair of d registers"),
    row("save_freg", "DC-DD: stores a d register"),
    row("save_freg_x", "DE: pushes a d register"),
    row("alloc_z", "DF: allocates SVE vectors"),
    row("alloc_l", "E0: allocates up to 256 MB"),
    row("set_fp", "E1: copies SP to x29"),
    row("add_fp", "E2: points x29 above SP"),
    row("nop", "E3: an instruction with nothing to undo"),
    FeatureInfo::new(
        "end",
        "E4: ends the codes, and stands for the return",
        AFTER_PROLOG,
    ),
    FeatureInfo::new("end_c", "E5: ends a fragment's own codes", AFTER_PROLOG),
    row("save_next", "E6: stores the next pair"),
    row(ANY[0][0][0], "E7: stores any x register"),
    row(ANY[0][0][1], "E7: pushes any x register"),
    row(ANY[0][1][0], "E7: stores any pair of x registers"),
    row(ANY[0][1][1], "E7: pushes any pair of x registers"),
    row(ANY[1][0][0], "E7: stores any d register"),
    row(ANY[1][0][1], "E7: pushes any d register"),
    row(ANY[1][1][0], "E7: stores any pair of d registers"),
    row(ANY[1][1][1], "E7: pushes any pair of d registers"),
    row(ANY[2][0][0], "E7: stores any q register"),
    row(ANY[2][0][1], "E7: pushes any q register"),
    row(ANY[2][1][0], "E7: stores any pair of q registers"),
    row(ANY[2][1][1], "E7: pushes any pair of q registers"),
    row("save_zreg", "E7: stores an SVE vector register"),
    row("save_preg", "E7: stores an SVE predicate register"),
    row("trap_frame", "E8: reads a trap frame"),
    row("machine_frame", "E9: reads a machine frame"),
    row("context", "EA: reads a CONTEXT record"),
    row("ec_context", "EB: reads an ARM64EC context"),
    row("clear_unwound_to_call", "EC: lr is no return address"),
    row(
        "reserved_nop",
        "F8-FB and FD-FF: reserved, and run as a nop",
    ),
    row("pac_sign_lr", "FC: signs lr"),
    FeatureInfo::new("packed fragment", "A packed word with Flag 2", IN_BODY),
    row("packed, chained and signed", "A packed word with CR 2"),
    row(
        "packed, over 4080 bytes of locals",
        "A packed frame that takes two subtractions",
    ),
    row(
        "shrink-wrapped",
        "A fragment that saves more registers in a prolog of its own",
    ),
    FeatureInfo::new(
        "dummy epilog",
        "LLVM's E bit on a fragment with no epilog",
        IN_EPILOG,
    ),
    row(
        "epilog cut by the entry's end",
        "A scope that reaches past its entry",
    ),
    row(CANONICAL[0], "Chained, with up to 512 bytes of locals"),
    row(CANONICAL[1], "Chained, with more locals"),
    row(CANONICAL[2], "Unchained, with lr unsaved"),
    row(CANONICAL[3], "Unchained, with lr among the saved registers"),
    row(CANONICAL[4], "Chained, with all the frame pushed at once"),
    row(CANONICAL[5], "Chained, with x29 above the locals"),
    row(CANONICAL[6], "Chained, with a probed frame of 4 KB or more"),
    row(
        "entry thunk",
        "An ARM64EC entry thunk, judged on all of q6 to q15",
    ),
    row("exit thunk", "An ARM64EC exit thunk"),
];

pub(super) const NOT_GENERATED: &[(&str, &str)] = &[
    (
        "Flag 3",
        "It is reserved, and where its length comes from is unknown.",
    ),
    (
        "The two-byte arithmetic codes (E7)",
        "Microsoft withdrew them, and save_any_reg took their first byte.",
    ),
    (
        "pac_sign_lr over an interrupted context",
        "Its lr may hold anything, which stripping a signature would spoil.",
    ),
    (
        "Codes ED to F7",
        "They are reserved, and an error when run.",
    ),
    (
        "A pre-indexed save by an odd multiple of 8",
        "It would misalign SP.",
    ),
    (
        "save_any_reg offsets beyond the reach of str and stp",
        "No single instruction does what they say.",
    ),
    ("A save of x18", "The register belongs to the platform."),
    ("A register run past x30 or v31", "It is an error."),
    (
        "The contents of p registers, and of z registers above bit 127",
        "Their saves are generated, but a Windows context has no place for them.",
    ),
    (
        "A packed epilog with four nops for the H bit",
        "Only older versions of Windows expect it.",
    ),
];
