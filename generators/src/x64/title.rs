//! One line on what a function shows.

use winunwind_model::Arch;

use super::{
    instructions::name,
    plan::{Entry, FramePlan},
};

pub(super) fn title(plan: &FramePlan) -> String {
    let count = |number: usize, what: &str| match number {
        0 => None,
        1 => Some(format!("1 {what}")),
        _ => Some(format!("{number} {what}s")),
    };
    let pushes: Vec<&str> = plan.pushes.iter().map(|&it| name(it)).collect();
    let saves: Vec<String> = plan
        .saves
        .iter()
        .map(|it| it.register.name(Arch::X64))
        .collect();
    let parts = [
        (!pushes.is_empty()).then(|| format!("pushes of {}", pushes.join(" "))),
        (plan.allocation.size > 0).then(|| "an allocation".into()),
        plan.frame_register
            .map(|it| format!("frame register {}", name(it.register))),
        (!saves.is_empty()).then(|| format!("saves of {}", saves.join(" "))),
        count(plan.fragments.len(), "fragment"),
        count(
            plan.exits.len() + usize::from(plan.early_exit.is_some()),
            "further exit",
        ),
        plan.handler.as_ref().map(|_| "a handler".into()),
    ];
    let parts: Vec<String> = parts.into_iter().flatten().collect();
    let version = 1 + u8::from(plan.version2);
    let what = if plan.entry == Entry::Call {
        "function"
    } else {
        "interrupt handler"
    };
    match parts.is_empty() {
        true => format!("A version {version} {what}"),
        false => format!("A version {version} {what} with {}", parts.join(", ")),
    }
}
