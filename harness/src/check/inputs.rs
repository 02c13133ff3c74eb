//! Turns each file into pieces of work.

use std::path::Path;

use winunwind_model::Subject;
use winunwind_reports::Note;

use super::isolate;
use crate::{
    binary::{self, Input, Loaded, Module, Reason},
    case,
};

pub(super) enum Work {
    Module(Box<Module>),
    Case(String, Box<Subject>),
    /// Something of another kind, that the user did not name.
    Skipped(Note),
    Refused(Note),
}

pub(super) fn work_in(input: Input) -> Vec<Work> {
    let name = input.path.display().to_string();
    let loaded = isolate::alone(move |answer| answer(load(input)));
    loaded.unwrap_or_else(|crash| {
        vec![Work::Refused(Note::new(
            name,
            format!("loading it {crash}"),
        ))]
    })
}

fn load(Input { path, named }: Input) -> Vec<Work> {
    let path = case::locate(&path);
    if binary::has_extension(&path, &["toml"]) && path.is_file() {
        return vec![load_case(&path, named)];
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

fn load_case(path: &Path, named: bool) -> Work {
    let name = path.display().to_string();
    let text = case::read_text(path);
    if !named && text.as_deref().is_ok_and(|text| !is_case(text)) {
        return Work::Skipped(Note::new(name, "a TOML file that is no case"));
    }
    match text.and_then(|text| case::parse(&text)) {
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
