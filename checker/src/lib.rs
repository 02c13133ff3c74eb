//! Checks that Windows unwind data matches its code, with no emulator and no GPL code.
//!
//! [`inputs`] finds files, [`binary`] loads them, [`lint`] holds their tables against the format's rules, and [`check`]
//! holds the tables against the code. [`output`] writes the report, and [`cli`] has the commands.
//!
//! Only [`Jit`] and the names beside it at this level are a stable interface. The modules are public
//! to serve `winunwind-harness`, and promise none.

pub mod binary;
mod cfi;
pub mod check;
pub mod cli;
pub mod diagnosis;
pub mod fix;
pub mod handler_rules;
mod host;
pub mod inputs;
pub mod interrupt;
pub mod lint;
mod merge;
pub mod output;
pub mod progress;
pub mod proof;
pub mod settings_file;
pub mod settle;
pub mod source_lines;
pub mod table;
pub mod threads;
pub mod toolchain;

pub use check::{Jit, JitUnwind};
pub use winunwind_model::{Arch, InvalidSubject};
pub use winunwind_reports::Report;
