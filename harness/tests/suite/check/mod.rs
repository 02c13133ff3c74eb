//! `harness check`, on files that the tests write themselves.

mod bad_input;
mod baseline;
mod files;
mod fix;
mod flags;
mod folders;
mod jit;
mod packages;
mod renewal;
mod report_folder;
mod settings;
