//! Unicorn's x64 processor.

use unicorn_engine::{RegisterX86, Unicorn, uc_error, uc_reg_write, uc_x86_mmr};
use winunwind_model::Register;

/// `iretq` faults without a descriptor table. Ours lies where no user address can.
const DESCRIPTORS_AT: u64 = 0xFFFF_F800_0000_0000;
/// Selector 0x10 is 64-bit code and 0x18 is data, both already marked as accessed.
const DESCRIPTORS: [u64; 4] = [0, 0, 0x0020_9B00_0000_0000, 0x00CF_9300_0000_FFFF];

pub(super) fn set_up<D>(engine: &mut Unicorn<'_, D>) -> Result<(), uc_error> {
    let table = uc_x86_mmr {
        selector: 0,
        base: DESCRIPTORS_AT,
        limit: size_of_val(&DESCRIPTORS) as u32 - 1,
        flags: 0,
    };
    let gdtr = RegisterX86::GDTR as i32;
    // SAFETY: the engine is live, and GDTR takes a `uc_x86_mmr`.
    unsafe { uc_reg_write(engine.get_handle(), gdtr, (&raw const table).cast()) }.into()
}

pub(super) fn read_descriptors(address: u64) -> Option<u64> {
    let offset = address.checked_sub(DESCRIPTORS_AT)?;
    let descriptor = DESCRIPTORS.get(usize::try_from(offset / 8).ok()?)?;
    Some(descriptor >> (offset % 8 * 8))
}

/// `None` for the registers that APX and AVX-512 add, which Unicorn lacks.
pub(super) fn id(register: Register) -> Option<i32> {
    use RegisterX86 as R;
    const FIRST_EIGHT: [R; 8] = [
        R::RAX,
        R::RCX,
        R::RDX,
        R::RBX,
        R::RSP,
        R::RBP,
        R::RSI,
        R::RDI,
    ];
    Some(match register {
        Register::Pc => R::RIP as i32,
        Register::Sp => R::RSP as i32,
        Register::Int(n @ 0..8) => FIRST_EIGHT[usize::from(n)] as i32,
        Register::Int(n @ 8..16) => R::R8 as i32 + i32::from(n - 8),
        Register::Double(n @ 0..16) | Register::Quad(n @ 0..16) => R::XMM0 as i32 + i32::from(n),
        Register::Int(_) | Register::Double(_) | Register::Quad(_) => return None,
        Register::Flags => R::EFLAGS as i32,
        Register::FpControl | Register::FpStatus => R::MXCSR as i32,
    })
}
