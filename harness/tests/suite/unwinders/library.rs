//! The `Unwinder` trait.

use std::{env, fs, process::Command};

use winunwind_harness::{
    Arch, Candidate, Kind, Memory, PcKind, Refusal, Register, RegisterSet, Registers, Report,
    Sweep, Unwinder, replay,
};

use crate::support::{Stepped, faulty, right_step};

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

/// Fails at any pc but a return address. There it is right, but for `spoiled`.
struct Dispatcher {
    spoiled: Option<Register>,
}

impl Unwinder for Dispatcher {
    fn restores(&self, _: Arch) -> RegisterSet {
        RegisterSet::ALL
    }

    fn step(&mut self, registers: &mut Registers, pc_kind: PcKind, memory: &Memory) -> Stepped {
        assert_eq!(pc_kind, PcKind::ReturnAddress);
        let facts = right_step(registers, pc_kind, memory)?;
        self.spoiled.inspect(|&register| registers.set(register, 0));
        Ok(facts)
    }
}

#[test]
fn an_unwinder_can_be_judged_at_return_addresses_alone() {
    for arch in Arch::ALL {
        let sweep = |spoiled| {
            let candidate = Candidate::new("dispatcher", move || Dispatcher { spoiled });
            Sweep::new(candidate).archs(&[arch]).cases(60)
        };
        assert_eq!(sweep(None).at_calls_only().run().exit_status(), 1);
        let right = sweep(None).return_addresses_only().run();
        assert_eq!((right.exit_status(), right.totals.wrong), (0, 0));
        assert!(right.totals.boundaries > 10 && right.totals.unchecked > 0);
        let wrong = sweep(Some(Register::Pc)).return_addresses_only().run();
        assert_eq!(wrong.totals.wrong, wrong.totals.boundaries);
        assert!(wrong.repeat.ends_with("--return-addresses-only"));
    }
}

#[test]
fn an_unwinder_named_winunwind_is_not_swapped_for_ours() {
    let namesake = faulty(|_, _, _| Err(Refusal::Failed("on purpose".into())));
    // The command line takes over its process, so this test starts a copy of itself to mount it.
    if let Some(case) = env::var_os("MOUNTED_ON") {
        namesake.run_harness(["harness".into(), "replay".into(), case]);
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    let case = folder.path().join("case.toml");
    let text = "arch = 'x64'\n[[function]]\nhex = '53 5b c3'\nunwind = '01 01 01 00 01 30 00 00'";
    fs::write(&case, text).unwrap();
    assert_eq!(replay(&case, &Candidate::winunwind()).totals.wrong, 0);
    assert_eq!(replay(&case, &namesake).totals.wrong, 3);
    let mut copy = Command::new(env::current_exe().unwrap());
    let copy = copy.arg("is_not_swapped_for_ours").env("MOUNTED_ON", case);
    assert!(String::from_utf8_lossy(&copy.output().unwrap().stdout).contains("on purpose"));
}
