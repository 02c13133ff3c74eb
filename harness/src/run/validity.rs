//! The rules that a strict subject keeps over all its paths. A generator that breaks one would
//! leave a hole in the oracle.

use winunwind_model::{RegisterSet, Role};

use super::{InstructionSite, Recording};

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Saves {
    pub(super) saved: RegisterSet,
    pub(super) overwritten: RegisterSet,
}

pub(super) fn check_whole(recording: &mut Recording<'_>) {
    if let Some(&(site, reason)) = recording.run.unjudged.first() {
        recording.breach(site, reason, RegisterSet::EMPTY);
    }
    for (index, function) in recording.subject.functions.iter().enumerate() {
        let site = |instruction| InstructionSite {
            function: index,
            instruction,
        };
        let unlabelled = function.code.iter().position(|i| i.label.region.is_none());
        if let Some(at) = unlabelled.filter(|_| function.role != Role::Decoy) {
            recording.breach(site(at), "an instruction has no region", RegisterSet::EMPTY);
        }
        let Saves { saved, overwritten } = recording.saves[index];
        let untouched = saved - overwritten;
        if !untouched.is_empty() {
            recording.breach(site(0), "a saved register is never overwritten", untouched);
        }
    }
}
