//! Small images, a stack on which every slot differs, and a one-line account of a step.

use std::fmt::Write;
use std::marker::PhantomData;

use winunwind::x64::EpilogInstruction;
use winunwind::{
    Action, Arch, Arm, Arm64, Decoded, Error, Image, Memory, Observer, PcKind, Register, Registers,
    Slots, Step, Table, Tables, Unwinder, X64,
};

pub const BASE: u64 = 0x40_0000;
pub const RECORD: u32 = 0x100;
pub const CODE: u32 = 0x1000;
pub const START: u64 = BASE + CODE as u64;
pub const SP: u64 = 0x8000;

pub trait Target: Arch {
    const WORD: usize;
    /// The register that holds the return address of a leaf.
    const LR: Option<u8>;
    /// The stack pointer's other name.
    const SP: Register;

    fn vector_size(step: &Trace<Self>) -> usize;
}

impl Target for X64 {
    const WORD: usize = 8;
    const LR: Option<u8> = None;
    const SP: Register = Register::General(4);

    fn vector_size(_: &Trace<Self>) -> usize {
        16
    }
}

impl Target for Arm64 {
    const WORD: usize = 8;
    const LR: Option<u8> = Some(30);
    const SP: Register = Register::Sp;

    fn vector_size(trace: &Trace<Self>) -> usize {
        let mut saves = trace.codes.iter().filter_map(|(code, _)| code.code.save());
        if saves.any(|save| save.bank == winunwind::arm64::Bank::D) {
            8
        } else {
            16
        }
    }
}

impl Target for Arm {
    const WORD: usize = 4;
    const LR: Option<u8> = Some(14);
    const SP: Register = Register::General(13);

    fn vector_size(_: &Trace<Self>) -> usize {
        8
    }
}

pub fn hex(text: &str) -> Vec<u8> {
    let byte = |digits| u8::from_str_radix(digits, 16).unwrap();
    text.split_whitespace().map(byte).collect()
}

pub fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

pub fn put(bytes: &mut Vec<u8>, at: u32, part: &[u8]) {
    let range = at as usize..at as usize + part.len();
    bytes.resize(bytes.len().max(range.end), 0);
    bytes[range].copy_from_slice(part);
}

/// A mapped image at `BASE`, and its table.
#[derive(Clone, Default)]
pub struct Module<A> {
    pub image: Vec<u8>,
    pub pdata: Vec<u8>,
    arch: PhantomData<A>,
}

impl<A: Target> Module<A> {
    pub fn entry(mut self, entry: &[u32]) -> Self {
        self.pdata.extend(words(entry));
        self
    }

    pub fn bytes(mut self, rva: u32, bytes: &[u8]) -> Self {
        put(&mut self.image, rva, bytes);
        self
    }

    /// ARM64 and ARM: one function at `CODE`, with these words before its codes.
    pub fn xdata(header: &[u32], codes: &str) -> Self {
        Self::default()
            .entry(&[CODE, RECORD])
            .bytes(RECORD, &[words(header), hex(codes)].concat())
    }

    pub fn packed(word: u32) -> Self {
        Self::default().entry(&[CODE, word])
    }

    pub fn table(&self) -> Table<'_, A> {
        Table::new(BASE, &self.pdata, Image::mapped(&self.image))
    }

    pub fn unwinder(&self) -> Unwinder<Table<'_, A>> {
        Unwinder::new(self.table())
    }

    pub fn run(&self, offset: u64) -> Outcome<A> {
        run(&self.unwinder(), context::<A>(offset), Junk::default())
    }

    /// The account of a step from `offset`.
    pub fn at(&self, offset: u64) -> String {
        self.run(offset).account()
    }

    pub fn error_at(&self, offset: u64) -> Error {
        self.run(offset).step.unwrap_err()
    }
}

impl Module<X64> {
    /// One function of 0x200 bytes at `CODE`, filled with `nop`.
    pub fn record(record: &str) -> Self {
        let module = Self::default().entry(&[CODE, CODE + 0x200, RECORD]);
        module
            .bytes(RECORD, &hex(record))
            .bytes(CODE, &[0x90; 0x400])
    }

    pub fn code(self, offset: u32, code: &str) -> Self {
        self.bytes(CODE + offset, &hex(code))
    }
}

/// Memory that reads as junk, apart from what was put in it.
#[derive(Clone, Default)]
pub struct Junk {
    values: Vec<(u64, Vec<u8>)>,
    end: Option<u64>,
}

impl Junk {
    pub fn with(mut self, address: u64, bytes: &[u8]) -> Self {
        self.values.push((address, bytes.to_vec()));
        self
    }

    pub fn word(self, address: u64, value: u64) -> Self {
        self.with(address, &value.to_le_bytes())
    }

    pub fn ending_at(self, end: u64) -> Self {
        Self {
            end: Some(end),
            ..self
        }
    }

    pub fn value(&mut self, address: u64, size: usize) -> u128 {
        let mut bytes = [0; 16];
        assert!(self.read(address, &mut bytes[..size]));
        u128::from_le_bytes(bytes)
    }

    fn byte(&self, address: u64) -> u8 {
        let mut values = self.values.iter();
        let put = values.find_map(|(at, bytes)| bytes.get(address.wrapping_sub(*at) as usize));
        let mixed = address.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        *put.unwrap_or(&((mixed.wrapping_mul(mixed) >> 56) as u8))
    }
}

impl Memory for Junk {
    fn read(&mut self, address: u64, buffer: &mut [u8]) -> bool {
        for (index, byte) in buffer.iter_mut().enumerate() {
            *byte = self.byte(address.wrapping_add(index as u64));
        }
        self.end
            .is_none_or(|end| address + buffer.len() as u64 <= end)
    }
}

pub fn registers() -> impl Iterator<Item = Register> {
    let others = [Register::Flags, Register::FpControl, Register::FpStatus];
    (0..32)
        .map(Register::General)
        .chain((0..32).map(Register::Vector))
        .chain(others)
}

/// A thread stopped at `offset`. Integer register n holds `SP + 0x1000 * (n + 1)`, so that it can
/// serve as a frame register.
pub fn context<A: Arch>(offset: u64) -> A::Context {
    let mut context = A::Context::default();
    for (index, register) in registers().enumerate() {
        let value = u128::from(SP) + 0x1000 * (index as u128 + 1);
        context.set(register, value << 64 | value);
    }
    context.set(Register::Pc, START.wrapping_add(offset).into());
    context.set(Register::Sp, SP.into());
    context
}

pub struct Trace<A: Arch> {
    pub codes: Vec<(Decoded<A::Code>, Action)>,
    pub instructions: Vec<String>,
}

impl<A: Arch> Observer<A> for &mut Trace<A> {
    fn code(&mut self, code: Decoded<A::Code>, action: Action) {
        self.codes.push((code, action));
    }

    fn instruction(&mut self, rva: u32, instruction: EpilogInstruction) {
        self.instructions.push(format!("{rva:#x} {instruction}"));
    }
}

pub struct Outcome<A: Arch> {
    pub before: A::Context,
    pub after: A::Context,
    pub step: Result<Step, Error>,
    pub slots: Slots,
    pub trace: Trace<A>,
    memory: Junk,
}

pub fn run<A: Target>(
    unwinder: &Unwinder<impl Tables<Arch = A>>,
    before: A::Context,
    mut memory: Junk,
) -> Outcome<A> {
    let mut trace = Trace {
        codes: Vec::new(),
        instructions: Vec::new(),
    };
    let mut after = before.clone();
    let mut observer = (Slots::default(), &mut trace);
    let step = unwinder.step_observed(&mut after, &mut memory, &mut observer);
    if step.is_err() {
        assert_eq!(after, before, "a failed step changed the context");
    }
    Outcome {
        before,
        after,
        step,
        slots: observer.0,
        trace,
        memory,
    }
}

impl<A: Target> Outcome<A> {
    /// The region, how far sp rose, and each register's slot as an offset from `SP`: `g3@8` is
    /// integer register 3 and `v6@16` vector register 6. Runs of neighbours are joined, as in
    /// `g19-22@16`. It checks that each register holds what its slot does, and the others what
    /// they held.
    pub fn account(&mut self) -> String {
        let step = self.step.unwrap();
        assert!(
            step.restored
                .iter()
                .eq(self.slots.iter().map(|(register, _)| register))
        );
        for register in registers().chain([Register::Pc]) {
            self.check(register, &step);
        }
        let mut text = step.region.to_string();
        if step.restored.contains(Register::Sp) {
            self.check(Register::Sp, &step);
        } else {
            write!(text, " sp{:+}", self.after.sp().wrapping_sub(SP) as i64).unwrap();
        }
        text += &self.slot_list();
        if self.after.pc_kind() == PcKind::Interrupted {
            text += " interrupted";
        }
        text
    }

    /// The byte index of each code that was met, with a `-` before those that were skipped.
    pub fn actions(&self) -> String {
        let action = |(code, action): &(Decoded<A::Code>, Action)| {
            format!(
                "{}{}",
                if *action == Action::Ran { "" } else { "-" },
                code.index
            )
        };
        self.trace
            .codes
            .iter()
            .map(action)
            .collect::<Vec<_>>()
            .join(" ")
    }

    fn size_of(&self, register: Register) -> usize {
        match register {
            Register::Vector(_) => A::vector_size(&self.trace),
            Register::Flags | Register::FpControl | Register::FpStatus => 4,
            _ => A::WORD,
        }
    }

    fn check(&mut self, register: Register, step: &Step) {
        let Some(before) = self.before.get(register) else {
            return;
        };
        let expected = match self.slots.address_of(register) {
            Some(slot) => {
                let size = self.size_of(register);
                let kept = before
                    .checked_shr(8 * size as u32)
                    .map_or(0, |high| high << (8 * size));
                kept + self.memory.value(slot, size)
            }
            None if register == Register::Pc => {
                self.after.get(Register::General(A::LR.unwrap())).unwrap()
            }
            None if register == A::SP || (A::WORD, register) == (4, Register::General(15)) => {
                return;
            }
            None => before,
        };
        assert_eq!(
            self.after.get(register),
            Some(expected),
            "{register:?} in {step:?}"
        );
    }

    fn slot_list(&self) -> String {
        let mut slots: Vec<_> = self.slots.iter().collect();
        slots.sort_by_key(|&(_, slot)| slot);
        let follows = |&(a, slot): &(Register, u64), &(b, next): &(Register, u64)| {
            let neighbours = match (a, b) {
                (Register::General(a), Register::General(b))
                | (Register::Vector(a), Register::Vector(b)) => a + 1 == b,
                _ => false,
            };
            neighbours && slot + self.size_of(a) as u64 == next
        };
        let mut text = String::new();
        for run in slots.chunk_by(follows) {
            let (name, first) = match run[0].0 {
                Register::General(number) => (format!("g{number}"), number),
                Register::Vector(number) => (format!("v{number}"), number),
                other => (format!("{other:?}").to_lowercase(), 0),
            };
            let last = usize::from(first) + run.len() - 1;
            let range = if run.len() > 1 {
                format!("-{last}")
            } else {
                String::new()
            };
            write!(text, " {name}{range}@{}", run[0].1.wrapping_sub(SP) as i64).unwrap();
        }
        text
    }
}
