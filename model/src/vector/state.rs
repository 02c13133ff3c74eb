//! Registers and stacks on the wire: each state is written as its changes from the one before.

use std::{borrow::Cow, collections::HashMap, sync::LazyLock};

use serde::{Deserialize, Serialize};

use super::{
    Boundary, Case,
    wire::{Hex, Pairs, is_default},
};
use crate::{Arch, PcKind, Register, RegisterSet, Registers};

pub(super) type Changes = Pairs<Cow<'static, str>, Hex<u128>>;

/// An architecture's register names, looked up quickly either way.
pub(super) struct Names {
    arch: Arch,
    /// Every register at full width.
    whole: Vec<(Register, String)>,
    by_name: HashMap<String, Register>,
}

impl Names {
    pub(super) fn of(arch: Arch) -> &'static Self {
        static NAMES: LazyLock<[Names; 3]> = LazyLock::new(|| Arch::ALL.map(Names::new));
        &NAMES[arch as usize]
    }

    fn new(arch: Arch) -> Self {
        let whole = RegisterSet::named_on(arch);
        let named = |register: Register| (register.name(arch), register);
        let either_width = arch.non_volatile().iter().chain(whole.iter());
        Self {
            arch,
            whole: whole.iter().zip(whole.names(arch)).collect(),
            by_name: either_width.map(named).collect(),
        }
    }

    fn register(&self, name: &str) -> Result<Register, String> {
        let parse = || Register::parse(self.arch, name).map_err(|error| error.to_string());
        self.by_name.get(name).copied().map_or_else(parse, Ok)
    }

    pub(super) fn set(&self, names: &str) -> Result<RegisterSet, String> {
        let names = names.split_ascii_whitespace();
        names.map(|name| self.register(name)).collect()
    }

    pub(super) fn changes(&'static self, before: &Registers, after: &Registers) -> Changes {
        let changed = self.whole.iter().filter_map(|(register, name)| {
            let value = after.get(*register);
            (value != before.get(*register)).then_some((Cow::Borrowed(&**name), Hex(value)))
        });
        Pairs(changed.collect())
    }

    pub(super) fn apply(&self, changes: &Changes, registers: &mut Registers) -> Result<(), String> {
        for (name, Hex(value)) in &changes.0 {
            let register = self.register(name)?;
            if value.checked_shr(8 * register.size(self.arch) as u32) > Some(0) {
                return Err(format!("{value:#x} does not fit in {name}"));
            }
            registers.set(register, *value);
        }
        Ok(())
    }
}

/// What is the same at every boundary of a case, but for the images.
#[derive(Serialize, Deserialize)]
pub(super) struct Setting {
    arch: Arch,
    vector_length: u16,
    signature_mask: Hex,
    stack: [Hex; 2],
}

impl Setting {
    pub(super) fn of(case: &Case) -> Self {
        Self {
            arch: case.arch,
            vector_length: case.vector_length,
            signature_mask: Hex(case.signature_mask),
            stack: [Hex(case.stack.start), Hex(case.stack.end)],
        }
    }

    pub(super) fn into_case(self) -> Case {
        Case {
            vector_length: self.vector_length,
            signature_mask: self.signature_mask.0,
            stack: self.stack[0].0..self.stack[1].0,
            ..Case::new(self.arch)
        }
    }
}

#[derive(Serialize, Deserialize)]
pub(super) struct WireBoundary {
    registers: Changes,
    /// `null` turns a word back into junk.
    #[serde(default, skip_serializing_if = "Pairs::is_empty")]
    stack: Pairs<Hex, Option<Hex>>,
    #[serde(default, skip_serializing_if = "is_default")]
    pc_kind: PcKind,
    #[serde(default, skip_serializing_if = "is_default")]
    at_call: bool,
    /// In a vector file: the index of the walk's first step.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) step: Option<usize>,
    /// In a question: how many steps to take.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) frames: Option<usize>,
}

impl WireBoundary {
    /// The boundaries of `case`, without their steps.
    pub(super) fn all(case: &Case) -> Vec<Self> {
        let (names, nothing) = (Names::of(case.arch), Boundary::default());
        let earlier = std::iter::once(&nothing).chain(&case.boundaries);
        let encode = |(before, after): (&Boundary, &Boundary)| Self {
            registers: names.changes(&before.registers, &after.registers),
            stack: stack_changes(&before.stack, &after.stack),
            pc_kind: after.pc_kind,
            at_call: after.at_call,
            step: None,
            frames: None,
        };
        earlier.zip(&case.boundaries).map(encode).collect()
    }

    /// The boundary that follows `before`, without its steps.
    pub(super) fn decode(&self, names: &Names, before: &Boundary) -> Result<Boundary, String> {
        let (mut registers, mut stack) = (before.registers.clone(), before.stack.clone());
        names.apply(&self.registers, &mut registers)?;
        for &(Hex(address), value) in &self.stack.0 {
            match (stack.binary_search_by_key(&address, |&(at, _)| at), value) {
                (Ok(index), Some(Hex(value))) => stack[index].1 = value,
                (Err(index), Some(Hex(value))) => stack.insert(index, (address, value)),
                (Ok(index), None) => drop(stack.remove(index)),
                (Err(_), None) => {}
            }
        }
        Ok(Boundary {
            registers,
            pc_kind: self.pc_kind,
            at_call: self.at_call,
            stack,
            steps: Vec::new(),
        })
    }
}

fn stack_changes(before: &[(u64, u64)], after: &[(u64, u64)]) -> Pairs<Hex, Option<Hex>> {
    let is_gone = |word: &&(u64, u64)| after.binary_search_by_key(&word.0, |it| it.0).is_err();
    let is_new = |word: &&(u64, u64)| before.binary_search(word).is_err();
    let gone = before.iter().filter(is_gone).map(|it| (Hex(it.0), None));
    let new = after.iter().filter(is_new);
    let new = new.map(|&(address, value)| (Hex(address), Some(Hex(value))));
    Pairs(gone.chain(new).collect())
}
