//! Turns each file into pieces of work.

use std::{
    hash::{Hash, Hasher},
    ops::ControlFlow,
    path::Path,
};

use winunwind_judge::files;
use winunwind_model::Subject;
use winunwind_reports::Note;

use super::{Frontend, Settings};
use crate::{
    binary::{self, Loaded, Module, Reason},
    inputs::{Found, package},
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

/// Takes each piece of work as it is loaded, and says whether to go on.
pub(super) type Sink<'a> = dyn Fn(Work) -> ControlFlow<()> + Sync + 'a;

pub(super) fn load(found: Found, settings: &Settings, sink: &Sink<'_>) -> ControlFlow<()> {
    let (path, named) = match found {
        Found::File { path, named } => (files::locate(&path), named),
        Found::Unread(path, reason) => {
            return sink(work_of(Err(reason.of(&path.display().to_string())), None));
        }
    };
    let loaded = threads::alone(|| load_file(&path, named, settings, sink));
    loaded.unwrap_or_else(|failure| {
        sink(Work::Refused(Note::new(
            path.display(),
            format!("loading it {failure}"),
        )))
    })
}

fn load_file(path: &Path, named: bool, settings: &Settings, sink: &Sink<'_>) -> ControlFlow<()> {
    if binary::has_extension(path, &["toml"]) && path.is_file() {
        return sink(load_case(path, named, settings.frontend));
    }
    let name = path.display().to_string();
    // A name is text, and the file's own need not be.
    let in_file = |module| Module {
        path: path.to_owned(),
        ..module
    };
    let emit = |loaded: Loaded| sink(work_of(loaded.map(in_file), named.then_some(&name)));
    if !package::is_package(path) {
        return binary::load_file(path).into_iter().try_for_each(emit);
    }
    match binary::open(path) {
        Ok(file) => package::load(
            &name,
            file,
            &settings.search.excluded,
            package::LIMITS,
            &emit,
        ),
        Err(reason) => emit(Err(reason.of(&name)))?,
    }
    ControlFlow::Continue(())
}

/// `named` is the file that the user asked for, which must not be of another kind.
fn work_of(loaded: Loaded, named: Option<&str>) -> Work {
    match loaded.map_err(|refusal| (refusal.name, refusal.reason)) {
        Ok(module) => Work::Module(Box::new(module)),
        Err((part, Reason::Foreign(kind))) if named != Some(&part) => {
            Work::Skipped(Note::new(part, kind))
        }
        Err((part, reason)) => Work::Refused(Note::new(part, reason)),
    }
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
