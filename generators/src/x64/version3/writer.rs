//! Turns a plan into code: the body and the fragments. Prologs and epilogs have files of their own.

use winunwind_encoder::x64::version3::Operation;
use winunwind_model::{Arch, Feature, FrameKind, Region, Register, Role};

use super::{
    apx::{self, Address},
    entries::{Entries, TableEntry},
    plan::{CallChain, Exit, Fragment, FunctionPlan},
};
use crate::{
    BuildError,
    plan::Recipe,
    program::{CodeLabel, Line, Piece, Program, Way},
    x64::{
        self,
        frame::{Frame, Slot},
        instructions::{RBX, RSP, jump, relative32, skip_unless},
        plan::{Entry, FramePlan, Position},
    },
};

impl Recipe for CallChain {
    fn arch(&self) -> Arch {
        Arch::X64
    }

    fn emit(&self, program: &mut Program) -> Result<(), BuildError> {
        let declare = |depth: usize| match depth {
            0 => program.declare("subject", Role::Function),
            _ => program.declare(format!("callee{depth}"), Role::Function),
        };
        let pieces: Vec<Piece> = (0..self.functions.len()).map(declare).collect();
        for (depth, plan) in self.functions.iter().enumerate() {
            let mut plan = plan.clone();
            let callee = pieces.get(depth + 1).copied();
            plan.calls |= callee.is_some();
            if depth > 0 {
                plan.entry = Entry::Call;
            }
            let plan = plan.reconciled();
            if depth == 0 {
                program.subject.title = title(&plan, pieces.len());
            }
            let calls_version1 = plan.calls && self.ends_in_version1;
            let place = Place {
                callee: callee.or_else(|| calls_version1.then(|| version1_callee(program))),
                is_outermost: depth == 0,
            };
            // Each function calls ahead of its exits, so one way through the others is enough.
            let ways = write(program, pieces[depth], &plan, place);
            for way in ways.into_iter().skip(usize::from(depth > 0)) {
                program.path(pieces[0], way);
            }
        }
        Ok(())
    }
}

fn title(plan: &FunctionPlan, frames: usize) -> String {
    if frames > 1 {
        return format!("A stack of {frames} version 3 frames");
    }
    let pushed = plan.pushes.iter().map(|push| Register::Int(push.register));
    let saved = pushed.chain(plan.saves.iter().map(|save| save.register));
    let names: Vec<String> = saved.map(|register| register.name(Arch::X64)).collect();
    match names.is_empty() {
        true => "A version 3 function".to_owned(),
        false => format!("A version 3 function that saves {}", names.join(" ")),
    }
}

fn version1_callee(program: &mut Program) -> Piece {
    program.shared("version1", |program, piece| {
        let plan = FramePlan {
            pushes: vec![RBX],
            ..FramePlan::default()
        };
        x64::writer::write(program, piece, &plan, Default::default());
    })
}

/// A function's place in its chain of calls.
#[derive(Clone, Copy, Debug)]
pub(super) struct Place {
    /// What the primary calls, if it is no leaf.
    callee: Option<Piece>,
    pub is_outermost: bool,
}

/// Writes the function of a reconciled plan, and gives the ways through it.
fn write(program: &mut Program, piece: Piece, plan: &FunctionPlan, place: Place) -> Vec<Way> {
    program.function(piece).contract.frame = match plan.entry {
        Entry::Call => None,
        Entry::Interrupt => Some(FrameKind::Machine),
        Entry::InterruptWithErrorCode => Some(FrameKind::MachineWithErrorCode),
    };
    let mut writer = Writer {
        program,
        plan,
        frame: plan.frame(),
        place,
        entries: Entries {
            list: Vec::new(),
            handler: plan.handler.clone(),
            style: plan.style,
        },
        layers: Vec::new(),
        depth: 0,
        ways: vec![Vec::new()],
    };
    writer.begin_entry(piece);
    writer.primary_prolog();
    writer.primary_body();
    for (index, fragment) in plan.fragments.iter().enumerate() {
        writer.fragment(index + 1, fragment);
    }
    writer.exit(plan.last_exit);
    let Writer { entries, ways, .. } = writer;
    program.after_layout(move |layout| entries.encode(layout));
    ways
}

/// What one push instruction put on the stack.
#[derive(Clone, Copy, Debug)]
pub(super) struct Pushed {
    pub first: u8,
    pub second: Option<u8>,
    pub hinted: bool,
    pub operation: Operation,
}

/// The part of the frame that one entry's prolog built.
#[derive(Clone, Debug, Default)]
pub(super) struct Layer {
    /// The index of that entry.
    pub entry: usize,
    pub pushes: Vec<Pushed>,
    /// A fragment's allocation. The primary's are in the [`Frame`].
    pub allocation: u32,
    pub slots: Vec<Slot>,
}

/// What is known at the place where the next instruction goes.
pub(super) struct Writer<'a> {
    pub program: &'a mut Program,
    pub plan: &'a FunctionPlan,
    pub frame: Frame,
    pub place: Place,
    pub entries: Entries,
    /// The primary's first, and that of the current entry last.
    pub layers: Vec<Layer>,
    /// How far the prologs have lowered rsp.
    pub depth: i64,
    ways: Vec<Way>,
}

impl Writer<'_> {
    /// Goes on in `piece`, in the prolog of an entry that is chained to the current one, if any.
    fn begin_entry(&mut self, piece: Piece) {
        let parent = self.layers.last().map(|layer| layer.entry);
        self.layers.push(Layer {
            entry: self.entries.list.len(),
            ..Layer::default()
        });
        self.entries.list.push(TableEntry {
            piece,
            parent,
            prolog_end: self.program.start(piece),
            codes: Vec::new(),
            epilogs: Vec::new(),
        });
        self.program.function(piece).establisher = Some(self.frame.base as u64);
        self.program.switch_to(piece);
        self.enter(Region::Prolog);
    }

    pub fn layer(&mut self) -> &mut Layer {
        self.layers.last_mut().expect("an entry has begun")
    }

    pub fn entry(&mut self) -> &mut TableEntry {
        let index = self.layer().entry;
        &mut self.entries.list[index]
    }

    /// Labels what follows. Only the primary's prolog hides the handler; a fragment's does not.
    pub fn enter(&mut self, region: Region) {
        let is_hidden = region == Region::Epilog || region == Region::Prolog && self.is_primary();
        (self.program).set_region(region, self.plan.handler.is_some() && !is_hidden);
    }

    pub fn is_primary(&self) -> bool {
        self.layers.len() == 1
    }

    pub fn last(&mut self) -> &mut Line {
        self.program.last().expect("an instruction was just added")
    }

    /// Names a layout of the current entry.
    pub fn layout(&mut self, feature: &'static str) {
        let piece = self.program.current();
        (self.program.function(piece).layouts).push(Feature::Borrowed(feature));
    }

    pub fn has_moved_rsp(&self) -> bool {
        self.plan.moves_rsp && self.plan.frame_register.is_some()
    }

    /// The register that addresses the frame, and the depth that it points to.
    pub fn anchor(&self) -> (u8, i64) {
        match self.plan.frame_register {
            Some(frame) => (frame.register, self.frame.base - i64::from(frame.offset)),
            None => (RSP, self.depth),
        }
    }

    pub fn at_depth(&mut self, depth: i64) -> Address {
        let (register, anchor) = self.anchor();
        Address::new(self.program, register, anchor - depth)
    }

    /// The operation for `slot` as seen from here. With no frame register, saves count from rsp.
    pub fn save_operation(&self, slot: Slot) -> Operation {
        let lowered = match self.plan.frame_register {
            Some(_) => 0,
            None => self.depth - self.frame.base,
        };
        let (register, offset) = (slot.register, slot.offset + lowered as u32);
        match slot.far {
            false => Operation::save(register, offset),
            far => Operation::Save {
                register,
                offset,
                far,
            },
        }
    }

    pub fn allocation_operation(&self, size: u32) -> Operation {
        match (Operation::allocate(size), self.plan.longer_allocations) {
            (Operation::AllocSmall(_), 1) => Operation::AllocLarge(size),
            (shortest, 0 | 1) => shortest,
            _ => Operation::AllocHuge(size),
        }
    }

    /// The instruction that moves the xmm register of `slot`.
    pub fn vector_move(&self, slot: Slot) -> &'static str {
        match self.frame.is_aligned(slot.offset) {
            true => "movaps",
            false => "movups",
        }
    }

    /// Jumps over padding, so that what follows lies `distance` bytes after `from`.
    pub fn pad(&mut self, from: CodeLabel, distance: u32) {
        if distance > 0 {
            let after = self.program.new_code_label();
            jump(self.program, after);
            self.program.gap_until(from, distance);
            self.program.bind(after);
        }
    }

    /// Changes every register that the current entry's prolog saved, but the frame register.
    fn overwrite_saved(&mut self) {
        let (layer, anchor) = (self.layer().clone(), Register::Int(self.anchor().0));
        let pushed = layer
            .pushes
            .iter()
            .flat_map(|it| [Some(it.first), it.second]);
        let stored = layer.slots.iter().map(|slot| slot.register);
        for register in pushed.flatten().map(Register::Int).chain(stored) {
            match register {
                _ if register == anchor => continue,
                Register::Int(number) => apx::overwrite(self.program, number),
                _ => (self.program).emit(format!("paddq {0}, {0}", register.name(Arch::X64))),
            };
        }
    }

    fn primary_body(&mut self) {
        self.overwrite_saved();
        if self.has_moved_rsp() {
            (self.program.emit("sub rsp, 0x60")).feature("v3/dynamic-allocation");
        }
        if self.plan.calls {
            self.call(self.place.callee);
        }
        for &exit in &self.plan.exits {
            self.conditional_exit(exit);
        }
    }

    fn call(&mut self, callee: Option<Piece>) {
        let callee = callee.unwrap_or_else(|| self.program.leaf());
        let target = self.program.start(callee);
        relative32(self.program, "call {}", &[0xE8], target).feature("v3/call");
    }

    fn conditional_exit(&mut self, exit: Exit) {
        let on = self.program.new_code_label();
        self.ways.push(vec![skip_unless(self.program, on)]);
        self.exit(exit);
        self.program.bind(on);
    }

    /// Writes the fragment of `level`, where the primary is level 0.
    fn fragment(&mut self, level: usize, fragment: &Fragment) {
        let (parent, depth) = (self.program.current(), self.depth);
        let piece = self.pass_to(level, fragment.position);
        let back = self.program.here();
        self.begin_entry(piece);
        self.fragment_prolog(level, fragment);
        self.overwrite_saved();
        if fragment.calls {
            self.call(None);
        }
        if let Some(exit) = fragment.exit {
            self.conditional_exit(exit);
        }
        if let Some(exit) = fragment.comes_back {
            self.epilog_to_parent(exit, back);
            self.layers.pop();
            self.depth = depth;
            self.program.switch_to(parent);
        }
    }

    /// Declares the fragment of `level`, and gets control there.
    fn pass_to(&mut self, level: usize, position: Position) -> Piece {
        let primary = self.entries.list[0].piece;
        let name = format!("{}.part{level}", self.program.function(primary).name);
        let piece = match position {
            Position::Touching => {
                // A branch may lead to the end of this piece, which must not be empty either.
                self.program.emit("nop");
                let current = self.program.current();
                return self.program.declare_after(current, name, Role::Fragment);
            }
            Position::Below => self.program.declare_first(name, Role::Fragment),
            Position::Above => self.program.declare(name, Role::Fragment),
        };
        let start = self.program.start(piece);
        jump(self.program, start);
        piece
    }
}
