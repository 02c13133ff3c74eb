//! Strategies for ARM frames.

use proptest::prelude::*;

use super::{
    code::{AllocCode, LR, PopCode},
    packed::{FOLDED, Ret, Word},
    plan::FramePlan,
    prolog::{LR_BIT, Op},
};
use crate::{
    draw::{chance, one_of, size, weighted},
    risc::shape::sprinkled,
};

/// An operation, without its operands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Nop,
    /// An allocation below a page.
    Alloc,
    LargeAlloc,
    Push,
    Home,
    StoreLr,
    PushD8,
    PushDoubles,
    Anchor,
    Chain,
    Cookie,
}

/// The usual weights of operations.
const ORDINARY: &[(u32, Kind)] = &[
    (1, Kind::Nop),
    (4, Kind::Alloc),
    (8, Kind::Push),
    (1, Kind::Home),
    (1, Kind::StoreLr),
    (1, Kind::PushD8),
    (1, Kind::PushDoubles),
    (2, Kind::Anchor),
    (1, Kind::Chain),
];

/// Operands that each operation cuts down to its own fields. Every field's largest value is one
/// less than a power of two, so the ends of the wider range fall on the ends of the narrower.
#[derive(Clone, Copy, Debug)]
struct Operands {
    form: usize,
    bits: u16,
    size: u32,
}

impl Operands {
    fn pick<T: Copy>(self, choices: &[T]) -> T {
        choices[self.form % choices.len()]
    }

    fn push(self) -> Op {
        let (code, bits) = (self.pick(&PopCode::ALL), u32::from(self.bits));
        let mask = match code {
            PopCode::Range => (0x20 << (bits & 3)) - 0x10,
            PopCode::RangeWide => (0x200 << (bits & 3)) - 0x10,
            PopCode::Mask => bits & 0xFF,
            PopCode::MaskWide => bits & 0x1FFF,
        };
        Op::Push(code, mask | ((bits >> 15) * LR_BIT))
    }

    fn op(self, kind: Kind) -> Op {
        let [low, high] = self.bits.to_le_bytes();
        match kind {
            Kind::Nop => Op::Nop(self.pick(&[false, true])),
            Kind::Alloc => {
                use AllocCode::{Huge, HugeWide, Large, LargeWide, Small, Wide};
                let codes = [Small, Small, Small, Small, Wide, Wide, Wide, Wide];
                let code = self.pick(&[&codes[..], &[Large, LargeWide, Huge, HugeWide]].concat());
                Op::Alloc(code, 4 * (self.size & code.limit() & 0x3FF))
            }
            Kind::LargeAlloc => {
                let code = self.pick(&AllocCode::ALL[2..]);
                Op::Alloc(code, 4 * (self.size & code.limit()))
            }
            Kind::Push => self.push(),
            Kind::Home => Op::Home(self.pick(&[4, 1, 2, 3])),
            Kind::StoreLr => Op::StoreLr(4 * (self.size % 16)),
            Kind::PushD8 => Op::PushD8(8 + low % 8),
            Kind::PushDoubles => {
                let (base, a, b) = (self.pick(&[0, 16]), low % 16, high % 16);
                Op::PushDoubles(base + a.min(b), base + a.max(b))
            }
            Kind::Anchor => Op::Anchor(self.pick(&[7, 11, low % (LR + 1)])),
            Kind::Chain => Op::Chain,
            Kind::Cookie => Op::Cookie,
        }
    }
}

fn ops(kinds: &[(u32, Kind)]) -> impl Strategy<Value = Op> + use<> {
    let size = size(0..=0xFF_FFFF, 1, &[4, 0x7F, 0x3FF, 0xFFFF]);
    let parts = (weighted(kinds), 0..12usize, any::<u16>(), size);
    parts.prop_map(|(kind, form, bits, size)| Operands { form, bits, size }.op(kind))
}

/// Prologs of up to `most` ordinary operations, and one or two of the `special` kinds if any.
pub(super) fn prologs(most: usize, special: &[Kind]) -> BoxedStrategy<FramePlan> {
    let special: Vec<_> = special.iter().map(|&kind| (1, kind)).collect();
    let special = (!special.is_empty()).then(|| ops(&special).boxed());
    let ordinary = ops(ORDINARY).boxed();
    sprinkled(ordinary, most, special)
        .prop_map(FramePlan::Ops)
        .boxed()
}

pub(super) fn with(special: &[Kind]) -> BoxedStrategy<FramePlan> {
    prologs(4, special)
}

/// Which packed words a family has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Words {
    /// They leave lr in its register.
    Leaf,
    /// They return by loading pc.
    Pop,
    Chained,
    Folded,
    /// They pop lr and then branch.
    PopThenBranch,
    FoldedOverDoubles,
}

impl Words {
    pub const AGREED: [Self; 4] = [Self::Leaf, Self::Pop, Self::Chained, Self::Folded];

    /// Changes `word`, which has a branch for Ret, until it is valid and of this kind.
    fn fit(self, mut word: Word) -> Word {
        word.link = match self {
            Self::Leaf => false,
            Self::Folded | Self::FoldedOverDoubles => word.link,
            _ => true,
        };
        word.chained = match self {
            Self::Chained => true,
            Self::Pop => false,
            _ => word.chained && word.link,
        };
        if word.link && self != Self::PopThenBranch {
            word.ret = Ret::Pop;
        }
        if self == Self::FoldedOverDoubles {
            (word.floats, word.reg) = (true, word.reg % 7);
            word.adjust = 0x3FC + word.adjust % 4;
        } else if self == Self::Folded {
            word.reg = if word.floats { 7 } else { word.reg };
            word.adjust = FOLDED + word.adjust % 12;
        }
        if word.chained && !word.floats {
            word.reg = word.reg.min(6);
        }
        word
    }
}

pub(super) fn packed(kinds: &[Words]) -> impl Strategy<Value = FramePlan> + use<> {
    let ret = one_of(&[Ret::Branch, Ret::WideBranch]);
    let flags = [30, 40, 60, 40].map(chance);
    let parts = (
        one_of(kinds),
        ret,
        flags,
        0..8u32,
        size(0..=FOLDED - 1, 1, &[127]),
    );
    parts.prop_map(|(kind, ret, [homes, floats, link, chained], reg, adjust)| {
        FramePlan::Packed(kind.fit(Word {
            ret,
            homes,
            reg,
            floats,
            link,
            chained,
            adjust,
        }))
    })
}

/// Frames of both formats, now and then with a probe or a cookie.
pub(super) fn mixed() -> impl Strategy<Value = FramePlan> {
    let helper = weighted(&[
        (8, None),
        (1, Some(Op::Cookie)),
        (1, Some(Op::Alloc(AllocCode::LargeWide, 0x1230))),
    ]);
    let parts = (with(&[]), helper, chance(35), packed(&Words::AGREED));
    parts.prop_map(|(frame, helper, is_packed, packed)| match frame {
        FramePlan::Ops(ops) if !is_packed => {
            FramePlan::Ops(ops.into_iter().chain(helper).collect())
        }
        _ => packed,
    })
}
