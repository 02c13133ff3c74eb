//! The families of version 3 frames.

use proptest::strategy::BoxedStrategy;

use super::strategy::{Mix, call_chains};
use crate::{
    Family, Plan,
    plan::plans,
    x64::{families::family, frame::LARGEST_ALLOCATION},
};

fn functions(mix: Mix) -> BoxedStrategy<Plan> {
    plans(call_chains(&mix))
}

pub(in crate::x64) const FAMILIES: &[Family] = &[
    family(
        "x64::version-3::pushes",
        "Pushes of all 32 registers, one by one and in pairs",
        4,
        || {
            functions(Mix {
                pushes: 1..=12,
                saves: 0..=0,
                frame_register: 10,
                ..Mix::PLAIN
            })
        },
    ),
    family(
        "x64::version-3::saves",
        "Allocations and saves at up to 4 GiB, reloaded in the epilog or ahead of it",
        4,
        || {
            functions(Mix {
                largest: LARGEST_ALLOCATION,
                saves: 0..=5,
                ..Mix::PLAIN
            })
        },
    ),
    family(
        "x64::version-3::frame-register",
        "Every frame register and offset, with dynamic allocation",
        3,
        || {
            functions(Mix {
                frame_register: 100,
                largest: 512,
                ..Mix::PLAIN
            })
        },
    ),
    family(
        "x64::version-3::epilogs",
        "Up to 7 epilogs, which inherit, share operations and hold other instructions",
        3,
        || {
            functions(Mix {
                pushes: 0..=2,
                saves: 0..=1,
                largest: 64,
                exits: 0..=7,
                ..Mix::PLAIN
            })
        },
    ),
    family(
        "x64::version-3::limits",
        "Up to 31 operations, and prologs and epilogs of over 255 bytes",
        2,
        || {
            functions(Mix {
                spills: 0..=31,
                padding: 50,
                ..Mix::PLAIN
            })
        },
    ),
    family(
        "x64::version-3::chained",
        "Fragments that add to the frame, with epilogs that return or go back to the parent",
        4,
        || {
            functions(Mix {
                fragments: 1..=3,
                frame_register: 35,
                interrupt: 5,
                largest: 0x10_0000,
                ..Mix::PLAIN
            })
        },
    ),
    family(
        "x64::version-3::machine-frames",
        "Interrupt handlers, with and without an error code",
        1,
        || {
            functions(Mix {
                interrupt: 100,
                ..Mix::PLAIN
            })
        },
    ),
    family(
        "x64::version-3::stacks",
        "Call chains 2 to 5 deep, some of which end in a version 1 frame",
        1,
        || {
            functions(Mix {
                functions: 2..=5,
                fragments: 0..=1,
                largest: 0x2000,
                ..Mix::PLAIN
            })
        },
    ),
];
