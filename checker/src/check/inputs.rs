//! Turns each file into pieces of work.

use std::{
    hash::{Hash, Hasher},
    path::Path,
};

use winunwind_judge::files;
use winunwind_model::Subject;
use winunwind_reports::Note;

use super::Frontend;
use crate::{
    binary::{self, Input, Loaded, Module, Reason},
    threads,
};

pub(super) enum Work {
    Module(Box<Module>),
    Case(String, Box<Subject>),
    /// Something of another kind, that the user did not name.
    Skipped(Note),
    Refused(Note),
}

impl Work {
    pub(super) fn has_code(&self) -> bool {
        matches!(self, Work::Module(_) | Work::Case(..))
    }

    /// Takes in all that decides how its code is cut into units.
    pub(super) fn hash_code(&self, hasher: &mut impl Hasher) {
        match self {
            Work::Module(module) => {
                (&module.name, module.bytes(), &module.entry_points).hash(hasher)
            }
            Work::Case(name, subject) => (name, winunwind_model::case::write(subject)).hash(hasher),
            Work::Skipped(_) | Work::Refused(_) => {}
        }
    }
}

pub(super) fn work_in(input: Input, frontend: Frontend) -> Vec<Work> {
    let name = input.path.display().to_string();
    let loaded = threads::alone(|| load(input, frontend));
    loaded.unwrap_or_else(|crash| {
        vec![Work::Refused(Note::new(
            name,
            format!("loading it {crash}"),
        ))]
    })
}

fn load(Input { path, named }: Input, frontend: Frontend) -> Vec<Work> {
    let path = files::locate(&path);
    if binary::has_extension(&path, &["toml"]) && path.is_file() {
        return vec![load_case(&path, named, frontend)];
    }
    let name = path.display().to_string();
    let work = |loaded: Loaded| match loaded.map_err(|refusal| (refusal.name, refusal.reason)) {
        Ok(module) => Work::Module(Box::new(module)),
        Err((part, Reason::Foreign(kind))) if !named || part != name => {
            Work::Skipped(Note::new(part, kind))
        }
        Err((part, reason)) => Work::Refused(Note::new(part, reason)),
    };
    binary::load_file(&path).into_iter().map(work).collect()
}

fn load_case(path: &Path, named: bool, frontend: Frontend) -> Work {
    let name = path.display().to_string();
    let text = files::read_text(path);
    if !named && text.as_deref().is_ok_and(|text| !is_case(text)) {
        return Work::Skipped(Note::new(name, "a TOML file that is no case"));
    }
    match text.and_then(|text| (frontend.parse_case)(&text)) {
        Ok(subject) => Work::Case(name, Box::new(subject)),
        Err(message) => Work::Refused(Note::new(name, message)),
    }
}

/// Tells a case, even a broken one, from a manifest or a baseline: it lists functions.
fn is_case(text: &str) -> bool {
    text.lines().any(|line| {
        let line = line.replace([' ', '\t'], "").to_ascii_lowercase();
        line.starts_with("[[function]]") || line.starts_with("function=[")
    })
}
