//! Joins the reports of a job's shards, and settles what no shard could settle alone.

use std::path::PathBuf;

use winunwind_judge::{baseline::Baseline, cause};
use winunwind_reports::{Note, Report};

use crate::{output, settle};

/// The report that the job would have given unsharded.
pub fn folders(folders: &[PathBuf]) -> Result<Report, String> {
    let named = |folder: &PathBuf| Ok((folder.display().to_string(), output::read(folder)?));
    let parts: Result<_, Note> = folders.iter().map(named).collect();
    let parts = parts.map_err(|note| note.to_string())?;
    let mut whole = winunwind_reports::merge(parts).map_err(|error| error.to_string())?;
    cause::fold_findings(&mut whole.findings);
    cause::score(&mut whole);
    settle::require_boundaries(&mut whole);
    let handover = whole.handover.take().unwrap_or_default();
    if !handover.baseline.is_empty() {
        let baseline = Baseline::parse(&handover.baseline);
        let baseline = baseline.map_err(|why| format!("the shards' baseline: {why}"))?;
        baseline.apply(&mut whole, handover.is_whole);
    }
    Ok(whole)
}
