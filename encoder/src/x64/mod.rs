//! x64 unwind data.

mod record;
pub mod version3;

pub use record::{CHAININFO, EHANDLER, Epilogs, Op, Record, UHANDLER, runtime_function};

/// The integer registers, by their numbers in codes and instructions.
const NAMES: [&str; 16] = [
    "rax", "rcx", "rdx", "rbx", "rsp", "rbp", "rsi", "rdi", "r8", "r9", "r10", "r11", "r12", "r13",
    "r14", "r15",
];

pub fn name(register: u8) -> &'static str {
    NAMES[usize::from(register)]
}
