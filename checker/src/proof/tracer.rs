//! Turns frame states into the boundaries of a trace, which is what the judge takes.
//!
//! This is where the truth is made: the caller's registers are chosen here, and the states say
//! where the code has put them.

use std::sync::Arc;

use winunwind_analysis::{Boundary, Spread, Valuation};
use winunwind_judge::{
    PcKind, Process, frames,
    process::Layout,
    random::Random,
    stack::{Stack, StackSnapshot},
    trace::{self, Expected, Trace},
};
use winunwind_model::{Arch, Contract, Register, RegisterSet, Registers};

use crate::binary::Module;

/// Between them these values of NZCV make each condition both hold and fail.
const TELLING_FLAGS: u16 = 1 << 0b0000 | 1 << 0b0110 | 1 << 0b1010 | 1 << 0b1001;

/// One way to make a state concrete.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Instance {
    spread: Spread,
    nzcv: u8,
}

impl Instance {
    /// The ones that between them stand for every run in the state at `boundary`.
    #[inline]
    pub fn all_of(arch: Arch, boundary: &Boundary<'_>) -> impl Iterator<Item = Self> + use<> {
        // Only ARM's epilogs can have a condition.
        let flags = match (arch, boundary.condition()) {
            (Arch::Arm, Some(known)) => (0..16)
                .filter(|&nzcv| known.holds(nzcv))
                .fold(0, |all, nzcv| all | 1 << nzcv),
            (Arch::Arm, None) => TELLING_FLAGS,
            (Arch::X64 | Arch::Arm64, _) => 1,
        };
        let mut rest = u32::from(flags)
            | if boundary.is_variable() {
                u32::from(flags) << 16
            } else {
                0
            };
        std::iter::from_fn(move || {
            let bit = (rest != 0).then(|| rest.trailing_zeros())?;
            rest &= rest - 1;
            Some(Self {
                spread: if bit < 16 {
                    Spread::Most
                } else {
                    Spread::Least
                },
                nzcv: bit as u8 % 16,
            })
        })
    }

    /// The one of [`all_of`](Self::all_of) that is most like this one.
    pub fn at(self, arch: Arch, boundary: &Boundary<'_>) -> Self {
        let mut all = Self::all_of(arch, boundary).map(|it| it.nzcv);
        let first = all.next().unwrap_or(0);
        let nzcv = all.find(|&nzcv| nzcv == self.nzcv).unwrap_or(first);
        Self { nzcv, ..self }
    }
}

impl Default for Instance {
    fn default() -> Self {
        Self {
            spread: Spread::Most,
            nzcv: 0,
        }
    }
}

/// A write to the stack, and what it covered.
#[derive(Clone, Copy)]
struct Written {
    slot: (u64, usize, u64),
    before: u64,
}

/// Makes the traces of one module's functions, one function at a time.
#[derive(Clone)]
pub struct Tracer<'a> {
    module: &'a Module,
    pub trace: Trace,
    valuation: Valuation,
    expected: Expected,
    /// The registers of the outermost caller, as it calls.
    caller: Registers,
    junk: Registers,
    written: Vec<Written>,
}

/// A stack and a return address that are in no image.
fn layout_clear_of(module: &Module, random: &mut Random) -> Layout {
    let is_clear = |layout: &Layout| {
        let return_address = layout.return_address(&mut Random::new(0));
        module.process.images.iter().all(|image| {
            let end = image.base.saturating_add(image.bytes.len() as u64);
            (end <= layout.stack.start || layout.stack.end <= image.base)
                && !image.contains(return_address)
        })
    };
    let mut layouts = std::iter::repeat_with(|| Layout::new(module.arch, random)).take(8);
    layouts
        .find(is_clear)
        .unwrap_or_else(|| Layout::new(module.arch, random))
}

fn junk_registers(arch: Arch, random: &mut Random) -> Registers {
    let mut registers = Registers::default();
    let all = arch.registers() | arch.extended_registers() | Register::Flags | Register::Sp;
    random.junk(arch, &mut registers, all);
    registers
}

impl<'a> Tracer<'a> {
    /// The values depend on nothing but the architecture, so a saved case shows the same ones.
    pub fn new(module: &'a Module) -> Self {
        let (arch, mut random) = (module.arch, Random::new(0));
        let (mut caller, junk) = (
            junk_registers(arch, &mut random),
            junk_registers(arch, &mut random),
        );
        let (seed, layout) = (random.next(), layout_clear_of(module, &mut random));
        (caller.sp, caller.pc) = (
            layout.caller_sp(&mut random),
            layout.return_address(&mut random),
        );
        let signature = (random.next() | 1 << 54) & module.process.signature_mask() & !(1 << 55);
        Self {
            module,
            trace: Trace::new(module.process.clone(), Stack::new(layout.stack, seed)),
            valuation: Valuation {
                arch,
                entry: Registers::default(),
                junk: junk.clone(),
                return_address: 0,
                signature,
                spread: Spread::Most,
                passes_volatiles: false,
            },
            expected: Expected {
                caller: 0,
                compared: RegisterSet::EMPTY,
                facts: Default::default(),
                next: None,
            },
            caller,
            junk,
            written: Vec::new(),
        }
    }

    pub fn valuation(&self) -> &Valuation {
        &self.valuation
    }

    /// Starts an empty trace, of a function with `contract` that is called from outside.
    pub fn begin(&mut self, contract: Contract) {
        let trace = &mut self.trace;
        trace.stack.rewind(StackSnapshot::default());
        trace.boundaries.clear();
        trace.callers.clear();
        trace.outer_steps.clear();
        self.valuation.junk.clone_from(&self.junk);
        self.enter(self.caller.clone(), contract, None);
    }

    /// Goes on into a callee with `contract`, which the last boundary's instruction calls. A walk
    /// from there must then come back through both frames.
    pub fn call(&mut self, contract: Contract, return_address: u32) {
        if let Some(trace::Boundary { mut registers, .. }) = self.trace.boundaries.pop() {
            registers.pc = self.pc(return_address);
            self.trace.outer_steps.push(self.expected);
            self.trace.boundaries.clear();
            self.valuation.junk = junk_registers(self.module.arch, &mut Random::new(1));
            self.enter(
                registers,
                contract,
                Some(self.trace.outer_steps.len() as u32 - 1),
            );
        }
    }

    /// `caller` holds the return address in pc.
    fn enter(&mut self, mut caller: Registers, contract: Contract, next: Option<u32>) {
        let (arch, stack) = (self.module.arch, &mut self.trace.stack);
        let mut compared = RegisterSet::PC_AND_SP | contract.kept(arch);
        if contract.moves_sp != 0 {
            // Whether the call counts as done is the helper's choice. The next step judges it.
            compared -= Register::Sp;
        }
        let (mut entry, mut return_address) = (caller.clone(), caller.pc);
        if let Some(kind) = contract.frame.filter(|kind| kind.exists_on(arch)) {
            let enter = |stack: &mut Stack, seed: u64| {
                let (recorded, random) = (PcKind::Interrupted, &mut Random::new(seed));
                frames::enter((arch, kind), &caller, recorded, stack, random)
            };
            // A trap frame may or may not hold the vector registers, and hides least if it does not.
            let held = |&seed: &u64| enter(&mut stack.clone(), seed).held.iter().count();
            let seed = (2..10).min_by_key(held).unwrap_or_default();
            let entered = enter(stack, seed);
            entered
                .lost
                .iter()
                .for_each(|register| caller.set(register, 0));
            (compared, entry) = (compared | entered.held | entered.lost, entered.live);
            return_address = arch.link_register().map_or(0, |lr| entry.get(lr) as u64);
        } else if arch == Arch::X64 {
            entry.sp = entry.sp.wrapping_sub(8);
        }
        (self.valuation.entry, self.valuation.return_address) = (entry, return_address);
        self.valuation.passes_volatiles = next.is_some();
        self.written.clear();
        self.expected = Expected {
            caller: self.trace.add_caller(caller),
            compared,
            facts: Default::default(),
            next,
        };
    }

    fn pc(&self, rva: u32) -> u64 {
        self.module.base().wrapping_add(rva.into()) | self.module.arch.thumb_bit()
    }

    /// Adds a boundary to the trace, and gives its index.
    pub fn push(&mut self, boundary: &Boundary<'_>, instance: Instance) -> usize {
        self.trace.boundaries.push(trace::Boundary {
            registers: Registers::default(),
            pc_kind: PcKind::Interrupted,
            mark: StackSnapshot::default(),
            at_call: false,
            expected: self.expected,
        });
        self.replace(boundary, instance)
    }

    /// Puts a boundary in the place of the trace's last one, and gives its index.
    #[inline]
    pub fn replace(&mut self, boundary: &Boundary<'_>, instance: Instance) -> usize {
        if self.trace.boundaries.is_empty() {
            return self.push(boundary, instance);
        }
        if self.trace.process.vector_length != boundary.vector_length() {
            self.trace.process = Arc::new(Process {
                vector_length: boundary.vector_length(),
                ..Process::clone(&self.trace.process)
            });
        }
        self.valuation.spread = instance.spread;
        self.write_stack(boundary);
        let index = self.trace.boundaries.len() - 1;
        let last = &mut self.trace.boundaries[index];
        self.valuation.registers(boundary, &mut last.registers);
        last.registers.flags = match self.module.arch {
            Arch::Arm => self.caller.flags & 0x0FFF_FFFF | u32::from(instance.nzcv) << 28,
            Arch::X64 | Arch::Arm64 => self.valuation.junk.flags,
        };
        last.mark = self.trace.stack.mark();
        let pc =
            self.module.base().wrapping_add(boundary.pc().into()) | self.module.arch.thumb_bit();
        (last.registers.pc, last.at_call) = (pc, boundary.is_in_callee());
        last.pc_kind = if last.at_call {
            PcKind::ReturnAddress
        } else {
            PcKind::Interrupted
        };
        index
    }

    /// Most boundaries have the slots of the one before, or one more or less.
    #[inline]
    fn write_stack(&mut self, boundary: &Boundary<'_>) {
        let (stack, mut slots) = (
            &mut self.trace.stack,
            self.valuation.slots(boundary).peekable(),
        );
        let same = self
            .written
            .iter()
            .take_while(|it| slots.next_if_eq(&it.slot).is_some())
            .count();
        for Written {
            slot: (address, size, _),
            before,
        } in self.written.drain(same..).rev()
        {
            stack.store(address, size, before.into());
        }
        for slot @ (address, size, value) in slots {
            let before = stack.load(address, size);
            self.written.push(Written { slot, before });
            stack.store(address, size, value.into());
        }
    }
}
