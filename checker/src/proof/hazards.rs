//! The warnings about what code does, whatever its table says.

use winunwind_analysis::Hazard;
use winunwind_model::{Arch, Contract, Kind, Register, RegisterSet};

use super::{ProofFinding, examine::Trial, tracer::Instance};

/// One finding for each kind of hazard that the function has. `is_wrong` says that its table is.
pub(super) fn find(trial: &mut Trial<'_, '_, '_>, is_wrong: bool) -> Vec<ProofFinding> {
    let (function, arch) = (trial.function, trial.state_judge.arch);
    let mut all: Vec<ProofFinding> = Vec::new();
    for &(rva, hazard) in &function.hazards {
        // Where the table is right, it has said `pac_sign_lr` of the signature.
        let is_excused =
            is_job_of(function.contract, hazard) || hazard == Hazard::SignsWithKeyA && is_wrong;
        if is_excused || !function.owns(rva) {
            continue;
        }
        let (kind, cause, message) = describe(arch, hazard);
        if let Some(known) = all
            .iter_mut()
            .find(|found| (found.kind, found.cause) == (kind, cause))
        {
            known.spoiled.push(rva);
            known.spoiled.dedup();
            continue;
        }
        let point = trial.instructions.get(&rva).map(|&(_, point, _)| point);
        if let Some(path) = point.and_then(|point| trial.frames.shortest_path(point)) {
            all.push(ProofFinding {
                kind,
                rva,
                registers: RegisterSet::EMPTY,
                cause,
                spoiled: vec![rva],
                at_call: matches!(hazard, Hazard::MisalignedCall(_)),
                message,
                group: String::new(),
                evidence: trial.evidence(&path, Instance::default()),
            });
        }
    }
    all
}

fn is_job_of(contract: Contract, hazard: Hazard) -> bool {
    match hazard {
        Hazard::WritesPlatformRegister => contract.manages.contains(Register::Int(18)),
        Hazard::LeavesDirectionFlagSet => contract.manages.contains(Register::Flags),
        Hazard::LeavesFpControlChanged => contract.manages.contains(Register::FpControl),
        _ => false,
    }
}

/// The kind, the cause and the message.
fn describe(arch: Arch, hazard: Hazard) -> (Kind, &'static str, String) {
    let unrestored = |cause, message: &str| (Kind::UnrestoredState, cause, message.to_owned());
    match hazard {
        Hazard::MisalignedCall(excess) => {
            let alignment = arch.call_alignment();
            (
                Kind::MisalignedCall,
                "",
                format!("SP is {excess} bytes off a multiple of {alignment} at this call"),
            )
        }
        Hazard::MissingProbe(gap) => (
            Kind::MissingProbe,
            "",
            format!("SP moves {gap:#x} bytes past the last that was touched, with no probe"),
        ),
        Hazard::ShortProbe(gap) => (
            Kind::ShortProbe,
            "",
            format!(
                "SP moves {gap:#x} bytes past the last that the stack probe was asked to touch"
            ),
        ),
        Hazard::WritesPlatformRegister => unrestored(
            "x18",
            "x18 is written, although Windows keeps the thread's TEB in it",
        ),
        Hazard::LeavesDirectionFlagSet => unrestored(
            "direction-flag",
            "the direction flag may still be set when control leaves the function",
        ),
        Hazard::LeavesFpControlChanged => {
            let name = Register::FpControl.name(arch);
            unrestored(
                "fp-control",
                &format!("{name} may not hold the caller's value when the function returns"),
            )
        }
        Hazard::SignsWithKeyA => unrestored(
            "key-a",
            "the return address is signed with key A, but `pac_sign_lr` stands for key B",
        ),
        Hazard::UsesBannedRegisters(registers) => {
            let names = registers.names(arch).join(", ");
            (
                Kind::BannedRegister,
                "",
                format!("ARM64EC code uses {names}, for which an x64 context has no place"),
            )
        }
    }
}
