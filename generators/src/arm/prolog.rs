//! What an ARM prolog can do. Each operation first does whatever makes it valid, such as saving
//! the registers that it needs, so any list of them is a valid prolog.

use winunwind_model::{Register, RegisterSet};

use super::code::{self, AllocCode, LR, PopCode, register_name};
use crate::risc::{Action, Code, Effect, Frame, PAGE, Routine, Step, int, ints};

pub(super) const LR_BIT: u32 = 1 << LR;
const PC_BIT: u32 = 1 << 15;
/// r0-r3. A push may hold them, but no unwinder has to give them back.
const ARGUMENTS: u32 = 0xF;

/// One wish of a plan.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Op {
    /// An instruction with nothing to undo, 32 bits wide or not.
    Nop(bool),
    Alloc(AllocCode, u32),
    /// Pushes the registers of a mask.
    Push(PopCode, u32),
    /// Pushes this many argument registers under the code of an allocation.
    Home(u32),
    /// Lowers SP by this many bytes and stores lr there.
    StoreLr(u32),
    /// Pushes d8 up to this register.
    PushD8(u8),
    /// Pushes a run of d registers.
    PushDoubles(u8, u8),
    /// Copies SP to a frame register.
    Anchor(u8),
    /// Points r11 into the frame under a nop code, as MSVC does.
    Chain,
    Cookie,
}

pub(super) fn apply(frame: &mut Frame, op: Op) {
    match op {
        Op::Nop(wide) => do_nothing(frame, if wide { "nop.w" } else { "nop" }, wide),
        Op::Alloc(code, bytes) => allocate_as(frame, code, bytes),
        Op::Push(code, mask) => push(frame, code, mask),
        Op::Home(count) => home(frame, count),
        Op::StoreLr(bytes) => store_link(frame, bytes),
        Op::PushD8(last) => push_doubles(frame, 8, last, code::save_d8_range(last)),
        Op::PushDoubles(first, last) => {
            push_doubles(frame, first, last, code::save_fregs(first, last));
        }
        Op::Anchor(register) => anchor(frame, register),
        Op::Chain => chain(frame, 0),
        Op::Cookie => push_cookie(frame),
    }
}

fn sized(text: impl Into<String>, wide: bool) -> Step {
    if wide {
        Step::wide(text)
    } else {
        Step::narrow(text)
    }
}

fn idle(text: impl Into<String>, wide: bool) -> Step {
    sized(text, wide).coded(code::nop(wide))
}

fn do_nothing(frame: &mut Frame, text: &str, wide: bool) {
    let step = idle(text, wide);
    frame.push(0, Action::mirrored(Effect::Nothing, step.clone(), step));
}

/// `add` or `sub` of SP by an immediate, under a code of up to two bytes.
pub(super) fn adjust(mnemonic: &str, code: AllocCode, bytes: u32) -> Step {
    let step = match code.is_wide() {
        true => Step::wide(format!("{mnemonic}w sp, sp, #{bytes}")),
        false => Step::narrow(format!("{mnemonic} sp, #{bytes}")),
    };
    step.coded(code.encode(bytes))
}

/// Releases less than a page.
pub(super) fn release(bytes: u32) -> Step {
    adjust("add", AllocCode::shortest(bytes), bytes)
}

pub(super) fn allocate(frame: &mut Frame, bytes: u32) {
    if bytes > 0 {
        allocate_as(frame, AllocCode::shortest(bytes), bytes);
    }
}

fn allocate_as(frame: &mut Frame, code: AllocCode, bytes: u32) {
    if !matches!(code, AllocCode::Small | AllocCode::Wide) {
        return allocate_by_register(frame, code, bytes);
    }
    let [enter, leave] = ["sub", "add"].map(|mnemonic| adjust(mnemonic, code, bytes));
    // A shorter code is the tail of the longer one, so the two can overlap.
    let half = bytes / 8 * 4;
    let is_shortest = code == AllocCode::shortest(bytes);
    let parts: &[u32] = if is_shortest {
        &[half, bytes - half]
    } else {
        &[bytes]
    };
    let action = Action {
        otherwise: Some(parts.iter().copied().map(release).collect()),
        ..Action::mirrored(Effect::Allocates, enter, leave)
    };
    frame.push(bytes, action);
}

fn load_constant(register: &str, value: u32) -> Vec<Step> {
    let mut steps = vec![idle(format!("movw {register}, #{}", value & 0xFFFF), true)];
    if value > 0xFFFF {
        steps.push(idle(format!("movt {register}, #{}", value >> 16), true));
    }
    steps
}

fn allocate_by_register(frame: &mut Frame, code: AllocCode, bytes: u32) {
    if !(frame.anchor_register() & ints(1 << 4 | 1 << 12 | LR_BIT)).is_empty() {
        // The frame register is one that the allocation would change.
        return allocate(frame, bytes % PAGE);
    }
    let (mut enter, size) = if bytes < PAGE {
        (load_constant("r12", bytes), "r12")
    } else {
        push(frame, PopCode::Mask, 1 << 4 | LR_BIT);
        frame.layouts.push("stack probe");
        let probe = Step::call(Routine::Probe).coded(code::nop(true));
        ([load_constant("r4", bytes / 4), vec![probe]].concat(), "r4")
    };
    let mut leave = load_constant("r12", bytes);
    if code.is_wide() {
        enter.push(Step::wide(format!("sub.w sp, sp, {size}")).coded(code.encode(bytes)));
        leave.push(Step::wide("add.w sp, sp, r12").coded(code.encode(bytes)));
    } else {
        // No 16-bit instruction subtracts a register from SP.
        enter.push(idle(format!("rsb.w {size}, {size}, #0"), true));
        enter.push(Step::narrow(format!("add sp, {size}")).coded(code.encode(bytes)));
        leave.push(Step::narrow("add sp, r12").coded(code.encode(bytes)));
    }
    let action = Action {
        otherwise: (bytes < PAGE).then(|| vec![release(bytes)]),
        ..Action::new(Effect::Allocates, enter, leave)
    };
    frame.push(bytes, action);
    frame.spoiled |= int(12);
}

pub(super) fn list(mask: u32) -> String {
    let numbers = (0..16).filter(|number| mask >> number & 1 == 1);
    numbers.map(register_name).collect::<Vec<_>>().join(", ")
}

/// The registers of `mask` that an unwinder has to give back.
pub(super) fn compared(mask: u32) -> RegisterSet {
    ints(mask & !ARGUMENTS)
}

/// The numbers of the integer registers in `registers`, as a mask.
pub(super) fn mask_of(registers: RegisterSet) -> u32 {
    let numbers = (0..=LR).filter(|&number| registers.contains(Register::Int(number)));
    numbers.map(|number| 1 << number).sum()
}

pub(super) fn push_step(code: PopCode, mask: u32) -> Step {
    let registers = list(mask);
    let step = match (code.is_wide(), mask.count_ones()) {
        (false, _) => Step::narrow(format!("push {{{registers}}}")),
        (true, 1) => Step::wide(format!("str {registers}, [sp, #-4]!")),
        (true, _) => Step::wide(format!("push.w {{{registers}}}")),
    };
    step.coded(code.encode(mask)).saving(compared(mask))
}

/// Pops `mask`; if it `returns`, with pc in the place of lr.
pub(super) fn pop_step(code: PopCode, mask: u32, returns: bool) -> Step {
    let loaded = if returns {
        mask & !LR_BIT | PC_BIT
    } else {
        mask
    };
    // The 16-bit pop cannot name lr.
    let widens = loaded & LR_BIT != 0 && !code.is_wide();
    let code = if widens { PopCode::MaskWide } else { code };
    let registers = list(loaded);
    let step = match (code.is_wide(), mask.count_ones()) {
        (false, _) => Step::narrow(format!("pop {{{registers}}}")),
        (true, 1) => Step::wide(format!("ldr {registers}, [sp], #4")),
        (true, _) => Step::wide(format!("pop.w {{{registers}}}")),
    };
    step.coded(code.encode(mask)).restoring(compared(mask))
}

/// Loads lr or pc from SP, and raises SP by `bytes`.
pub(super) fn load_link(register: &str, bytes: u32) -> Step {
    let step = Step::wide(format!("ldr {register}, [sp], #{bytes}"));
    step.coded(code::save_lr(bytes)).restoring(int(LR))
}

/// The return that ends an epilog once only lr's slot of `bytes` is left above what `frame` holds,
/// if one instruction can do it.
fn return_over(frame: &Frame, bytes: u32) -> Option<Step> {
    let is_bare = |action: &Action| matches!(action.effect, Effect::Nothing | Effect::Allocates);
    let bytes = bytes + frame.depth;
    (frame.actions.iter().all(is_bare) && bytes <= 60).then(|| load_link("pc", bytes))
}

fn returning_pop(frame: &Frame, code: PopCode, mask: u32) -> Option<Vec<Step>> {
    if mask & LR_BIT == 0 {
        return None;
    }
    if frame.actions.is_empty() {
        return Some(vec![pop_step(code, mask, true)]);
    }
    let others = mask & !LR_BIT;
    let pop = (others != 0).then(|| pop_step(code, others, false));
    Some(pop.into_iter().chain([return_over(frame, 4)?]).collect())
}

/// Pushes those registers of `wish` that can still be saved.
pub(super) fn push(frame: &mut Frame, code: PopCode, wish: u32) {
    let mask = wish & !mask_of((frame.unsavable() - ints(ARGUMENTS)) | frame.anchor_register());
    if mask == 0 {
        return;
    }
    let code = if code.holds(mask) {
        code
    } else {
        PopCode::mask(code.is_wide())
    };
    let pop = |code, mask| pop_step(code, mask, false);
    let lowest = 1 << mask.trailing_zeros();
    let parts = [lowest, mask - lowest]
        .into_iter()
        .filter(|&part| part != 0);
    let action = Action {
        otherwise: Some(parts.map(|part| pop(PopCode::MaskWide, part)).collect()),
        returning: returning_pop(frame, code, mask),
        ..Action::mirrored(Effect::Pushes, push_step(code, mask), pop(code, mask))
    };
    frame.push(4 * mask.count_ones(), action);
}

fn home(frame: &mut Frame, count: u32) {
    let text = format!("push {{{}}}", list((1 << count) - 1));
    let enter = Step::narrow(text).coded(AllocCode::Small.encode(4 * count));
    let action = Action::mirrored(Effect::Allocates, enter, release(4 * count));
    frame.push(4 * count, action);
}

fn store_link(frame: &mut Frame, bytes: u32) {
    if frame.saves_link() {
        return;
    }
    if bytes == 0 {
        allocate(frame, 4);
    }
    let enter = Step::wide(format!("str lr, [sp, #-{bytes}]!")).coded(code::save_lr(bytes));
    let action = Action {
        returning: return_over(frame, bytes).map(|step| vec![step]),
        ..Action::mirrored(
            Effect::Pushes,
            enter.saving(int(LR)),
            load_link("lr", bytes),
        )
    };
    frame.push(bytes, action);
}

fn push_doubles(frame: &mut Frame, first: u8, last: u8, code: Code) {
    let registers: RegisterSet = (first..=last).map(Register::Double).collect();
    if !frame.can_save(registers) {
        return;
    }
    let run = match first == last {
        true => format!("d{first}"),
        false => format!("d{first}-d{last}"),
    };
    let [enter, leave] = ["vpush", "vpop"]
        .map(|mnemonic| Step::wide(format!("{mnemonic} {{{run}}}")).coded(code.clone()));
    let (enter, leave) = (enter.saving(registers), leave.restoring(registers));
    let bytes = 8 * u32::from(last - first + 1);
    frame.push(bytes, Action::mirrored(Effect::Pushes, enter, leave));
}

fn anchor(frame: &mut Frame, register: u8) {
    let name = register_name(register);
    let [enter, leave] = [format!("mov {name}, sp"), format!("mov sp, {name}")]
        .map(|text| Step::narrow(text).coded(code::save_sp(register)));
    if name == "sp" {
        return frame.push(0, Action::mirrored(Effect::Nothing, enter, leave));
    }
    if frame.anchor.is_some() {
        return;
    }
    if matches!(register, 4..=11 | LR) {
        let code = PopCode::mask(matches!(register, 8..=11));
        push(frame, code, 1 << register);
    }
    frame.push(0, Action::mirrored(Effect::Anchors, enter, leave));
    frame.anchor = Some((register, frame.depth));
    frame.spoiled |= int(register);
}

/// Points r11 `offset` bytes above SP, if it is saved and not the frame register.
pub(super) fn chain(frame: &mut Frame, offset: u32) {
    if !(frame.saved - frame.anchor_register()).contains(Register::Int(11)) {
        return;
    }
    let enter = match offset {
        0 => idle("mov r11, sp", false),
        _ => idle(format!("add.w r11, sp, #{offset}"), true),
    };
    frame.push(0, Action::new(Effect::Nothing, vec![enter], Vec::new()));
}

fn push_cookie(frame: &mut Frame) {
    if !(frame.anchor_register() & ints(1 << 3 | 1 << 12 | LR_BIT)).is_empty() {
        return;
    }
    push(frame, PopCode::Mask, LR_BIT);
    let [enter, leave] = [Routine::PushCookie, Routine::PopCookie]
        .map(|routine| Step::call(routine).coded(AllocCode::Wide.encode(4)));
    frame.push(4, Action::mirrored(Effect::Pushes, enter, leave));
    frame.spoiled |= int(12);
    frame.layouts.push("security cookie");
}
