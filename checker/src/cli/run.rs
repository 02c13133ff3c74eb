//! Runs a command so that, however it ends, its report's folder does not hold an earlier verdict.

use std::{
    ffi::OsString,
    path::{Path, PathBuf},
    process::ExitCode,
};

use winunwind_reports::{Command, Note, Report};

use crate::{inputs, output};

/// Parses `arguments`, the program's name first, and has `dispatch` carry them out.
pub fn run<C: clap::Parser>(
    arguments: impl IntoIterator<Item = OsString>,
    dispatch: impl FnOnce(C) -> Result<u8, String>,
) -> ExitCode {
    let arguments = Vec::from_iter(arguments);
    let folder = report_folder(&arguments);
    let stale = folder.as_deref().filter(|it| output::holds_report(it));
    let write_failure = |folder: Option<&Path>, message: &str| {
        let mut report = Report::new(command(&arguments));
        report.problems.push(Note::new("", message));
        if let Some(folder) = folder {
            output::write_folder(&mut report, folder);
        }
    };
    let matches = with_own_name(C::command()).try_get_matches_from(&arguments);
    let parsed = matches
        .and_then(|it| C::from_arg_matches(&it))
        .unwrap_or_else(|error| {
            if error.use_stderr() {
                let text = error.to_string();
                let headline = text.lines().next().unwrap_or_default();
                write_failure(stale, headline.trim_start_matches("error: "));
            }
            error.exit()
        });
    // This stays if the process is killed.
    write_failure(stale, "the run has not finished");
    ExitCode::from(dispatch(parsed).unwrap_or_else(|message| {
        write_failure(folder.as_deref(), &message);
        output::complain(&message)
    }))
}

/// The examples in the help of the shared commands, under the name of the program that shows them.
fn with_own_name(program: clap::Command) -> clap::Command {
    let example = format!("  {} ", program.get_name());
    program.mut_subcommands(|command| match command.get_after_help() {
        Some(help) => {
            let help = help.to_string().replace("  harness ", &example);
            command.after_help(help)
        }
        None => command,
    })
}

fn command(arguments: &[OsString]) -> Command {
    match arguments.get(1).and_then(|word| word.to_str()) {
        Some("sweep") => Command::Sweep,
        Some("replay") => Command::Replay,
        Some("host") => Command::Host,
        _ => Command::Check,
    }
}

/// The value of `--report`, which is wanted even if the other arguments make no sense. A folder
/// that `merge` is to read is left out, since its report is a shard's result.
fn report_folder(arguments: &[OsString]) -> Option<PathBuf> {
    let mut words = arguments.iter();
    let (mut folder, mut others) = (None, Vec::new());
    while let Some(word) = words.next() {
        match word.to_str().and_then(|it| it.strip_prefix("--report=")) {
            Some(value) => folder = Some(value.into()),
            None if word == "--report" => folder = words.next().map(PathBuf::from),
            None if word == "--" => others.extend(words.by_ref().map(PathBuf::from)),
            None => others.push(word.into()),
        }
    }
    let is_value = |it: &PathBuf| !matches!(it.as_os_str().as_encoded_bytes(), [] | [b'-', ..]);
    let folder = folder.filter(is_value)?;
    let is_read = |path: &PathBuf| {
        let (Ok(path), Ok(folder)) = (path.canonicalize(), folder.canonicalize()) else {
            return false;
        };
        path == folder || path.parent() == Some(&folder) && output::is_page(&path)
    };
    let merges = arguments.get(1).is_some_and(|word| word == "merge");
    (!merges || !inputs::expand_wildcards(&others).iter().any(is_read)).then_some(folder)
}
