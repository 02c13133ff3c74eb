//! The features in play at one step. They are read from the bytes that the unwinder under test was
//! given, so generated and shipped code are described alike. Our own unwinder helps to describe the
//! step, which only names a fault: it has no say in whether there is one.

use rustc_hash::FxHashSet;
use winunwind::{Action, Decoded, Observer, Region, Step};
use winunwind_model::{Arch, Register, RegisterSet, Registers};

use super::{
    feature::{Feature, Features, Rank},
    x64, xdata,
};
use crate::{
    Memory, PcKind, Unwinder as _, Winunwind,
    judge::Fault,
    trace::Trace,
    unwinders::builtin::{self, Native},
};

/// What could be to blame for a wrong step.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct InPlay {
    /// The features that the step has to act on.
    pub used: Features,
    /// The other codes of its entry, which an unwinder has only to read past.
    pub passed_over: Features,
}

impl InPlay {
    pub fn all(self) -> Features {
        self.used | self.passed_over
    }

    /// Those of its features that would name the cause, if the step had no feature to spare.
    pub fn essence(self) -> Self {
        let candidates = self.used | self.passed_over.of_rank(|rank| rank >= Rank::Code);
        let top = candidates.rank();
        let is_kept = |&feature: &Feature| match feature {
            _ if Some(feature.rank()) == top => true,
            Feature::ReturnAddress => true,
            // An everyday code is in every part of a function, so the part says something.
            Feature::Prolog | Feature::Epilog => top < Some(Rank::Code),
            _ => false,
        };
        let mut kept: Features = candidates.iter().filter(is_kept).collect();
        if kept.iter().any(Feature::implies_epilog) {
            kept = kept - Features::from_iter([Feature::Epilog]);
        }
        Self {
            used: kept - self.passed_over,
            passed_over: kept - self.used,
        }
    }

    /// Whether `other` has all of these features, and uses those that are used here.
    pub fn is_within(self, other: Self) -> bool {
        self.used.is_subset(other.used) && self.passed_over.is_subset(other.all())
    }

    /// Orders by how little they say, the least first.
    pub fn complexity(self) -> (Option<Rank>, u32, u32) {
        let (all, passed_over) = (self.all(), self.passed_over);
        (all.rank(), all.count(), passed_over.count())
    }
}

/// One unwind code, or one instruction of an x64 epilog, that a step meets.
#[derive(Clone, Copy)]
pub(super) struct Operation {
    /// The RVA of its record or instruction (of its function, for a packed word), and its index.
    pub place: (u32, usize),
    pub features: Features,
    pub action: Action,
    /// The registers that it loads.
    pub loads: RegisterSet,
}

/// All that is seen of one step.
#[derive(Default)]
pub(super) struct Description {
    /// Those that belong to no one operation.
    pub features: Features,
    pub operations: Vec<Operation>,
    image_base: u64,
    /// The RVA of the entry.
    function: u32,
}

impl Description {
    fn used(&self) -> Features {
        let run = self.operations.iter().filter(|it| it.action == Action::Ran);
        run.fold(self.features, |all, it| all | it.features)
    }

    fn is_epilog(&self) -> bool {
        self.features.contains(Feature::Epilog)
    }
}

/// Describes the wrong steps of one trace, in the light of its right ones.
pub struct Describer<'a> {
    trace: &'a Trace,
    /// The operations that the unwinder has undone rightly: by image, by place, and by whether
    /// that was in an epilog.
    cleared: FxHashSet<(u64, (u32, usize), bool)>,
    /// The functions in which it is right somewhere.
    partly_right: FxHashSet<(u64, u32)>,
}

impl<'a> Describer<'a> {
    /// `right` are the indexes of the boundaries that the unwinder got right.
    pub fn new(trace: &'a Trace, right: impl IntoIterator<Item = usize>) -> Self {
        let (mut cleared, mut partly_right) = (FxHashSet::default(), FxHashSet::default());
        for index in right {
            let step = describe(trace, index, 0);
            // A wrong load does not show where its register is not compared.
            let compared = trace.boundaries[index].expected.compared;
            let run = step.operations.iter();
            let run = run.filter(|it| it.action == Action::Ran && (it.loads - compared).is_empty());
            cleared.extend(run.map(|it| (step.image_base, it.place, step.is_epilog())));
            partly_right.insert((step.image_base, step.function));
        }
        Self {
            trace,
            cleared,
            partly_right,
        }
    }

    /// What is in play where the walk from the boundary at `index` has `fault`. An operation that
    /// the unwinder gets right at another boundary is not.
    pub fn in_play(&self, index: usize, fault: &Fault) -> InPlay {
        let step = describe(self.trace, index, fault.depth);
        // With the frame found, the wrong registers point straight at the codes that load them.
        let wrong = fault.registers;
        let is_frame_found = !wrong.is_empty() && (wrong & RegisterSet::PC_AND_SP).is_empty();
        let (mut used, mut passed_over) = (step.features, Features::default());
        for operation in &step.operations {
            let is_cleared =
                |in_epilog| (self.cleared).contains(&(step.image_base, operation.place, in_epilog));
            let features = operation.features;
            // An unwinder that ignores a frame register is right until the body moves SP, and one
            // that ignores a save is right once the code has restored the register.
            let is_suspect = features.iter().any(Feature::sets_frame_register)
                || (is_frame_found && !(operation.loads & wrong).is_empty());
            match operation.action {
                Action::Ran if is_suspect || !is_cleared(step.is_epilog()) => {
                    used = used | features
                }
                Action::Skipped if !is_cleared(false) && !is_cleared(true) => {
                    passed_over = passed_over | features;
                }
                _ => {}
            }
        }
        // Without this, a fault that no feature describes would pass for one of every step.
        let elsewhere = [Feature::Prolog, Feature::Epilog, Feature::Leaf];
        let is_body = !elsewhere.into_iter().any(|it| used.contains(it));
        let function = (step.image_base, step.function);
        used.insert_if(
            is_body && self.partly_right.contains(&function),
            Feature::Body,
        );
        InPlay {
            used,
            passed_over: passed_over - used,
        }
    }
}

fn describe(trace: &Trace, index: usize, depth: usize) -> Description {
    let boundary = &trace.boundaries[index];
    let memory = Memory::at(trace, boundary);
    let (mut registers, mut pc_kind) = (boundary.registers.clone(), boundary.pc_kind);
    let describe_step = match trace.process.arch {
        Arch::X64 => describe_step::<winunwind::X64>,
        Arch::Arm64 => describe_step::<winunwind::Arm64>,
        Arch::Arm => describe_step::<winunwind::Arm>,
    };
    let mut callee = Features::default();
    for expected in trace.steps(boundary).take(depth) {
        // A helper that moves SP is judged through its caller, so its faults show one step late.
        callee = match expected.compared.contains(Register::Sp) {
            true => Features::default(),
            false => describe_step(&registers, pc_kind, &memory).used(),
        };
        let facts = Winunwind.step(&mut registers, pc_kind, &memory).ok();
        pc_kind = facts.and_then(|it| it.pc_kind).unwrap_or(pc_kind);
    }
    let mut description = describe_step(&registers, pc_kind, &memory);
    description.features = description.features | callee.of_rank(|rank| rank > Rank::Place);
    description
}

/// A step that our own unwinder took.
pub(super) struct Taken<'a, A: winunwind::Arch> {
    pub image: &'a crate::Image,
    pub entry: winunwind::Entry,
    pub region: Region,
    /// Where the frame was looked up.
    pub rva: u32,
    /// The pc is a return address that lies just past the entry.
    pub returns_past_entry: bool,
    pub codes: Vec<MetCode<A::Code>>,
}

/// An architecture whose steps can be described.
pub(super) trait Described: Native {
    /// Adds the features of `step`. `None` if its record cannot be read.
    fn add_features(step: &Taken<'_, Self>, description: &mut Description) -> Option<()>;
}

impl Described for winunwind::X64 {
    fn add_features(step: &Taken<'_, Self>, description: &mut Description) -> Option<()> {
        x64::add_features(step, description)
    }
}

impl Described for winunwind::Arm64 {
    fn add_features(step: &Taken<'_, Self>, description: &mut Description) -> Option<()> {
        xdata::add_arm64_features(step, description)
    }
}

impl Described for winunwind::Arm {
    fn add_features(step: &Taken<'_, Self>, description: &mut Description) -> Option<()> {
        xdata::add_arm_features(step, description)
    }
}

/// A code that a step met, what it did with it, and the registers that it loaded for it.
pub(super) type MetCode<C> = (Decoded<C>, Action, RegisterSet);

struct CodeLog<C>(Vec<MetCode<C>>);

impl<A: winunwind::Arch> Observer<A> for CodeLog<A::Code> {
    fn code(&mut self, code: Decoded<A::Code>, action: Action) {
        self.0.push((code, action, RegisterSet::EMPTY));
    }

    fn restored(&mut self, register: winunwind::Register, _: u64) {
        let loaded = match register {
            winunwind::Register::General(number) => Register::Int(number),
            winunwind::Register::Vector(number) => Register::Double(number),
            _ => return,
        };
        if let Some((.., loads)) = self.0.last_mut() {
            *loads |= loaded;
        }
    }
}

fn describe_step<A: Described>(
    registers: &Registers,
    pc_kind: PcKind,
    memory: &Memory<'_>,
) -> Description {
    let process = memory.process();
    let mut context = A::context(registers, pc_kind);
    let address = winunwind::Registers::lookup_address(&context);
    let (unwinder, mut log) = (builtin::unwinder::<A>(process), CodeLog(Vec::new()));
    let step = unwinder.step_observed(&mut context, &mut builtin::reader(memory), &mut log);
    let mut description = Description::default();
    let is_return_address = pc_kind == PcKind::ReturnAddress;
    description
        .features
        .insert_if(is_return_address, Feature::ReturnAddress);
    let found = step
        .ok()
        .and_then(|Step { entry, region, .. }| Some((process.image_at(address)?, entry?, region)));
    let Some((image, entry, region)) = found else {
        description.features.insert(Feature::Leaf);
        return description;
    };
    description
        .features
        .insert_if(region == Region::Prolog, Feature::Prolog);
    description
        .features
        .insert_if(region == Region::Epilog, Feature::Epilog);
    let taken = Taken {
        image,
        entry,
        region,
        rva: (address - image.base) as u32,
        returns_past_entry: registers.pc & !1 == image.base + u64::from(entry.end),
        codes: log.0,
    };
    A::add_features(&taken, &mut description);
    (description.image_base, description.function) = (image.base, entry.begin);
    description
}

impl<A: winunwind::Arch> Taken<'_, A> {
    pub fn operation(
        &self,
        &(code, action, loads): &MetCode<A::Code>,
        features: Features,
    ) -> Operation {
        Operation {
            place: (code.record.unwrap_or(self.entry.begin), code.index),
            features,
            action,
            loads,
        }
    }
}

/// A code of the entry that the step need not run.
pub(super) fn passed_over<C>(code: Decoded<C>) -> MetCode<C> {
    (code, Action::Skipped, RegisterSet::EMPTY)
}
