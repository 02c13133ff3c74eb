//! The runtime's helpers. Code calls them through cells that the runtime fills, and each cell has a
//! signature that says with what.

use winunwind_model::{Arch, Contract, Register};

use super::{IMPORT_SECTIONS, Sections};
use crate::binary::{Module, View};

const IMPORT_SECTION_SIZE: u32 = 20;
/// The first byte of a helper's signature. Its number follows, compressed as ECMA-335 says.
const FIXUP_HELPER: u8 = 0x1A;
/// The flag of the import section whose cells are filled when the image is loaded.
const EAGER: u16 = 1;

/// How a helper differs from an ordinary callee.
#[derive(Clone, Copy)]
enum Behaviour {
    Throws,
    /// A few instructions that need no home area.
    WriteBarrier,
    /// The same, but it advances its two pointers.
    CopyingBarrier,
    StackProbe,
}

#[derive(Clone, Copy)]
pub(super) struct Helper {
    number: u16,
    name: &'static str,
    behaviour: Behaviour,
}

const fn helper(number: u16, name: &'static str, behaviour: Behaviour) -> Helper {
    Helper {
        number,
        name,
        behaviour,
    }
}

const HELPERS: [Helper; 12] = [
    helper(0x20, "Throw", Behaviour::Throws),
    helper(0x21, "Rethrow", Behaviour::Throws),
    helper(0x22, "Overflow", Behaviour::Throws),
    helper(0x23, "RngChkFail", Behaviour::Throws),
    helper(0x24, "FailFast", Behaviour::Throws),
    helper(0x25, "ThrowNullRef", Behaviour::Throws),
    helper(0x26, "ThrowDivZero", Behaviour::Throws),
    helper(0x27, "ThrowExact", Behaviour::Throws),
    helper(0x30, "WriteBarrier", Behaviour::WriteBarrier),
    helper(0x31, "CheckedWriteBarrier", Behaviour::WriteBarrier),
    helper(0x32, "ByRefWriteBarrier", Behaviour::CopyingBarrier),
    helper(0x111, "StackProbe", Behaviour::StackProbe),
];

/// The cell of each helper that the image uses.
pub(super) fn read(view: &View<'_>, sections: &Sections) -> Vec<(u32, Helper)> {
    let list = sections.get(&IMPORT_SECTIONS).cloned().unwrap_or_default();
    let count = list.len() as u32 / IMPORT_SECTION_SIZE;
    let is_eager = |&row: &u32| view.half(row, 8).is_some_and(|flags| flags & EAGER != 0);
    let eager = (view.rows(list.start, count, IMPORT_SECTION_SIZE)).find(is_eager);
    let cells = eager.and_then(|section| cells_of(view, section));
    cells.unwrap_or_default()
}

fn cells_of(view: &View<'_>, section: u32) -> Option<Vec<(u32, Helper)>> {
    let size = view.pointer_size();
    let count = view.word(section, 4)? / size;
    let cells = view.rows(view.word(section, 0)?, count, size);
    let signatures = view.rows(view.word(section, 12)?, count, 4);
    let helper_of = |(cell, signature)| {
        let number = match view.get(view.word(signature, 0)?, 0)? {
            [FIXUP_HELPER, number @ ..0x80, _] => number.into(),
            [FIXUP_HELPER, high @ ..0xC0, low] => u16::from_be_bytes([high & 0x3F, low]),
            _ => return None,
        };
        Some((cell, *HELPERS.iter().find(|it| it.number == number)?))
    };
    Some(cells.zip(signatures).filter_map(helper_of).collect())
}

/// Makes each cell an import, with its helper's contract.
pub(super) fn bind(module: &mut Module, cells: Vec<(u32, Helper)>) {
    for (cell, helper) in cells {
        let contract = helper.behaviour.contract(module.arch);
        module.add_import(cell, format!("READYTORUN_HELPER_{}", helper.name), contract);
    }
}

impl Behaviour {
    fn contract(self, arch: Arch) -> Contract {
        const RSI: Register = Register::Int(6);
        const RDI: Register = Register::Int(7);
        let mut contract = Contract::default();
        match self {
            Self::Throws => contract.noreturn = true,
            Self::StackProbe => contract.helper = true,
            Self::WriteBarrier | Self::CopyingBarrier => contract.no_home_area = arch == Arch::X64,
        }
        if let (Self::CopyingBarrier, Arch::X64) = (self, arch) {
            contract.changes = [RSI, RDI].into_iter().collect();
        }
        contract
    }
}
