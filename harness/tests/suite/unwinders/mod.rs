//! The ways to test someone else's unwinder.

mod causes;
mod exec;
mod export;
mod library;
mod ntdll;
mod peers;
mod planted;

use std::{fs::File, io::BufReader, path::Path};

use winunwind_model::vector::{Case, Reader};

use crate::support::harness;

/// Runs `harness export` in `folder`, with PE files, and reads the vectors back.
fn export(folder: &Path, flags: &[&str]) -> Vec<Case> {
    let images = folder.join("images");
    let arguments = ["export", "vectors.jsonl", "--pe", images.to_str().unwrap()];
    let output = harness(folder, arguments.iter().chain(flags));
    assert_eq!(output.status, 0, "{}", output.stderr);
    let file = BufReader::new(File::open(folder.join("vectors.jsonl")).unwrap());
    Reader::new(file).map(Result::unwrap).collect()
}
