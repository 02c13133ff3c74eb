//! Strategies for the function around a frame.

use std::{fmt::Debug, ops::RangeInclusive};

use proptest::{collection::vec, prelude::*};
use winunwind_model::{Arch, FrameKind};

use super::{
    Ending, Event, Exit, FramePlan, FunctionPlan, Move, RecordPlan, Shape, Split, Style, WrapPlan,
    plan::{Body, Condition, End},
};
use crate::{
    Plan,
    draw::{chance, maybe, one_of, size, weighted},
    handler::handlers,
    plan::plans,
};

/// How often a family's functions have each trait. Chances are in percent.
#[derive(Clone, Debug)]
pub(crate) struct Mix {
    pub events: RangeInclusive<usize>,
    /// The weights of exits, splits, cold fragments and shrink-wrapped regions among the events.
    pub kinds: [u32; 4],
    pub calls: u32,
    pub moves_sp: u32,
    pub cookie: u32,
    pub handler: u32,
    /// The chance of each unusual choice of encoding.
    pub odd_records: u32,
    /// The chance of each way to leave part of a prolog or epilog undescribed.
    pub trimmed: u32,
    pub aborts: u32,
    pub conditional: u32,
    pub cold_code: u32,
    /// The chance of a late frame, and on ARM64 of a cut epilog.
    pub ragged: u32,
    /// The chance that a piece is padded, and the most that it is padded to, in units of length.
    pub padded: (u32, u32),
    pub interrupted: &'static [FrameKind],
}

const LONGEST_PACKED: u32 = (1 << 11) - 1;

impl Mix {
    /// One entry, with up to four exits.
    pub const XDATA: Self = Self {
        events: 0..=3,
        kinds: [1, 0, 0, 0],
        calls: 30,
        moves_sp: 60,
        cookie: 0,
        handler: 10,
        odd_records: 5,
        trimmed: 0,
        aborts: 4,
        conditional: 0,
        cold_code: 15,
        ragged: 0,
        padded: (2, LONGEST_PACKED + 1),
        interrupted: &[],
    };

    /// Nothing that would keep a packed frame from a packed word.
    pub const PACKED: Self = Self {
        events: 0..=0,
        handler: 0,
        aborts: 0,
        cold_code: 0,
        padded: (6, LONGEST_PACKED),
        ..Self::XDATA
    };

    pub const FRAGMENTS: Self = Self {
        events: 1..=4,
        kinds: [2, 3, 1, 0],
        handler: 25,
        ragged: 25,
        ..Self::XDATA
    };

    pub const SHRINK_WRAPPED: Self = Self {
        events: 1..=3,
        kinds: [1, 0, 0, 3],
        handler: 25,
        ..Self::XDATA
    };

    pub const HANDLERS: Self = Self {
        handler: 100,
        calls: 60,
        ..Self::XDATA
    };

    pub const ENCODINGS: Self = Self {
        odd_records: 40,
        trimmed: 40,
        ..Self::XDATA
    };

    pub const MANY_EPILOGS: Self = Self {
        events: 28..=34,
        aborts: 0,
        ..Self::XDATA
    };

    pub const LARGE: Self = Self {
        events: 1..=3,
        kinds: [1, 2, 0, 0],
        padded: (100, (1 << 18) - 1),
        ..Self::XDATA
    };

    pub const COOKIE: Self = Self {
        cookie: 40,
        ..Self::XDATA
    };

    pub const IN_STACK: Self = Self {
        events: 0..=1,
        kinds: [3, 1, 0, 1],
        calls: 10,
        handler: 40,
        aborts: 0,
        cold_code: 0,
        padded: (0, 1),
        ..Self::XDATA
    };
}

/// Flags, each of which is set as often as its chance says.
fn flags<const N: usize>(chances: [u32; N]) -> impl Strategy<Value = [bool; N]> {
    chances.map(chance)
}

fn records(arch: Arch, mix: &Mix) -> impl Strategy<Value = RecordPlan> + use<> {
    let odd = mix.odd_records;
    let index = size(0..=1019, 1, &[31, 60, 124, 255]);
    let choices = flags([50, odd, 30, odd, odd, 50]);
    (maybe(mix.handler, handlers(arch)), choices, index).prop_map(|(handler, choices, index)| {
        let [single, extended, unshared, far, unterminated, zero_padding] = choices;
        RecordPlan {
            unpacked: false,
            handler,
            single,
            extended,
            unshared,
            index: if far { index } else { 0 },
            unterminated,
            zero_padding,
        }
    })
}

fn exits(mix: &Mix) -> impl Strategy<Value = Exit> + use<> {
    let endings = [
        (4, Ending::Return),
        (1, Ending::Jump),
        (1, Ending::JumpRegister),
    ];
    let choices = flags([40, 40, 25, 25, 60, mix.trimmed, mix.aborts]);
    let condition = (0..14u8, [0..16u8, 0..16]).prop_map(|(code, flags)| Condition { code, flags });
    let parts = (
        weighted(&endings),
        choices,
        maybe(mix.conditional, condition),
    );
    parts.prop_map(|(ending, choices, condition)| {
        let [
            from_anchor,
            lean,
            otherwise,
            swapped,
            loads_pc,
            trimmed,
            aborts,
        ] = choices;
        let style = Style {
            from_anchor,
            lean,
            otherwise,
            swapped,
            loads_pc,
        };
        Exit {
            ending,
            style,
            trimmed,
            aborts,
            condition,
        }
    })
}

/// The length to pad a piece to, or 0.
fn lengths(unit: u32, (percent, most): (u32, u32)) -> impl Strategy<Value = u32> {
    let drawn = maybe(percent, size(0..=most, 1, &[most, most, most / 2]));
    drawn.prop_map(move |units| unit * units.unwrap_or(0))
}

fn events(arch: Arch, unit: u32, mix: &Mix) -> BoxedStrategy<Event> {
    let never = weighted(&[(24, 1), (3, 32), (1, 256)]).prop_map(Event::NeverScopes);
    let never = maybe(mix.conditional / 8, never);
    let exit = (exits(mix), never).prop_map(|(exit, never)| never.unwrap_or(Event::Exit(exit)));
    if mix.kinds[1..] == [0; 3] {
        return exit.boxed();
    }
    let kinds: Vec<(u32, u8)> = mix.kinds.into_iter().zip(0..).collect();
    let wrap = (any::<(u8, u8)>(), chance(50), lengths(unit, mix.padded));
    let parts = (weighted(&kinds), exit, records(arch, mix), wrap);
    let event = parts.prop_map(
        |(kind, exit, record, ((registers, slot), variant, length))| {
            let wrap = WrapPlan {
                registers,
                slot,
                variant,
            };
            match kind {
                0 => exit,
                1 => Event::Split(Split {
                    apart: variant,
                    length,
                    record,
                }),
                2 => Event::Cold(record),
                _ => Event::Wrap(wrap, record),
            }
        },
    );
    event.boxed()
}

fn bodies(mix: &Mix) -> impl Strategy<Value = Body> + use<> {
    let how = (one_of(&[0, 1, 1, 2]), size(0..=4080, 16, &[]));
    let how =
        how.prop_map(|(kind, bytes)| [Move::Fixed, Move::Dynamic(bytes), Move::Realign][kind]);
    let choices = flags([mix.calls, mix.cookie, mix.trimmed]);
    (choices, maybe(mix.moves_sp, how)).prop_map(|([calls, cookie, cut_prolog], moves_sp)| Body {
        calls,
        moves_sp,
        cookie,
        cut_prolog,
    })
}

/// Makes the exits take turns at the first four ways to write an epilog, so that however many
/// there are, an index can reach the codes of each.
fn limit_styles(events: &mut [Event], last: Exit) {
    let mut models = vec![last];
    let exits = events.iter_mut().filter_map(|event| match event {
        Event::Exit(exit) => Some(exit),
        _ => None,
    });
    for (number, exit) in (1..).zip(exits) {
        if number < 4 {
            models.push(*exit);
        }
        *exit = models[number % 4];
    }
}

pub(crate) fn functions<F: FramePlan>(
    frames: impl Strategy<Value = F> + 'static,
    mix: Mix,
) -> BoxedStrategy<FunctionPlan<F>> {
    (frames, shapes(F::ISA.arch(), F::ISA.format().unit, &mix))
        .prop_map(|(frame, shape)| FunctionPlan { frame, shape })
        .boxed()
}

fn shapes(arch: Arch, unit: u32, mix: &Mix) -> BoxedStrategy<Shape> {
    let cuts = if arch == Arch::Arm64 { mix.ragged } else { 0 };
    let end = (
        lengths(unit, mix.padded),
        chance(mix.cold_code),
        maybe(cuts, 1..16u8),
    );
    let end = end.prop_map(|(length, cold_code, cut)| End {
        length,
        cold_code,
        cut: cut.unwrap_or(0),
    });
    let mut kinds: Vec<_> = mix.interrupted.iter().copied().map(Some).collect();
    kinds.extend(kinds.is_empty().then_some(None));
    let start = (one_of(&kinds), chance(mix.ragged), records(arch, mix));
    let events = vec(events(arch, unit, mix), mix.events.clone());
    let parts = (start, bodies(mix), events, exits(mix), end);
    let shape = parts.prop_map(
        |((interrupted, late, record), body, mut events, last, end)| {
            limit_styles(&mut events, last);
            Shape {
                interrupted,
                late,
                record,
                body,
                events,
                last,
                end,
            }
        },
    );
    shape.boxed()
}

/// A family of single functions.
pub(crate) fn family<F: FramePlan>(
    frames: impl Strategy<Value = F> + 'static,
    mix: Mix,
) -> BoxedStrategy<Plan> {
    plans(functions(frames, mix))
}

/// The shortest function that runs every part of `frame`.
pub(crate) fn shortest<F: FramePlan>(frame: F, mut shape: Shape) -> Plan {
    shape.body.moves_sp = Some(Move::Fixed);
    shape.last.style.loads_pc = true;
    Plan::new(FunctionPlan { frame, shape })
}

/// Up to `most` of `ordinary`, with one or two of `special` anywhere among them.
pub(crate) fn sprinkled<T: Debug + 'static>(
    ordinary: BoxedStrategy<T>,
    most: usize,
    special: Option<BoxedStrategy<T>>,
) -> BoxedStrategy<Vec<T>> {
    let ordinary = vec(ordinary, 0..=most);
    let Some(special) = special else {
        return ordinary.boxed();
    };
    let all = (ordinary, vec((special, 0..8usize), 1..=2)).prop_map(|(mut all, special)| {
        for (item, place) in special {
            all.insert(all.len() - place % (all.len() + 1), item);
        }
        all
    });
    all.boxed()
}
