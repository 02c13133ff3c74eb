//! All that is known of one visit to a boundary.

use winunwind::{Action, Decoded, Observer, x64::EpilogInstruction};
use winunwind_model::{Arch, Region, Register, RegisterSet, Registers};

use super::table::{CodeKey, Described};
use crate::{
    Candidate, Memory,
    judge::{Examination, Fault, Judge, Verdict},
    trace::{Boundary, Trace},
    unwinders::builtin::{self, Native, with_native},
};

pub(super) struct Evidence<'a> {
    pub(super) trace: &'a Trace,
    pub(super) boundary: &'a Boundary,
    pub(super) examination: Examination,
    /// The truth at the step that matters: the wrong one, or else the first.
    pub(super) expected: &'a Registers,
    pub(super) compared: RegisterSet,
    /// The live registers that were given junk, to catch an unwinder that does not restore them.
    pub(super) scrambled: RegisterSet,
    /// What `winunwind` does here.
    pub(super) reference: Reference,
    /// `reference` is what the unwinder under test did.
    pub(super) observed: bool,
}

/// `winunwind`'s walk up to the step that matters.
#[derive(Default)]
pub(super) struct Reference {
    /// Of the first step alone, since the others are in other functions.
    pub(super) codes: Vec<(CodeKey, Action)>,
    pub(super) epilog: Vec<String>,
    pub(super) region: Option<Region>,
    loads: Vec<Load>,
    result: Option<Registers>,
    depth: usize,
    current: Option<Source>,
}

/// A register that `winunwind` took from memory.
pub(super) struct Load {
    register: winunwind::Register,
    pub(super) address: u64,
    pub(super) source: Option<Source>,
}

/// What made the unwinder load a register.
#[derive(Clone)]
pub(super) struct Source {
    /// `None` for an epilog's instruction, and for a code of another frame.
    pub(super) code: Option<CodeKey>,
    pub(super) name: String,
}

impl<'a> Evidence<'a> {
    pub(super) fn gather(
        trace: &'a Trace,
        judge: &mut Judge<'_>,
        index: usize,
        unwinder: &str,
    ) -> Self {
        let boundary = &trace.boundaries[index];
        let examination = judge.examine(index);
        let depth = match &examination.verdict {
            Verdict::Wrong(fault) => fault.depth,
            _ => 0,
        };
        let step = trace.steps(boundary).nth(depth);
        let step = step.unwrap_or(&boundary.expected);
        let reference = with_native!(trace.process.arch, A => observe::<A>(trace, boundary, depth));
        let actual = examination.steps.get(depth).map(|(registers, _)| registers);
        // A test may give a faulty unwinder our name, so the results must agree too.
        let observed = unwinder == Candidate::OWN_NAME && actual == reference.result.as_ref();
        Self {
            trace,
            boundary,
            examination,
            expected: trace.caller(step),
            compared: step.compared & judge.registers(),
            scrambled: trace.scrambled.get(index).copied().unwrap_or_default(),
            reference,
            observed,
        }
    }

    pub(super) fn arch(&self) -> Arch {
        self.trace.process.arch
    }

    pub(super) fn live(&self) -> &Registers {
        &self.boundary.registers
    }

    pub(super) fn fault(&self) -> Option<&Fault> {
        match &self.examination.verdict {
            Verdict::Wrong(fault) => Some(fault),
            _ => None,
        }
    }

    pub(super) fn wrong(&self) -> RegisterSet {
        self.fault().map_or(RegisterSet::EMPTY, |f| f.registers)
    }

    pub(super) fn depth(&self) -> usize {
        self.fault().map_or(0, |fault| fault.depth)
    }

    /// What the unwinder gave at the step that matters.
    pub(super) fn actual(&self) -> Option<&Registers> {
        let step = self.examination.steps.get(self.depth());
        step.map(|(registers, _)| registers)
    }

    /// How far above SP `address` is.
    pub(super) fn above_sp(&self, address: u64) -> i64 {
        address.wrapping_sub(self.live().sp) as i64
    }

    /// `[rsp+0x28]`.
    pub(super) fn slot_name(&self, address: u64) -> String {
        format!("[{}]", super::from_sp(self.arch(), self.above_sp(address)))
    }

    /// The `size` bytes of stack at `address`.
    pub(super) fn stack_value(&self, address: u64, size: usize) -> u128 {
        let (mut bytes, stack) = ([0; 16], &self.trace.stack);
        stack.read_at(self.boundary.mark, address, &mut bytes[..size]);
        u128::from_le_bytes(bytes)
    }

    /// The addresses of the words that the unwinder read. A read of a whole block tells nothing.
    pub(super) fn words_read(&self) -> impl Iterator<Item = u64> {
        let reads = self.examination.reads.iter().filter(|read| read.size <= 32);
        let word = self.arch().pointer_size();
        reads.flat_map(move |read| {
            (read.address..)
                .step_by(word)
                .take(read.size.div_ceil(word))
        })
    }

    /// Whether `value` is `register`'s value in `state`. A return address may be signed.
    pub(super) fn is_value_of(&self, state: &Registers, register: Register, value: u128) -> bool {
        let is_code = register == Register::Pc || Some(register) == self.arch().link_register();
        let signature = match self.arch() {
            Arch::Arm64 if is_code => self.trace.process.signature_mask(),
            _ => 0,
        };
        (state.get(register) ^ value) & !u128::from(signature) == 0
    }

    /// The load that gave `register`, if the unwinder was observed.
    pub(super) fn load_of(&self, register: Register) -> Option<&Load> {
        let native = match register {
            Register::Pc => winunwind::Register::Pc,
            Register::Sp => winunwind::Register::Sp,
            Register::Int(n) => winunwind::Register::General(n),
            Register::Double(n) | Register::Quad(n) => winunwind::Register::Vector(n),
            Register::Flags => winunwind::Register::Flags,
            Register::FpControl => winunwind::Register::FpControl,
            Register::FpStatus => winunwind::Register::FpStatus,
        };
        let loads = self.reference.loads.iter().filter(|_| self.observed);
        let last = loads.rev().find(|load| load.register == native);
        last.or_else(|| self.load_of(self.source_of_pc().filter(|_| register == Register::Pc)?))
    }

    /// The link register, if the unwinder took pc from it as it ended up. Some codes take pc from
    /// the live one, and only then restore it.
    fn source_of_pc(&self) -> Option<Register> {
        let (link, actual) = (self.arch().link_register()?, self.actual()?);
        let value = actual.get(link) | u128::from(actual.pc & self.arch().thumb_bit());
        (self.is_value_of(actual, Register::Pc, value)).then_some(link)
    }

    /// Where the unwinder took `register` from: as observed, or else told by its value.
    pub(super) fn address_of(&self, register: Register) -> Option<u64> {
        if self.observed {
            return self.load_of(register).map(|load| load.address);
        }
        let (actual, size) = (self.actual()?, register.size(self.arch()));
        let gave = |&at: &u64| self.is_value_of(actual, register, self.stack_value(at, size));
        self.words_read().find(gave)
    }
}

fn observe<A: Native>(trace: &Trace, boundary: &Boundary, depth: usize) -> Reference
where
    A::Code: Described,
{
    let memory = Memory::at(trace, boundary);
    let (unwinder, mut reader) = (
        builtin::unwinder::<A>(&trace.process),
        builtin::reader(&memory),
    );
    let mut context = A::context(&boundary.registers, boundary.pc_kind);
    let mut reference = Reference::default();
    for frame in 0..=depth {
        (reference.depth, reference.current) = (frame, None);
        let Ok(step) = unwinder.step_observed(&mut context, &mut reader, &mut reference) else {
            return reference;
        };
        reference.region.get_or_insert(builtin::region(step.region));
    }
    A::store(
        &context,
        reference.result.insert(boundary.registers.clone()),
    );
    reference
}

impl Reference {
    fn note_code(&mut self, code: Decoded<impl Described>, action: Action) {
        let key = CodeKey::of(&code);
        if self.depth == 0 {
            self.codes.push((key, action));
        }
        if action == Action::Ran {
            let text = code.code.text();
            let name = match code.record {
                Some(_) => format!(
                    "the unwind code at {} ({text})",
                    code.code.place(code.index)
                ),
                None => format!("the packed data's `{text}`"),
            };
            let code = (self.depth == 0).then_some(key);
            self.current = Some(Source { code, name });
        }
    }
}

impl<A: winunwind::Arch> Observer<A> for Reference
where
    A::Code: Described,
{
    fn code(&mut self, code: Decoded<A::Code>, action: Action) {
        self.note_code(code, action);
    }

    fn version3_code(&mut self, code: Decoded<winunwind::x64::v3::Code>, action: Action) {
        self.note_code(code, action);
    }

    fn instruction(&mut self, _rva: u32, instruction: EpilogInstruction) {
        if self.depth == 0 {
            self.epilog.push(instruction.to_string());
        }
        let name = format!("the epilog's `{instruction}`");
        self.current = Some(Source { code: None, name });
    }

    fn restored(&mut self, register: winunwind::Register, address: u64) {
        // The return address is popped after the last code, and is no work of that code's.
        let is_own = |source: &Source| source.code.is_none() || register != winunwind::Register::Pc;
        let source = self.current.clone().filter(is_own);
        self.loads.push(Load {
            register,
            address,
            source,
        });
    }
}
