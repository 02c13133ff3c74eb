//! `harness sweep`.

use std::path::PathBuf;

use super::{
    HARNESS,
    flags::{JudgeFlags, KnownFlags, OutputFlags, WorkFlags},
    selection::SelectionFlags,
};
use crate::{Sweep, baseline::Baseline, interrupt};

/// Judge an unwinder at every instruction of random functions
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  harness sweep --cases 300000 --report report
  harness sweep --arch arm64 --family '*::packed::*' --time 60s --seed 7
  harness sweep --exhaustive --shard 2/8 --report shard2
  harness sweep --arch x64 --unwinder framehop --unwinder pe-unwind-info")]
pub(super) struct Arguments {
    /// Where winunwind's own failures are saved
    #[arg(long, value_name = "DIR", default_value = "corpus")]
    corpus: PathBuf,
    #[command(flatten)]
    selection: SelectionFlags,
    #[command(flatten)]
    judge: JudgeFlags,
    #[command(flatten)]
    known: KnownFlags,
    #[command(flatten)]
    work: WorkFlags,
    #[command(flatten)]
    output: OutputFlags,
}

impl Arguments {
    pub(super) fn run(self) -> Result<u8, String> {
        let sweep = Sweep {
            selection: self.selection.selection(),
            candidates: self.judge.candidates(&HARNESS)?,
            focus: self.judge.focus()?,
            allowed: self.known.allow.clone(),
            baseline: self.known.baseline.clone(),
            jobs: self.work.jobs(),
            shard: self.work.shard,
            corpus: Some(self.corpus),
            shows_progress: true,
        };
        interrupt::listen();
        let mut report = sweep.run();
        // The sweep has read the baseline already, and a pipe can be read only once.
        let earlier = self.known.baseline.as_deref().filter(|path| path.is_file());
        let earlier = earlier.and_then(|path| Baseline::read(path).ok());
        self.known
            .write_baseline(&mut report, earlier.as_ref(), sweep.is_whole());
        Ok(self.output.finish(report))
    }
}
