//! The `harness` command.

mod export;
mod replay;
mod selection;
mod sweep;

use std::{ffi::OsString, process::ExitCode};

use clap::{Parser, Subcommand};
use winunwind_checker::{
    check::Frontend,
    cli::{self, EXIT_STATUSES, flags},
};

use crate::{Candidate, case, output, replay::judge_subject, unwinders::MOUNTED};

/// What the emulator and Keystone add to `check`.
const HARNESS: Frontend = Frontend {
    name: "harness",
    parse_case: case::parse,
    follow_paths: judge_subject,
    unwinder: |name, log| Ok(Candidate::named_with_log(name, log)?.0),
    confirm: None,
};

/// Checks Windows unwind data and unwinders at every instruction, by running the code.
#[derive(Parser)]
#[command(name = "harness", version, after_help = format!("{EXAMPLES}\n\n{EXIT_STATUSES}"))]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

const EXAMPLES: &str = "\
Examples:
  harness sweep --time 60s               Test the unwinder on random functions
  harness replay corpus/case123          Show one case, instruction by instruction
  harness check build/ --report report   Check your own binaries
  harness fix aes.obj -o fixed.obj       Write the right tables";

#[derive(Subcommand)]
enum Command {
    Sweep(sweep::Arguments),
    Replay(replay::Arguments),
    Export(export::Arguments),
    #[command(flatten)]
    Shared(cli::Command),
}

/// Runs the `harness` command on this process's arguments.
pub fn main() -> ExitCode {
    run(std::env::args_os())
}

impl Candidate {
    /// Runs the `harness` command on `arguments`, the program's name first, with this unwinder
    /// among those that `--unwinder` can name.
    pub fn run_harness(self, arguments: impl IntoIterator<Item = OsString>) -> ExitCode {
        if MOUNTED.set(self).is_err() {
            return output::complain("a process can run the harness only once").into();
        }
        run(arguments)
    }
}

fn run(arguments: impl IntoIterator<Item = OsString>) -> ExitCode {
    cli::run(arguments, |cli: Cli| match cli.command {
        Command::Sweep(arguments) => arguments.run(),
        Command::Replay(arguments) => arguments.run(),
        Command::Export(arguments) => arguments.run(),
        Command::Shared(command) => command.run(HARNESS),
    })
}
