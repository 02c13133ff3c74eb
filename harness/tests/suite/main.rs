//! Tests of the harness that need only the build tools. One binary, since each link is slow.

mod cases;
mod command_line;
mod explain;
mod failure_path;
mod oracle;
mod output;
mod support;
mod explore;
mod check;
#[path = "../support/check.rs"]
mod support_check;
mod support;
mod unwinders;
