//! The features that unwinders are apt to lack or misread, each with the boundaries that it can
//! spoil. Released baselines depend on these names and reaches, so none may change.

use winunwind_model::{Arch, Region, Register, RegisterSet};

use self::Reach::{Ahead, Entry, Here, Where};
use super::spot::{FailureSite, ends_epilog, features, has};

enum Reach {
    /// At the instruction that has the feature of this name.
    Here,
    /// In an x64 epilog, up to and at that instruction.
    Ahead,
    /// Anywhere under an entry that has the feature.
    Entry,
    Where(fn(&FailureSite<'_>) -> bool),
}

/// The names of the suspects that can spoil `spot`.
pub(super) fn in_play(spot: &FailureSite<'_>) -> Vec<&'static str> {
    let suspects: &[&[_]] = match spot.arch() {
        Arch::X64 => &[X64],
        Arch::Arm64 => &[ARM64, ARM64_AND_ARM],
        Arch::Arm => &[ARM, ARM64_AND_ARM],
    };
    let reaches = |(name, reach): &&(&str, Reach)| match reach {
        Here => has(&spot.instruction.label.features, name),
        Ahead => spot
            .rest_of_epilog()
            .any(|it| has(&it.label.features, name)),
        Entry => uses(spot, name),
        Where(holds) => holds(spot),
    };
    let suspects = suspects.iter().copied().flatten();
    suspects.filter(reaches).map(|(name, _)| *name).collect()
}

fn uses(spot: &FailureSite<'_>, name: &str) -> bool {
    features(spot.function).any(|feature| feature == name)
}

const X64: &[(&str, Reach)] = &[
    ("ending/rep-ret", Ahead),
    ("ending/ret-imm16", Ahead),
    ("ending/bnd", Ahead),
    ("ending/jmp-rel8", Ahead),
    ("ending/jmp-rel32", Ahead),
    ("ending/jmp-past-end", Ahead),
    ("ending/jmp-own-start", Ahead),
    ("ending/jmp-rip", Ahead),
    ("ending/rex-jmp-register", Ahead),
    ("ending/rex-jmp-memory", Ahead),
    ("ending/jmp-register", Ahead),
    ("ending/iretq", Ahead),
    ("pop/spare-rex", Ahead),
    (
        "pop/volatile",
        Where(|spot| {
            // An unwinder that scans may start at the release.
            let rest = spot
                .rest()
                .iter()
                .skip_while(|it| has(&it.label.features, "release/unmatched"));
            let mut epilog =
                rest.take_while(|it| it.label.region == Some(Region::Epilog) && !ends_epilog(it));
            epilog.any(|it| has(&it.label.features, "pop/volatile"))
        }),
    ),
    ("epilog/in-prolog-range", Ahead),
    (
        "epilog/across-fragments",
        Where(|spot| spot.region == Region::Epilog && !spot.rest().iter().any(ends_epilog)),
    ),
    (
        "epilog/no-codes",
        Where(|spot| spot.region == Region::Epilog && uses(spot, "slots/none")),
    ),
    ("release/unmatched", Here),
    (
        "jump/inside-entry",
        Where(|spot| {
            let is_jump = matches!(spot.instruction.bytes[..], [0xEB | 0xE9, ..]);
            let features = &spot.instruction.label.features;
            let goes_elsewhere = |it: &str| it.starts_with("jump/") && it != "jump/inside-entry";
            is_jump
                && spot.region != Region::Epilog
                && !features.iter().any(|it| goes_elsewhere(it))
        }),
    ),
    ("jump/other-fragment", Here),
    ("jump/own-chained-start", Here),
    ("jump/register-without-rex-w", Here),
    ("SAVE_XMM", Entry),
    ("SAVE_XMM_FAR", Entry),
    ("PUSH_MACHFRAME", Entry),
    ("PUSH_MACHFRAME/error-code", Entry),
    ("indirect-entry", Entry),
    (
        "chained/odd-slots",
        Where(|spot| {
            (spot.chain())
                .any(|link| has(&link.layouts, "chained") && has(&link.layouts, "slots/odd"))
        }),
    ),
    ("version-2", Entry),
];

const ARM64: &[(&str, Reach)] = &[
    (
        "save_any_reg",
        Where(|spot| features(spot.function).any(|it| it.starts_with("save_any_"))),
    ),
    ("save_freg_x", Entry),
    ("alloc_z", Entry),
    ("save_zreg", Entry),
    ("save_preg", Entry),
    ("reserved_nop", Entry),
    ("ec_context", Entry),
    (
        "clear_unwound_to_call",
        Where(|spot| {
            let functions = std::iter::once(spot.function).chain(spot.callee);
            functions
                .flat_map(features)
                .any(|it| it == "clear_unwound_to_call")
        }),
    ),
    (
        "pac_sign_lr",
        Where(|spot| {
            let return_address = RegisterSet::of(Register::Pc) | Register::Int(30);
            uses(spot, "pac_sign_lr") && (spot.fault.registers - return_address).is_empty()
        }),
    ),
    (
        "parent's codes after end_c",
        Where(|spot| uses(spot, "fragment") || uses(spot, "shrink-wrapped")),
    ),
    ("packed, chained and signed", Entry),
    (
        "packed, partway through over 4080 bytes of locals",
        Where(|spot| {
            spot.region != Region::Body && uses(spot, "packed, over 4080 bytes of locals")
        }),
    ),
    (
        "packed, partway through saving only x19 and lr",
        Where(|spot| {
            let Packed { reg_i, cr, .. } = Packed::of(spot);
            spot.region != Region::Body && (reg_i, cr) == (1, 1)
        }),
    ),
    (
        "packed, homed arguments and no other save",
        Where(|spot| {
            let word = Packed::of(spot);
            word.homes && (word.reg_f, word.reg_i) == (0, 0) && word.cr != 1
        }),
    ),
    (
        "packed, homed arguments, at or near the epilog",
        Where(|spot| {
            // Four nops may be expected in the epilog, and one more for the copy of the frame pointer.
            let mut next = spot.rest().iter().take(6);
            Packed::of(spot).homes && next.any(|it| it.label.region == Some(Region::Epilog))
        }),
    ),
];

/// Fields of an ARM64 packed word; all zero under an entry that has none.
struct Packed {
    reg_f: u32,
    reg_i: u32,
    homes: bool,
    cr: u32,
}

impl Packed {
    fn of(spot: &FailureSite<'_>) -> Self {
        let word = spot.packed_word();
        Self {
            reg_f: word >> 13 & 7,
            reg_i: word >> 16 & 15,
            homes: word >> 20 & 1 == 1,
            cr: word >> 21 & 3,
        }
    }
}

const ARM: &[(&str, Reach)] = &[
    ("old_trap_frame", Entry),
    ("red_zone", Entry),
    (
        "epilog whose condition fails",
        Where(|spot| {
            spot.region == Region::Body && spot.instruction.label.region == Some(Region::Epilog)
        }),
    ),
    ("scope that never applies", Here),
    (
        "first instruction after an epilog scope",
        Where(|spot| {
            let never_applies = |it| has(it, "scope that never applies");
            (spot.before()).is_some_and(|it| ends_epilog(it) || never_applies(&it.label.features))
        }),
    ),
    (
        "return address in a prolog or epilog",
        Where(|spot| {
            spot.callee
                .is_some_and(|callee| callee.contract.frame.is_none())
                && spot.region != Region::Body
        }),
    ),
];

const ARM64_AND_ARM: &[(&str, Reach)] = &[
    ("machine_frame", Entry),
    ("trap_frame", Entry),
    ("context", Entry),
    (
        "epilog with unterminated codes",
        Where(|spot| spot.region == Region::Epilog && uses(spot, "unterminated codes")),
    ),
];
