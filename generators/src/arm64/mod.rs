//! ARM64 frames.

mod exhaustive;
mod features;
mod frames;
mod isa;
mod packed;
mod plan;
mod prolog;
mod thunk;

use proptest::prelude::*;
use winunwind_encoder::arm64::code;
use winunwind_model::{Arch, FrameKind};

use self::{
    frames::Kind,
    packed::{LARGEST_FRAME, Link, ONE_SUB},
    plan::FramePlan,
    thunk::{Direction, thunks},
};
use crate::{
    Family, Plan,
    catalog::Catalog,
    risc::{
        shape::{Mix, family, functions},
        stacks,
    },
};

pub(crate) const CATALOG: Catalog = Catalog {
    families: FAMILIES,
    features: &features::FEATURES,
    spaces: exhaustive::spaces,
    not_generated: features::NOT_GENERATED,
};

const fn of(
    name: &'static str,
    weight: u32,
    about: &'static str,
    strategy: fn() -> BoxedStrategy<Plan>,
) -> Family {
    Family::new(Arch::Arm64, name, about, weight, strategy)
}

const FAMILIES: &[Family] = &[
    of(
        "arm64::packed::unchained",
        12,
        "Packed words with CR 0 or 1",
        || {
            family(
                frames::packed(&[Link::Unsaved, Link::Saved], 0..=ONE_SUB),
                Mix::PACKED,
            )
        },
    ),
    of(
        "arm64::packed::chained",
        8,
        "Packed words with CR 3",
        || family(frames::packed(&[Link::Chained], 0..=ONE_SUB), Mix::PACKED),
    ),
    of(
        "arm64::packed::signed",
        6,
        "Packed words with CR 2, which sign lr",
        || family(frames::packed(&[Link::Signed], 0..=ONE_SUB), Mix::PACKED),
    ),
    of(
        "arm64::packed::fragment",
        6,
        "Packed words with Flag 2",
        || {
            let mix = Mix {
                events: 1..=2,
                kinds: [0, 1, 2, 0],
                ..Mix::PACKED
            };
            family(frames::packed(&Link::ALL, 0..=ONE_SUB), mix)
        },
    ),
    of(
        "arm64::packed::large-locals",
        4,
        "Packed words with over 4080 bytes of locals, where Windows may differ",
        || {
            family(
                frames::packed(&Link::ALL, ONE_SUB + 16..=LARGEST_FRAME),
                Mix::PACKED,
            )
        },
    ),
    of(
        "arm64::xdata::saves",
        20,
        "The integer and floating-point codes, in any order",
        || family(frames::with(&[]), Mix::XDATA),
    ),
    of(
        "arm64::xdata::save-next",
        8,
        "Runs of pairs by save_next",
        || family(frames::with(&[Kind::SaveRun]), Mix::XDATA),
    ),
    of(
        "arm64::xdata::frame-pointer",
        8,
        "set_fp and add_fp, with dynamic allocation",
        || family(frames::with(&[Kind::SetFp, Kind::AddFp]), Mix::XDATA),
    ),
    of(
        "arm64::xdata::probe",
        8,
        "Allocations of up to 256 MB through __chkstk",
        || family(frames::with(&[Kind::LargeAlloc]), Mix::XDATA),
    ),
    of(
        "arm64::xdata::canonical",
        8,
        "The seven frames of the specification",
        || family(frames::canonical(), Mix::XDATA),
    ),
    of(
        "arm64::xdata::any-reg",
        12,
        "save_any_reg in all its forms",
        || family(frames::with(&[Kind::SaveAny]), Mix::XDATA),
    ),
    of(
        "arm64::xdata::signed",
        4,
        "A return address signed by pacibsp",
        || {
            family(
                frames::prologs(100, &[]).prop_map(FramePlan::Ops),
                Mix::XDATA,
            )
        },
    ),
    of(
        "arm64::xdata::sve",
        5,
        "alloc_z, save_zreg and save_preg, at six vector lengths",
        || family(frames::scalable(), Mix::XDATA),
    ),
    of(
        "arm64::xdata::reserved",
        2,
        "The reserved codes that Windows runs as a nop",
        || family(frames::with(&[Kind::Reserved]), Mix::XDATA),
    ),
    of(
        "arm64::xdata::cookie",
        5,
        "The security-cookie helpers, which move SP",
        || family(frames::with(&[Kind::Cookie]), Mix::COOKIE),
    ),
    of(
        "arm64::xdata::handler",
        5,
        "Language handlers and their scope tables",
        || family(frames::with(&[]), Mix::HANDLERS),
    ),
    of(
        "arm64::xdata::encodings",
        8,
        "The extension word, far and shared codes, and prologs and epilogs described in part",
        || family(frames::with(&[]), Mix::ENCODINGS),
    ),
    of(
        "arm64::xdata::many-epilogs",
        1,
        "About as many epilogs as the header can count",
        || family(frames::with(&[]), Mix::MANY_EPILOGS),
    ),
    of(
        "arm64::xdata::custom-frame",
        6,
        "The codes E8 to EC, on an interrupted context",
        || {
            use FrameKind::{Context, EcContext, InterruptedLr, Machine, Trap};
            let mix = Mix {
                interrupted: &[Machine, Trap, Context, EcContext, InterruptedLr],
                events: 0..=1,
                ..Mix::XDATA
            };
            family(frames::prologs(0, &[]).prop_map(FramePlan::Ops), mix)
        },
    ),
    of(
        "arm64::fragments::split",
        10,
        "Fragments with end_c, late frames, and epilogs that an entry's end cuts",
        || family(frames::with(&[]), Mix::FRAGMENTS),
    ),
    of(
        "arm64::fragments::shrink-wrapped",
        6,
        "Regions that save more registers",
        || family(frames::with(&[Kind::Alloc]), Mix::SHRINK_WRAPPED),
    ),
    of(
        "arm64::fragments::large",
        1,
        "Functions of over 1 MB",
        || family(frames::with(&[]), Mix::LARGE),
    ),
    of(
        "arm64::stacks",
        4,
        "Call chains of 2 to 16 frames in up to four images",
        || stacks(functions(frames::mixed(), Mix::IN_STACK)),
    ),
    of(
        "arm64::ec::entry-thunks",
        2,
        "ARM64EC entry thunks, which keep all of q6 to q15 for an x64 caller",
        || thunks(Direction::Entry),
    ),
    of(
        "arm64::ec::exit-thunks",
        1,
        "ARM64EC exit thunks, which give x64 code its home area",
        || thunks(Direction::Exit),
    ),
];
