//! Decides, for each wrong function of a module, which entries go and which come.
//!
//! Functions are not always apart. Several may run one tail, which then gets the entries that are
//! right for all of them. And one old entry may cover several, which are then fixed together or
//! not at all.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
};

use winunwind_analysis::{Analyser, FrameFacts, Function, Program, parallel};

use super::{
    choose::{self, Request},
    entry::EncodedEntry,
    handler::HandlerKeeper,
    obstacle::{Obstacle, ObstacleKind},
    space::CodeMap,
    states::States,
};
use crate::{binary::Module, table::Table};

/// The change that makes one function right.
#[derive(Clone, Debug)]
pub(super) struct Repair {
    pub start: u32,
    pub entries: Vec<EncodedEntry>,
    /// The old entries that start here go.
    pub cleared: Vec<Range<u32>>,
    pub had_entries: bool,
    /// In order.
    pub instructions: Vec<Range<u32>>,
    /// The starts of the functions without whose repairs it is none.
    pub needs: BTreeSet<u32>,
}

#[derive(Debug, Default)]
pub(super) struct Plan {
    /// By the start of the function.
    pub repairs: BTreeMap<u32, Repair>,
    pub obstacles: BTreeMap<u32, Obstacle>,
}

impl Plan {
    /// Leaves the function at `start` as it was, and with it each one that needs its repair.
    pub fn leave(&mut self, start: u32, obstacle: Obstacle) {
        let mut queue = vec![(start, obstacle)];
        while let Some((start, obstacle)) = queue.pop() {
            self.repairs.remove(&start);
            if self.obstacles.contains_key(&start) {
                continue;
            }
            self.obstacles.insert(start, obstacle);
            let needy = self.repairs.values().filter(|it| it.needs.contains(&start));
            queue.extend(needy.map(|it| (it.start, ObstacleKind::SharesEntry.at(it.start))));
        }
    }
}

/// Plans for the functions of one module.
pub struct Planner<'a> {
    pub(super) module: &'a Module,
    table: &'a Table,
    pub(super) program: &'a Program<'a>,
    functions: &'a [Function],
    pub(super) map: CodeMap<'a>,
    handlers: HandlerKeeper<'a>,
}

/// What holds at an instruction in every function that runs it and is to be fixed.
struct SharedFacts {
    facts: FrameFacts,
    /// The index of the function that describes it.
    describer: usize,
}

impl<'a> Planner<'a> {
    pub fn new(module: &'a Module, table: &'a Table, program: &'a Program<'a>) -> Self {
        let functions = program.functions();
        let (map, handlers) = (
            CodeMap::new(module, table, functions),
            HandlerKeeper::new(module, table),
        );
        Self {
            module,
            table,
            program,
            functions,
            map,
            handlers,
        }
    }

    /// `wanted` are indexes of functions.
    pub(super) fn plan(&self, wanted: BTreeSet<usize>, jobs: usize) -> Plan {
        let wanted = self.with_entry_mates(wanted);
        let (mut shared, mut left) = (BTreeMap::new(), BTreeMap::new());
        let mut analyser = self.program.analyser();
        for &index in wanted.iter().filter(|&&index| self.map.shares_code(index)) {
            left.extend(
                self.share(&mut analyser, index, &mut shared)
                    .err()
                    .map(|it| (index, it)),
            );
        }
        // Code stays under its owner's old entries, unless the owner is fixed.
        shared.retain(|&rva, _| {
            let is_fixed = |owner| wanted.contains(&owner) && !left.contains_key(&owner);
            self.table.entries.at(rva).is_none() || self.map.owner(rva).is_some_and(is_fixed)
        });
        let mut plan = Plan::default();
        let rest: Vec<usize> = wanted
            .into_iter()
            .filter(|it| !left.contains_key(it))
            .collect();
        let repairs = parallel::map(
            &rest,
            jobs,
            || self.program.analyser(),
            |analyser, &index| self.repair(analyser, index, &shared),
        );
        for (index, repair) in rest.into_iter().zip(repairs) {
            match repair {
                Ok(repair) => _ = plan.repairs.insert(repair.start, repair),
                Err(obstacle) => _ = left.insert(index, obstacle),
            }
        }
        for (index, obstacle) in left {
            plan.leave(self.functions[index].start, obstacle);
        }
        plan
    }

    /// The repair of one function, as if no other were wrong.
    pub(super) fn alone(&self, index: usize) -> Result<Repair, Obstacle> {
        self.repair(&mut self.program.analyser(), index, &BTreeMap::new())
    }

    /// Adds each function that has code under an entry of one of `wanted`.
    fn with_entry_mates(&self, mut wanted: BTreeSet<usize>) -> BTreeSet<usize> {
        let mut queue: Vec<usize> = wanted.iter().copied().collect();
        while let Some(index) = queue.pop() {
            queue.extend(
                self.entry_mates(index)
                    .into_iter()
                    .filter(|&mate| wanted.insert(mate)),
            );
        }
        wanted
    }

    fn entry_mates(&self, index: usize) -> BTreeSet<usize> {
        let entries = self.map.entries_of(index);
        entries
            .iter()
            .flat_map(|entry| self.map.owners_in(&entry.range))
            .collect()
    }

    /// Narrows `shared` to what also holds in this function, unless no table is right then.
    fn share(
        &self,
        analyser: &mut Analyser<'_, '_>,
        index: usize,
        shared: &mut BTreeMap<u32, SharedFacts>,
    ) -> Result<(), Obstacle> {
        let function = &self.functions[index];
        let mut states = States::of(analyser, self.module.arch, function);
        let mut first_change = None;
        for own in &mut states.facts {
            if shared
                .get(&own.rva)
                .is_some_and(|other| own.meet(&other.facts))
            {
                first_change.get_or_insert(own.rva);
            }
        }
        if let Err(obstacle) = self.choose(index, &states, &|_| true) {
            let Some(rva) = first_change else {
                return Err(obstacle);
            };
            self.choose(
                index,
                &States::of(analyser, self.module.arch, function),
                &|_| true,
            )?;
            return Err(ObstacleKind::SharedCodeDiffers.at(rva));
        }
        for facts in states
            .facts
            .into_iter()
            .filter(|it| self.map.is_shared(it.rva))
        {
            let known = shared.get(&facts.rva).filter(|_| !function.owns(facts.rva));
            let describer = known.map_or(index, |known| known.describer);
            shared.insert(facts.rva, SharedFacts { facts, describer });
        }
        Ok(())
    }

    fn repair(
        &self,
        analyser: &mut Analyser<'_, '_>,
        index: usize,
        shared: &BTreeMap<u32, SharedFacts>,
    ) -> Result<Repair, Obstacle> {
        let function = &self.functions[index];
        let mut states = States::of(analyser, self.module.arch, function);
        let mut needs = self.entry_mates(index);
        for own in states
            .facts
            .iter_mut()
            .filter(|_| self.map.shares_code(index))
        {
            if let Some(other) = shared.get(&own.rva) {
                own.clone_from(&other.facts);
                needs.insert(other.describer);
            }
        }
        let describes = |rva| {
            shared
                .get(&rva)
                .map_or_else(|| function.owns(rva), |it| it.describer == index)
        };
        let entries = self.choose(index, &states, &describes)?;
        let old = self.map.entries_of(index);
        let old_ranges = old.iter().map(|entry| entry.range.clone());
        Ok(Repair {
            start: function.start,
            // An entry that is empty, or too damaged to have a length, starts in the code.
            cleared: old_ranges.chain(self.map.owned_by(index)).collect(),
            had_entries: !old.is_empty(),
            entries,
            instructions: states
                .facts
                .iter()
                .map(|it| it.rva..it.rva + u32::from(it.length))
                .collect(),
            needs: needs
                .into_iter()
                .map(|other| self.functions[other].start)
                .collect(),
        })
    }

    fn choose(
        &self,
        index: usize,
        states: &States,
        describes: &dyn Fn(u32) -> bool,
    ) -> Result<Vec<EncodedEntry>, Obstacle> {
        let (function, arch) = (&self.functions[index], self.module.arch);
        let contract = function.contract;
        if contract.frame.is_some() || contract.moves_sp != 0 {
            return Err(ObstacleKind::SpecialContract.at(function.start));
        }
        if let Some(switch) = function.stack_switches.first() {
            return Err(ObstacleKind::SwitchesStacks.at(switch.site));
        }
        let extended = contract.kept(arch) & arch.extended_registers();
        if let Some(facts) = states
            .facts
            .iter()
            .find(|it| !(extended - it.kept).is_empty())
        {
            return Err(ObstacleKind::NeedsVersion3.at(facts.rva));
        }
        let old = self.map.entries_of(index);
        let guarded = self.handlers.guarded(&old)?;
        let entries = choose::entries(&Request {
            arch,
            image: self.module.bytes(),
            start: function.start,
            states,
            kept: contract.kept(arch),
            guarded: &guarded,
            had_entry: self.table.entries.starting_at(function.start).is_some(),
            describes,
            may_cover: &|gap| self.map.may_cover(index, gap),
        })?;
        if let Some(&(rva, obstacle)) = function.obstacles.first() {
            return Err(ObstacleKind::NotFollowed(obstacle).at(rva));
        }
        let encoded = entries.into_iter().map(|entry| {
            let handler = self.handlers.keep(function, &entry.range)?;
            let data = entry.encode(arch, handler.as_ref());
            let data = data.ok_or(ObstacleKind::OutOfReach.at(entry.range.start))?;
            Ok(EncodedEntry {
                entry,
                data,
                handler,
            })
        });
        encoded.collect()
    }
}
