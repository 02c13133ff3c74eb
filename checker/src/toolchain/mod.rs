//! What toolchains say about their own code, where that does not follow the platform's convention.
//!
//! Go and .NET's ReadyToRun are known by their runtimes' own lists, and never by a file's name. Their
//! conventions become a [`Profile`](winunwind_analysis::Profile), which reports list as an
//! assumption. A list that is damaged gives what can be read of it, or no profile.

mod dotnet;
mod go;
mod mangled;
#[cfg(test)]
mod tests;

use winunwind_model::{Arch, Contract, Register};

use crate::binary::{Form, Module};

/// Gives functions the conventions that their mangled names state.
pub fn apply_mangled_conventions(module: &mut Module) {
    mangled::apply(module);
}

/// Gives `module` its toolchain's profile, with the names, data and contracts of its lists.
pub fn apply_profile(module: &mut Module) {
    if module.form == Form::Image {
        dotnet::apply(module).or_else(|| go::apply(module));
    }
}

/// The contract of a function that keeps nothing for its caller but the frame pointer.
fn keeps_frame_pointer_only(arch: Arch) -> Contract {
    let frame_pointer = Register::Int(match arch {
        Arch::X64 => 5,
        Arch::Arm64 => 29,
        Arch::Arm => 11,
    });
    let mut contract = Contract::default();
    contract.changes = contract.kept(arch) - frame_pointer;
    contract
}
