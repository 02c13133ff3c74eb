//! Entering functions and funclets. This is where the truth is made.

use winunwind_model::{Arch, Contract, Register, RegisterSet, Registers};

use super::{
    Run,
    path::{Arrival, Origins, Path},
};
use crate::{
    PcKind,
    binary::Module,
    explore::{handlers::PadKind, survey::code_rva},
    frames,
    process::Layout,
    random::Random,
    stack::Mark,
    trace::Expected,
};

/// The room that the runtime's own frames take between a function and its funclet.
const RUNTIME_FRAMES: u64 = 0x400;
/// No path leads deeper into funclets within funclets.
const DEEPEST_FUNCLET: usize = 256;

#[derive(Clone, Debug)]
pub(super) struct Frame {
    pub start: u32,
    /// What a step out of it must give.
    pub expected: Expected,
    /// The registers at its first instruction.
    pub entry: Registers,
    /// The registers that the caller's state depends on.
    pub kept: RegisterSet,
    /// It is not judged, but run to find a call of this helper.
    pub seeks: Option<u32>,
    /// For a funclet, the path whose exception led to it.
    parent: Option<Box<Path>>,
    catches: bool,
    depth: usize,
}

/// A stack and a return address that are in no image.
pub(super) fn layout_clear_of(module: &Module, random: &mut Random) -> Layout {
    let is_clear = |layout: &Layout| {
        let return_address = layout.return_address(&mut Random::new(0));
        module.process.images.iter().all(|image| {
            let end = image.base.saturating_add(image.bytes.len() as u64);
            (end <= layout.stack.start || layout.stack.end <= image.base)
                && !image.contains(return_address)
        })
    };
    let mut layout = Layout::new(module.arch, random);
    for _ in 0..8 {
        if is_clear(&layout) {
            break;
        }
        layout = Layout::new(module.arch, random);
    }
    layout
}

impl Run<'_, '_> {
    pub(super) fn count_function(&mut self, start: u32) {
        self.outcome.functions += 1;
        let private = self
            .survey
            .is_private(start)
            .then_some("helper with a private convention");
        let statements = self.survey.contract(start).statements();
        for statement in statements.filter(|_| private.is_none()).chain(private) {
            *self.outcome.statements.entry(statement).or_default() += 1;
        }
    }

    /// Makes the present path one that starts at `start`, with all state new.
    pub(super) fn start_function(&mut self, start: u32, seeks: Option<u32>) {
        self.trace.stack.rewind(Mark::default());
        self.trace.boundaries.clear();
        self.trail.clear();
        self.guarded.clear();
        self.path = Path::default();
        let all = self.arch.registers() | Register::Flags;
        self.random.junk(self.arch, &mut self.path.registers, all);
        self.path.registers.sp = self.layout.caller_sp(&mut self.random);
        self.call_from_outside(start, None, false);
        self.frames[self.path.frame].seeks = seeks;
    }

    fn call_from_outside(&mut self, start: u32, parent: Option<Box<Path>>, catches: bool) {
        self.path.registers.pc = self.layout.return_address(&mut self.random);
        self.enter(start, self.survey.contract(start), None);
        let depth = parent
            .as_ref()
            .map_or(0, |parent| self.frames[parent.frame].depth + 1);
        let frame = &mut self.frames[self.path.frame];
        (frame.parent, frame.catches, frame.depth) = (parent, catches, depth);
    }

    /// Calls `start`, from a path whose pc is the return address. `outer` is the step after.
    pub(super) fn enter(&mut self, start: u32, contract: Contract, outer: Option<Expected>) {
        let arch = self.arch;
        let mut live = self.path.registers.clone();
        let mut expected = Expected {
            caller: self.trace.add_caller(live.clone()),
            compared: RegisterSet::PC_AND_SP | (arch.non_volatile() - contract.changes),
            facts: Default::default(),
            next: outer.map(|outer| {
                self.trace.outer_steps.push(outer);
                self.trace.outer_steps.len() as u32 - 1
            }),
        };
        if contract.moves_sp != 0 {
            // Whether the call counts as done is the helper's choice. The next step judges it.
            expected.compared -= Register::Sp;
        }
        let stack = &mut self.trace.stack;
        if let Some(kind) = contract.frame.filter(|kind| kind.exists_on(arch)) {
            let recorded = PcKind::Interrupted;
            let entered = frames::enter((arch, kind), &live, recorded, stack, &mut self.random);
            expected.compared |= entered.held;
            live = entered.live;
        } else if let Some(lr) = arch.link_register() {
            live.set(lr, live.pc.into());
        } else {
            live.sp = live.sp.wrapping_sub(8);
            stack.store(live.sp, 8, live.pc.into());
            self.guarded.insert(live.sp);
        }
        live.pc = self.pc_of(start);
        let kept = (expected.compared & arch.registers())
            | arch.link_register().into_iter().collect::<RegisterSet>();
        self.frames.push(Frame {
            start,
            expected,
            entry: live.clone(),
            kept,
            seeks: None,
            parent: None,
            catches: false,
            depth: 0,
        });
        self.path = Path {
            frame: self.frames.len() - 1,
            origins: Origins::at_entry(),
            touched: live.sp,
            registers: live,
            ..Path::default()
        };
        self.trail.push(start);
        self.emulator_is_behind = true;
    }

    /// Branches off to whatever an exception at this boundary would lead to.
    pub(super) fn raise(&mut self, rva: u32) {
        let triggers = &self.unit.triggers;
        let here = triggers[triggers.partition_point(|trigger| trigger.site < rva)..].iter();
        for trigger in here.take_while(|trigger| trigger.site == rva) {
            let arrival = match trigger.kind {
                PadKind::Landing => Arrival::Landing,
                _ if self.frame().depth == DEEPEST_FUNCLET => continue,
                _ if !self.started_funclets.insert(trigger.target) => continue,
                kind => Arrival::Funclet {
                    catches: kind == PadKind::Catch,
                },
            };
            self.postpone_at(self.path.clone(), trigger.target, arrival);
        }
    }

    pub(super) fn postpone_at(&mut self, mut path: Path, rva: u32, arrival: Arrival) {
        (path.registers.pc, path.arrival) = (self.pc_of(rva), arrival);
        self.postpone(path);
    }

    /// Finishes what the runtime does before a postponed path goes on.
    pub(super) fn arrive(&mut self) {
        let (rva, arrival) = (self.rva(), self.path.arrival);
        if matches!(arrival, Arrival::Landing | Arrival::Funclet { .. }) {
            self.path.block = Default::default();
            self.clobber(self.arch.volatile() | Register::Flags);
            self.trace.stack.junk_below(self.path.registers.sp);
        }
        match arrival {
            Arrival::Funclet { catches } => self.call_funclet(rva, catches),
            Arrival::Jump | Arrival::Landing => self.trail.push(rva),
            Arrival::Straight | Arrival::Return => {}
        }
    }

    /// The funclet gets its parent's non-volatile registers, and a pointer into its frame.
    fn call_funclet(&mut self, start: u32, catches: bool) {
        self.count_function(start);
        let parent = Box::new(self.path.clone());
        let (second_argument, establisher) = match self.arch {
            Arch::X64 => (Register::Int(2), parent.registers.sp),
            Arch::Arm64 | Arch::Arm => (Register::Int(1), self.frame().entry.sp),
        };
        // Some of those registers are still the outer caller's, which the funclet could otherwise
        // seem to restore from its parent's frame.
        let own = self.arch.non_volatile() - parent.origins.frame_pointers(self.arch);
        let registers = &mut self.path.registers;
        self.random.junk(self.arch, registers, own);
        registers.set(second_argument, establisher.into());
        registers.sp = registers.sp.wrapping_sub(RUNTIME_FRAMES) & !0xF;
        self.call_from_outside(start, Some(parent), catches);
    }

    /// A catch funclet returns the address at which a frame that it was called for goes on.
    pub(super) fn continue_after_catch(&mut self) {
        let returned = code_rva(self.module, self.path.registers.int[0]);
        let Some(rva) = returned.filter(|_| self.frame().catches) else {
            return;
        };
        let piece = self.survey.atlas.pieces.at(rva);
        let funclet = piece.map(|piece| piece.primary);
        let funclet = funclet.filter(|start| self.unit.funclets.binary_search(start).is_ok());
        let mut parents = std::iter::successors(self.frame().parent.as_deref(), |parent| {
            self.frames[parent.frame].parent.as_deref()
        });
        let owner = parents.find(|parent| {
            let frame = &self.frames[parent.frame];
            funclet.map_or(frame.parent.is_none(), |start| start == frame.start)
        });
        if let Some(owner) = owner.cloned() {
            self.postpone_at(owner, rva, Arrival::Landing);
        }
    }
}
