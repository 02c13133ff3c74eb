//! The path to a wrong boundary, with the questions that every cause asks of it.

use std::{cell::RefCell, collections::BTreeSet, ops::Range};

use winunwind::Entry;
use winunwind_analysis::decode::{Decoder, Flow, Operation, Unit, Units};
use winunwind_judge::{
    explain::{self, Disassembler, Mismatch},
    trace::{Boundary, Trace},
    unwinders::builtin::entry_at,
};
use winunwind_model::{Arch, PcKind, Register, RegisterSet, Registers};

use crate::{binary::Module, table::Table};

/// No epilog has more instructions.
const LONGEST_EPILOG: usize = 32;

/// How many wrong boundaries in a row are gone back over.
const LONGEST_RUN: usize = 256;

/// What shows a finding.
#[derive(Clone, Copy)]
pub(super) struct WrongPath<'a> {
    pub module: &'a Module,
    pub table: &'a Table,
    /// Where the function starts.
    pub function: u32,
    /// A path through the function. It may leave out a stretch in its middle.
    pub trace: &'a Trace,
    /// The wrong boundary's place in `trace`.
    pub index: usize,
    /// The registers that are judged.
    pub registers: RegisterSet,
    /// All the boundaries that the finding spoils.
    pub spoiled: &'a [u32],
}

#[derive(Clone, Debug)]
pub(super) struct Instruction {
    pub rva: u32,
    pub length: u32,
    pub flow: Flow,
    pub operations: Vec<Operation>,
}

impl Instruction {
    pub fn bytes(&self) -> Range<u32> {
        self.rva..self.rva + self.length
    }

    pub fn writes(&self, units: impl Into<Units>) -> bool {
        let units = units.into();
        self.operations.iter().any(|it| it.writes().overlaps(units))
    }

    pub fn loads(&self) -> bool {
        (self.operations.iter()).any(|it| matches!(it, Operation::Load { .. }))
    }

    pub fn is_call(&self) -> bool {
        self.flow.is_call()
    }

    /// How far it raises SP; `None` if that is no constant.
    pub fn raises_sp_by(&self) -> Option<i64> {
        let moves = self
            .operations
            .iter()
            .filter(|it| it.writes().contains(Unit::SP));
        let amounts = moves.map(|operation| match operation {
            Operation::Set { sum, .. } if (sum.base, sum.index) == (Unit::SP, Unit::ZERO) => {
                Some(sum.offset)
            }
            _ => None,
        });
        amounts.sum()
    }
}

/// An instruction on the path, with the boundaries on either side of it.
pub(super) struct Step<'a> {
    pub instruction: Instruction,
    pub before: &'a Boundary,
    pub after: &'a Boundary,
}

pub(super) struct Scene<'a> {
    pub path: WrongPath<'a>,
    pub arch: Arch,
    pub mismatch: Mismatch,
    pub boundary: &'a Boundary,
    /// The wrong boundary.
    pub rva: u32,
    decoder: RefCell<Decoder>,
}

impl<'a> Scene<'a> {
    /// `None` if nothing is wrong there.
    pub fn new(path: WrongPath<'a>) -> Option<Self> {
        let (arch, trace) = (path.module.arch, path.trace);
        let boundary = &trace.boundaries[path.index];
        Some(Self {
            path,
            arch,
            mismatch: Mismatch::at(trace, path.index, path.registers)?,
            boundary,
            rva: (trace.address(boundary) - path.module.base()) as u32,
            decoder: RefCell::new(Decoder::new(arch)),
        })
    }

    /// The scene at which the path went wrong. A finding is at its lowest boundary, and in a loop
    /// the path may have come there from a later one that was wrong already.
    pub fn first_of_run(&self) -> Option<Self> {
        let WrongPath {
            module,
            trace,
            spoiled,
            ..
        } = self.path;
        let earlier = (0..self.path.index).rev().take_while(|&index| {
            let rva = trace
                .address(&trace.boundaries[index])
                .wrapping_sub(module.base());
            spoiled.contains(&(rva as u32))
                && Mismatch::at(trace, index, self.path.registers).is_some()
        });
        let index = earlier.take(LONGEST_RUN).last()?;
        Self::new(WrongPath { index, ..self.path })
    }

    pub fn instruction_at(&self, rva: u32) -> Option<Instruction> {
        let code = self.path.module.bytes().get(rva as usize..)?;
        let mut operations = Vec::new();
        let decoded = (self.decoder.borrow_mut()).decode(code, rva, &mut operations)?;
        Some(Instruction {
            rva,
            length: decoded.length.into(),
            flow: decoded.flow,
            operations,
        })
    }

    /// The instructions that ran before the wrong boundary, the latest first.
    pub fn steps_back(&self) -> impl Iterator<Item = Step<'a>> {
        let WrongPath { module, trace, .. } = self.path;
        let visits = &trace.boundaries[..=self.path.index];
        let rva_of = move |boundary| trace.address(boundary).wrapping_sub(module.base()) as u32;
        // A return address is visited twice: while the callee runs, and when it has returned.
        let is_in_call = |boundary: &Boundary| boundary.pc_kind == PcKind::ReturnAddress;
        (1..visits.len()).rev().filter_map(move |index| {
            let (before, mut after) = (&visits[index - 1], &visits[index]);
            if is_in_call(before) && rva_of(before) == rva_of(after) {
                return None;
            }
            if is_in_call(after) {
                let next = visits.get(index + 1);
                after = next
                    .filter(|next| rva_of(next) == rva_of(after))
                    .unwrap_or(after);
            }
            let instruction = self.instruction_at(rva_of(before))?;
            let is_gap = instruction.flow == Flow::Next && instruction.bytes().end != rva_of(after);
            (!is_gap).then_some(Step {
                instruction,
                before,
                after,
            })
        })
    }

    /// The instruction that ran last.
    pub fn last_step(&self) -> Option<Step<'a>> {
        self.steps_back().next()
    }

    /// The latest instruction before which `holds` was true, and after which it was not.
    pub fn step_that_ended(&self, holds: impl Fn(&Boundary) -> bool) -> Option<Step<'a>> {
        self.steps_back()
            .find(|step| holds(step.before) && !holds(step.after))
    }

    /// The instructions from `rva` to a return or a jump, if nothing else turns control before.
    pub fn run_to_exit(&self, mut rva: u32) -> Option<Vec<Instruction>> {
        let mut run = Vec::new();
        while run.len() < LONGEST_EPILOG {
            let instruction = self.instruction_at(rva)?;
            let flow = instruction.flow;
            rva = instruction.bytes().end;
            run.push(instruction);
            match flow {
                Flow::Next | Flow::IfThen(_) => {}
                Flow::Return | Flow::Jump(_) | Flow::IndirectJump => return Some(run),
                _ => break,
            }
        }
        None
    }

    pub fn entry_at(&self, rva: u32) -> Option<Entry> {
        entry_at(self.arch, self.path.module.image(), rva).ok()?
    }

    /// The entry that unwinding finds at the wrong boundary.
    pub fn entry(&self) -> Option<Entry> {
        let is_adjusted = self.arch != Arch::X64 && self.boundary.pc_kind == PcKind::ReturnAddress;
        self.entry_at(self.rva - if is_adjusted { 2 } else { 0 })
    }

    /// The function's bytes from `rva` on.
    pub fn code_at(&self, rva: u32) -> &'a [u8] {
        let code = self.path.module.bytes().get(rva as usize..);
        code.unwrap_or_default()
    }

    /// The instruction as a listing has it.
    pub fn text(&self, instruction: &Instruction) -> String {
        let (image, starts) = (self.path.module.image(), BTreeSet::new());
        let first_byte = instruction.rva..instruction.rva + 1;
        let target = |rva| self.place(rva);
        let lines = Disassembler::new(self.arch).run(image, first_byte, &starts, &target);
        let text = lines.into_iter().next().and_then(|line| line.text);
        text.unwrap_or_else(|| format!("instruction at {}", self.place(instruction.rva)))
    }

    /// The name of what starts at `rva`, or else its offset in the function.
    pub fn place(&self, rva: u32) -> String {
        let WrongPath {
            module, function, ..
        } = self.path;
        let external = module.externals.get(&rva);
        match (module.symbols.at(rva), external, rva.checked_sub(function)) {
            (Some(symbol), ..) => symbol.demangled(),
            (_, Some(name), _) => crate::binary::demangled(name),
            (.., Some(offset)) => format!("{offset:#x}"),
            _ => format!("RVA {rva:#x}"),
        }
    }

    /// The unwind codes that stand for `instruction`, if any do.
    pub fn codes_for(&self, instruction: &Instruction) -> Option<String> {
        let image = self.path.module.image();
        let codes = explain::codes_for(self.arch, image, instruction.bytes());
        (!codes.is_empty()).then(|| codes.join("; "))
    }

    pub fn live(&self) -> &'a Registers {
        &self.boundary.registers
    }

    /// How far unwinding puts the caller's SP above where it is, if it does so at all.
    pub fn sp_error(&self) -> Option<i64> {
        let actual = self.mismatch.actual.as_ref()?.sp;
        let error = actual.wrapping_sub(self.mismatch.expected.sp).cast_signed();
        self.mismatch.wrong.contains(Register::Sp).then_some(error)
    }

    pub fn name(&self, register: Register) -> String {
        match register {
            Register::Pc => "the return address".to_owned(),
            _ => register.name(self.arch),
        }
    }

    /// `[rsp+0x28]`, as SP stands at the wrong boundary.
    pub fn slot_name(&self, address: u64) -> String {
        let offset = address.wrapping_sub(self.live().sp).cast_signed();
        format!("[{}]", explain::from_sp(self.arch, offset))
    }

    /// Whether `value` is the caller's value of `register`. A return address may be signed.
    pub fn is_callers(&self, register: Register, value: u128) -> bool {
        let signature = match (self.arch, register) {
            (Arch::Arm64, Register::Pc) => self.path.trace.process.signature_mask(),
            _ => 0,
        };
        (self.mismatch.expected.get(register) ^ value) & !u128::from(signature) == 0
    }

    /// Whether the stack at `address` held the caller's `register` at `boundary`.
    pub fn slot_holds(&self, boundary: &Boundary, address: u64, register: Register) -> bool {
        let (mut bytes, size) = ([0; 16], register.size(self.arch));
        let stack = &self.path.trace.stack;
        stack.read_at(boundary.mark, address, &mut bytes[..size]);
        self.is_callers(register, u128::from_le_bytes(bytes))
    }

    /// The lowest slot that holds the caller's `register` at `boundary`.
    pub fn slot_of(&self, boundary: &Boundary, register: Register) -> Option<u64> {
        let word = self.arch.pointer_size();
        let written = self.path.trace.stack.written(boundary.mark);
        let slots = written.flat_map(|(address, _)| (address..).step_by(word).take(8 / word));
        slots
            .filter(|&address| self.slot_holds(boundary, address, register))
            .min()
    }
}
