//! Strategies for ARM64 frames.

use std::ops::RangeInclusive;

use proptest::prelude::*;

use super::{
    code::{AllocCode, Bank, RESERVED_NOPS, Save, SaveCode},
    packed::{Link, Word},
    plan::{Canonical, FramePlan},
    prolog::Op,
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
    Save,
    /// A pair and up to five more by `save_next`.
    SaveRun,
    SaveAny,
    SetFp,
    AddFp,
    Home,
    Cookie,
    AllocZ,
    SaveZ,
    SaveP,
    Reserved,
}

/// The usual weights of operations.
const ORDINARY: &[(u32, Kind)] = &[
    (1, Kind::Nop),
    (3, Kind::Alloc),
    (8, Kind::Save),
    (2, Kind::SaveRun),
    (2, Kind::SetFp),
    (1, Kind::AddFp),
    (1, Kind::Home),
];

/// Operands that each operation cuts down to its own fields. Every field's largest value is one
/// less than a power of two, so the ends of the wider range fall on the ends of the narrower.
#[derive(Clone, Copy, Debug)]
struct Operands {
    form: usize,
    register: usize,
    offset: u32,
    size: u32,
}

impl Operands {
    fn pick<T: Copy>(self, choices: &[T]) -> T {
        choices[self.form % choices.len()]
    }

    fn save(self, (code, pre_indexed): (SaveCode, bool), next: u32) -> Op {
        let (firsts, (unit, range)) = (code.firsts(), code.offsets(pre_indexed));
        let count = range.end() - range.start() + 1;
        let save = Save {
            code,
            first: firsts[self.register % firsts.len()],
            offset: unit * (range.start() + self.offset % count),
            pre_indexed,
        };
        Op::Save(save, next as u8)
    }

    fn op(self, kind: Kind) -> Op {
        let (register, byte) = (self.register as u8, self.offset as u8);
        let alloc = self.pick(&AllocCode::ALL);
        match kind {
            Kind::Nop => Op::Nop,
            Kind::Alloc => Op::Alloc(alloc, 16 * (self.offset & alloc.limit())),
            Kind::LargeAlloc => {
                let alloc = self.pick(&[AllocCode::Medium, AllocCode::Large]);
                Op::Alloc(alloc, 16 * (self.size & alloc.limit()))
            }
            Kind::Save => self.save(self.pick(&SaveCode::ORDINARY), 0),
            Kind::SaveRun => {
                let mut pairs = SaveCode::ORDINARY.to_vec();
                pairs.retain(|(code, _)| code.anchors_next());
                self.save(self.pick(&pairs), 1 + self.size % 5)
            }
            Kind::SaveAny => {
                let bank = self.pick(&Bank::ALL);
                let code = [SaveCode::Any(bank), SaveCode::AnyPair(bank)][self.form / 3 % 2];
                self.save(
                    (code, self.form / 6 % 2 == 1),
                    (self.size % 8).saturating_sub(3),
                )
            }
            Kind::SetFp => Op::SetFp,
            Kind::AddFp => Op::AddFp(8 * self.offset),
            Kind::Home => Op::Home(register % 4 * 2, 8 * (self.offset % 64)),
            Kind::Cookie => Op::Cookie,
            Kind::AllocZ => Op::AllocZ(byte),
            Kind::SaveZ => Op::SaveZ(8 + register % 16, byte),
            Kind::SaveP => Op::SaveP(4 + register % 12, byte),
            Kind::Reserved => Op::Reserved(self.pick(&RESERVED_NOPS), byte),
        }
    }
}

fn ops(kinds: &[(u32, Kind)]) -> impl Strategy<Value = Op> + use<> {
    let offset = size(0..=255, 1, &[15, 31, 63, 127]);
    let size = size(0..=0xFF_FFFF, 1, &[0x100, 0x400, 0x7FF, 0xFFFF]);
    let parts = (weighted(kinds), 0..420usize, 0..96usize, offset, size);
    parts.prop_map(|(kind, form, register, offset, size)| {
        let operands = Operands {
            form,
            register,
            offset,
            size,
        };
        operands.op(kind)
    })
}

/// Ordinary prologs. If there are `special` kinds, each has one or two operations of them too.
pub(super) fn prologs(signed: u32, special: &[Kind]) -> BoxedStrategy<Vec<Op>> {
    let special: Vec<_> = special.iter().map(|&kind| (1, kind)).collect();
    let special = (!special.is_empty()).then(|| ops(&special).boxed());
    let parts = (chance(signed), sprinkled(ops(ORDINARY).boxed(), 5, special));
    let prolog = parts.prop_map(|(signed, mut ops)| {
        ops.splice(..0, signed.then_some(Op::Sign));
        ops
    });
    prolog.boxed()
}

pub(super) fn with(special: &[Kind]) -> impl Strategy<Value = FramePlan> + use<> {
    prologs(10, special).prop_map(FramePlan::Ops)
}

pub(super) fn scalable() -> impl Strategy<Value = FramePlan> {
    let prologs = prologs(10, &[Kind::AllocZ, Kind::SaveZ, Kind::SaveP]);
    let lengths = one_of(&[16, 32, 48, 64, 128, 256]);
    (lengths, prologs).prop_map(|(length, ops)| FramePlan::Scalable(length, ops))
}

fn words(links: &[Link], locals: RangeInclusive<u32>) -> impl Strategy<Value = Word> + use<> {
    let locals = size(locals, 16, &[496, 512]);
    let parts = (
        0..=10u32,
        size(0..=7, 1, &[0]),
        chance(25),
        one_of(links),
        locals,
    );
    parts.prop_map(|(reg_i, reg_f, homes, link, locals)| {
        let word = Word {
            reg_i,
            reg_f,
            homes,
            link,
            locals,
        };
        word.with_link(link)
    })
}

pub(super) fn packed(
    links: &[Link],
    locals: RangeInclusive<u32>,
) -> impl Strategy<Value = FramePlan> + use<> {
    words(links, locals).prop_map(FramePlan::Packed)
}

pub(super) fn canonical() -> impl Strategy<Value = FramePlan> {
    let parts = (
        1..=7usize,
        words(&[Link::Unsaved], 0..=4080),
        size(0..=496, 16, &[]),
    );
    parts.prop_map(|(number, word, outgoing)| {
        FramePlan::Canonical(Canonical {
            number,
            word,
            outgoing,
        })
    })
}

/// Frames of both formats, now and then with a probe or a cookie.
pub(super) fn mixed() -> impl Strategy<Value = FramePlan> {
    let helper = weighted(&[
        (8, None),
        (1, Some(Op::Cookie)),
        (1, Some(Op::Alloc(AllocCode::Medium, 0x1230))),
    ]);
    let parts = (
        prologs(25, &[]),
        helper,
        chance(35),
        packed(&Link::ALL, 0..=4080),
    );
    parts.prop_map(|(mut ops, helper, is_packed, packed)| {
        ops.extend(helper);
        if is_packed {
            packed
        } else {
            FramePlan::Ops(ops)
        }
    })
}
