//! The one line that says what is wrong: where a value is, beside where it was looked for.

use winunwind_model::{Kind, Register};

use super::{evidence::Evidence, from_sp, hex_value};
use crate::judge::Verdict;

pub(super) fn describe(evidence: &Evidence<'_>) -> String {
    let fault = match &evidence.examination.verdict {
        Verdict::Right => return String::new(),
        Verdict::Unsupported(what) => return format!("the unwinder does not support {what}"),
        Verdict::Wrong(fault) => fault,
    };
    let cause = match (fault.kind, fault.registers.iter().next()) {
        (_, Some(Register::Sp)) => wrong_sp(evidence),
        (_, Some(register)) => wrong_register(evidence, register),
        (Kind::StaleRead, _) => stale_read(evidence).unwrap_or_else(|| fault.detail.clone()),
        (Kind::UnwindFailed, _) => format!("the unwinder fails: {}", fault.detail),
        (Kind::UnwinderCrashed, _) => format!("the unwinder gave no answer: {}", fault.detail),
        _ => fault.detail.clone(),
    };
    match fault.depth {
        0 => cause,
        depth => format!("at step {} of the walk, {cause}", depth + 1),
    }
}

/// How far the unwinder's SP is from the caller's.
fn sp_error(evidence: &Evidence<'_>) -> Option<i64> {
    let actual = evidence.actual()?.sp;
    let error = actual.wrapping_sub(evidence.expected.sp) as i64;
    evidence.wrong().contains(Register::Sp).then_some(error)
}

/// Beyond any frame, so not a miscount: the value came from junk.
fn is_wild(distance: i64) -> bool {
    distance.unsigned_abs() > 1 << 33
}

fn wrong_sp(evidence: &Evidence<'_>) -> String {
    let name = |address| match evidence.above_sp(address) {
        distance if is_wild(distance) => format!("{address:#x}"),
        distance => from_sp(evidence.arch(), distance),
    };
    let actual = evidence.actual().map_or(0, |actual| actual.sp);
    let (truth, claim) = (name(evidence.expected.sp), name(actual));
    format!("the caller's sp is {truth}, but unwinding gives {claim}")
}

fn wrong_register(evidence: &Evidence<'_>, register: Register) -> String {
    let name = match register {
        Register::Pc => "the return address".to_owned(),
        _ => register.name(evidence.arch()),
    };
    let (truth, claim) = (truth(evidence, register), claim(evidence, register));
    let sp = match sp_error(evidence) {
        None => String::new(),
        Some(error) if is_wild(error) => ", and sp comes out as junk".to_owned(),
        Some(error @ ..0) => format!(", and sp comes out {} bytes too low", -error),
        Some(error) => format!(", and sp comes out {error} bytes too high"),
    };
    format!("{name} {truth}{claim}{sp}")
}

/// Where the caller's value of `register` really is.
fn truth(evidence: &Evidence<'_>, register: Register) -> String {
    let (arch, live) = (evidence.arch(), evidence.live());
    let is_it = |value| evidence.is_value_of(evidence.expected, register, value);
    let size = register.size(arch);
    let floor = live.sp.saturating_sub(arch.red_zone());
    let slots = super::picture::written(evidence).into_iter();
    let slots = slots.filter(|&at| at >= floor && is_it(evidence.stack_value(at, size)));
    let (in_red_zone, in_frame): (Vec<u64>, Vec<u64>) = slots.partition(|&at| at < live.sp);
    let slot = |slots: Vec<u64>| Some(format!("at {}", evidence.slot_name(*slots.first()?)));
    let own = register != Register::Pc && is_it(live.get(register));
    let mut holders = (arch.registers() | arch.extended_registers() | arch.non_volatile()).iter();
    let holder = holders.find(|&holder| is_it(live.get(holder)));
    // Where it is in both, a slot makes a clearer contrast with what was read than a register.
    let place = slot(in_frame)
        .or_else(|| own.then(|| "still in its register".to_owned()))
        .or_else(|| holder.map(|holder| format!("in {}", holder.name(arch))))
        .or_else(|| slot(in_red_zone));
    match place {
        Some(place) => format!("is {place}, but "),
        None => "is in no register or stack slot, and ".to_owned(),
    }
}

/// What the unwinder did about `register`.
fn claim(evidence: &Evidence<'_>, register: Register) -> String {
    let arch = evidence.arch();
    if let Some(address) = evidence.address_of(register) {
        let slot = match is_wild(evidence.above_sp(address)) {
            true => format!("[{address:#x}]"),
            false => evidence.slot_name(address),
        };
        // With SP wrong, the code that reads is seldom the one at fault.
        let load = evidence
            .load_of(register)
            .filter(|_| sp_error(evidence).is_none());
        return match load.and_then(|load| load.source.as_ref()) {
            Some(source) => format!("{} reads {slot}", source.name),
            None => format!("unwinding reads {slot}"),
        };
    }
    let Some(actual) = evidence.actual() else {
        return "unwinding gives nothing".to_owned();
    };
    let link = arch.link_register().filter(|_| register == Register::Pc);
    let kept = evidence.live().get(link.unwrap_or(register));
    let untouched = evidence.is_value_of(actual, register, kept);
    match link {
        Some(_) if untouched => "unwinding takes it from lr".to_owned(),
        None if untouched && evidence.observed => "no unwind code restores it".to_owned(),
        None if untouched => "the unwinder does not restore it".to_owned(),
        _ => {
            let value = hex_value(actual.get(register), register.size(arch));
            format!("unwinding gives {value}")
        }
    }
}

fn stale_read(evidence: &Evidence<'_>) -> Option<String> {
    let floor = evidence
        .live()
        .sp
        .saturating_sub(evidence.arch().red_zone());
    evidence.compared.iter().find_map(|register| {
        let address = evidence.address_of(register).filter(|&at| at < floor)?;
        let source = evidence.load_of(register).and_then(|l| l.source.as_ref());
        let reader = source.map_or("unwinding", |source| &source.name);
        let (name, slot) = (register.name(evidence.arch()), evidence.slot_name(address));
        Some(format!(
            "{reader} reads {name} from {slot}, below the stack, where an interrupt may write"
        ))
    })
}
