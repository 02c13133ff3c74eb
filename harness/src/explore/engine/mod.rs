//! The explorer as the engine of `check`.

mod findings;
mod jit;
mod module;
mod replay;

use std::sync::Arc;

use winunwind_checker::check::{Run, Share, problem};
use winunwind_reports::Report;

pub use self::jit::Jit;
pub(crate) use self::replay::replay;
use crate::{binary::Module, isolate};

pub(crate) fn check_module(run: &Arc<Run>, share: Share, module: Module) -> Report {
    let (run, name) = (run.clone(), module.name.clone());
    let checked = isolate::alone(move |answer| module::check(&run, share, module, answer));
    checked.unwrap_or_else(|crash| problem(&name, format!("its check {crash}")))
}
