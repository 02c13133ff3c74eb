//! The command `cfi`.

use std::{
    fs,
    num::NonZero,
    path::{Path, PathBuf},
};

use winunwind::pe::Pe;
use winunwind_judge::files::write_atomically;

use crate::{
    binary::{self, Module},
    cfi, output, threads, toolchain,
};

/// Write a Breakpad symbol file whose unwind rules are right at every instruction
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  winunwind cfi codec.dll                  Print the MODULE line and the STACK CFI rules
  winunwind cfi codec.dll -o codec.sym

Exit status:
  0  the file was written; standard error says where its rules came from
  2  it could not be, and nothing was written")]
pub struct Arguments {
    /// A DLL, an EXE or a driver
    #[arg(value_name = "FILE")]
    file: PathBuf,
    /// Write the symbol file here [default: standard output]
    #[arg(short, long, value_name = "OUT")]
    output: Option<PathBuf>,
    /// Threads; the result is the same [default: one for each core]
    #[arg(short, long, value_name = "J")]
    jobs: Option<NonZero<usize>>,
}

impl Arguments {
    pub fn run(self) -> Result<u8, String> {
        let failed = |why: &dyn ToString| format!("{}: {}", self.file.display(), why.to_string());
        if self
            .output
            .as_deref()
            .is_some_and(|out| is_same_file(out, &self.file))
        {
            return Err(failed(
                &"the symbol file would replace it; give -o another name",
            ));
        }
        let written = threads::alone(|| {
            let modules = binary::load_file(&self.file).into_iter();
            let modules: Result<Vec<Module>, _> = modules.collect();
            let modules = modules.map_err(|refusal| failed(&refusal.reason))?;
            let bytes = fs::read(&self.file).map_err(|why| failed(&why))?;
            let unlinked = "a symbol file needs a linked image: a DLL, an EXE or a driver";
            let pe = Pe::from_file(&bytes).map_err(|_| failed(&unlinked))?;
            // A hybrid image goes by the architecture in its header.
            let module = modules
                .into_iter()
                .find(|it| it.arch.machine() == pe.machine());
            let mut module = module.ok_or_else(|| failed(&"it has no code"))?;
            toolchain::apply_mangled_conventions(&mut module);
            toolchain::apply_profile(&mut module);
            let name = self.file.file_name().unwrap_or_default().to_string_lossy();
            let jobs = self.jobs.map_or_else(threads::cores, NonZero::get);
            Ok::<_, String>(cfi::symbol_file(&module, &pe, &name, jobs))
        });
        let (text, summary) =
            written.map_err(|failure| failed(&format!("reading it {failure}")))??;
        match &self.output {
            Some(path) => write_atomically(path, text.as_bytes())
                .map_err(|error| format!("{}: cannot write it: {error}", path.display()))?,
            None => output::print(&text)
                .map_err(|error| format!("cannot write to standard output: {error}"))?,
        }
        output::remark(&summary.to_string());
        Ok(0)
    }
}

fn is_same_file(one: &Path, other: &Path) -> bool {
    fs::canonicalize(one).is_ok_and(|one| fs::canonicalize(other).is_ok_and(|other| one == other))
}
