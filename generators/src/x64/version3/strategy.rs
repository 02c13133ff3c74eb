//! Draws plans. A family is a [`Mix`]: how often each kind of wish comes up.

use std::ops::RangeInclusive;

use proptest::{collection::vec, prelude::*};
use winunwind_encoder::x64::version3::Style;
use winunwind_model::{Arch, Register};

use super::plan::{CallChain, Ending, Exit, Fragment, FunctionPlan, Push, Release};
use crate::{
    draw::{chance, maybe, one_of, size, weighted},
    handler::handlers,
    x64::{
        instructions::{RBP, RSP},
        plan::{Entry, FrameRegister, Position, Save},
        strategy::SIZE_LIMITS,
    },
};

/// Ranges are counts or sizes, and single numbers are chances in a hundred.
#[derive(Clone, Debug)]
pub(super) struct Mix {
    pub functions: RangeInclusive<usize>,
    pub interrupt: u32,
    pub pushes: RangeInclusive<usize>,
    pub spills: RangeInclusive<u32>,
    /// The largest allocation, and the largest offset of a save.
    pub largest: u32,
    pub frame_register: u32,
    pub saves: RangeInclusive<usize>,
    pub exits: RangeInclusive<usize>,
    /// All exits are like the last one, so that descriptors can inherit.
    pub exits_alike: u32,
    pub fragments: RangeInclusive<usize>,
    /// Padding in a prolog or an epilog.
    pub padding: u32,
    pub handler: u32,
}

impl Mix {
    /// Small frames in one entry.
    pub const PLAIN: Self = Self {
        functions: 1..=1,
        interrupt: 0,
        pushes: 0..=4,
        spills: 0..=0,
        largest: 256,
        frame_register: 25,
        saves: 0..=2,
        exits: 0..=1,
        exits_alike: 40,
        fragments: 0..=0,
        padding: 3,
        handler: 30,
    };
}

/// The chance of each form that is longer than it need be.
const ODD_FORM: u32 = 12;

pub(super) fn call_chains(mix: &Mix) -> impl Strategy<Value = CallChain> + use<> {
    (vec(function(mix), mix.functions.clone()), chance(25)).prop_map(
        |(functions, ends_in_version1)| CallChain {
            functions,
            ends_in_version1,
        },
    )
}

fn function(mix: &Mix) -> impl Strategy<Value = FunctionPlan> + use<> {
    let exits = (
        vec(exit(mix), mix.exits.clone()),
        exit(mix),
        chance(mix.exits_alike),
    );
    let rest = (
        chance(35),
        vec(fragment(mix), mix.fragments.clone()),
        maybe(mix.handler, handlers(Arch::X64)),
        [40, ODD_FORM, 20, 20].map(chance),
    );
    (prolog(mix), exits, rest).prop_map(|(prolog, exits, (calls, fragments, handler, style))| {
        let (mut exits, last_exit, are_alike) = exits;
        if are_alike {
            exits.fill(last_exit);
        }
        let [from_start, wide, spelled_out, unshared] = style;
        FunctionPlan {
            calls,
            exits,
            fragments,
            last_exit,
            handler,
            style: Style {
                from_start,
                wide,
                spelled_out,
                unshared,
            },
            ..prolog
        }
    })
}

/// A plan that has only its prolog.
fn prolog(mix: &Mix) -> impl Strategy<Value = FunctionPlan> + use<> {
    let interrupts = one_of(&[Entry::Interrupt, Entry::InterruptWithErrorCode]);
    let parts = (
        maybe(mix.interrupt, interrupts),
        pushes(mix.pushes.clone()),
        size(mix.spills.clone(), 1, &[]),
        padding(mix, 20_000),
        (frame_size(mix), maybe(ODD_FORM, 1..=2_u8)),
        (maybe(mix.frame_register, frame_register(mix)), chance(70)),
        vec(save(mix), mix.saves.clone()),
    );
    parts.prop_map(
        |(entry, pushes, spills, prolog_padding, allocation, frame, saves)| FunctionPlan {
            entry: entry.unwrap_or_default(),
            pushes,
            spills,
            prolog_padding,
            allocation: allocation.0,
            longer_allocations: allocation.1.unwrap_or(0),
            frame_register: frame.0,
            moves_rsp: frame.1,
            saves,
            ..FunctionPlan::default()
        },
    )
}

fn frame_size(mix: &Mix) -> impl Strategy<Value = u32> + use<> {
    size(0..=mix.largest, 8, &SIZE_LIMITS)
}

fn padding(mix: &Mix, most: u32) -> impl Strategy<Value = u32> + use<> {
    maybe(mix.padding, size(0..=most, 1, &[250, 255, 256])).prop_map(Option::unwrap_or_default)
}

/// Any but rsp, and mostly a non-volatile one.
fn integer_register() -> impl Strategy<Value = u8> + Clone {
    let kept = [3, 5, 6, 7, 12, 13, 14, 15, 30, 31].map(|number| (5, number));
    let volatile = [0, 1, 2, 8, 9, 10, 11].into_iter().chain(16..30);
    let volatile = volatile.map(|number| (1, number));
    weighted(&kept.into_iter().chain(volatile).collect::<Vec<_>>())
}

fn pushes(count: RangeInclusive<usize>) -> impl Strategy<Value = Vec<Push>> {
    let push = (integer_register(), [60, 30, ODD_FORM, 30].map(chance));
    vec(push, count).prop_map(|drawn| {
        let mut pushes: Vec<Push> = Vec::new();
        for (register, [paired, hinted, spelled_out, follows]) in drawn {
            let next = pushes.last().map(|last| last.register + 1);
            let next = next.filter(|&next| follows && next < 32 && next != RSP);
            pushes.push(Push {
                register: next.unwrap_or(register),
                paired,
                hinted,
                spelled_out,
            });
        }
        pushes
    })
}

fn frame_register(mix: &Mix) -> impl Strategy<Value = FrameRegister> + use<> {
    let parts = (
        maybe(60, integer_register()),
        size(0..=240, 16, &[]),
        maybe(30, frame_size(mix)),
    );
    parts.prop_map(|(register, offset, later)| FrameRegister {
        register: register.unwrap_or(RBP),
        offset,
        later_allocation: later.unwrap_or(0),
        ..FrameRegister::default()
    })
}

fn save(mix: &Mix) -> impl Strategy<Value = Save> + use<> {
    let numbers = (6..16).map(|it| (4, it)).chain((0..6).map(|it| (1, it)));
    let xmm = maybe(40, weighted(&numbers.collect::<Vec<(u32, u8)>>()));
    let parts = (
        xmm,
        integer_register(),
        frame_size(mix),
        [12, ODD_FORM].map(chance),
    );
    parts.prop_map(|(xmm, integer, offset, [home, far])| Save {
        register: xmm.map_or(Register::Int(integer), Register::Quad),
        offset,
        home,
        far,
    })
}

fn exit(mix: &Mix) -> impl Strategy<Value = Exit> + use<> {
    let ending = weighted(&[
        (6, Ending::Ret),
        (1, Ending::Jump),
        (1, Ending::JumpToRegister),
        (1, Ending::JumpAbsolute),
    ]);
    let release = one_of(&[Release::Add, Release::LeaThenAdd, Release::Lea]);
    ([60, 20, 25].map(chance), release, padding(mix, 600), ending).prop_map(
        |([lists_reloads, single_pops, interleaves], release, padding, ending)| Exit {
            lists_reloads,
            release,
            single_pops,
            interleaves,
            padding,
            ending,
        },
    )
}

fn fragment(mix: &Mix) -> impl Strategy<Value = Fragment> + use<> {
    let position = weighted(&[
        (3, Position::Touching),
        (1, Position::Above),
        (1, Position::Below),
    ]);
    let frame = (
        pushes(0..=3),
        maybe(40, size(8..=256, 8, &[128])),
        vec(save(mix), 0..=2),
    );
    let flow = (chance(25), maybe(35, exit(mix)), maybe(40, exit(mix)));
    (position, frame, flow).prop_map(
        |(position, (pushes, allocation, saves), (calls, exit, comes_back))| Fragment {
            position,
            pushes,
            allocation: allocation.unwrap_or(0),
            saves,
            calls,
            exit,
            comes_back,
        },
    )
}
