//! The `Unwinder` trait.

use winunwind_harness::{
    Arch, Candidate, Kind, Memory, PcKind, Refusal, Register, RegisterSet, Registers, Report,
    Sweep, Unwinder,
};

use crate::support::{Stepped, right_step};

/// Declares pc, sp and x29 on ARM64, and nothing elsewhere.
struct Partial(fn(&mut Registers) -> Result<(), Refusal>);

impl Unwinder for Partial {
    fn restores(&self, arch: Arch) -> RegisterSet {
        match arch {
            Arch::Arm64 => RegisterSet::PC_AND_SP | Register::Int(29),
            _ => RegisterSet::EMPTY,
        }
    }

    fn step(&mut self, registers: &mut Registers, pc_kind: PcKind, memory: &Memory) -> Stepped {
        let facts = right_step(registers, pc_kind, memory)?;
        (self.0)(registers).map(|()| facts)
    }
}

fn sweep(after_step: fn(&mut Registers) -> Result<(), Refusal>) -> Report {
    let candidate = Candidate::new("partial", move || Partial(after_step));
    let sweep = Sweep::new(candidate).family("*::packed::*");
    sweep.archs(&[Arch::Arm64, Arch::Arm]).cases(6).run()
}

#[test]
fn an_unwinder_is_judged_on_what_it_declares() {
    let report = sweep(|registers| {
        registers.set(Register::Int(19), 0);
        Ok(())
    });
    assert_eq!((report.exit_status(), report.totals.wrong), (0, 0));
    let on_arm = report.unsupported.get("partial: the arm architecture");
    assert!(report.totals.boundaries > 0 && on_arm > 0);
    assert_eq!(report.totals.unsupported, on_arm);

    let report = sweep(|registers| {
        registers.set(Register::Int(29), 0);
        Ok(())
    });
    assert_eq!(report.totals.wrong, report.totals.boundaries);
    assert!(report.findings.iter().all(|it| it.registers == ["x29"]));
}

#[test]
fn a_panic_is_one_finding_whatever_numbers_it_quotes() {
    let report = sweep(|registers| panic!("lost at {:#x}", registers.pc));
    let [finding] = &report.findings[..] else {
        panic!("{:?}", report.findings)
    };
    assert_eq!(
        (finding.kind, finding.functions),
        (Kind::UnwinderCrashed, 6)
    );
    assert_eq!(finding.cause, "it panicked: lost at N");
}
