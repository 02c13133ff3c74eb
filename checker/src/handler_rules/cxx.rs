//! The rules for both C++ formats.

use super::{Checker, Guarded, Needs, Rule};
use crate::table::handlers::{
    Action, Catch, Field, Format, FuncInfo, NO_STATE, Rows, StateMap, TryBlock,
};

impl Checker<'_> {
    pub(super) fn check_cxx(&mut self, sharing: &[Guarded<'_>], info: &FuncInfo) {
        let first = sharing[0];
        if first.owns_table {
            self.check_unwind_map(first, info);
            for block in &info.tries {
                self.check_try_block(first, info, block);
            }
            for map in &info.maps {
                self.check_state_map(first, info, map);
            }
            let has_action = info.states.iter().any(|it| it.action != Action::Nothing);
            let needs = Needs {
                search: info.tries.first().map(|_| "its catch block"),
                unwind: has_action.then_some("a destructor of its"),
            };
            self.check_passes(first, needs);
            self.check_idle_states(sharing, info);
        }
        for guarded in sharing {
            if let Some(map) = info.map_for(guarded.entry.primary) {
                self.check_calls_of_states(*guarded, map);
            }
        }
    }

    fn check_unwind_map(&mut self, guarded: Guarded<'_>, info: &FuncInfo) {
        for (number, state) in (0..).zip(&info.states) {
            let fault = match state.parent.value {
                None => Some("to no row of the unwind map".to_owned()),
                Some(parent) if (NO_STATE..number).contains(&parent) => None,
                Some(parent) => Some(format!("to state {parent}, and not to a lower one")),
            };
            if let Some(fault) = fault {
                let message = format_args!("state {number} leads {fault}");
                self.report(Rule::BadState, guarded.user.start, message);
            }
            match state.action {
                Action::Nothing => {}
                Action::Funclet(rva) => self.check_funclet(guarded, "cleanup", rva),
                Action::Destructor(rva) => self.check_funclet(guarded, "destructor", rva),
            }
        }
    }

    fn check_try_block(&mut self, guarded: Guarded<'_>, info: &FuncInfo, block: &TryBlock) {
        let [low, high, last] = [block.low, block.high, block.catch_high].map(|it| it.value);
        let count = info.states.len();
        if ![0, low, high, last].is_sorted() || last as usize >= count {
            let message = format_args!(
                "a try block has states {low} to {high}, and its catches go on to {last}, but the \
                 function has {count}"
            );
            self.report(Rule::BadState, guarded.user.start, message);
        }
        if block.catches.is_empty() {
            let message = format_args!("the try block of states {low} to {high} has no catch");
            self.report(Rule::Unreadable, guarded.user.start, message);
        }
        for catch in &block.catches {
            self.check_catch(guarded, catch);
        }
    }

    fn check_catch(&mut self, guarded: Guarded<'_>, catch: &Catch) {
        self.check_funclet(guarded, "catch block", catch.funclet);
        let rva = catch.funclet.value;
        if !self.may_be_catch_of(guarded, rva) {
            let message =
                format_args!("the catch block at RVA {rva:#x} has another function's handler data");
            self.report(Rule::BadFunclet, guarded.user.start, message);
        }
        for &continuation in &catch.continuations {
            self.check_target(guarded, "code after a catch block", continuation);
        }
        if let Some(Field { at, value }) = catch.caught_type
            && !self.may_be_type_descriptor(value)
        {
            let message =
                format_args!("the type at {at:#x} is RVA {value:#x}, where none is named");
            self.report(Rule::BadType, guarded.user.start, message);
        }
    }

    /// A catch funclet shares its parent's table, or in the compressed format says what it is.
    fn may_be_catch_of(&self, parent: Guarded<'_>, funclet: u32) -> bool {
        let handlers = &self.table.handlers;
        let entry = self.table.entries.starting_at(funclet);
        let Some(user) = entry.and_then(|entry| handlers.of_entry(entry)) else {
            return true;
        };
        let is_compressed = user.language.and_then(|it| it.format) == Some(Format::Cxx4);
        match handlers.table_of(user).map(|table| &table.rows) {
            Some(Rows::Cxx(info)) if is_compressed => info.is_catch,
            _ => user.table == parent.user.table,
        }
    }

    /// A descriptor is two pointers and a name: a mangled type, or that of Rust's panics.
    fn may_be_type_descriptor(&self, rva: u32) -> bool {
        let module = self.module;
        let name = module
            .bytes()
            .get(rva as usize + 2 * module.arch.pointer_size()..);
        let name = name.unwrap_or_default();
        let is_named = name.starts_with(b".") || name.starts_with(b"rust_panic");
        is_named || module.externals.contains_key(&rva)
    }

    fn check_state_map(&mut self, guarded: Guarded<'_>, info: &FuncInfo, map: &StateMap) {
        let (start, count) = (guarded.user.start, info.states.len());
        for (change, code) in map.ranges() {
            let state = change.state.value;
            // MSVC leaves the states of a `noexcept` function in its map when it drops their
            // actions. An exception ends the program there in any state.
            let is_moot = count == 0 && info.is_noexcept;
            if state != NO_STATE && state as usize >= count && !is_moot {
                let place = self.place(code.start);
                let message =
                    format_args!("the code at {place} is in state {state}, of {count} states");
                self.report(Rule::BadState, start, message);
            }
            if !self.may_end_range(guarded, code.start) {
                let rva = code.start;
                let message =
                    format_args!("state {state} starts at RVA {rva:#x}, outside the function");
                self.report(Rule::ForeignRange, start, message);
            } else if code.end < code.start {
                let (first, second) = (self.place(code.start), self.place(code.end));
                let message = format_args!("the IP-to-state map has {first} before {second}");
                self.report(Rule::Unsorted, start, message);
            }
        }
    }

    fn check_calls_of_states(&mut self, guarded: Guarded<'_>, map: &StateMap) {
        let entry = &guarded.entry.range;
        let changes = &map.changes;
        let after_start = changes.partition_point(|change| change.ip.value <= entry.start);
        let before_end = changes.partition_point(|change| change.ip.value < entry.end);
        for index in after_start.saturating_sub(1)..before_end {
            let (change, next) = (changes[index], changes.get(index + 1));
            let (start, state) = (change.ip.value, change.state.value);
            self.check_edge("state", start);
            let end = next.map_or(u32::MAX, |next| next.ip.value);
            let is_continued = next.is_some_and(|next| next.state.value == state);
            if state != NO_STATE
                && let Some((call, loss)) = self.lost_call(&[guarded], &(start..end), is_continued)
            {
                let message = format_args!("the call is in the range of state {state}, but {loss}");
                self.report(Rule::CallLost, call, message);
            }
        }
    }

    /// Under `/EHs` only a call can throw, so a state that has work to do is there for some call.
    fn check_idle_states(&mut self, sharing: &[Guarded<'_>], info: &FuncInfo) {
        if !info.is_synchronous || !self.function.is_whole {
            return;
        }
        // For each state: where the function first enters it, and whether a call may be in it.
        let mut entered = vec![None; info.states.len()];
        let mut is_busy = vec![false; info.states.len()];
        for (change, code) in info.maps.iter().flat_map(StateMap::ranges) {
            let state = change.state.value as usize;
            if state < entered.len() {
                let is_own = self.is_own(code.start);
                entered[state] = entered[state].or(is_own.then_some(code.start));
                let with_return_addresses = code.start.saturating_sub(1)..code.end;
                is_busy[state] |=
                    !is_own || !self.calls_in(sharing, &with_return_addresses).is_empty();
            }
        }
        for (number, state) in info.states.iter().enumerate().rev() {
            let parent = state.parent.value.map(|parent| parent as usize);
            if let Some(parent) = parent.filter(|&parent| parent < number) {
                is_busy[parent] |= is_busy[number];
            }
        }
        let states = info.states.iter().enumerate();
        let cleanups = states.filter(|(_, state)| state.action != Action::Nothing);
        let cleanups = cleanups.map(|(number, _)| (number, "its cleanup never runs"));
        let tries = info.tries.iter().map(|block| block.low.value as usize);
        let tries = tries.map(|number| (number, "its try block catches nothing"));
        for (number, outcome) in tries.chain(cleanups) {
            if let Some(&Some(start)) = entered.get(number).filter(|_| !is_busy[number]) {
                let message =
                    format_args!("state {number} starts here and holds no call, so {outcome}");
                self.report(Rule::IdleState, self.boundaries.start_of(start), message);
            }
        }
    }
}
