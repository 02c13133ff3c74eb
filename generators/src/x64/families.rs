//! The x64 families.

use proptest::strategy::BoxedStrategy;
use winunwind_model::Arch;

use super::strategy::{Mix, frames, stack_frames};
use crate::{Family, Plan, chain::chains, plan::plans};

const MIXED: Mix = Mix {
    version2: 35,
    interrupt: 10,
    pushes: 0..=8,
    spills: 0..=2,
    frame_register: 40,
    saves: 0..=6,
    obsolete: 3,
    early_exit: 20,
    near_misses: 0..=1,
    cold_part: 10,
    exits: 0..=2,
    endings: 50,
    fragments: 0..=3,
    indirect: 15,
    splits: 20,
    handler: 50,
    quirks: 25,
    ..Mix::LARGE
};

/// Sixteen of these must fit on the stack.
const STACKED: Mix = Mix {
    version2: 30,
    allocation: 0..=0x10_0000,
    frame_register: 30,
    early_exit: 10,
    calls: 10,
    cold_part: 5,
    fragments: 0..=1,
    indirect: 15,
    splits: 10,
    handler: 50,
    ..Mix::PLAIN
};

pub(super) const fn family(
    name: &'static str,
    about: &'static str,
    weight: u32,
    strategy: fn() -> BoxedStrategy<Plan>,
) -> Family {
    Family::new(Arch::X64, name, about, weight, strategy)
}

fn functions(mix: Mix) -> BoxedStrategy<Plan> {
    plans(frames(&mix))
}

pub(super) const FAMILIES: &[Family] = &[
    family("x64::pushes", "Pushes and a small allocation", 10, || {
        functions(Mix {
            pushes: 1..=12,
            frame_register: 0,
            saves: 0..=0,
            ..Mix::PLAIN
        })
    }),
    family(
        "x64::small-frames",
        "Frames of a few bytes or none, with every way to release them",
        6,
        || {
            functions(Mix {
                pushes: 0..=1,
                allocation: 0..=8,
                saves: 0..=0,
                calls: 0,
                frame_register: 40,
                version2: 30,
                ..Mix::PLAIN
            })
        },
    ),
    family(
        "x64::allocation",
        "Allocations up to 4 GiB in all three codes, with stack probes",
        8,
        || {
            functions(Mix {
                saves: 0..=0,
                frame_register: 0,
                quirks: 20,
                ..Mix::LARGE
            })
        },
    ),
    family(
        "x64::saves",
        "Integer and xmm registers saved by stores",
        8,
        || {
            functions(Mix {
                saves: 1..=10,
                save_offsets: 0..=4200,
                home: 0,
                ..Mix::PLAIN
            })
        },
    ),
    family(
        "x64::far-saves",
        "Saves at offsets up to 4 GiB, in the near and far codes",
        8,
        || {
            functions(Mix {
                saves: 1..=4,
                home: 5,
                ..Mix::LARGE
            })
        },
    ),
    family(
        "x64::home-area",
        "Saves into the home area, ahead of the frame",
        6,
        || {
            functions(Mix {
                saves: 1..=4,
                home: 75,
                allocation: 0..=0x10_0000,
                ..Mix::PLAIN
            })
        },
    ),
    family(
        "x64::frame-register",
        "Every frame register and offset, with dynamic allocation",
        12,
        || {
            functions(Mix {
                frame_register: 100,
                saves: 0..=3,
                allocation: 0..=512,
                ..Mix::PLAIN
            })
        },
    ),
    family(
        "x64::frame-register::large",
        "Frame registers over frames of up to 4 GiB",
        4,
        || {
            functions(Mix {
                frame_register: 100,
                saves: 0..=2,
                ..Mix::LARGE
            })
        },
    ),
    family(
        "x64::epilogs",
        "Several epilogs, with every release, prefix and ending",
        12,
        || {
            functions(Mix {
                exits: 1..=4,
                endings: 85,
                quirks: 25,
                frame_register: 35,
                ..Mix::PLAIN
            })
        },
    ),
    family(
        "x64::epilogs::near-misses",
        "Jumps and pops in the body that are no epilog",
        4,
        || {
            functions(Mix {
                near_misses: 1..=3,
                frame_register: 50,
                handler: 60,
                ..Mix::PLAIN
            })
        },
    ),
    family(
        "x64::epilogs::in-prolog",
        "Epilogs inside the prolog's range, ahead of late saves",
        5,
        || {
            functions(Mix {
                early_exit: 100,
                saves: 1..=3,
                endings: 40,
                version2: 25,
                handler: 50,
                ..Mix::PLAIN
            })
        },
    ),
    family(
        "x64::handlers",
        "Exception and termination handlers, with scope tables",
        6,
        || {
            functions(Mix {
                handler: 100,
                calls: 70,
                frame_register: 40,
                version2: 25,
                fragments: 0..=1,
                ..Mix::PLAIN
            })
        },
    ),
    family("x64::version-2", "Epilog codes", 10, || {
        functions(Mix {
            version2: 100,
            pushes: 0..=8,
            exits: 0..=3,
            endings: 40,
            allocation: 0..=0x10_0000,
            quirks: 20,
            ..Mix::PLAIN
        })
    }),
    family(
        "x64::version-2::many-epilogs",
        "Up to 31 epilogs in one entry",
        1,
        || {
            functions(Mix {
                version2: 100,
                exits: 4..=30,
                saves: 0..=0,
                ..Mix::PLAIN
            })
        },
    ),
    family(
        "x64::many-codes",
        "Up to 255 slots, and prologs of up to 255 bytes",
        1,
        || {
            functions(Mix {
                spills: 1..=255,
                pushes: 0..=1,
                allocation: 0..=8,
                saves: 0..=0,
                frame_register: 5,
                calls: 10,
                version2: 15,
                exits: 0..=0,
                ..Mix::PLAIN
            })
        },
    ),
    family(
        "x64::obsolete-codes",
        "Version 1 codes that Windows steps over",
        1,
        || {
            functions(Mix {
                obsolete: 100,
                ..Mix::PLAIN
            })
        },
    ),
    family(
        "x64::chained",
        "Chained fragments with shrink-wrapped saves",
        10,
        || {
            functions(Mix {
                fragments: 1..=4,
                frame_register: 35,
                version2: 30,
                handler: 40,
                endings: 35,
                ..Mix::PLAIN
            })
        },
    ),
    family(
        "x64::chained::large",
        "Chained fragments over frames of up to 4 GiB",
        2,
        || {
            functions(Mix {
                fragments: 1..=2,
                version2: 30,
                ..Mix::LARGE
            })
        },
    ),
    family(
        "x64::chained::deep",
        "Chains up to the depth limit",
        1,
        || {
            functions(Mix {
                fragments: 28..=32,
                siblings: 0,
                frame_register: 35,
                version2: 30,
                handler: 40,
                ..Mix::PLAIN
            })
        },
    ),
    family(
        "x64::chained::split",
        "Prologs and epilogs that are cut across fragments",
        4,
        || {
            functions(Mix {
                splits: 70,
                pushes: 1..=5,
                fragments: 0..=1,
                version2: 15,
                endings: 40,
                handler: 40,
                ..Mix::PLAIN
            })
        },
    ),
    family(
        "x64::indirect-entries",
        "Entries that point to another entry",
        4,
        || {
            functions(Mix {
                fragments: 1..=3,
                indirect: 65,
                version2: 20,
                handler: 40,
                endings: 35,
                ..Mix::PLAIN
            })
        },
    ),
    family(
        "x64::cold-parts",
        "Unchained parts that restate their parent's frame",
        2,
        || {
            functions(Mix {
                cold_part: 100,
                saves: 0..=2,
                version2: 15,
                ..Mix::PLAIN
            })
        },
    ),
    family(
        "x64::machine-frames",
        "Interrupt handlers, with and without an error code",
        6,
        || {
            functions(Mix {
                interrupt: 100,
                version2: 55,
                fragments: 0..=1,
                allocation: 0..=0x2000,
                ..Mix::PLAIN
            })
        },
    ),
    family("x64::mixed", "Everything at once", 6, || functions(MIXED)),
    family(
        "x64::stacks",
        "Call chains 2 to 16 deep, with tail calls, funclets, interrupts and several images",
        1,
        || plans(chains(stack_frames(&STACKED))),
    ),
];
