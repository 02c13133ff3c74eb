//! Draws plans. A family is a [`Mix`]: how often each kind of wish comes up.

use std::ops::RangeInclusive;

use proptest::{collection::vec, prelude::*};
use winunwind_model::{Arch, Register};

use super::{
    frame::LARGEST_ALLOCATION,
    plan::{
        Allocation, Dynamic, EarlyExit, Ending, Entry, Exit, Fragment, FramePlan, FrameRegister,
        Link, NearMiss, Obsolete, Position, Release, Save,
    },
    stack::{Moment, StackFrame},
};
use crate::{
    draw::{chance, maybe, one_of, size, weighted},
    handler::handlers,
};

/// Where an encoding, an immediate or the need for a probe changes.
pub(super) const SIZE_LIMITS: [u32; 7] =
    [120, 128, 4088, 0x7_FFF8, 0xF_FFF0, 0x7FFF_FFF8, 0xFFFF_FFE0];

/// Ranges are counts or sizes, and single numbers are chances in a hundred.
#[derive(Clone, Debug)]
pub(super) struct Mix {
    pub version2: u32,
    pub interrupt: u32,
    pub pushes: RangeInclusive<usize>,
    pub spills: RangeInclusive<u32>,
    pub allocation: RangeInclusive<u32>,
    pub frame_register: u32,
    pub saves: RangeInclusive<usize>,
    pub save_offsets: RangeInclusive<u32>,
    pub home: u32,
    pub obsolete: u32,
    pub early_exit: u32,
    pub calls: u32,
    pub near_misses: RangeInclusive<usize>,
    pub cold_part: u32,
    pub exits: RangeInclusive<usize>,
    /// An ending other than `ret`.
    pub endings: u32,
    pub fragments: RangeInclusive<usize>,
    /// A fragment that is not simply the child of the one before it.
    pub siblings: u32,
    pub indirect: u32,
    /// A prolog or an epilog that is cut in two entries.
    pub splits: u32,
    pub handler: u32,
    /// Each of the small things that only some producers do.
    pub quirks: u32,
}

impl Mix {
    /// Small frames with a little of everything that needs no second entry.
    pub const PLAIN: Self = Self {
        version2: 0,
        interrupt: 0,
        pushes: 0..=3,
        spills: 0..=0,
        allocation: 0..=256,
        frame_register: 20,
        saves: 0..=1,
        save_offsets: 0..=256,
        home: 20,
        obsolete: 0,
        early_exit: 0,
        calls: 40,
        near_misses: 0..=0,
        cold_part: 0,
        exits: 0..=1,
        endings: 20,
        fragments: 0..=0,
        siblings: 30,
        indirect: 0,
        splits: 0,
        handler: 25,
        quirks: 10,
    };

    /// Sizes up to 4 GiB.
    pub const LARGE: Self = Self {
        allocation: 0..=LARGEST_ALLOCATION,
        save_offsets: 0..=LARGEST_ALLOCATION,
        ..Self::PLAIN
    };
}

pub(super) fn frames(mix: &Mix) -> impl Strategy<Value = FramePlan> + use<> {
    let exits = (
        vec(exit(mix), mix.exits.clone()),
        exit(mix),
        maybe(mix.early_exit, (chance(25), exit(mix))),
        maybe(mix.cold_part, exit(mix)),
        maybe(mix.splits, size(0..=8, 1, &[])),
        maybe(30, size(0..=4095, 1, &[255, 256])),
        chance(mix.quirks),
    );
    let body = (
        chance(mix.calls),
        vec(near_miss(), mix.near_misses.clone()),
        vec(fragment(mix), mix.fragments.clone()),
        chance(mix.splits),
        maybe(mix.handler, handlers(Arch::X64)),
    );
    (prolog(mix), body, exits).prop_map(|(prolog, body, exits)| FramePlan {
        calls: body.0,
        near_misses: body.1,
        fragments: body.2,
        chains_allocation: body.3,
        handler: body.4,
        exits: exits.0,
        last_exit: exits.1,
        early_exit: exits
            .2
            .map(|(frameless, exit)| EarlyExit { frameless, exit }),
        cold_part: exits.3,
        split_last_exit: exits.4.map(|pops| pops as u8),
        epilog_distance: exits.5.unwrap_or(0),
        spells_out_last_epilog: exits.6,
        ..prolog
    })
}

pub(super) fn stack_frames(mix: &Mix) -> impl Strategy<Value = StackFrame> + use<> {
    let moment = one_of(&[Moment::Body, Moment::Prolog, Moment::Epilog]);
    (frames(mix), 0..3_usize, moment, chance(20), chance(50)).prop_map(
        |(plan, level, moment, indirect, error_code)| StackFrame {
            plan,
            level,
            moment,
            indirect,
            error_code,
        },
    )
}

/// A plan that has only its prolog.
fn prolog(mix: &Mix) -> impl Strategy<Value = FramePlan> + use<> {
    let entry = maybe(
        mix.interrupt,
        one_of(&[Entry::Interrupt, Entry::InterruptWithErrorCode]),
    );
    let quirks = (
        chance(mix.quirks),
        chance(mix.quirks),
        chance(mix.home),
        maybe(
            mix.obsolete,
            one_of(&[Obsolete::SaveXmm, Obsolete::SaveXmmFar]),
        ),
        maybe(mix.quirks, size(0..=255, 1, &[])),
    );
    let parts = (
        chance(mix.version2),
        entry,
        vec(integer_register(), mix.pushes.clone()),
        size(mix.spills.clone(), 1, &[]),
        allocation(mix),
        maybe(mix.frame_register, frame_register(mix)),
        vec(save(mix), mix.saves.clone()),
    );
    (parts, quirks).prop_map(|(parts, quirks)| FramePlan {
        version2: parts.0,
        entry: parts.1.unwrap_or_default(),
        pushes: parts.2,
        spills: parts.3,
        allocation: parts.4,
        frame_register: parts.5,
        saves: parts.6,
        pushes_flags: quirks.0,
        hot_patchable: quirks.1,
        homes_through_rax: quirks.2,
        obsolete: quirks.3,
        prolog_size: quirks.4,
        ..FramePlan::default()
    })
}

/// Any but rsp, and mostly a non-volatile one.
fn integer_register() -> impl Strategy<Value = u8> + Clone {
    let kept = [3, 5, 6, 7, 12, 13, 14, 15].map(|number| (8, number));
    let volatile = [0, 1, 2, 8, 9, 10, 11].map(|number| (1, number));
    weighted(&[&kept[..], &volatile].concat())
}

fn allocation(mix: &Mix) -> impl Strategy<Value = Allocation> + use<> {
    let slots = maybe(mix.quirks, 2..=3_u8);
    (
        size(mix.allocation.clone(), 8, &SIZE_LIMITS),
        slots,
        chance(mix.quirks),
    )
        .prop_map(|(size, slots, adds)| Allocation {
            size,
            slots: slots.unwrap_or(1),
            adds,
        })
}

fn frame_register(mix: &Mix) -> impl Strategy<Value = FrameRegister> + use<> {
    let dynamic = one_of(&[Dynamic::Constant, Dynamic::Aligned, Dynamic::Probed]);
    let later = maybe(30, size(mix.allocation.clone(), 8, &SIZE_LIMITS));
    let register = maybe(60, integer_register());
    (
        register,
        size(0..=240, 16, &[]),
        0..16_u8,
        chance(15),
        later,
        dynamic,
    )
        .prop_map(
            |(register, offset, info, before_pushes, later, dynamic)| FrameRegister {
                // A frame register field of 0 means that there is none.
                register: register.filter(|&number| number != 0).unwrap_or(5),
                offset,
                info,
                before_pushes,
                later_allocation: later.unwrap_or(0),
                dynamic,
            },
        )
}

fn save(mix: &Mix) -> impl Strategy<Value = Save> + use<> {
    let numbers = (6..16).map(|it| (4, it)).chain((0..6).map(|it| (1, it)));
    let xmm = maybe(45, weighted(&numbers.collect::<Vec<(u32, u8)>>()));
    let offset = size(mix.save_offsets.clone(), 8, &SIZE_LIMITS);
    (
        xmm,
        integer_register(),
        offset,
        chance(mix.home),
        chance(mix.quirks),
    )
        .prop_map(|(xmm, integer, offset, home, far)| Save {
            register: xmm.map_or(Register::Int(integer), Register::Quad),
            offset,
            home,
            far,
        })
}

fn near_miss() -> impl Strategy<Value = NearMiss> {
    use NearMiss::*;
    one_of(&[ShortJumps, NearJumps, Dispatch, DispatchWithRex, Pops])
}

fn exit(mix: &Mix) -> impl Strategy<Value = Exit> + use<> {
    let release = weighted(&[
        (6, Release::Add),
        (1, Release::AddImm32),
        (5, Release::Lea),
        (1, Release::LeaDisp32),
        (2, Release::Pop),
        (1, Release::LongPop),
        (1, Release::SubNegative),
        (1, Release::LeaFromRsp),
        (1, Release::LeaFromOther),
        (2, Release::Mov),
        (2, Release::Leave),
    ]);
    let ending = one_of(&[
        Ending::RepRet,
        Ending::RetImm16,
        Ending::Jump,
        Ending::ShortJumpPastEnd,
        Ending::NearJumpPastEnd,
        Ending::JumpToOwnStart,
        Ending::JumpThroughRip,
        Ending::RexJumpThroughRip,
        Ending::RexJumpToRegister,
        Ending::RexJumpThroughMemory(0),
        Ending::RexJumpThroughMemory(1),
        Ending::RexJumpThroughMemory(2),
        Ending::PlainJumpToRegister,
    ]);
    let prefixes = (maybe(mix.quirks, 0..8_u8), chance(mix.quirks));
    (
        release,
        maybe(mix.endings, ending),
        prefixes,
        chance(40),
        chance(50),
    )
        .prop_map(
            |(release, ending, (spare_rex, bnd), target_has_entry, high_register)| Exit {
                release,
                spare_rex,
                bnd,
                ending: ending.unwrap_or_default(),
                target_has_entry,
                high_register,
            },
        )
}

fn fragment(mix: &Mix) -> impl Strategy<Value = Fragment> + use<> {
    let position = weighted(&[
        (3, Position::Touching),
        (1, Position::Above),
        (1, Position::Below),
    ]);
    let hops = maybe(mix.indirect, weighted(&[(4, 1), (1, 2), (1, 3)]));
    let link = (hops, chance(mix.siblings)).prop_map(|wishes| match wishes {
        (Some(hops), _) => Link::Indirect(hops),
        (None, true) => Link::Sibling,
        (None, false) => Link::Child,
    });
    // A long chain would be slow if each of its fragments did as much.
    let rarity = mix.fragments.end().div_ceil(4).max(1) as u32;
    let flow = (
        chance(20 / rarity),
        chance(mix.calls / 2 / rarity),
        maybe(35 / rarity, exit(mix)),
        chance(25 / rarity),
    );
    (position, link, vec(save(mix), 0..=2), flow).prop_map(
        |(position, link, saves, (loops, calls, exit, comes_back))| Fragment {
            position,
            link,
            saves,
            loops,
            calls,
            exit,
            comes_back,
        },
    )
}
