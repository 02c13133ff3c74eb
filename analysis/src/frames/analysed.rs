//! What is kept of a function once its states are gone.

use std::hash::BuildHasher;

use rustc_hash::FxBuildHasher;
use winunwind_model::{Arch, RegisterSet};

use super::Frames;
use crate::{
    Assumption, Call, Function, Hazard, Obstacle, Origin, StackSwitch,
    callees::{CallEffect, Callee, Conventions, Summary},
    decode::{Flow, Operand, Operation, Operator, Sum, Unit, Units, Usage},
    image::{RuntimeHelper, range_at, sorted},
    interpret::InstructionId,
};

/// In instructions. No routine of the runtime that is known by its code is longer.
const LONGEST_HELPER: usize = 48;
const LONGEST_THUNK: usize = 4;
/// A context is loaded within this many instructions before SP is.
const LONGEST_CONTEXT_LOAD: usize = 128;
/// x13, x14, x23, x24, x28 and v16 to v31.
const BANNED_IN_ARM64EC: RegisterSet = RegisterSet::from_masks(0x1180_6000, 0, 0xFFFF_0000);

pub(crate) struct AnalysedFunction {
    pub function: Function,
    pub summary: Summary,
    /// One for each of the function's calls.
    pub call_records: Vec<CallRecord>,
    /// The kept units that it overwrites unsaved, or does not give back.
    pub unkept: Units,
    pub continuations: Vec<u32>,
    pub named: Vec<u32>,
    pub arrays: Vec<u32>,
    pub entered: Vec<(u32, bool)>,
    pub shared: Vec<(u32, u64)>,
    pub guessed_jumps: Vec<u32>,
    pub has_exit: bool,
    /// It returns, and each of its exits has SP where its caller expects it.
    pub returns_balanced: bool,
    pub releases_callers_stack: bool,
    /// Nothing vouches for it, and it holds an instruction that suggests data.
    pub is_unlikely: bool,
}

/// What a call was taken to do, in few bytes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct CallRecord {
    pub callee: Callee,
    pub misalignment: u8,
    pub has_small_frame: bool,
    is_destructive: bool,
    digest: u32,
}

impl CallRecord {
    /// Whether the function's states would be others if the call had `effect`.
    pub fn is_outdated_by(&self, effect: &CallEffect, conventions: &Conventions) -> bool {
        self.digest != digest(effect, self.is_destructive, conventions)
    }
}

/// What a callee spares matters only to a caller that has something to lose.
fn digest(effect: &CallEffect, is_destructive: bool, conventions: &Conventions) -> u32 {
    let destroyed = match is_destructive {
        true => (effect.clobbers, effect.home_words),
        false => (effect.clobbers & conventions.kept, 0),
    };
    let kind = (
        effect.moves_sp,
        effect.pops,
        effect.is_probe,
        effect.is_helper,
        effect.never_returns(),
    );
    FxBuildHasher.hash_one((destroyed, kind)) as u32
}

impl Frames<'_, '_> {
    pub(crate) fn analysed(&mut self, origin: Origin) -> AnalysedFunction {
        let (calls, call_records) = self.calls();
        let ranges = self.interpreter.code.ranges().to_vec();
        let interpreter = &self.interpreter;
        let (code, notes) = (&interpreter.code, &interpreter.notes);
        let helper = self.helper_by_code();
        let unkept = (notes.unsaved | notes.changed) & interpreter.kept;
        let instruction_count = code.reached_count();
        let moves_sp = helper.map_or(interpreter.contract.moves_sp, |it| {
            it.moves_sp(interpreter.arch)
        });
        let is_balanced = notes
            .unbalanced_exits
            .iter()
            .all(|&by| by == Some(moves_sp.into()));
        let tail_calls = sorted(notes.tail_calls.iter().map(|&(_, target)| target));
        let only_jumps =
            tail_calls.len() == 1 && !notes.has_return && calls.is_empty() && unkept.is_empty();
        let mut function = Function {
            start: interpreter.start,
            origin,
            contract: interpreter.contract,
            code: ranges,
            instruction_count: instruction_count as u32,
            borrowed: Vec::new(),
            data: notes.data.clone(),
            calls,
            obstacles: self.obstacles(),
            assumptions: Vec::new(),
            hazards: self.hazards(),
            stack_switches: self.stack_switches(),
            is_scalable: notes.is_scalable,
            is_self_contained: is_balanced && (!notes.lacks_frame || moves_sp != 0),
        };
        self.add_assumptions(&mut function, unkept);
        AnalysedFunction {
            function,
            summary: Summary {
                changed: notes.changed,
                home_words: notes.home_words,
                helper,
                tail_calls,
                is_thunk: only_jumps && instruction_count <= LONGEST_THUNK,
                needs_aligned_sp: notes.needs_aligned_sp,
            },
            call_records,
            unkept,
            continuations: sorted(notes.continuations.iter().copied()),
            named: sorted(notes.named.iter().copied()),
            arrays: sorted(notes.arrays.iter().copied()),
            entered: sorted(notes.entered.iter().copied()),
            shared: sorted(notes.shared.iter().copied()),
            guessed_jumps: sorted(
                notes
                    .guessed_jumps
                    .iter()
                    .chain(&interpreter.hubs.framed_jumps)
                    .copied(),
            ),
            releases_callers_stack: notes.releases_callers_stack,
            returns_balanced: notes.has_return && is_balanced && !notes.releases_callers_stack,
            has_exit: !notes.exits.is_empty(),
            is_unlikely: origin > Origin::Stated
                && (code.reached()).any(|id| code[id].instruction.usage == Usage::Unlikely),
        }
    }

    fn calls(&mut self) -> (Vec<Call>, Vec<CallRecord>) {
        let conventions = self.interpreter.callees.conventions;
        let notes = &mut self.interpreter.notes.calls;
        notes.sort_by_key(|note| note.site);
        let sites = notes.chunk_by(|one, other| one.site == other.site);
        let count = sites.clone().count();
        let calls = sites.map(|visits| {
            let last = visits[visits.len() - 1];
            let is_destructive = visits.iter().any(|visit| visit.is_destructive);
            let call = Call {
                site: last.site,
                return_address: last.return_address,
                target: last.callee.target(),
                is_runtime_helper: last.effect.is_helper,
            };
            let record = CallRecord {
                callee: last.callee,
                misalignment: visits
                    .iter()
                    .map(|visit| visit.misalignment)
                    .max()
                    .unwrap_or(0),
                has_small_frame: last.has_small_frame,
                is_destructive,
                digest: digest(&last.effect, is_destructive, conventions),
            };
            (call, record)
        });
        let mut lists = (Vec::with_capacity(count), Vec::with_capacity(count));
        lists.extend(calls);
        lists
    }

    fn add_assumptions(&self, function: &mut Function, unkept: Units) {
        let (callees, index, start) = (
            self.interpreter.callees,
            self.interpreter.index,
            function.start,
        );
        let stated = index.input.contracts.get(&start);
        let is_funclet = function.origin == Origin::Funclet && index.input.arch != Arch::X64;
        let by_runtime = is_funclet
            .then(|| unkept.registers() - function.contract.changes)
            .filter(|it| !it.is_empty());
        function.contract.changes |= by_runtime.unwrap_or_default();
        let claimed_frame = function
            .contract
            .frame
            .filter(|_| stated.is_none_or(|it| it.frame.is_none()));
        let is_helper =
            function.contract.helper && stated.is_none() && callees.helper(start).is_some();
        let of_function = [
            stated.map(|_| Assumption::StatedContract),
            callees
                .profile_at(start)
                .map(|profile| Assumption::Toolchain(profile.name)),
            is_helper.then_some(Assumption::RuntimeHelper),
            callees
                .knowledge
                .private
                .get(&start)
                .map(|&it| Assumption::PrivateConvention(it)),
            by_runtime.map(Assumption::RuntimeSavesForFunclet),
            claimed_frame.map(Assumption::InterruptFrame),
        ];
        let dead_ends = sorted(self.interpreter.notes.dead_ends.iter().copied());
        let of_calls = dead_ends
            .into_iter()
            .map(|site| (site, Assumption::CallNeverReturns));
        function.assumptions = of_function
            .into_iter()
            .flatten()
            .map(|it| (start, it))
            .chain(of_calls)
            .collect();
    }

    fn obstacles(&self) -> Vec<(u32, Obstacle)> {
        let hubs = &self.interpreter.hubs;
        let has_no_labels = hubs
            .labels
            .is_some_and(|hub| hubs.targets[hub as usize].is_empty());
        let jumps = hubs.framed_jumps.iter().filter(|_| has_no_labels);
        let stores = self
            .interpreter
            .array_stores
            .iter()
            .map(|&site| (site, Obstacle::LoopStoresOverSave));
        let unresolved = jumps
            .map(|&site| (site, Obstacle::UnresolvedJump))
            .chain(stores);
        sorted(
            self.interpreter
                .notes
                .obstacles
                .iter()
                .copied()
                .chain(unresolved),
        )
    }

    fn hazards(&self) -> Vec<(u32, Hazard)> {
        let interpreter = &self.interpreter;
        let (code, mut hazards) = (&interpreter.code, interpreter.notes.hazards.clone());
        // `popf` gives the flag a value that is not known, but is nearly always the one it had.
        let sets_flag = |it: &Operation| matches!(*it, Operation::Set { to: Unit::DIRECTION, sum, .. } if sum != Sum::constant(0));
        hazards.retain(|&(_, hazard)| {
            hazard != Hazard::LeavesDirectionFlagSet
                || code
                    .reached()
                    .flat_map(|id| code.operations(id))
                    .any(sets_flag)
        });
        let is_ec = range_at(interpreter.index.input.arm64ec, interpreter.start).is_some();
        let writes_x18 = interpreter.notes.written.contains(Unit::int(18));
        if interpreter.arch == Arch::Arm64 && (is_ec || writes_x18) {
            let banned = if is_ec {
                BANNED_IN_ARM64EC.into()
            } else {
                Units::EMPTY
            };
            for id in code.reached() {
                let writes = code.writes(id);
                if writes.contains(Unit::int(18)) {
                    hazards.push((code[id].rva, Hazard::WritesPlatformRegister));
                }
                let used = (writes | code[id].instruction.reads) & banned;
                if !used.is_empty() {
                    hazards.push((code[id].rva, Hazard::UsesBannedRegisters(used.registers())));
                }
            }
        }
        sorted(hazards)
    }

    /// A stripped image names neither its stack probe nor its cookie's routines.
    fn helper_by_code(&self) -> Option<RuntimeHelper> {
        let interpreter = &self.interpreter;
        let (code, notes, arch) = (&interpreter.code, &interpreter.notes, interpreter.arch);
        if code.len() > LONGEST_HELPER || !notes.has_return {
            return None;
        }
        if arch == Arch::X64 && is_cookie_check(interpreter.index.code_from(interpreter.start)) {
            return Some(RuntimeHelper::CheckCookie);
        }
        let has = |wanted: &dyn Fn(&Operation) -> bool| {
            code.reached()
                .flat_map(|id| code.operations(id))
                .any(wanted)
        };
        let moves_sp = |helper: &RuntimeHelper| {
            notes
                .unbalanced_exits
                .contains(&Some(helper.moves_sp(arch).into()))
        };
        if let Some(cookie) = [RuntimeHelper::PushCookie, RuntimeHelper::PopCookie]
            .into_iter()
            .find(moves_sp)
        {
            let mixes_sp = has(
                &|operation| matches!(*operation, Operation::Compute { operator: Operator::Subtract | Operator::Xor, left, right: Operand::Unit(right), to, .. } if to != Unit::SP && [left, right].contains(&Unit::SP)),
            );
            let loads_cookie = has(
                &|operation| matches!(operation, Operation::Load { address, .. } if address.base != Unit::SP),
            );
            return (arch != Arch::X64 && mixes_sp && loads_cookie).then_some(cookie);
        }
        let size = interpreter.callees.conventions.probe_argument;
        let steps_by_a_page = |operation: &Operation| match *operation {
            Operation::Set { to, sum, .. } => sum == Sum::offset(to, -0x1000),
            Operation::Compute {
                operator: Operator::Subtract,
                right,
                ..
            } => right == Operand::Constant(0x1000),
            _ => false,
        };
        let loops = |id| matches!(code[id].instruction.flow, Flow::Branch(target, _) | Flow::Jump(target) if target <= code[id].rva);
        let is_probe = notes.calls.is_empty()
            && notes.unbalanced_exits.is_empty()
            && notes.changed.contains(size) == (arch == Arch::Arm)
            && code.reached().any(loops)
            && code
                .reached()
                .any(|id| code[id].instruction.reads.contains(size))
            && has(&steps_by_a_page);
        is_probe.then_some(RuntimeHelper::Probe)
    }

    fn stack_switches(&self) -> Vec<StackSwitch> {
        let sites = sorted(self.interpreter.notes.stack_switches.iter().copied());
        let switches = sites.into_iter().map(|id| StackSwitch {
            site: self.interpreter.code[id].rva,
            context_loads: self.context_loads(id),
        });
        switches.collect()
    }

    fn context_loads(&self, switch: InstructionId) -> Vec<(u32, RegisterSet)> {
        let code = &self.interpreter.code;
        let path: Vec<InstructionId> = code
            .first_path_back(switch)
            .take(LONGEST_CONTEXT_LOAD)
            .collect();
        let mut operations = path.iter().flat_map(|&id| code.operations(id).iter().rev());
        let mut wanted = Unit::SP;
        let record = operations.find_map(|operation| match *operation {
            _ if !operation.writes().contains(wanted) => None,
            Operation::Set { sum, .. } if sum.index == Unit::ZERO => {
                wanted = sum.base;
                None
            }
            Operation::Load { address, .. } => Some(Some(address.base)),
            _ => Some(None),
        });
        let Some(record) = record.flatten().filter(|&base| base != Unit::SP) else {
            return Vec::new();
        };
        let (mut loaded, mut all) = (Units::EMPTY, Vec::new());
        for &id in path.iter().rev() {
            all.extend((!loaded.is_empty()).then(|| (code[id].rva, loaded.registers())));
            for operation in code.operations(id) {
                match *operation {
                    Operation::Load { to, address, .. } if address.base == record => loaded |= to,
                    _ => loaded -= operation.writes(),
                }
            }
        }
        sorted(all)
    }
}

/// MSVC's `__security_check_cookie` on x64: `cmp rcx, [cookie]; jne; rol rcx, 16; test cx, 0xffff;
/// jne; ret`. Where it fails it jumps to code that ends the process, but whose end does not show it.
fn is_cookie_check(code: &[u8]) -> bool {
    const BND: u8 = 0xF2;
    let [0x48, 0x3B, 0x0D, _, _, _, _, rest @ ..] = code else {
        return false;
    };
    let rest: Vec<u8> = rest
        .iter()
        .copied()
        .take(20)
        .filter(|&it| it != BND)
        .collect();
    matches!(
        rest[..],
        [
            0x75,
            _,
            0x48,
            0xC1,
            0xC1,
            0x10,
            0x66,
            0xF7,
            0xC1,
            0xFF,
            0xFF,
            0x75,
            _,
            0xC3,
            ..
        ]
    )
}
