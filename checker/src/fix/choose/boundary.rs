//! The frame states of a function, in the form that choosing a table asks questions of.

use winunwind_analysis::{
    Anchor, FrameFacts, Place, SavedCopy,
    decode::{Decoder, Flow, Key, Operation, Unit},
};
use winunwind_model::{Arch, Register, RegisterSet};

use crate::fix::states::States;

/// What an entry has to describe at one instruction.
#[derive(Clone, Debug)]
pub(super) struct Boundary<'a> {
    pub rva: u32,
    /// `rva`, but for the return address of a call that never returns, which has the call's.
    pub instruction: u32,
    pub length: u8,
    pub flow: Flow,
    pub leaves: bool,
    pub anchors: &'a [Anchor],
    pub copies: &'a [SavedCopy],
    pub lr_key: Option<Key>,
    /// The registers that unwinding must give back, with lr where there is one.
    pub required: RegisterSet,
    /// Those of `required` that no longer hold the caller's value.
    pub displaced: RegisterSet,
    /// The registers that the instruction loads from memory, with lr for pc. Empty on x64.
    pub loads: RegisterSet,
    /// The registers that the instruction reads. Empty on x64.
    pub reads: RegisterSet,
    /// A function with no entry is unwound rightly here.
    pub is_frameless: bool,
    /// ARM: the same under a condition and under its opposite, where the two differ.
    pub by_condition: Vec<(u8, Boundary<'a>)>,
}

impl<'a> Boundary<'a> {
    /// One for each instruction of `states`, which lie in `image`.
    pub fn all(arch: Arch, image: &[u8], states: &'a States, kept: RegisterSet) -> Vec<Self> {
        let link = arch.link_register().map_or(RegisterSet::EMPTY, Into::into);
        let required = kept & arch.registers() | link;
        let mut decoder = (arch != Arch::X64).then(|| Decoder::new(arch));
        let (facts, mut operations) = (&states.facts, Vec::new());
        let mut boundary = |index: usize, own: &'a FrameFacts| {
            let mut boundary = Self {
                rva: own.rva,
                instruction: own.rva,
                length: own.length,
                flow: own.flow,
                leaves: own.leaves,
                anchors: &own.anchors,
                copies: &own.copies,
                lr_key: own.lr_key,
                required,
                displaced: whole(required, required - own.kept),
                loads: RegisterSet::EMPTY,
                reads: RegisterSet::EMPTY,
                is_frameless: false,
                by_condition: Vec::new(),
            };
            if let Some(decoder) = &mut decoder {
                operations.clear();
                let bytes = image.get(own.rva as usize..).unwrap_or_default();
                let instruction = decoder.decode(bytes, own.rva, &mut operations);
                boundary.reads = instruction.map_or(RegisterSet::EMPTY, |it| it.reads.registers());
                boundary.loads = loaded_registers(&operations, link);
            }
            // On ARM64 and ARM a walk that comes from the callee is unwound as at the call, by
            // when the callee has done its damage.
            if arch != Arch::X64 && boundary.is_call() {
                let after = facts.get(index + 1).filter(|it| it.rva == boundary.end());
                boundary.displaced |= link;
                boundary.displaced |= whole(required, required - after.unwrap_or(own).kept);
            }
            boundary.is_frameless = boundary.displaced.is_empty()
                && boundary.lr_key.is_none()
                && match arch {
                    Arch::X64 => boundary.sp() == Some(-8) && boundary.has_return_address(),
                    Arch::Arm64 | Arch::Arm => boundary.sp() == Some(0),
                };
            boundary
        };
        let with_cases = |(index, own): (usize, &'a FrameFacts)| {
            let cases = states.by_condition.range((own.rva, 0)..=(own.rva, u8::MAX));
            let differs = cases.clone().any(|(_, case)| case != own);
            let cases = cases
                .filter(|_| differs)
                .map(|(&(_, condition), case)| (condition, boundary(index, case)));
            Self {
                by_condition: cases.collect(),
                ..boundary(index, own)
            }
        };
        facts.iter().enumerate().map(with_cases).collect()
    }

    pub fn end(&self) -> u32 {
        self.rva + u32::from(self.length)
    }

    pub fn is_call(&self) -> bool {
        self.flow.is_call()
    }

    /// Whether control can go from this instruction straight on to `next`.
    pub fn falls_into(&self, next: &Self) -> bool {
        let goes_on = matches!(
            self.flow,
            Flow::Next | Flow::IfThen(_) | Flow::Branch(..) | Flow::Call(_) | Flow::IndirectCall
        );
        goes_on && self.end() == next.rva
    }

    /// How far `register` lies from the caller's SP, if that is fixed.
    pub fn anchor(&self, register: Register) -> Option<i64> {
        let anchor = self.anchors.iter().find(|it| it.register == register);
        anchor.map(|anchor| anchor.offset)
    }

    pub fn sp(&self) -> Option<i64> {
        self.anchor(Register::Sp)
    }

    /// The copies of the caller's `register`. A whole vector register counts for its low half.
    pub fn copies_of(&self, register: Register) -> impl Iterator<Item = &'a SavedCopy> + use<'a> {
        self.copies
            .iter()
            .filter(move |copy| match (register, copy.register) {
                (Register::Double(half), Register::Quad(whole)) => half == whole,
                (wanted, held) => wanted == held,
            })
    }

    pub fn copy_at(&self, register: Register, place: Place) -> Option<&'a SavedCopy> {
        self.copies_of(register).find(|copy| copy.place == place)
    }

    /// Whether x64's return address lies where the call put it.
    pub fn has_return_address(&self) -> bool {
        self.copy_at(Register::Pc, Place::Frame(-8)).is_some()
    }
}

/// The members of `all` of which `parts` has a half.
fn whole(all: RegisterSet, parts: RegisterSet) -> RegisterSet {
    if parts.is_empty() {
        return parts;
    }
    all.iter().filter(|&it| !(parts & it).is_empty()).collect()
}

fn loaded_registers(operations: &[Operation], link: RegisterSet) -> RegisterSet {
    if !operations
        .iter()
        .any(|it| matches!(it, Operation::Load { .. }))
    {
        return RegisterSet::EMPTY;
    }
    // A load may reach its register by way of a temporary unit.
    operations
        .iter()
        .fold(RegisterSet::EMPTY, |loaded, operation| {
            let writes = operation.writes();
            let target = writes.contains(Unit::TARGET).then_some(link);
            loaded | writes.registers() | target.unwrap_or_default()
        })
}

/// Where a prolog has to end if a handler is to see the exceptions of every call: the index of the
/// first call that is neither a stack probe nor a helper that moves SP.
pub(super) fn first_real_call(boundaries: &[Boundary<'_>]) -> usize {
    let is_real = |index: &usize| {
        let call = &boundaries[*index];
        let mut soon = boundaries[index + 1..].iter().take(2);
        call.is_call() && soon.all(|later| later.sp() >= call.sp() || later.sp().is_none())
    };
    (0..boundaries.len())
        .find(is_real)
        .unwrap_or(boundaries.len())
}
