//! The `pe-unwind-info` crate, through `FunctionTableEntries::unwind_frame`.

use pe_unwind_info::x86_64::{FunctionTableEntries, Register, UnwindState, XmmRegister};
use winunwind_model::{Arch, RegisterSet, Registers};

use crate::{Facts, Memory, PcKind, Refusal, Unwinder};

pub(crate) struct PeUnwindInfo;

struct State<'a> {
    registers: &'a mut Registers,
    memory: &'a Memory<'a>,
}

impl State<'_> {
    fn slot(&mut self, register: Register) -> &mut u64 {
        match register {
            Register::RSP => &mut self.registers.sp,
            other => &mut self.registers.int[other as usize],
        }
    }
}

impl UnwindState for State<'_> {
    fn read_register(&mut self, register: Register) -> u64 {
        *self.slot(register)
    }

    fn read_stack(&mut self, address: u64) -> Option<u64> {
        self.memory.read_pointer(address)
    }

    fn write_register(&mut self, register: Register, value: u64) {
        *self.slot(register) = value;
    }

    fn write_xmm_register(&mut self, register: XmmRegister, value: u128) {
        self.registers.vector[register as usize] = value;
    }
}

impl Unwinder for PeUnwindInfo {
    fn restores(&self, arch: Arch) -> RegisterSet {
        match arch {
            Arch::X64 => RegisterSet::PC_AND_SP | arch.registers(),
            Arch::Arm64 | Arch::Arm => RegisterSet::EMPTY,
        }
    }

    /// The crate follows Microsoft's procedure, which takes a return address as it is.
    fn step(
        &mut self,
        registers: &mut Registers,
        _: PcKind,
        memory: &Memory<'_>,
    ) -> Result<Facts, Refusal> {
        let (table, bytes, rva) = match memory.process().image_at(registers.pc) {
            Some(image) => (image.table(), image.bytes(), registers.pc - image.base()),
            None => Default::default(),
        };
        let mut state = State { registers, memory };
        let entries = FunctionTableEntries::parse(table);
        let pc = entries.unwind_frame(&mut state, |rva| bytes.get(rva as usize..), rva as u32);
        registers.pc = pc.ok_or_else(|| Refusal::Failed("unwind_frame returned None".into()))?;
        Ok(Facts::default())
    }
}
