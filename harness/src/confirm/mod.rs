//! Follows a finding's path in the emulator, to see whether execution confirms it.
//!
//! The function starts from made-up values. Each branch goes the path's way, whatever it tests, and
//! each call changes what the analysis took its callee to change. So this shows that the path
//! leads to the fault, not that some input takes the path. At the path's end the judge runs the
//! unwinder on the emulator's state, and owes nothing to the analysis's.

mod execution;
pub(crate) mod limits;
pub(crate) mod prediction;
pub(crate) mod step;

use std::{fmt, sync::Arc};

use winunwind_checker::proof::ProofFinding;
use winunwind_judge::unwinders::Walker;
use winunwind_model::{Kind, RegisterSet};

use self::execution::Execution;
use crate::{
    Process,
    binary::Module,
    judge::{Judge, Verdict},
    machine::Machine,
};

/// A fault may need a certain entry SP, flags or size, so this many sets of values are tried.
const ATTEMPTS: u64 = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Confirmation {
    /// The analysis stood in `modelled` times: for an instruction that Unicorn cannot run, or for
    /// the caller of a helper that moves SP.
    Confirmed {
        modelled: u32,
    },
    /// Unwinding did not go wrong in that way at the path's end.
    NotShown,

    /// SP was not where the analysis has it, before the instruction at this RVA.
    Diverged(u32),
    NoEmulator,
}

impl fmt::Display for Confirmation {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match *self {
            Self::Confirmed { modelled: 0 } => write!(
                f,
                "execution confirms it: unwinding goes wrong at the end of this path in the emulator"
            ),
            Self::Confirmed { .. } => write!(
                f,
                "execution confirms it, but the analysis stood in for a part that the emulator cannot run"
            ),
            Self::NotShown => write!(
                f,
                "execution does not confirm it: the fault did not show in {ATTEMPTS} runs of this path"
            ),
            Self::Diverged(rva) => write!(
                f,
                "execution does not confirm it: at {rva:#x} SP is not where the analysis has it"
            ),
            Self::NoEmulator => write!(
                f,
                "execution was not tried: the emulator could not be set up"
            ),
        }
    }
}

/// `None` for a finding that does not say that unwinding goes wrong.
pub(crate) fn confirm(
    module: &Module,
    found: &ProofFinding,
    walker: &mut dyn Walker,
) -> Option<Confirmation> {
    if !matches!(
        found.kind,
        Kind::WrongRegisters
            | Kind::StaleRead
            | Kind::UnwindFailed
            | Kind::UnsavedRegister
            | Kind::UnrecognisedEpilog
            | Kind::MissingEntry
    ) {
        return None;
    }
    let witness = &found.evidence.witness;

    let process = Arc::new(Process {
        vector_length: witness.vector_length,
        ..Process::clone(&module.process)
    });
    let machine =
        Machine::new(module.arch).and_then(|mut it| it.load(process.clone()).map(|()| it));
    let Ok(mut machine) = machine else {
        return Some(Confirmation::NoEmulator);
    };
    let mut outcome = None;
    for seed in 0..ATTEMPTS {
        let stack = found.evidence.trace.stack.range.clone();
        let execution = match witness.contract.moves_sp {
            0 => Execution::new(module, process.clone(), stack, witness.contract, seed),
            _ => Execution::below_caller(module, &found.evidence.trace, seed)?,
        };
        match execution.follow(&mut machine, witness) {
            Ok((trace, modelled)) => {
                let is_same = |wrong: RegisterSet| {
                    found.registers.is_empty()
                        || wrong.is_empty()
                        || !(wrong & found.registers).is_empty()
                };
                if matches!(Judge::new(&trace, walker, RegisterSet::ALL).verdict(0), Verdict::Wrong(fault) if is_same(fault.registers))
                {
                    return Some(Confirmation::Confirmed { modelled });
                }
                outcome = Some(Confirmation::NotShown);
            }
            Err(rva) => outcome = outcome.or(Some(Confirmation::Diverged(rva))),
        }
    }
    outcome
}

/// What `replay` says of a finding.
pub(crate) fn note(
    module: &Module,
    found: &ProofFinding,
    walker: &mut dyn Walker,
) -> Option<String> {
    Some(confirm(module, found, walker)?.to_string())
}
