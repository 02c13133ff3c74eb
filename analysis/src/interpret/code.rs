//! One function's instructions, decoded once each, when control first reaches them.

use std::ops::Range;

use rustc_hash::FxHashMap;
use winunwind_model::Arch;

use crate::{
    decode::{Decoder, Instruction, Operation, Units},
    domain::Losses,
    image::{ImageIndex, merge_ranges},
};

/// The place of an instruction in [`Code`].
pub(crate) type InstructionId = u32;

const NONE: u32 = u32::MAX;
const PAGE_SIZE: u32 = 256;

#[derive(Clone, Debug)]
pub(crate) struct Decoded {
    pub rva: u32,
    pub instruction: Instruction,
    operations: Range<u32>,
    /// The instruction after it, once that is decoded.
    next: InstructionId,
    /// The instruction that runs on into it, if one does.
    previous: InstructionId,
    /// The instruction that first jumped to it, if it was first reached by a jump.
    jumped_from: InstructionId,
    /// States are kept before it, since paths join there.
    pub is_join: bool,
    /// Some state has come to it.
    pub is_reached: bool,
    /// An exception at it leads to a landing pad.
    pub is_guarded: bool,
    /// What it has cost any state on the way to the fixed point.
    pub losses: Losses,
}

impl Decoded {
    pub fn end(&self) -> u32 {
        self.rva + u32::from(self.instruction.length)
    }

    pub fn previous(&self) -> Option<InstructionId> {
        (self.previous != NONE).then_some(self.previous)
    }
}

pub(crate) struct Code {
    pub decoder: Decoder,
    all: Vec<Decoded>,
    operations: Vec<Operation>,
    /// For each page of RVAs that holds an instruction, where its part of `ids` starts.
    pages: FxHashMap<u32, usize>,
    last_page: (u32, usize),
    ids: Vec<InstructionId>,
    reached_count: usize,
    /// The bytes of the instructions that were reached, in no order.
    reached_ranges: Vec<Range<u32>>,
}

impl std::ops::Index<InstructionId> for Code {
    type Output = Decoded;

    #[inline]
    fn index(&self, id: InstructionId) -> &Decoded {
        &self.all[id as usize]
    }
}

impl std::ops::IndexMut<InstructionId> for Code {
    #[inline]
    fn index_mut(&mut self, id: InstructionId) -> &mut Decoded {
        &mut self.all[id as usize]
    }
}

impl Code {
    pub fn new(arch: Arch) -> Self {
        Self {
            decoder: Decoder::new(arch),
            all: Vec::new(),
            operations: Vec::new(),
            pages: FxHashMap::default(),
            last_page: (NONE, 0),
            ids: Vec::new(),
            reached_count: 0,
            reached_ranges: Vec::new(),
        }
    }

    pub fn clear(&mut self) {
        self.all.clear();
        self.operations.clear();
        self.pages.clear();
        self.last_page = (NONE, 0);
        self.ids.clear();
        self.reached_count = 0;
        self.reached_ranges.clear();
    }

    pub fn len(&self) -> usize {
        self.all.len()
    }

    /// The instruction at `rva`, if it has been decoded.
    pub fn find(&self, rva: u32) -> Option<InstructionId> {
        let page = self.pages.get(&(rva / PAGE_SIZE))?;
        Some(self.ids[page + (rva % PAGE_SIZE) as usize]).filter(|&id| id != NONE)
    }

    pub fn is_reached(&self, rva: u32) -> bool {
        self.find(rva).is_some_and(|id| self[id].is_reached)
    }

    /// The instruction at `rva`; `None` if there is none that the model knows.
    pub fn at(&mut self, index: &ImageIndex<'_>, rva: u32) -> Option<InstructionId> {
        if self.last_page.0 != rva / PAGE_SIZE {
            let start = *self.pages.entry(rva / PAGE_SIZE).or_insert(self.ids.len());
            self.ids
                .resize(self.ids.len().max(start + PAGE_SIZE as usize), NONE);
            self.last_page = (rva / PAGE_SIZE, start);
        }
        let id = &mut self.ids[self.last_page.1 + (rva % PAGE_SIZE) as usize];
        if *id == NONE {
            let first = self.operations.len() as u32;
            let instruction =
                self.decoder
                    .decode_inline(index.code_from(rva), rva, &mut self.operations)?;
            *id = self.all.len() as u32;
            self.all.push(Decoded {
                rva,
                instruction,
                operations: first..self.operations.len() as u32,
                next: NONE,
                previous: NONE,
                jumped_from: NONE,
                is_join: false,
                is_reached: false,
                is_guarded: false,
                losses: Losses::default(),
            });
        }
        Some(*id)
    }

    /// The instruction after the one at `id`.
    #[inline]
    pub fn after(&mut self, index: &ImageIndex<'_>, id: InstructionId) -> Option<InstructionId> {
        if self[id].next == NONE {
            self[id].next = self.at(index, self[id].end())?;
        }
        Some(self[id].next)
    }

    /// Notes that `from` runs on into `to`, and says whether nothing else does. On x64 two streams
    /// of instructions can overlap, and then meet.
    #[inline]
    pub fn link(&mut self, from: InstructionId, to: InstructionId) -> bool {
        let to = &mut self[to];
        if to.previous == NONE {
            to.previous = from;
        }
        to.previous == from
    }

    pub fn note_jump(&mut self, from: InstructionId, to: InstructionId) {
        if !self[to].is_reached && self[to].jumped_from == NONE && from != to {
            self[to].jumped_from = from;
        }
    }

    /// `id`, and then the instructions before it on the path that first led to it.
    pub fn first_path_back(&self, id: InstructionId) -> impl Iterator<Item = InstructionId> {
        std::iter::successors(Some(id), |&id| match self[id].jumped_from {
            NONE => self[id].previous(),
            from => Some(from),
        })
    }

    #[inline]
    pub fn operation_ids(&self, id: InstructionId) -> Range<u32> {
        self[id].operations.clone()
    }

    #[inline]
    pub fn operation(&self, number: u32) -> Operation {
        self.operations[number as usize]
    }

    pub fn operations(&self, id: InstructionId) -> &[Operation] {
        let Range { start, end } = self[id].operations;
        &self.operations[start as usize..end as usize]
    }

    /// The units that the instruction may change.
    pub fn writes(&self, id: InstructionId) -> Units {
        self.operations(id)
            .iter()
            .fold(Units::EMPTY, |all, it| all | it.writes())
    }

    /// The join from which states run through `id`.
    pub fn join_before(&self, id: InstructionId) -> Option<InstructionId> {
        std::iter::successors(Some(id), |&id| self[id].previous()).find(|&id| self[id].is_join)
    }

    pub fn reached(&self) -> impl Iterator<Item = InstructionId> {
        (0..self.all.len() as u32).filter(|&id| self[id].is_reached)
    }

    /// Notes that a state has come to `id`.
    #[inline]
    pub fn reach(&mut self, id: InstructionId) -> &Decoded {
        let decoded = &mut self.all[id as usize];
        if !std::mem::replace(&mut decoded.is_reached, true) {
            self.reached_count += 1;
            match self.reached_ranges.last_mut() {
                Some(last) if last.end == decoded.rva => last.end = decoded.end(),
                _ => self.reached_ranges.push(decoded.rva..decoded.end()),
            }
        }
        decoded
    }

    pub fn reached_count(&self) -> usize {
        self.reached_count
    }

    /// The bytes of the instructions that were reached, in order.
    pub fn ranges(&mut self) -> &[Range<u32>] {
        merge_ranges(&mut self.reached_ranges);
        &self.reached_ranges
    }

    /// `id`, and the instructions that a state may run on into from there before the next join.
    #[inline]
    pub fn run_from(&self, id: InstructionId) -> impl Iterator<Item = &Decoded> {
        let ids = std::iter::successors(Some(id), |&id| {
            let next = self.all.get(self[id].next as usize)?;
            (next.previous == id && !next.is_join).then_some(self[id].next)
        });
        ids.map(|id| &self[id])
    }
}
