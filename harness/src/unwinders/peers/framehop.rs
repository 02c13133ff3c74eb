//! The `framehop` crate, through `Unwinder::unwind_frame`.

use std::{
    ops::{Deref, Range},
    sync::Arc,
};

use framehop::{
    FrameAddress, Module, ModuleSectionInfo, Unwinder as _,
    x86_64::{CacheX86_64, Reg, UnwindRegsX86_64, UnwinderX86_64},
};
use winunwind_model::{Arch, Register, RegisterSet, Registers};

use crate::{Facts, Image, Memory, PcKind, Process, Refusal, Unwinder};

/// In the order of the hardware's numbers.
const GENERAL: [Reg; 16] = {
    use Reg::*;
    [
        RAX, RCX, RDX, RBX, RSP, RBP, RSI, RDI, R8, R9, R10, R11, R12, R13, R14, R15,
    ]
};

#[derive(Default)]
pub(crate) struct Framehop {
    unwinder: UnwinderX86_64<Bytes>,
    cache: CacheX86_64,
}

#[derive(Clone)]
struct Bytes(Arc<Vec<u8>>, Range<usize>);

impl Deref for Bytes {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        self.0.get(self.1.clone()).unwrap_or_default()
    }
}

/// Offers the whole image as both `.text` and `.rdata`, so that no byte is kept from the crate.
struct Sections<'a>(&'a Image);

impl Sections<'_> {
    fn rvas(&self, name: &[u8]) -> Option<Range<usize>> {
        match name {
            b".pdata" => Some(self.0.table.start as usize..self.0.table.end as usize),
            b".text" | b".rdata" => Some(0..self.0.bytes.len()),
            _ => None,
        }
    }
}

impl ModuleSectionInfo<Bytes> for Sections<'_> {
    fn base_svma(&self) -> u64 {
        0
    }

    fn section_svma_range(&mut self, name: &[u8]) -> Option<Range<u64>> {
        self.rvas(name).map(|it| it.start as u64..it.end as u64)
    }

    fn section_data(&mut self, name: &[u8]) -> Option<Bytes> {
        self.rvas(name).map(|it| Bytes(self.0.bytes.clone(), it))
    }
}

impl Unwinder for Framehop {
    /// It is made to find return addresses, and promises only the registers that it is given by
    /// `UnwindRegsX86_64::new`. It is handed the others too, in case one is a frame register.
    fn restores(&self, arch: Arch) -> RegisterSet {
        match arch {
            Arch::X64 => RegisterSet::PC_AND_SP | Register::Int(5),
            Arch::Arm64 | Arch::Arm => RegisterSet::EMPTY,
        }
    }

    fn load(&mut self, process: &Process) -> Result<(), Refusal> {
        // The cache too: it tells sets of modules apart by a 16-bit count, which a sweep wraps.
        *self = Self::default();
        for image in process.images() {
            let addresses = image.base..image.base.saturating_add(image.bytes.len() as u64);
            let module = Module::new(String::new(), addresses, image.base, Sections(image));
            self.unwinder.add_module(module);
        }
        Ok(())
    }

    fn step(
        &mut self,
        registers: &mut Registers,
        pc_kind: PcKind,
        memory: &Memory<'_>,
    ) -> Result<Facts, Refusal> {
        let mut native = UnwindRegsX86_64::new(registers.pc, 0, 0);
        for (register, value) in GENERAL.into_iter().zip(registers.int) {
            native.set(register, value);
        }
        native.set_sp(registers.sp);
        let address = FrameAddress::from_return_address(registers.pc);
        let address = address.filter(|_| pc_kind == PcKind::ReturnAddress);
        let address = address.unwrap_or(FrameAddress::InstructionPointer(registers.pc));
        let mut read = |address| memory.read_pointer(address).ok_or(());
        let pc = self
            .unwinder
            .unwind_frame(address, &mut native, &mut self.cache, &mut read);
        let pc = pc.map_err(|error| Refusal::Failed(error.to_string()))?;
        registers.pc =
            pc.ok_or_else(|| Refusal::Failed("it takes this frame for the last".into()))?;
        registers.int[..16].copy_from_slice(&GENERAL.map(|register| native.get(register)));
        registers.sp = std::mem::take(&mut registers.int[4]);
        Ok(Facts::default())
    }
}
