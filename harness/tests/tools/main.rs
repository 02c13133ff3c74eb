//! Tests that need outside programs. `./run` installs those, and plain `cargo test` skips these.

mod compilers;
mod damage;
mod fix;
mod images;
mod llvm;
mod page;
mod real_world;
#[path = "../support/check.rs"]
mod support_check;
#[path = "../support/version3.rs"]
mod support_version3;
mod symbol_files;
mod windows;
mod wine;
