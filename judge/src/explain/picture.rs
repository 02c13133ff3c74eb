//! The picture of a stack frame: what each slot really holds, beside what was read from it.

use std::collections::{BTreeMap, BTreeSet};

use winunwind_model::{Arch, Register};
use winunwind_reports::Slot;

use super::{evidence::Evidence, hex_value};
use crate::frames::X64_HOME_AREA;

/// How far above its frame's base an x64 frame register may point.
const FRAME_OFFSET: u64 = 240;

/// The addresses of the words that the code has written, in order.
pub(super) fn written(evidence: &Evidence<'_>) -> BTreeSet<u64> {
    let word = evidence.arch().pointer_size();
    let written = evidence.trace.stack.written(evidence.boundary.mark);
    written
        .flat_map(|(address, _)| (address..).step_by(word).take(8 / word))
        .collect()
}

pub(super) fn draw(evidence: &Evidence<'_>) -> Vec<Slot> {
    let mut picture = Picture {
        evidence,
        slots: BTreeMap::new(),
    };
    picture.add_pointers();
    picture.add_saves();
    picture.add_spent();
    picture.add_reads();
    picture.finish()
}

struct Picture<'a> {
    evidence: &'a Evidence<'a>,
    slots: BTreeMap<u64, Slot>,
}

impl Picture<'_> {
    fn slot(&mut self, address: u64) -> &mut Slot {
        let evidence = self.evidence;
        self.slots
            .entry(address)
            .or_insert_with(|| word_at(evidence, address))
    }

    fn add_pointers(&mut self) {
        let evidence = self.evidence;
        let (arch, live, caller) = (evidence.arch(), evidence.live(), evidence.expected);
        let sp = if arch == Arch::X64 { "rsp" } else { "sp" };
        self.slot(live.sp).pointers.push(sp.to_owned());
        let reach = if arch == Arch::X64 { FRAME_OFFSET } else { 0 };
        let frame = live.sp..=caller.sp.saturating_add(reach);
        // Whatever the table says, a register that points into the frame is worth showing.
        for register in live.differences(caller, arch.non_volatile()).iter() {
            let address = live.get(register) as u64;
            if matches!(register, Register::Int(_)) && frame.contains(&address) {
                self.slot(address).pointers.push(register.name(arch));
            }
        }
        self.slot(caller.sp).pointers.push(format!("caller's {sp}"));
    }

    fn add_saves(&mut self) {
        let evidence = self.evidence;
        let arch = evidence.arch();
        let home = if arch == Arch::X64 { X64_HOME_AREA } else { 0 };
        let floor = evidence.live().sp.saturating_sub(arch.red_zone());
        let frame = floor..evidence.expected.sp.saturating_add(home);
        for address in written(evidence) {
            if frame.contains(&address) && !holds(evidence, address).is_empty() {
                self.slot(address);
            }
        }
    }

    /// The slots that the judge has scrambled, since the restore that they were for has run.
    fn add_spent(&mut self) {
        let evidence = self.evidence;
        let (arch, live) = (evidence.arch(), evidence.live());
        for (address, value) in evidence.trace.stack.erased(evidence.boundary.mark) {
            // A call turns slots into junk too, but hands their values to no register.
            let low_word = |register| live.get(register) as u64;
            let mut registers = (arch.registers() | arch.non_volatile()).iter();
            let is_restored =
                registers.any(|it| low_word(it) == value || (live.get(it) >> 64) as u64 == value);
            // On ARM every restore is a pop, which leaves its slots below SP.
            if arch == Arch::Arm64 && is_restored && address >= live.sp {
                self.slot(address).spent = name_of(evidence, value.into());
            }
        }
    }

    fn add_reads(&mut self) {
        let evidence = self.evidence;
        let arch = evidence.arch();
        let floor = evidence.live().sp.saturating_sub(arch.red_zone());
        // The later steps of a walk that went well are about other frames.
        let walked_on = evidence.examination.steps.len() > evidence.depth() + 1;
        for address in evidence.words_read() {
            if !walked_on || address < evidence.expected.sp {
                let slot = self.slot(address);
                (slot.read, slot.wrong) = (Some(String::new()), address < floor);
            }
        }
        // In this order, pc has the last word on a slot that it shares with lr.
        let others = (evidence.compared - Register::Pc).iter();
        for register in others.chain([Register::Pc]) {
            let address = evidence.address_of(register);
            let on_stack = |address: &u64| evidence.trace.stack.range.contains(address);
            if let Some(address) = address.filter(on_stack) {
                self.add_read(register, address);
            }
        }
    }

    fn add_read(&mut self, register: Register, address: u64) {
        let evidence = self.evidence;
        let (arch, size) = (evidence.arch(), register.size(evidence.arch()));
        let floor = evidence.live().sp.saturating_sub(arch.red_zone());
        for offset in (0..size).step_by(arch.pointer_size()) {
            let address = address + offset as u64;
            let is_wrong = evidence.wrong().contains(register) || address < floor;
            let slot = self.slot(address);
            let earlier = slot.read.take().filter(|name| !name.is_empty());
            if size < arch.pointer_size() && slot.holds.is_empty() {
                shorten(evidence, slot, address, size as u64);
            }
            // Where one read of a slot is wrong and another right, each keeps its own verdict.
            let name = register.name(arch);
            match earlier {
                Some(culprit) if slot.wrong && !is_wrong => {
                    slot.read = Some(culprit);
                    slot.also_read = name;
                }
                innocent => {
                    if let Some(innocent) = innocent.filter(|_| is_wrong && !slot.wrong) {
                        slot.also_read = innocent;
                    }
                    (slot.read, slot.wrong) = (Some(name), is_wrong);
                }
            }
        }
    }

    /// From the top down, with one run for all that lies between two slots. No two overlap.
    fn finish(self) -> Vec<Slot> {
        let word = self.evidence.arch().pointer_size() as u64;
        let mut slots = Vec::new();
        let mut end = None;
        let mut by_address = self.slots.into_iter().peekable();
        while let Some((address, mut slot)) = by_address.next() {
            if let Some(&(next, _)) = by_address.peek() {
                shorten(self.evidence, &mut slot, address, next - address);
            }
            if let Some(start) = end.filter(|&start| start < address) {
                let mut run = Slot::default();
                (run.offset, run.size) = (self.evidence.above_sp(start), address - start);
                let is_word = run.size == word;
                slots.push(if is_word {
                    word_at(self.evidence, start)
                } else {
                    run
                });
            }
            end = address.checked_add(slot.size);
            slots.push(slot);
        }
        slots.reverse();
        slots
    }
}

fn word_at(evidence: &Evidence<'_>, address: u64) -> Slot {
    let size = evidence.arch().pointer_size();
    let mut slot = Slot::default();
    slot.offset = evidence.above_sp(address);
    slot.size = size as u64;
    slot.value = hex_value(evidence.stack_value(address, size), size);
    slot.holds = holds(evidence, address);
    slot
}

/// Cuts the slot at `address` down to `size` bytes, if it has more.
fn shorten(evidence: &Evidence<'_>, slot: &mut Slot, address: u64, size: u64) {
    if size >= slot.size {
        return;
    }
    let value = evidence.stack_value(address, size as usize);
    (slot.size, slot.value) = (size, hex_value(value, size as usize));
    if !slot.holds.is_empty() {
        slot.holds += ", in part";
        return;
    }
    let is_it = |register: &Register| {
        register.size(evidence.arch()) as u64 == size && evidence.expected.get(*register) == value
    };
    let register = evidence.compared.iter().find(is_it);
    slot.holds = register.map_or_else(String::new, |it| it.name(evidence.arch()));
}

/// What of the caller's lies in the word at `address`.
fn holds(evidence: &Evidence<'_>, address: u64) -> String {
    let value = evidence.stack_value(address, evidence.arch().pointer_size());
    name_of(evidence, value)
}

/// What of the caller's a word is. Every register starts with a random value of its own, so a value
/// tells whose it is.
fn name_of(evidence: &Evidence<'_>, value: u128) -> String {
    let (arch, caller) = (evidence.arch(), evidence.expected);
    if evidence.is_value_of(caller, Register::Pc, value) {
        let signed = value != u128::from(caller.pc);
        return if signed {
            "signed return address"
        } else {
            "return address"
        }
        .to_owned();
    }
    let mut inner = evidence
        .trace
        .steps(evidence.boundary)
        .take(evidence.depth());
    if inner.any(|step| evidence.is_value_of(evidence.trace.caller(step), Register::Pc, value)) {
        return "inner return address".to_owned();
    }
    // A small number could be anyone's.
    if value <= 0xFFFF {
        return String::new();
    }
    let bits = 8 * arch.pointer_size();
    let named = |register: Register| {
        let whole = caller.get(register);
        let (low, high) = (whole & u128::from(arch.pointer_mask()), whole >> bits);
        match register {
            Register::Quad(n) if arch == Arch::Arm64 && value == low => Some(format!("d{n}")),
            _ if value == whole => Some(register.name(arch)),
            _ if value == low => Some(format!("{}, low half", register.name(arch))),
            _ if value == high => Some(format!("{}, high half", register.name(arch))),
            _ => None,
        }
    };
    let mut registers = (arch.registers() | arch.extended_registers())
        .iter()
        .chain([Register::Sp]);
    registers.find_map(named).unwrap_or_default()
}
