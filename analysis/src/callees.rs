//! What a call does to its caller's state, as far as the callee's code, name or contract tells.

use rustc_hash::FxHashMap;
use winunwind_model::{Arch, Contract, RegisterSet};

use crate::{
    Profile,
    decode::{Unit, Units},
    image::{ImageIndex, Returns, RuntimeHelper, range_at},
};

/// The four words above an x64 callee's return address, one bit each.
pub(crate) const WHOLE_HOME_AREA: u8 = 0b1111;
/// A longer chain of tail calls is taken to end in an ordinary function.
const MOST_TAIL_CALLS: usize = 16;

/// What one function's code shows of its effect on a caller.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Summary {
    /// The units that may differ when it leaves.
    pub changed: Units,
    /// The words of its home area that it may write.
    pub home_words: u8,
    pub helper: Option<RuntimeHelper>,
    /// Where it leaves to by a jump; `None` for a target that is not known.
    pub tail_calls: Vec<Option<u32>>,
    /// It does nothing but jump.
    pub is_thunk: bool,
    /// It calls, or realigns SP from what it takes SP to be.
    pub needs_aligned_sp: bool,
}

/// What the functions that were analysed so far tell the others.
#[derive(Debug, Default)]
pub(crate) struct Knowledge {
    pub summaries: FxHashMap<u32, Summary>,
    /// The non-volatile registers that local functions may change, since their callers save them.
    pub private: FxHashMap<u32, RegisterSet>,
    /// The addresses that each catch funclet returns.
    pub continuations: FxHashMap<u32, Vec<u32>>,
    /// For shared code and a state in which it is entered: the function that analyses it.
    pub owners: FxHashMap<(u32, u64), u32>,
}

/// What stepping over one call does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CallEffect {
    /// The units that the callee may change.
    pub clobbers: Units,
    /// The words of x64's home area that it may write, one bit each.
    pub home_words: u8,
    /// How far a routine of the runtime leaves SP from where it was.
    pub moves_sp: i32,
    /// Bytes of arguments that the callee pops.
    pub pops: u32,
    /// It touches the pages of an allocation, and on ARM turns r4 from words into bytes.
    pub is_probe: bool,
    /// It is a routine of the runtime.
    pub is_helper: bool,
    /// Its convention asks for an aligned SP.
    pub(crate) asks_for_aligned_sp: bool,
    /// So does its code, for all that is known of it.
    pub(crate) needs_aligned_sp: bool,
    pub(crate) returns: Returns,
}

/// Where a call goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Callee {
    Unknown,
    Direct(u32),
    /// By a pointer, which the loader may redirect. So only a name or a contract counts.
    Indirect(u32),
}

impl Callee {
    pub fn target(self) -> Option<u32> {
        match self {
            Self::Unknown => None,
            Self::Direct(target) | Self::Indirect(target) => Some(target),
        }
    }
}

/// All that a call's effect depends on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct CallKind {
    callee: Callee,
    /// The caller is a toolchain's code, which expects its own convention of an unknown callee.
    is_from_profile: bool,
}

/// The effects that have been worked out so far.
pub(crate) type Effects = FxHashMap<CallKind, CallEffect>;

/// The units that the conventions of one architecture speak of.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Conventions {
    pub kept: Units,
    pub volatile: Units,
    /// What even a helper may change, if only through a linker's thunk on the way to it.
    pub scratch: Units,
    pub link: Option<Unit>,
    /// Where a probe takes the size of the allocation.
    pub probe_argument: Unit,
    /// Where compilers keep a frame pointer.
    pub frame_pointers: Units,
    pub arguments: Units,
}

impl Conventions {
    pub fn of(arch: Arch) -> Self {
        let ints = |numbers: &[u8]| numbers.iter().map(|&it| Unit::int(it)).collect::<Units>();
        let (scratch, link, probe_argument, frame_pointers, arguments) = match arch {
            Arch::X64 => (ints(&[10, 11]), None, 0, ints(&[5]), ints(&[1, 2, 8, 9])),
            Arch::Arm64 => (
                ints(&[16, 17]),
                Some(30),
                15,
                ints(&[29]),
                ints(&[0, 1, 2, 3, 4, 5, 6, 7, 8]),
            ),
            Arch::Arm => (
                ints(&[12]),
                Some(14),
                4,
                ints(&[7, 11]),
                ints(&[0, 1, 2, 3]),
            ),
        };
        let kept = Units::from(Contract::default().kept(arch));
        let all = Units::from(arch.registers() | arch.extended_registers());
        Self {
            kept,
            volatile: (all - kept - (arch.platform_state() & arch.registers())) | Unit::FLAGS,
            scratch: scratch | Unit::FLAGS,
            link: link.map(Unit::int),
            probe_argument: Unit::int(probe_argument),
            frame_pointers,
            arguments,
        }
    }
}

/// All that is known of callees at one time.
#[derive(Clone, Copy)]
pub(crate) struct Callees<'k, 'a> {
    pub index: &'k ImageIndex<'a>,
    pub knowledge: &'k Knowledge,
    pub conventions: &'k Conventions,
}

impl<'k> Callees<'k, '_> {
    pub fn profile_at(&self, rva: u32) -> Option<&'k Profile> {
        let profile = self.index.input.profile.as_ref();
        profile.filter(|profile| range_at(&profile.code, rva).is_some())
    }

    pub fn helper(&self, start: u32) -> Option<RuntimeHelper> {
        let by_code = || self.knowledge.summaries.get(&start)?.helper;
        self.index.helpers.get(&start).copied().or_else(by_code)
    }

    /// What the function or the import at `start` promises its caller.
    pub fn contract(&self, start: u32) -> Contract {
        let (index, arch) = (self.index, self.index.input.arch);
        let is_funclet = || index.funclets.contains_key(&start);
        let mut contract = match (index.input.contracts.get(&start), self.profile_at(start)) {
            (Some(&stated), _) => stated,
            (None, Some(profile)) if is_funclet() => profile.funclet,
            (None, Some(profile)) => profile.function,
            (None, None) => Contract::default(),
        };
        match self.helper(start) {
            Some(RuntimeHelper::CheckCookie) => contract.no_home_area = true,
            Some(RuntimeHelper::NeverReturns) | None => {}
            Some(helper) => {
                contract.helper = true;
                if contract.moves_sp == 0 {
                    contract.moves_sp = helper.moves_sp(arch);
                }
                if helper == RuntimeHelper::Probe && arch == Arch::Arm {
                    contract.changes |= Units::of(self.conventions.probe_argument).registers();
                }
            }
        }
        if let Some(&changes) = self.knowledge.private.get(&start) {
            contract.changes |= changes;
        }
        contract
    }

    /// [`effect`](Self::effect), by way of those that are `known` already.
    #[inline]
    pub fn cached_effect(&self, site: u32, callee: Callee, known: &mut Effects) -> CallEffect {
        let kind = self.kind_of_call(site, callee);
        *known.entry(kind).or_insert_with(|| self.effect_of(kind))
    }

    #[inline]
    pub fn kind_of_call(&self, site: u32, callee: Callee) -> CallKind {
        CallKind {
            callee,
            is_from_profile: self.profile_at(site).is_some(),
        }
    }

    /// The effect of the call at `site`.
    pub fn effect(&self, site: u32, callee: Callee) -> CallEffect {
        self.effect_of(self.kind_of_call(site, callee))
    }

    pub fn effect_of(&self, kind: CallKind) -> CallEffect {
        let (callee, profile) = (kind.callee, self.index.input.profile.as_ref());
        let summaries = &self.knowledge.summaries;
        let mut target = callee.target();
        let mut summary = target.and_then(|target| summaries.get(&target));
        let mut returns = target.map_or(Returns::Unknown, |it| self.index.returns(it));
        // A linker's thunk has the convention of the import that it jumps to.
        for _ in 0..MOST_TAIL_CALLS {
            let is_stated = |it| {
                self.index.input.contracts.contains_key(&it) || self.index.helpers.contains_key(&it)
            };
            match summary {
                Some(thunk)
                    if thunk.is_thunk
                        && !target.is_some_and(is_stated)
                        && let [Some(next)] = thunk.tail_calls[..] =>
                {
                    (target, summary) = (Some(next), summaries.get(&next));
                    if self.index.returns(next) == Returns::Never {
                        returns = Returns::Never;
                    }
                }
                _ => break,
            }
        }
        let is_known = |&it: &u32| {
            self.index.is_executable(it)
                || self.index.input.contracts.contains_key(&it)
                || self.index.helpers.contains_key(&it)
        };
        let contract = match (
            target.filter(is_known),
            profile.filter(|_| kind.is_from_profile),
        ) {
            (Some(target), _) => self.contract(target),
            (None, Some(profile)) => profile.callee,
            (None, None) => Contract::default(),
        };
        let is_probe = target.and_then(|it| self.helper(it)) == Some(RuntimeHelper::Probe);
        let mut effect = self.by_contract(contract, is_probe, returns);
        if let (Callee::Direct(direct), Some(target), Some(_)) = (callee, target, summary) {
            self.refine_by_code(&mut effect, target, direct == target);
        }
        effect
    }

    fn by_contract(&self, contract: Contract, is_probe: bool, returns: Returns) -> CallEffect {
        let conventions = self.conventions;
        let is_helper = contract.helper || contract.moves_sp != 0;
        let mut clobbers = if is_helper {
            conventions.scratch
        } else {
            conventions.volatile
        };
        if !(contract.changes | contract.also_keeps).is_empty() {
            clobbers = (clobbers - contract.also_keeps) | contract.changes;
        }
        if is_probe {
            clobbers -= conventions.probe_argument;
        }
        let has_home_area =
            self.index.input.arch == Arch::X64 && !is_helper && !contract.no_home_area;
        let is_ordinary = !is_helper && contract.changes.is_empty();
        CallEffect {
            clobbers,
            home_words: if has_home_area { WHOLE_HOME_AREA } else { 0 },
            moves_sp: contract.moves_sp,
            pops: contract.pops,
            is_probe,
            is_helper,
            asks_for_aligned_sp: is_ordinary,
            needs_aligned_sp: is_ordinary,
            returns: if contract.noreturn {
                Returns::Never
            } else {
                returns
            },
        }
    }

    fn refine_by_code(&self, effect: &mut CallEffect, target: u32, is_straight: bool) {
        let Some(whole) = self.with_tail_calls(target) else {
            return;
        };
        effect.home_words &= whole.home_words;
        // A funclet may change any register, and its parent saves those that it does.
        if self.index.funclets.contains_key(&target) {
            effect.clobbers -= self.conventions.kept - whole.changed;
        }
        let volatile = self.conventions.volatile;
        if effect.is_helper {
            // No linker puts a thunk before an x64 call, so only the helper's own code counts.
            if is_straight && self.index.input.arch == Arch::X64 {
                effect.clobbers -= self.conventions.scratch - Unit::FLAGS;
            }
            effect.clobbers |= whole.changed & (volatile - self.conventions.probe_argument);
        } else if is_straight && !self.index.is_public(target) {
            // What another file can call is built to the convention, and its next build may use
            // all of that.
            let by_thunk = match self.index.input.arch {
                Arch::X64 => Units::of(Unit::FLAGS),
                Arch::Arm64 | Arch::Arm => self.conventions.scratch,
            };
            effect.clobbers -= volatile - whole.changed - by_thunk;
            effect.needs_aligned_sp &= whole.needs_aligned_sp;
        }
    }

    /// The summary of `start` together with all that it jumps to; `None` if some of that is unknown.
    fn with_tail_calls(&self, start: u32) -> Option<Summary> {
        let own = self.knowledge.summaries.get(&start)?;
        let mut whole = Summary {
            tail_calls: Vec::new(),
            ..*own
        };
        let (mut pending, mut seen) = (own.tail_calls.clone(), Vec::new());
        while let Some(next) = pending.pop() {
            let next = next?;
            if seen.contains(&next) || self.index.returns(next) == Returns::Never {
                continue;
            }
            seen.push(next);
            let other = self
                .knowledge
                .summaries
                .get(&next)
                .filter(|_| seen.len() <= MOST_TAIL_CALLS)?;
            whole.changed |= other.changed;
            whole.home_words |= other.home_words;
            whole.needs_aligned_sp |= other.needs_aligned_sp;
            pending.extend(&other.tail_calls);
        }
        Some(whole)
    }
}

impl CallEffect {
    pub fn never_returns(&self) -> bool {
        self.returns == Returns::Never
    }
}
