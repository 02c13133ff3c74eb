//! Tests of the harness that need only the build tools. One binary, since each link is slow.

mod architecture;
mod cases;
mod cfi;
mod check;
mod command_line;
mod explain;
mod failure_path;
mod oracle;
mod output;
mod pasted;
mod proof;
mod release;
#[cfg(target_os = "linux")]
mod signals;
mod support;
#[path = "../support/check.rs"]
mod support_check;
#[path = "../support/version3.rs"]
mod support_version3;
mod unwinders;
mod version3;
