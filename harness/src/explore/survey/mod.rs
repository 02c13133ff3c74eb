//! A quick pass over a module that runs nothing. It finds the functions, the targets of indirect
//! jumps, the code that exceptions lead to and the helpers, and cuts the work into units.
//!
//! A mistake here can leave code unreached, which is counted, or force a path that cannot happen.
//! It cannot make a wrong table pass.

mod bounds;
mod callees;
mod endless;
mod functions;
mod references;
mod tables;
mod units;
mod values;
mod walk;

use std::{collections::hash_map::Entry, ops::Range};

use rustc_hash::{FxHashMap, FxHashSet};
use winunwind_model::Contract;

pub(crate) use self::units::Unit;
use self::{callees::Callees, references::References, walk::Family};
pub(super) use self::{
    callees::{Callee, probe_argument},
    units::merge_ranges,
    values::code_rva,
};
use super::{
    handlers::{self, HandlerData, PadKind},
    pieces::Pieces,
};
use crate::binary::Module;

/// Handler tables are read until they have named this many pads in all.
const MOST_PADS: usize = 1 << 22;

/// What is known of a module before any of its code is followed.
pub(super) struct Atlas<'a> {
    pub module: &'a Module,
    pub pieces: Pieces,
    pub handlers: Vec<HandlerData>,
    /// For each piece, its index in `handlers`.
    pub handler_of: Vec<Option<usize>>,
    catches: FxHashSet<u32>,
    /// What the image's pointers point to, in order.
    pointer_targets: Vec<u32>,
    references: References,
}

impl<'a> Atlas<'a> {
    fn new(module: &'a Module, jobs: usize) -> Self {
        let pieces = Pieces::of(module);
        let (handlers, handler_of) = read_handlers(module, &pieces);
        let pads = handlers.iter().flat_map(|handler| &handler.pads);
        let catches = pads.filter(|pad| pad.kind == PadKind::Catch);
        let pointers = module.pointers.iter();
        let pointers = pointers.filter_map(|&slot| code_rva(module, pointer_at(module, slot)?));
        let mut pointer_targets: Vec<u32> = pointers.collect();
        pointer_targets.sort_unstable();
        pointer_targets.dedup();
        Self {
            module,
            catches: catches.map(|pad| pad.target).collect(),
            pieces,
            handlers,
            handler_of,
            pointer_targets,
            references: References::new(jobs),
        }
    }

    fn is_public(&self, rva: u32) -> bool {
        self.module.public.binary_search(&rva).is_ok()
    }

    /// Whether only direct calls from this module can reach the function at `rva`.
    fn is_local(&self, rva: u32) -> bool {
        !self.is_public(rva) && self.pointer_targets.binary_search(&rva).is_err()
    }
}

pub(super) fn pointer_at(module: &Module, slot: u32) -> Option<u64> {
    let size = module.arch.pointer_size();
    let mut bytes = [0; 8];
    bytes[..size].copy_from_slice(module.bytes().get(slot as usize..)?.get(..size)?);
    Some(u64::from_le_bytes(bytes))
}

fn read_handlers(module: &Module, pieces: &Pieces) -> (Vec<HandlerData>, Vec<Option<usize>>) {
    let (mut all, mut known, mut pads) = (Vec::new(), FxHashMap::default(), 0);
    let indexes = pieces.iter().map(|piece| {
        let data = piece.handler_data.filter(|_| pads < MOST_PADS)?;
        let key = handlers::shared_table(module, data).map_or((data, piece.primary), |at| (at, 0));
        Some(match known.entry(key) {
            Entry::Occupied(known) => *known.get(),
            Entry::Vacant(new) => {
                let handler = handlers::read(module, piece.primary, data);
                pads += handler.pads.len();
                all.push(handler);
                *new.insert(all.len() - 1)
            }
        })
    });
    let indexes = indexes.collect();
    (all, indexes)
}

/// All that the explorers of a module share.
pub(crate) struct Survey<'a> {
    pub(super) atlas: Atlas<'a>,
    units: Vec<Unit>,
    /// For each piece, the index of its unit.
    pub(super) owners: Vec<u32>,
    /// Where functions and funclets start.
    pub(super) starts: FxHashSet<u32>,
    /// The targets of each indirect jump.
    pub(super) jumps: FxHashMap<u32, Vec<u32>>,
    /// The calls that are not ordinary, by site, each with its target if that is known.
    pub(super) calls: FxHashMap<u32, (Callee, Option<u32>)>,
    /// The calls that do not return, by site.
    pub(super) dead_ends: FxHashSet<u32>,
    /// Those of them that only their callee shows to be so, each with that callee.
    pub(super) endless: Vec<(u32, u32)>,
    /// The last instructions of entries that control does not run off.
    pub(super) dead_tails: FxHashSet<u32>,
    /// The breakpoints that control goes on after.
    pub(super) resumed: FxHashSet<u32>,
    /// What instructions read from the image, in order.
    pub(super) data: Vec<Range<u32>>,
    callees: Callees,
}

impl<'a> Survey<'a> {
    pub(crate) fn new(module: &'a Module, jobs: usize) -> Self {
        let atlas = Atlas::new(module, jobs);
        let (mut families, starts) = functions::find(&atlas);
        let endless = endless::cut_off(&atlas, &mut families);
        let callees = Callees::find(&atlas, &families);
        let units = units::divide(&atlas, &families, &callees);
        let mut owners = vec![0; atlas.pieces.len()];
        for unit in &units {
            unit.pieces
                .iter()
                .for_each(|&piece| owners[piece] = unit.index);
        }
        let mut survey = Self {
            atlas,
            units,
            owners,
            starts: starts.all,
            jumps: FxHashMap::default(),
            calls: FxHashMap::default(),
            dead_ends: FxHashSet::default(),
            endless,
            dead_tails: FxHashSet::default(),
            resumed: FxHashSet::default(),
            data: Vec::new(),
            callees,
        };
        families
            .into_iter()
            .for_each(|family| survey.take_in(family));
        merge_ranges(&mut survey.data);
        survey
    }

    fn take_in(&mut self, family: Family) {
        let calls = family.members.iter().flat_map(|member| &member.calls);
        for call in calls.filter(|call| !call.is_tail) {
            if let Some(callee) = self.callees.of_call(call) {
                self.calls.insert(call.site, (callee, call.target));
            }
        }
        self.data.extend(family.data);
        self.jumps.extend(family.jumps);
        self.dead_ends.extend(family.dead_ends);
        self.dead_tails.extend(family.dead_tails);
        self.resumed.extend(family.resumed);
    }

    /// The units of work, in address order. Each table entry is in exactly one.
    pub(crate) fn units(&self) -> &[Unit] {
        &self.units
    }

    pub(super) fn module(&self) -> &'a Module {
        self.atlas.module
    }

    /// What the function or funclet at `start` promises its caller.
    pub(super) fn contract(&self, start: u32) -> Contract {
        let callee = self.callees.by_start.get(&start);
        let mut contract = callee.map(|callee| callee.contract).unwrap_or_default();
        let piece = self.atlas.pieces.starting_at(start);
        contract.frame = contract.frame.or(piece.and_then(|piece| piece.frame));
        contract
    }

    /// Whether only the code of its callers shows that its convention is not the usual one.
    pub(super) fn is_private(&self, start: u32) -> bool {
        self.callees
            .by_start
            .get(&start)
            .is_some_and(|callee| callee.is_private)
    }
}
