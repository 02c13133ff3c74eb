//! ARM (Thumb-2) frames.

mod exhaustive;
mod features;
mod frames;
mod isa;
mod packed;
mod plan;
mod prolog;

use proptest::prelude::*;
use winunwind_encoder::arm::code;
use winunwind_model::{Arch, FrameKind};

use self::frames::{Kind, Words};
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
    Family::new(Arch::Arm, name, about, weight, strategy)
}

const FAMILIES: &[Family] = &[
    of(
        "arm::packed::leaf",
        8,
        "Packed words that leave lr in its register",
        || {
            family(
                frames::packed(&[Words::Leaf]),
                Mix {
                    calls: 0,
                    ..Mix::PACKED
                },
            )
        },
    ),
    of(
        "arm::packed::pop",
        8,
        "Packed words that return by loading pc",
        || family(frames::packed(&[Words::Pop]), Mix::PACKED),
    ),
    of(
        "arm::packed::chained",
        6,
        "Packed words that set r11",
        || family(frames::packed(&[Words::Chained]), Mix::PACKED),
    ),
    of(
        "arm::packed::folded",
        8,
        "Packed words that fold the adjustment into a push or pop",
        || family(frames::packed(&[Words::Folded]), Mix::PACKED),
    ),
    of(
        "arm::packed::fragment",
        8,
        "Packed words with Flag 2, or with no epilog",
        || {
            let mix = Mix {
                events: 1..=3,
                kinds: [1, 3, 1, 0],
                trimmed: 10,
                ..Mix::PACKED
            };
            family(frames::packed(&Words::AGREED), mix)
        },
    ),
    of(
        "arm::packed::pop-then-branch",
        4,
        "Packed words that pop lr and then branch, where Windows differs",
        || family(frames::packed(&[Words::PopThenBranch]), Mix::PACKED),
    ),
    of(
        "arm::packed::folded-over-doubles",
        3,
        "Packed words that fold the adjustment above d registers, where Windows differs",
        || family(frames::packed(&[Words::FoldedOverDoubles]), Mix::PACKED),
    ),
    of(
        "arm::xdata::pushes",
        20,
        "The ordinary codes of both widths, in any order",
        || family(frames::with(&[Kind::Push]), Mix::XDATA),
    ),
    of("arm::xdata::doubles", 8, "Runs of d0 to d31", || {
        family(frames::with(&[Kind::PushD8, Kind::PushDoubles]), Mix::XDATA)
    }),
    of(
        "arm::xdata::frame-register",
        10,
        "Any frame register, with dynamic allocation",
        || family(frames::with(&[Kind::Anchor]), Mix::XDATA),
    ),
    of(
        "arm::xdata::probe",
        10,
        "Allocations of up to 64 MB through __chkstk",
        || family(frames::with(&[Kind::LargeAlloc]), Mix::XDATA),
    ),
    of(
        "arm::xdata::conditional",
        12,
        "Epilogs in IT blocks, under every condition",
        || {
            let mix = Mix {
                events: 1..=3,
                conditional: 85,
                handler: 30,
                trimmed: 10,
                ..Mix::XDATA
            };
            family(
                frames::prologs(1, &[Kind::Push, Kind::Alloc, Kind::PushD8, Kind::Anchor]),
                mix,
            )
        },
    ),
    of(
        "arm::xdata::cookie",
        5,
        "The security-cookie helpers, which move SP",
        || family(frames::with(&[Kind::Cookie]), Mix::COOKIE),
    ),
    of(
        "arm::xdata::handler",
        5,
        "Language handlers and their scope tables",
        || family(frames::with(&[]), Mix::HANDLERS),
    ),
    of(
        "arm::xdata::encodings",
        12,
        "The extension word, far and shared codes, and prologs and epilogs described in part",
        || family(frames::with(&[]), Mix::ENCODINGS),
    ),
    of(
        "arm::xdata::many-epilogs",
        1,
        "About as many epilogs as the header can count",
        || family(frames::with(&[]), Mix::MANY_EPILOGS),
    ),
    of(
        "arm::xdata::custom-frame",
        6,
        "The codes EE 00 to EE 04, on an interrupted context",
        || {
            use FrameKind::{Context, Machine, OldTrap, RedZone, Trap};
            let mix = Mix {
                interrupted: &[Machine, Trap, Context, OldTrap, RedZone],
                events: 0..=1,
                ..Mix::XDATA
            };
            family(frames::with(&[]), mix)
        },
    ),
    of(
        "arm::fragments::split",
        10,
        "Fragments with the F bit, and late frames",
        || family(frames::with(&[]), Mix::FRAGMENTS),
    ),
    of(
        "arm::fragments::shrink-wrapped",
        6,
        "Regions that save more, by push or by stm",
        || family(frames::prologs(2, &[Kind::Alloc]), Mix::SHRINK_WRAPPED),
    ),
    of(
        "arm::fragments::large",
        1,
        "Functions of over 512 KB",
        || family(frames::with(&[]), Mix::LARGE),
    ),
    of(
        "arm::stacks",
        4,
        "Call chains of 2 to 16 frames in up to four images",
        || stacks(functions(frames::mixed(), Mix::IN_STACK)),
    ),
];
