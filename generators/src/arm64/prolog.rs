//! What an ARM64 prolog can do. Each operation first does whatever makes it valid, such as
//! allocating its slot or saving lr, so any list of them is a valid prolog.

use winunwind_model::{Arch, Register, RegisterSet};

use super::code::{self, AllocCode, FP, LR, Save, SaveCode};
use crate::risc::{Action, Code, Effect, Frame, PAGE, Routine, Step, int, ints};

/// x16 and x17, which the runtime helpers change.
const HELPER_SCRATCH: RegisterSet = ints(0b11 << 16);

/// One wish of a plan.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Op {
    Nop,
    Alloc(AllocCode, u32),
    /// A store, and this many more pairs by `save_next`.
    Save(Save, u8),
    SetFp,
    AddFp(u32),
    /// Stores a pair of argument registers at an offset, under a nop code.
    Home(u8, u32),
    /// Signs lr. Only the first operation can.
    Sign,
    Cookie,
    /// Allocates this many SVE vectors.
    AllocZ(u8),
    /// Stores a vector register so many vectors above SP.
    SaveZ(u8, u8),
    /// Stores a predicate register so many predicates above SP.
    SaveP(u8, u8),
    /// A reserved code's first byte, and what fills its others.
    Reserved(u8, u8),
}

pub(super) fn apply(frame: &mut Frame, op: Op) {
    match op {
        Op::Nop => do_nothing(frame, code::nop()),
        Op::Reserved(first, filler) => do_nothing(frame, code::reserved_nop(first, filler)),
        Op::Alloc(code, bytes) => allocate_as(frame, bytes, code.encode(bytes)),
        Op::Save(save, next) => save_free_registers(frame, save, next),
        Op::SetFp => set_frame_pointer(frame, None),
        Op::AddFp(offset) => set_frame_pointer(frame, Some(offset)),
        Op::Home(first, offset) => home(frame, first, offset),
        Op::Sign => sign(frame),
        Op::Cookie => push_cookie(frame),
        Op::AllocZ(vectors) => allocate_vectors(frame, vectors),
        Op::SaveZ(register, index) => save_vector(frame, register, index),
        Op::SaveP(register, index) => save_predicate(frame, register, index),
    }
}

/// An instruction that is given by its encoding, since Keystone does not know it.
pub(super) fn encoded(word: u32, text: &str) -> Step {
    Step {
        word: Some(word),
        ..Step::wide(text)
    }
}

fn do_nothing(frame: &mut Frame, code: Code) {
    let step = Step::wide("nop").coded(code);
    frame.push(0, Action::mirrored(Effect::Nothing, step.clone(), step));
}

/// `add` or `sub` of SP by an immediate, if one holds `bytes`.
fn adjust(mnemonic: &str, bytes: u32) -> Option<Step> {
    let operand = match (bytes >> 12, bytes & 0xFFF) {
        (0, low) => format!("#{low}"),
        (high @ ..0x1000, 0) => format!("#{high}, lsl #12"),
        _ => return None,
    };
    Some(Step::wide(format!("{mnemonic} sp, sp, {operand}")))
}

/// Releases each of `parts` by an instruction of its own, if immediates hold them.
fn release(parts: &[u32]) -> Option<Vec<Step>> {
    let step = |&bytes: &u32| {
        let code = AllocCode::shortest(bytes).encode(bytes);
        Some(adjust("add", bytes)?.coded(code))
    };
    parts.iter().map(step).collect()
}

/// An allocation of one instruction each way, if an immediate holds `bytes`.
pub(super) fn immediate_allocation(bytes: u32, code: &Code) -> Option<Action> {
    let enter = adjust("sub", bytes)?.coded(code.clone());
    let leave = adjust("add", bytes)?.coded(code.clone());
    // A shorter code is the tail of the longer one, so the two can overlap.
    let half = bytes / 32 * 16;
    let is_shortest = *code == AllocCode::shortest(bytes).encode(bytes);
    let parts: &[u32] = if is_shortest {
        &[half, bytes - half]
    } else {
        &[bytes]
    };
    Some(Action {
        otherwise: release(parts),
        ..Action::mirrored(Effect::Allocates, enter, leave)
    })
}

pub(super) fn allocate(frame: &mut Frame, bytes: u32) {
    if bytes > 0 {
        allocate_as(frame, bytes, AllocCode::shortest(bytes).encode(bytes));
    }
}

fn allocate_as(frame: &mut Frame, bytes: u32, code: Code) {
    match immediate_allocation(bytes, &code).filter(|_| bytes < PAGE) {
        Some(action) => frame.push(bytes, action),
        None => allocate_with_probe(frame, bytes, code),
    }
}

fn allocate_with_probe(frame: &mut Frame, bytes: u32, code: Code) {
    save_link(frame);
    let (high, low) = (bytes >> 20, (bytes >> 4) & 0xFFFF);
    let mut load = vec![Step::wide(format!("movz x15, #{low}")).coded(code::nop())];
    if high > 0 {
        load.push(Step::wide(format!("movk x15, #{high}, lsl #16")).coded(code::nop()));
    }
    let by_register =
        |mnemonic: &str| Step::wide(format!("{mnemonic} sp, sp, x15, lsl #4")).coded(code.clone());
    let probe = Step::call(Routine::Probe).coded(code::nop());
    let enter = [load.clone(), vec![probe, by_register("sub")]].concat();
    let leave = [load, vec![by_register("add")]].concat();
    let action = Action {
        otherwise: release(&[bytes & !0xFFF, bytes & 0xFFF]),
        ..Action::new(Effect::Allocates, enter, leave)
    };
    frame.push(bytes, action);
    frame.spoiled |= int(15) | HELPER_SCRATCH;
    frame.layouts.push("stack probe");
}

/// Allocates until there are `size` free bytes at `offset` once SP has dropped by `drop` more.
fn make_room(frame: &mut Frame, drop: u32, offset: u32, size: u32) {
    // A probe saves lr first, which moves what is free.
    while let extra @ 1.. = frame.room_needed(drop, offset, size, 16) {
        allocate(frame, extra);
    }
}

pub(super) fn save_link(frame: &mut Frame) {
    if !frame.saves_link() {
        store(frame, Save::pushing(SaveCode::Reg, LR, 16), 0);
    }
}

/// The pairs that `next` codes of `save_next` add to `save`.
fn followers(save: Save, next: u8) -> impl Iterator<Item = Save> {
    let base = if save.pre_indexed { 0 } else { save.offset };
    let code = SaveCode::AnyPair(save.code.bank());
    (1..=next).map(move |k| Save::at(code, save.first + 2 * k, base + u32::from(k) * save.size()))
}

/// Does `wish` for the first registers, from the ones it names on, that can still be saved.
fn save_free_registers(frame: &mut Frame, wish: Save, next: u8) {
    let mut firsts = wish.code.firsts();
    let wished = firsts.iter().position(|&first| first == wish.first);
    firsts.rotate_left(wished.unwrap_or(0));
    let mut saves = firsts.into_iter().map(|first| Save { first, ..wish });
    let Some(save) = saves.find(|save| frame.can_save(save.registers())) else {
        return;
    };
    let can_follow = |pair: &Save| {
        save.code.anchors_next()
            && pair.first < save.code.bank().last()
            && pair.offset < 32 * pair.size()
            && frame.can_save(pair.registers())
    };
    let next = followers(save, next).take_while(can_follow).count();
    store(frame, save, next as u8);
}

fn transfer(save: Save, mnemonic: &str, address: &str) -> Step {
    let suffix = if save.code.is_pair() { "p" } else { "r" };
    let registers = save.registers().names(Arch::Arm64).join(", ");
    Step::wide(format!("{mnemonic}{suffix} {registers}, {address}"))
}

/// The store and the load of `save` at its offset, under `code`.
fn plain_steps(save: Save, code: &Code) -> (Step, Step) {
    let address = format!("[sp, #{}]", save.offset);
    let step = |mnemonic| transfer(save, mnemonic, &address).coded(code.clone());
    let registers = save.registers();
    (
        step("st").saving(registers),
        step("ld").restoring(registers),
    )
}

/// Undoes a pre-indexed store by a load and an addition.
fn load_then_release(save: Save) -> Vec<Step> {
    let code = match save.code {
        SaveCode::R19R20 => SaveCode::RegPair,
        code => code,
    };
    let plain = Save::at(code, save.first, 0);
    let (_, load) = plain_steps(plain, &plain.encode());
    let release = release(&[save.offset]).into_iter().flatten();
    [load].into_iter().chain(release).collect()
}

fn save_action(save: Save) -> Action {
    let code = save.encode();
    if !save.pre_indexed {
        let (enter, leave) = plain_steps(save, &code);
        return Action::mirrored(Effect::Stores, enter, leave);
    }
    let (bytes, registers) = (save.offset, save.registers());
    let enter = transfer(save, "st", &format!("[sp, #-{bytes}]!"));
    let leave = transfer(save, "ld", &format!("[sp], #{bytes}"));
    // Offsets are signed, so a load falls one step short of the largest store.
    let limit = if save.code.is_pair() {
        32 * save.size()
    } else {
        256
    };
    let leave = if bytes < limit {
        vec![leave.coded(code.clone()).restoring(registers)]
    } else {
        load_then_release(save)
    };
    let enter = vec![enter.coded(code).saving(registers)];
    Action {
        otherwise: Some(load_then_release(save)),
        ..Action::new(Effect::Pushes, enter, leave)
    }
}

/// Stores registers that can be saved, in a free slot.
pub(super) fn store(frame: &mut Frame, save: Save, next: u8) {
    let size = save.size() * (1 + u32::from(next));
    let (drop, offset) = match save.pre_indexed {
        true => (save.offset, 0),
        false => (0, save.offset),
    };
    make_room(frame, drop, offset, size);
    let mut action = save_action(save);
    for pair in followers(save, next) {
        let (enter, leave) = plain_steps(pair, &code::save_next());
        action.enter.push(enter);
        for steps in [&mut action.leave].into_iter().chain(&mut action.otherwise) {
            steps.insert(0, leave.clone());
        }
    }
    frame.push(drop, action);
    frame.take(offset, size);
}

fn set_frame_pointer(frame: &mut Frame, offset: Option<u32>) {
    if frame.anchor.is_some() {
        return;
    }
    if !frame.saved.contains(Register::Int(FP)) {
        let code = if frame.saves_link() {
            SaveCode::Reg
        } else {
            SaveCode::FpLr
        };
        store(frame, Save::pushing(code, FP, 16), 0);
    }
    let (enter, leave, code) = match offset {
        None => ("mov x29, sp".into(), "mov sp, x29".into(), code::set_fp()),
        Some(offset) => {
            // x29 points into the frame.
            let lacking = (offset + 8).saturating_sub(frame.depth);
            allocate(frame, lacking.next_multiple_of(16));
            let enter = format!("add x29, sp, #{offset}");
            (
                enter,
                format!("sub sp, x29, #{offset}"),
                code::add_fp(offset),
            )
        }
    };
    let [enter, leave] = [enter, leave].map(|text| Step::wide(text).coded(code.clone()));
    frame.push(0, Action::mirrored(Effect::Anchors, enter, leave));
    frame.anchor = Some((FP, frame.depth));
}

fn home(frame: &mut Frame, first: u8, offset: u32) {
    make_room(frame, 0, offset, 16);
    let text = format!("stp x{first}, x{}, [sp, #{offset}]", first + 1);
    let enter = vec![Step::wide(text).coded(code::nop())];
    frame.push(0, Action::new(Effect::Nothing, enter, Vec::new()));
    frame.take(offset, 16);
}

fn sign(frame: &mut Frame) {
    // An interrupted context's lr may hold anything, which stripping a signature would spoil.
    if frame.actions.is_empty() && frame.interrupted.is_none() {
        let enter = encoded(0xD503_237F, "pacibsp").coded(code::pac_sign_lr());
        let leave = encoded(0xD503_23FF, "autibsp").coded(code::pac_sign_lr());
        frame.push(0, Action::mirrored(Effect::Pushes, enter, leave));
    }
}

fn push_cookie(frame: &mut Frame) {
    save_link(frame);
    let [enter, leave] = [Routine::PushCookie, Routine::PopCookie]
        .map(|routine| Step::call(routine).coded(AllocCode::Small.encode(16)));
    frame.push(16, Action::mirrored(Effect::Pushes, enter, leave));
    frame.take(0, 16);
    frame.spoiled |= HELPER_SCRATCH;
    frame.layouts.push("security cookie");
}

fn allocate_vectors(frame: &mut Frame, vectors: u8) {
    let bytes = u32::from(vectors) * frame.vector_length;
    let code = code::alloc_z(vectors);
    if vectors > 31 || bytes >= PAGE {
        // Beyond what `addvl` holds, the size goes by a register, for this vector length.
        return allocate_as(frame, bytes, code);
    }
    let [enter, leave] = [-i32::from(vectors), vectors.into()].map(|count| {
        let word = 0x043F_501F | (count.cast_unsigned() & 0x3F) << 5;
        encoded(word, &format!("addvl sp, sp, #{count}")).coded(code.clone())
    });
    frame.push(bytes, Action::mirrored(Effect::Allocates, enter, leave));
}

/// The SVE `str` and `ldr` of `name`, whose number and kind are in `bits`.
fn scalable_steps(name: &str, bits: u32, index: u8, code: &Code) -> [Step; 2] {
    let offset = u32::from(index >> 3) << 16 | u32::from(index & 7) << 10;
    [("str", 0xE580_03E0), ("ldr", 0x8580_03E0)].map(|(mnemonic, opcode)| {
        let text = format!("{mnemonic} {name}, [sp, #{index}, mul vl]");
        encoded(opcode | bits | offset, &text).coded(code.clone())
    })
}

fn store_scalable(frame: &mut Frame, size: u32, index: u8, [enter, leave]: [Step; 2]) {
    let offset = size * u32::from(index);
    make_room(frame, 0, offset, size);
    frame.push(0, Action::mirrored(Effect::Stores, enter, leave));
    frame.take(offset, size);
}

fn save_vector(frame: &mut Frame, register: u8, index: u8) {
    let low = Register::Quad(register);
    if frame.can_save(low.into()) {
        let code = code::save_zreg(register, index);
        let bits = 0x4000 | u32::from(register);
        let [enter, leave] = scalable_steps(&format!("z{register}"), bits, index, &code);
        let steps = [enter.saving(low), leave.restoring(low)];
        store_scalable(frame, frame.vector_length, index, steps);
    }
}

fn save_predicate(frame: &mut Frame, register: u8, index: u8) {
    let code = code::save_preg(register, index);
    let steps = scalable_steps(&format!("p{register}"), register.into(), index, &code);
    store_scalable(frame, frame.vector_length / 8, index, steps);
}
