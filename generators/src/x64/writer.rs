//! Turns a plan into code. The prolog, body, fragments and epilogs each have a file of their own.

use winunwind_encoder::x64::Op;
use winunwind_model::{Arch, Feature, FrameKind, Region, Register, Role};

use super::{
    entries::{Entries, EntryKind, TableEntry},
    frame::{Frame, Slot},
    instructions::{RSP, far_memory, name},
    plan::{Entry, FramePlan},
    stack::Setting,
};
use crate::{
    BuildError,
    chain::Ways,
    plan::Recipe,
    program::{Line, Piece, Program},
};

impl Recipe for FramePlan {
    fn arch(&self) -> Arch {
        Arch::X64
    }

    fn emit(&self, program: &mut Program) -> Result<(), BuildError> {
        let piece = program.declare("subject", Role::Function);
        let plan = self.clone().reconciled();
        program.subject.title = super::title::title(&plan);
        for way in write(program, piece, &plan, Setting::default()).through {
            program.path(piece, way);
        }
        Ok(())
    }
}

/// Writes the function of a reconciled plan into `piece`, and into fragments beside it.
pub(super) fn write(
    program: &mut Program,
    piece: Piece,
    plan: &FramePlan,
    setting: Setting,
) -> Ways {
    let frame = Frame::new(plan);
    let pop_bytes: u32 = plan.pushes.iter().map(|&it| 1 + u32::from(it >> 3)).sum();
    let mut writer = Writer {
        entries: Entries {
            list: Vec::new(),
            version2: plan.version2,
            frame: plan.frame_register.map(|it| (it.register, it.offset)),
            epilog_size: pop_bytes + u32::from(plan.pushes_flags && pop_bytes > 0) + 1,
            spells_out_last_epilog: plan.spells_out_last_epilog,
            handler: plan.handler.clone(),
        },
        program,
        plan,
        frame: &frame,
        setting,
        ways: Ways {
            through: vec![Vec::new()],
            detour: None,
        },
        entry: 0,
        region: Region::Prolog,
        saved: Vec::new(),
        rsp_moved: false,
        called_itself: false,
    };
    writer.write_function(piece);
    let Writer { entries, ways, .. } = writer;
    program.after_layout(move |layout| entries.encode(layout));
    ways
}

/// What is known at the place where the next instruction goes.
pub(super) struct Writer<'a> {
    pub program: &'a mut Program,
    pub plan: &'a FramePlan,
    pub frame: &'a Frame,
    pub setting: Setting,
    pub entries: Entries,
    pub ways: Ways,
    /// The index of the entry that is being written.
    pub entry: usize,
    pub region: Region,
    /// The saves by store that count here.
    pub saved: Vec<Slot>,
    /// The body has moved rsp from the bottom of the fixed frame.
    pub rsp_moved: bool,
    pub called_itself: bool,
}

impl Writer<'_> {
    fn write_function(&mut self, piece: Piece) {
        self.program.function(piece).contract.frame = match self.plan.entry {
            Entry::Call => None,
            Entry::Interrupt => Some(FrameKind::Machine),
            Entry::InterruptWithErrorCode => Some(FrameKind::MachineWithErrorCode),
        };
        self.begin_entry(piece, EntryKind::Primary);
        self.prolog();
        self.body();
    }

    /// Goes on in `piece`, under an entry with no prolog so far.
    pub fn begin_entry(&mut self, piece: Piece, kind: EntryKind) {
        self.entries.list.push(TableEntry {
            piece,
            kind,
            prolog_end: self.program.start(piece),
            codes: Vec::new(),
            epilogs: Vec::new(),
        });
        self.program.function(piece).establisher = Some(self.frame.base as u64);
        self.resume(self.entries.list.len() - 1);
    }

    /// Goes on at the end of an entry that was begun before.
    pub fn resume(&mut self, entry: usize) {
        self.entry = entry;
        self.program.switch_to(self.entries.list[entry].piece);
        self.enter(self.region);
    }

    pub fn current(&mut self) -> &mut TableEntry {
        &mut self.entries.list[self.entry]
    }

    /// Whether the current entry's record lists its epilogs.
    pub fn describes_epilogs(&mut self) -> bool {
        self.plan.version2 && self.current().kind != EntryKind::Unchained
    }

    pub fn primary(&self) -> Piece {
        self.entries.list[0].piece
    }

    /// A name for a new part of this function.
    pub fn part_name(&mut self, what: &str) -> String {
        let number = self.entries.list.len();
        format!(
            "{}.{what}{number}",
            self.program.function(self.primary()).name
        )
    }

    /// A fragment that starts where the current piece ends.
    pub fn touching_fragment(&mut self, what: &str) -> Piece {
        let (name, current) = (self.part_name(what), self.program.current());
        self.program.declare_after(current, name, Role::Fragment)
    }

    /// Labels what follows. Only the primary's prolog hides the handler; a fragment's does not.
    pub fn enter(&mut self, region: Region) {
        let reported = match (region, self.current().kind) {
            (Region::Epilog, _)
            | (_, EntryKind::Unchained)
            | (Region::Prolog, EntryKind::Primary) => false,
            _ => self.plan.handler.is_some(),
        };
        self.region = region;
        self.program.set_region(region, reported);
    }

    pub fn end_prolog(&mut self) {
        self.current().prolog_end = self.program.here();
        self.enter(Region::Body);
    }

    /// Adds a code that counts from here on.
    pub fn code(&mut self, op: Op) {
        let at = self.program.here();
        self.current().codes.push((at, op));
    }

    /// Adds the code that the last instruction stands for.
    pub fn describe_last(&mut self, op: Op) {
        self.last().feature(op.feature());
        self.code(op);
    }

    pub fn last(&mut self) -> &mut Line {
        self.program.last().expect("an instruction was just added")
    }

    /// Names a layout of the current entry.
    pub fn layout(&mut self, feature: &'static str) {
        let piece = self.program.current();
        let layouts = &mut self.program.function(piece).layouts;
        layouts.push(Feature::Borrowed(feature));
    }

    /// The register that addresses the fixed frame, and the depth that it points to.
    pub fn anchor(&self) -> (u8, i64) {
        match self.plan.frame_register {
            Some(frame) => (frame.register, self.frame.base - i64::from(frame.offset)),
            None => (RSP, self.frame.total),
        }
    }

    /// The operand for the stack at `depth`. It may cost an instruction that changes rax.
    pub fn at_depth(&mut self, depth: i64) -> String {
        let (register, anchor) = self.anchor();
        far_memory(self.program, register, anchor - depth)
    }

    /// The instruction that moves a slot, and the name of its register.
    pub fn mover(&self, slot: &Slot) -> (&'static str, String) {
        let mnemonic = match slot.register {
            Register::Int(_) => "mov",
            _ if self.frame.is_aligned(slot.offset) => "movaps",
            _ => "movups",
        };
        (mnemonic, slot.register.name(Arch::X64))
    }

    /// Saves a register in a frame that stands.
    pub fn save(&mut self, slot: Slot) {
        let (mnemonic, register) = self.mover(&slot);
        let place = self.at_depth(self.frame.base - i64::from(slot.offset));
        let line = self.program.emit(format!("{mnemonic} {place}, {register}"));
        line.saves(slot.register);
        self.describe_last(slot.op());
        self.saved.push(slot);
    }

    /// Reloads all saves by store but the first `kept`. They still count for the code that
    /// follows, which is reached in another way.
    pub fn reload(&mut self, kept: usize) {
        for index in (kept..self.saved.len()).rev() {
            let slot = self.saved[index];
            let (mnemonic, register) = self.mover(&slot);
            let place = self.at_depth(self.frame.base - i64::from(slot.offset));
            let line = self.program.emit(format!("{mnemonic} {register}, {place}"));
            line.restores(slot.register);
        }
    }

    /// Gives a register a value that neither this frame nor an outer one has saved.
    pub fn overwrite(&mut self, register: Register) {
        self.program.emit(match register {
            Register::Int(number) => format!("add {}, 0x35", name(number)),
            _ => format!("paddq {0}, {0}", register.name(Arch::X64)),
        });
    }

    /// Each pushed register, with the depth of its slot.
    pub fn pushed(&self) -> impl DoubleEndedIterator<Item = (u8, i64)> + use<'_> {
        let first = 8 + 8 * i64::from(self.plan.pushes_flags);
        let pushes = self.plan.pushes.iter().enumerate();
        pushes.map(move |(index, &register)| (register, first + 8 * index as i64))
    }
}
