//! The command `fix`.

use std::{
    fs,
    io::{self, Write},
    num::NonZero,
    path::{Path, PathBuf},
    sync::atomic::{AtomicBool, Ordering},
};

use winunwind_judge::files::replace;

use crate::{
    binary::{Module, read_file},
    check::{Convention, Pattern},
    fix::{self, Fixed, Options, Syntax},
    interrupt, output,
    settings_file::SettingsFile,
    threads,
};

/// Print the unwind directives that wrong functions need, or write a copy with the right tables
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  harness fix aes.obj                      Print the .seh_* directives for the source
  harness fix aes.obj --syntax nasm        Print the tables as NASM data
  harness fix aes.obj -o fixed/aes.obj     Write a copy with the right tables
  harness fix codec.dll --function 'idct_*' -o codec.dll

Exit status:
  0  every wrong function has a right table
  1  a wrong function is left, with the change that its code needs
  2  the job could not be done, and nothing was written")]
pub struct Arguments {
    /// An object, a static library, a DLL or an EXE
    #[arg(value_name = "FILE")]
    file: PathBuf,
    /// Write a copy with the right tables here, instead of printing directives
    #[arg(short, long, value_name = "OUT")]
    output: Option<PathBuf>,
    /// The assembler to print for [default: gas]
    #[arg(long, value_enum, ignore_case = true)]
    syntax: Option<Syntax>,
    /// Only the functions that match, such as 'aes_*' or 0x1f40; may be repeated
    #[arg(long, value_name = "GLOB|RVA")]
    function: Vec<Pattern>,
    /// How these functions differ from ordinary ones, as for `check`; may be repeated
    #[arg(long, value_name = "GLOB: TERM…")]
    convention: Vec<Convention>,
    /// The settings file, for its conventions [default: winunwind.toml, if this folder has one]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Threads to use [default: all cores]
    #[arg(short, long, value_name = "N")]
    jobs: Option<NonZero<usize>>,
}

impl Arguments {
    pub fn run(self) -> Result<u8, String> {
        let file =
            read_file(&self.file).map_err(|why| format!("{}: {why}", self.file.display()))?;
        interrupt::listen();
        let fixed = self.fix(&file)?;
        // With -o, the source is printed only if it is asked for.
        let syntax = self.syntax.or(self.output.is_none().then(Syntax::default));
        if let Some((syntax, arch)) = syntax.and_then(|it| Some((it, fixed.foreign_to(it)?))) {
            let other = if Syntax::Armasm.assembles(arch) {
                "gas or armasm"
            } else {
                "gas, masm or nasm"
            };
            return Err(format!(
                "--syntax {} is not for {arch} code; use {other}",
                syntax.name()
            ));
        }
        let mut summary = fixed.summary(if self.output.is_some() {
            "Fixed"
        } else {
            "Described"
        });
        if let Some(path) = &self.output {
            let bytes = fixed.bytes.as_deref();
            let written = self.write(path, bytes.unwrap_or(&file), bytes.is_some());
            written.map_err(|error| format!("{}: cannot write it: {error}", path.display()))?;
            if fixed.breaks_signature {
                summary += &format!(
                    "The signature of {} no longer holds; sign it again.\n",
                    path.display()
                );
            }
        }
        let printed = match syntax {
            // Only source goes to standard output, so that it can be appended to a file.
            Some(syntax) => output::print(&fixed.source(syntax))
                .map(|()| drop(io::stderr().write_all(summary.as_bytes()))),
            None => output::print(&(fixed.obstacles() + &summary)),
        };
        printed.map_err(|error| format!("cannot write to standard output: {error}"))?;
        Ok(u8::from(fixed.left().count() > 0))
    }

    fn fix(&self, file: &[u8]) -> Result<Fixed, String> {
        let settings = SettingsFile::find(self.config.as_deref())?;
        let unmatched = |count| {
            (0..count)
                .map(|_| AtomicBool::new(true))
                .collect::<Vec<_>>()
        };
        let (idle_patterns, idle_conventions) = (
            unmatched(self.function.len()),
            unmatched(self.convention.len()),
        );
        let selects = |module: &Module, start| {
            let matching = self
                .function
                .iter()
                .zip(&idle_patterns)
                .filter(|(it, _)| it.matches(module, start));
            let count = matching
                .inspect(|(_, idle)| idle.store(false, Ordering::Relaxed))
                .count();
            count > 0 || self.function.is_empty()
        };
        let prepare = |module: &mut Module| {
            for convention in &settings.conventions {
                convention.apply(module);
            }
            for (convention, idle) in self.convention.iter().zip(&idle_conventions) {
                idle.fetch_and(!convention.apply(module), Ordering::Relaxed);
            }
        };
        let options = Options {
            selects: &selects,
            prepare: &prepare,
            jobs: self.jobs.map_or_else(threads::cores, NonZero::get),
            writes: self.output.is_some(),
        };
        let fixed = threads::alone(|| fix::fix(&self.file, file, &options));
        let fixed =
            fixed.map_err(|failure| format!("{}: fixing it {failure}", self.file.display()))?;
        let fixed = fixed.map_err(|error| error.to_string())?;
        let first_idle =
            |flags: &[AtomicBool]| flags.iter().position(|it| it.load(Ordering::Relaxed));
        match (first_idle(&idle_patterns), first_idle(&idle_conventions)) {
            (Some(index), _) => Err(format!(
                "--function {} matches no function",
                self.function[index]
            )),
            (_, Some(index)) => Err(format!(
                "--convention '{}' matches no function",
                self.convention[index]
            )),
            _ => Ok(fixed),
        }
    }

    /// A new file gets the input's permissions, so that a program can still be run.
    fn write(&self, path: &Path, bytes: &[u8], is_changed: bool) -> io::Result<()> {
        let existing = path.canonicalize().ok();
        if !is_changed && existing == Some(self.file.canonicalize()?) {
            return Ok(());
        }
        let permissions = fs::metadata(&self.file)?.permissions();
        replace(path, |copy| {
            if existing.is_none() && !permissions.readonly() {
                copy.set_permissions(permissions)?;
            }
            copy.write_all(bytes)
        })?
    }
}
