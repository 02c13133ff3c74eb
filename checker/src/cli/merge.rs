//! The command `merge`.

use std::path::PathBuf;

use super::flags::OutputFlags;
use crate::{inputs, interrupt, merge};

/// Join the reports of the shards of one sweep or check
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  harness merge shard1 shard2 shard3 --report report")]
pub struct Arguments {
    /// The folders that the shards wrote with --report
    #[arg(required = true, value_name = "REPORT_DIR")]
    folders: Vec<PathBuf>,
    #[command(flatten)]
    output: OutputFlags,
}

impl Arguments {
    pub fn run(self) -> Result<u8, String> {
        interrupt::listen();
        let folders = inputs::expand_wildcards(&self.folders);
        let merged = interrupt::unless_requested(move || merge::folders(&folders));
        Ok(self
            .output
            .finish(merged.ok_or("the merge was interrupted")??))
    }
}
