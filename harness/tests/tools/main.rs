//! Tests that need outside programs. `./run` installs those, and plain `cargo test` skips these.
mod llvm;
