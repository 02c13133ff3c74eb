//! Makes an unwinder of Windows' `RtlVirtualUnwind`, whether that runs on the host or in an emulator.
//!
//! That routine is given a table entry, so what the exception dispatcher does around it is done
//! here: the lookup, the step back from a return address, and the rule for leaves.

pub mod context;
mod lookup;

use winunwind_model::{Arch, Registers};

use super::{ActiveHandler, Facts, PcKind, Refusal};
use crate::Memory;

/// `UNW_FLAG_EHANDLER` and `UNW_FLAG_UHANDLER`.
const SEARCH: u64 = 1;
const UNWIND: u64 = 2;

/// The arguments of one call.
pub struct Call<'a> {
    pub passes: u64,
    pub image_base: u64,
    pub pc: u64,
    /// The address of the table entry.
    pub entry: u64,
    pub registers: &'a Registers,
}

/// What the call gave back.
pub struct Reply {
    pub registers: Registers,
    pub pc_kind: Option<PcKind>,
    /// 0 for none.
    pub handler: u64,
    pub handler_data: u64,
    pub establisher: u64,
}

/// Turns `registers` into the caller's, through calls of `virtual_unwind`.
pub fn step(
    registers: &mut Registers,
    pc_kind: PcKind,
    memory: &Memory<'_>,
    mut virtual_unwind: impl FnMut(&Call<'_>) -> Result<Reply, Refusal>,
) -> Result<Facts, Refusal> {
    let arch = memory.process().arch;
    let pc = match (arch, pc_kind) {
        (Arch::X64, _) | (_, PcKind::Interrupted) => registers.pc,
        _ => (registers.pc).wrapping_sub(arch.instruction_alignment().into()),
    };
    let address = pc & !arch.thumb_bit();
    let image = memory.process().image_at(address);
    let found = image.and_then(|image| Some((image.base, lookup::entry(arch, image, address)?)));
    let Some((image_base, entry)) = found else {
        return leave_leaf(registers, memory);
    };
    let call = |passes| Call {
        passes,
        image_base,
        pc,
        entry,
        registers,
    };
    let reply = virtual_unwind(&call(SEARCH | UNWIND))?;
    let mut has_handler = |pass| -> Result<bool, Refusal> {
        Ok(arch != Arch::X64 || virtual_unwind(&call(pass))?.handler != 0)
    };
    let mut facts = Facts::default();
    facts.handler = Some(match reply.handler {
        0 => None,
        address => Some(ActiveHandler {
            address,
            data: reply.handler_data,
            search: has_handler(SEARCH)?,
            unwind: has_handler(UNWIND)?,
        }),
    });
    (facts.establisher, facts.pc_kind) = (Some(reply.establisher), reply.pc_kind);
    *registers = reply.registers;
    Ok(facts)
}

fn leave_leaf(registers: &mut Registers, memory: &Memory<'_>) -> Result<Facts, Refusal> {
    if let Some(lr) = memory.process().arch.link_register() {
        registers.pc = registers.get(lr) as u64;
    } else {
        let unreadable = || Refusal::Failed("a leaf's return address cannot be read".into());
        registers.pc = memory.read_pointer(registers.sp).ok_or_else(unreadable)?;
        registers.sp = registers.sp.wrapping_add(8);
    }
    Ok(Facts::default())
}
