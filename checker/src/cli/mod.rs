//! The `winunwind` command. `harness` offers each of its commands too.

mod cfi;
mod check;
mod fix;
pub mod flags;
mod host;
mod merge;
mod run;

use std::process::ExitCode;

pub use self::run::run;
use crate::check::Frontend;

/// Checks that the unwind data of Windows binaries matches their code, at every instruction.
#[derive(clap::Parser)]
#[command(name = "winunwind", version, after_help = format!("\
Examples:
  winunwind check build --report report
  winunwind check dist/*.whl

{EXIT_STATUSES}"))]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

pub const EXIT_STATUSES: &str = "\
Exit status:
  0  no error
  1  an error was found, or coverage is under --min-coverage
  2  the job, or part of it, could not be done";

#[derive(clap::Subcommand)]
pub enum Command {
    Check(Box<check::Arguments>),
    Fix(fix::Arguments),
    Cfi(cfi::Arguments),
    Merge(merge::Arguments),
    Host(Box<host::Arguments>),
}

impl Command {
    /// Gives the exit status, or why the command could not start.
    pub fn run(self, frontend: Frontend) -> Result<u8, String> {
        match self {
            Command::Check(arguments) => arguments.run(frontend),
            Command::Fix(arguments) => arguments.run(),
            Command::Cfi(arguments) => arguments.run(),
            Command::Merge(arguments) => arguments.run(),
            Command::Host(arguments) => arguments.run(frontend),
        }
    }
}

/// Runs the `winunwind` command on this process's arguments.
pub fn main() -> ExitCode {
    run(std::env::args_os(), |cli: Cli| {
        cli.command.run(Frontend::standalone())
    })
}
