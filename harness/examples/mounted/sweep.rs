//! Mounts the sweep in a project's `cargo test`. Copy this to `tests/sweep.rs`, and add:
//!
//! ```toml
//! [[test]]
//! name = "sweep"
//! harness = false
//! ```
//!
//! The unwinder here reads PE files and knows only x64. `winunwind` stands in for your crate.

use std::process::ExitCode;

use winunwind::{X64, pe::Pe, x64::Context};
use winunwind_harness::{
    Arch, Candidate, Facts, Memory, PcKind, Process, Refusal, RegisterSet, Registers, Sweep,
    Unwinder,
};

fn main() -> ExitCode {
    Sweep::new(Candidate::new("mine", FileUnwinder::default))
        .cases(2_000)
        .run_as_tests(concat!(env!("CARGO_TARGET_TMPDIR"), "/sweep"))
}

#[derive(Default)]
struct FileUnwinder {
    files: Vec<Vec<u8>>,
}

impl Unwinder for FileUnwinder {
    /// The other architectures' tests are ignored, and the xmm registers are not compared.
    fn restores(&self, arch: Arch) -> RegisterSet {
        match arch {
            Arch::X64 => RegisterSet::parse(arch, "pc sp rbx rbp rsi rdi r12-r15").unwrap(),
            _ => RegisterSet::EMPTY,
        }
    }

    fn load(&mut self, process: &Process) -> Result<(), Refusal> {
        self.files = process.pe_files().collect();
        Ok(())
    }

    fn step(
        &mut self,
        registers: &mut Registers,
        _: PcKind,
        memory: &Memory<'_>,
    ) -> Result<Facts, Refusal> {
        let tables = self
            .files
            .iter()
            .map(|file| Pe::from_file(file)?.table::<X64>());
        let tables: Vec<_> = tables.collect::<Result<_, _>>().map_err(failed)?;

        let mut context = Context::new(registers.pc, 0);
        context.gpr.copy_from_slice(&registers.int[..16]);
        context.gpr[Context::RSP] = registers.sp;
        let mut read = |address: u64, bytes: &mut [u8]| memory.read(address, bytes).is_some();
        let unwinder = winunwind::Unwinder::new(&tables[..]);
        unwinder.step(&mut context, &mut read).map_err(failed)?;

        (registers.pc, registers.sp) = (context.rip, context.gpr[Context::RSP]);
        registers.int[..16].copy_from_slice(&context.gpr);
        // Fill in the region, the handler and the establisher frame to have them judged too.
        Ok(Facts::default())
    }
}

fn failed(error: impl ToString) -> Refusal {
    Refusal::Failed(error.to_string())
}
