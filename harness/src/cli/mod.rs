//! The `harness` command.

mod check;
mod export;
pub(crate) mod flags;
mod merge;
mod replay;
mod sweep;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// Checks Windows unwind data and unwinders at every instruction, by running the code.
#[derive(Parser)]
#[command(name = "harness", version, after_help = AFTER_HELP)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

const AFTER_HELP: &str = "\
Examples:
  harness sweep --time 60s               Test the unwinder on random functions
  harness replay corpus/case123          Show one case, instruction by instruction
  harness check build/ --report report   Check your own binaries

Exit status:
  0  no error
  1  an error was found, or coverage is under --min-coverage
  2  the job, or part of it, could not be done";

#[derive(Subcommand)]
enum Command {
    Sweep(sweep::Arguments),
    Replay(replay::Arguments),
    Check(check::Arguments),
    Export(export::Arguments),
    Merge(merge::Arguments),
}

/// Runs the `harness` command on this process's arguments.
pub fn main() -> ExitCode {
    run(std::env::args_os())
}

pub(crate) fn run(arguments: impl IntoIterator<Item = std::ffi::OsString>) -> ExitCode {
    let status = match Cli::parse_from(arguments).command {
        Command::Sweep(arguments) => arguments.run(),
        Command::Replay(arguments) => arguments.run(),
        Command::Check(arguments) => arguments.run(),
        Command::Export(arguments) => arguments.run(),
        Command::Merge(arguments) => arguments.run(),
    };
    ExitCode::from(status.unwrap_or_else(|message| crate::output::complain(&message)))
}
