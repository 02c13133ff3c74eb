//! The commands that both `winunwind` and `harness` offer, and the flags that they share.

pub mod cfi;
pub mod check;
pub mod fix;
pub mod flags;
pub mod merge;
mod run;

pub use run::run;
