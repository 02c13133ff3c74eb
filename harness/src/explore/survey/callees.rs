//! Which callees do not follow the ordinary convention. A stripped image names none of them, so
//! they are known by what they do and by how they are called.

use rustc_hash::{FxHashMap, FxHashSet};
use winunwind_model::{Arch, Contract, Register, RegisterSet};

use super::{
    Atlas,
    walk::{Call, Family, Member},
};
use crate::{
    explore::decode::{Decoder, Flow},
    frames::X64_HOME_AREA,
};

/// What stepping over a call must imitate.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(in crate::explore) struct Callee {
    pub contract: Contract,
    /// The registers that it leaves junk in.
    pub clobbers: RegisterSet,
    /// It is `__chkstk`, or does its job.
    pub probes: bool,
    /// Only its code and its callers' show that it is a helper.
    pub is_private: bool,
}

impl Callee {
    pub fn of(arch: Arch, contract: Contract) -> Self {
        let scratch = match arch {
            Arch::X64 => RegisterSet::from_masks(1 << 10 | 1 << 11, 0, 0),
            Arch::Arm64 => RegisterSet::from_masks(1 << 16 | 1 << 17, 0, 0),
            Arch::Arm => Register::Int(12).into(),
        };
        let is_helper = contract.helper || contract.moves_sp != 0;
        Self {
            contract,
            clobbers: contract.changes | if is_helper { scratch } else { arch.volatile() },
            ..Self::default()
        }
    }

    /// Whether it needs no aligned SP and no home area.
    pub fn is_helper(&self) -> bool {
        self.contract.helper || self.contract.moves_sp != 0
    }

    /// Whether it is a helper that prologs and epilogs call, which throws nothing.
    pub fn is_runtime(&self) -> bool {
        self.is_helper() && !self.is_private
    }

    fn probe(arch: Arch) -> Self {
        let mut contract = Contract::default();
        contract.helper = true;
        let mut callee = Self::of(arch, contract);
        if arch == Arch::Arm {
            callee.contract.changes = probe_argument(arch).into();
        }
        callee.probes = true;
        callee
    }

    fn without_home_area() -> Self {
        let mut callee = Self::of(Arch::X64, Contract::default());
        (callee.contract.helper, callee.is_private) = (true, true);
        callee
    }

    fn moving_sp(arch: Arch, by: i32) -> Self {
        let mut contract = Contract::default();
        (contract.helper, contract.moves_sp) = (true, by);
        Self::of(arch, contract)
    }

    fn named(arch: Arch, name: &str) -> Option<Self> {
        let cookie = if arch == Arch::Arm { 4 } else { 16 };
        let name = name.trim_start_matches(['#', '_']);
        match name.strip_suffix("_arm64ec").unwrap_or(name) {
            "chkstk" | "chkstk_ms" | "alloca_probe" | "probestack" | "rust_probestack" => {
                Some(Self::probe(arch))
            }
            "security_push_cookie" if arch != Arch::X64 => Some(Self::moving_sp(arch, -cookie)),
            "security_pop_cookie" if arch != Arch::X64 => Some(Self::moving_sp(arch, cookie)),
            _ => None,
        }
    }
}

/// The register in which a probe takes the size of the allocation.
pub(in crate::explore) fn probe_argument(arch: Arch) -> Register {
    Register::Int(match arch {
        Arch::X64 => 0,
        Arch::Arm64 => 15,
        Arch::Arm => 4,
    })
}

/// Helpers call helpers, but never deeper than this.
const DEEPEST_HELPER: usize = 32;

#[derive(Debug, Default)]
pub(super) struct Callees {
    pub by_start: FxHashMap<u32, Callee>,
    /// The calls that only their own surroundings show to be no ordinary ones.
    by_site: FxHashMap<u32, Callee>,
}

impl Callees {
    pub fn find(atlas: &Atlas<'_>, families: &[Family]) -> Self {
        let members = families.iter().flat_map(|family| &family.members);
        let members: FxHashMap<u32, &Member> = members.map(|m| (m.start, m)).collect();
        let calls = families.iter().flat_map(|family| &family.members);
        let calls =
            calls.flat_map(|member| member.calls.iter().map(move |call| (member.start, call)));
        let calls: Vec<(u32, &Call)> = calls.collect();
        let mut callees = Self::default();
        callees.add_stated(atlas, &calls);
        callees.add_shaped(atlas, &members, &calls);
        callees.add_funclets(atlas, families);
        callees.add_private(atlas, &members, &calls);
        callees.add_thunks(families);
        callees
    }

    /// `None` for an ordinary call.
    pub fn of_call(&self, call: &Call) -> Option<Callee> {
        let by_target = call.target.and_then(|target| self.by_start.get(&target));
        by_target.or_else(|| self.by_site.get(&call.site)).copied()
    }

    /// What the user or a case says, and then what a name does.
    fn add_stated(&mut self, atlas: &Atlas<'_>, calls: &[(u32, &Call)]) {
        let module = atlas.module;
        for (&rva, &contract) in &module.contracts {
            self.by_start.insert(rva, Callee::of(module.arch, contract));
        }
        let called = calls.iter().filter_map(|(_, call)| call.target);
        let targets: FxHashSet<u32> = called.chain(module.entry_points.iter().copied()).collect();
        for target in targets {
            let symbols = module
                .symbols
                .all_at(target)
                .iter()
                .map(|symbol| &symbol.name);
            let mut names = symbols.chain(module.externals.get(&target));
            if let Some(callee) = names.find_map(|name| Callee::named(module.arch, name)) {
                self.add_unless_stated(target, callee);
            }
        }
    }

    fn add_unless_stated(&mut self, start: u32, callee: Callee) {
        let known = self.by_start.entry(start).or_insert(callee);
        if callee.probes && known.contract.helper {
            known.probes = true;
            known.clobbers -= callee.contract.changes;
        }
    }

    fn add_shaped(
        &mut self,
        atlas: &Atlas<'_>,
        members: &FxHashMap<u32, &Member>,
        calls: &[(u32, &Call)],
    ) {
        let arch = atlas.module.arch;
        let mut decoder = Decoder::new(atlas.module);
        for (_, call) in calls.iter().filter(|(_, call)| !call.is_tail) {
            let member = call.target.and_then(|target| members.get(&target));
            if let Some(&&Member {
                start,
                moves_sp: Some(by),
                ..
            }) = member
                && atlas.is_local(start)
            {
                self.add_unless_stated(start, Callee::moving_sp(arch, by));
            } else if is_followed_by_allocation(arch, &mut decoder, call) {
                match call.target {
                    Some(target) => self.add_unless_stated(target, Callee::probe(arch)),
                    None => drop(self.by_site.insert(call.site, Callee::probe(arch))),
                }
            } else if arch == Arch::X64
                && member.is_some_and(|callee| needs_no_home_area(call, callee))
            {
                self.by_site.insert(call.site, Callee::without_home_area());
            }
        }
    }

    /// On ARM and ARM64 the runtime saves every register around a funclet.
    fn add_funclets(&mut self, atlas: &Atlas<'_>, families: &[Family]) {
        let arch = atlas.module.arch;
        for funclet in families.iter().flat_map(|family| &family.members[1..]) {
            let mut contract = Contract::default();
            contract.changes = funclet.overwrites & arch.non_volatile();
            if arch != Arch::X64 && !contract.changes.is_empty() {
                self.add_unless_stated(funclet.start, Callee::of(arch, contract));
            }
        }
    }

    /// A local function may change the non-volatile registers that all its callers have saved. If
    /// one has not, it is an ordinary function, and the fault is reported in it.
    fn add_private(
        &mut self,
        atlas: &Atlas<'_>,
        members: &FxHashMap<u32, &Member>,
        calls: &[(u32, &Call)],
    ) {
        let arch = atlas.module.arch;
        let called = calls
            .iter()
            .filter_map(|(_, call)| members.get(&call.target?));
        let locals =
            called.filter(|m| atlas.is_local(m.start) && !self.by_start.contains_key(&m.start));
        let mut changes: FxHashMap<u32, RegisterSet> =
            locals.map(|m| (m.start, changed_by(arch, m))).collect();
        settle(calls, |caller, call| {
            let passed_on = *changes.get(&call.target?)? - call.saved;
            let own = changes.get_mut(&caller)?;
            Some(std::mem::replace(own, *own | passed_on) != *own)
        });
        settle(calls, |caller, call| {
            let stated = self
                .by_start
                .get(&caller)
                .map(|callee| &callee.contract.changes);
            let covered = call.saved | stated.or(changes.get(&caller)).copied().unwrap_or_default();
            let own = changes.get_mut(&call.target?)?;
            Some(std::mem::replace(own, *own & covered) != *own)
        });
        for (start, changes) in changes {
            let member = members[&start];
            if !changes.is_empty() || takes_private_arguments(arch, member) {
                let mut contract = Contract::default();
                (contract.helper, contract.changes) = (true, changes);
                let mut callee = Callee::of(arch, contract);
                let restored = member.writes - member.overwrites;
                callee.clobbers = (changes - restored) | member.writes & arch.volatile();
                callee.is_private = true;
                self.by_start.insert(start, callee);
            }
        }
        settle(calls, |caller, call| {
            self.by_start.get(&caller).filter(|own| own.is_private)?;
            let inner = self.of_call(call).map_or(arch.volatile(), |c| c.clobbers);
            let own = &mut self.by_start.get_mut(&caller)?.clobbers;
            Some(std::mem::replace(own, *own | inner & arch.volatile()) != *own)
        });
    }

    /// A linker's thunk has the convention of the import that it jumps to.
    fn add_thunks(&mut self, families: &[Family]) {
        for member in families.iter().map(|family| &family.members[0]) {
            if let [call] = member.calls[..]
                && call.is_tail
                && !member.has_return
                && let Some(&callee) = call.target.and_then(|target| self.by_start.get(&target))
            {
                self.by_start.entry(member.start).or_insert(callee);
            }
        }
    }
}

/// Passes every call to `update`, until that changes nothing.
fn settle(calls: &[(u32, &Call)], mut update: impl FnMut(u32, &Call) -> Option<bool>) {
    for _ in 0..DEEPEST_HELPER {
        let changes = calls
            .iter()
            .filter(|(caller, call)| update(*caller, call) == Some(true));
        if changes.count() == 0 {
            return;
        }
    }
}

/// The non-volatile registers that a local function would need its callers to have saved. What a
/// helper with no table entry stores is no save, since nothing could describe it.
fn changed_by(arch: Arch, member: &Member) -> RegisterSet {
    let unsaved = member.overwrites & arch.non_volatile();
    let is_helper = !unsaved.is_empty() || takes_private_arguments(arch, member);
    if is_helper && !member.has_entry {
        member.writes & arch.non_volatile()
    } else {
        unsaved
    }
}

/// Assembly calls its own routines with a frame too small to hold a home area. That is sound only
/// if the callee is seen not to use one.
fn needs_no_home_area(call: &Call, callee: &Member) -> bool {
    let has_no_room = call.sp.is_some_and(|sp| sp > -(X64_HOME_AREA as i32));
    has_no_room && !callee.writes_above_frame && !callee.calls.iter().any(|call| call.is_tail)
}

fn is_followed_by_allocation(arch: Arch, decoder: &mut Decoder<'_>, call: &Call) -> bool {
    let size = probe_argument(arch);
    for (_, next) in decoder.from(call.end).take(3) {
        let takes_both = next.reads.contains(size) && next.reads.contains(Register::Sp);
        if takes_both && !next.loads && next.store.is_none() {
            return next.computes_sp() || arch == Arch::Arm64;
        }
        if next.flow != Flow::Next || next.writes.contains(size) {
            break;
        }
    }
    false
}

/// Only on x64 does that matter, for the home area that such a helper's callers do not reserve.
fn takes_private_arguments(arch: Arch, member: &Member) -> bool {
    const NO_ARGUMENTS: RegisterSet = RegisterSet::from_masks(0xFCE9, 0, 0xFFC0);
    arch == Arch::X64 && !(member.takes & NO_ARGUMENTS).is_empty()
}
