//! Unicorn's ARM processor.

use unicorn_engine::{RegisterARM, Unicorn, uc_error};
use winunwind_model::Register;

pub(super) const CPSR: i32 = RegisterARM::CPSR as i32;
pub(super) const IT_STATE: u128 = 0x0600_FC00;

pub(super) fn set_up<D>(engine: &mut Unicorn<'_, D>) -> Result<(), uc_error> {
    const VFP_ENABLED: u64 = 1 << 30;
    engine.reg_write(RegisterARM::FPEXC, VFP_ENABLED)
}

pub(super) fn id(register: Register) -> i32 {
    use RegisterARM as R;
    match register {
        Register::Pc => R::PC as i32,
        Register::Sp => R::SP as i32,
        Register::Int(n @ 0..13) => R::R0 as i32 + i32::from(n),
        Register::Int(_) => R::LR as i32,
        Register::Double(n) => R::D0 as i32 + i32::from(n % 32),
        Register::Quad(n) => R::Q0 as i32 + i32::from(n % 16),
        Register::Flags => R::APSR_NZCV as i32,
        Register::FpControl | Register::FpStatus => R::FPSCR as i32,
    }
}
