//! Random frame plans and, from a plan, its assembly, unwind data and labels.
//!
//! A plan is valid by construction, so whatever it shrinks to is a legal function too. The unwind
//! data comes from `winunwind-encoder`, which shares nothing with any unwinder.
//!
//! ```
//! use proptest::{strategy::{Strategy, ValueTree}, test_runner::TestRunner};
//! use winunwind_generators::{Assembler, families};
//!
//! let family = &families()[0];
//! let plan = family.strategy().new_tree(&mut TestRunner::deterministic()).unwrap().current();
//! let subject = plan.build(&mut Assembler::new())?;
//! assert_eq!(subject.arch, family.arch());
//! # Ok::<(), winunwind_generators::BuildError>(())
//! ```

mod arm;
mod arm64;
mod assembler;
mod catalog;
mod chain;
mod draw;
mod handler;
mod plan;
mod program;
mod risc;
#[cfg(test)]
mod tests;
mod x64;

use std::sync::LazyLock;

use winunwind_model::Arch;

pub use assembler::{AssembleError, Assembler};
use catalog::Catalog;
pub use catalog::{Family, FeatureInfo, LeftOut, Space};
pub use plan::{BuildError, Plan};
pub use x64::Masm;

fn catalog(arch: Arch) -> &'static Catalog {
    match arch {
        Arch::X64 => &x64::CATALOG,
        Arch::Arm64 => &arm64::CATALOG,
        Arch::Arm => &arm::CATALOG,
    }
}

/// Every family of frames, by architecture.
pub fn families() -> &'static [Family] {
    static ALL: LazyLock<Vec<Family>> = LazyLock::new(|| {
        let lists = Arch::ALL.into_iter().map(|arch| catalog(arch).families);
        lists.flatten().copied().collect()
    });
    &ALL
}

/// Every unwind code and layout of the format: the rows of the coverage matrix.
pub fn features(arch: Arch) -> &'static [FeatureInfo] {
    catalog(arch).features
}

/// The sets of encodings that are small enough to run in full.
pub fn spaces(arch: Arch) -> Vec<Space> {
    (catalog(arch).spaces)()
}

/// The parts of the format that no family generates, each with the reason.
pub fn not_generated(arch: Arch) -> &'static [(&'static str, &'static str)] {
    catalog(arch).not_generated
}
