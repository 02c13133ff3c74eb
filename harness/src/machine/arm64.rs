//! Unicorn's ARM64 processor, with pointer authentication and SVE switched on.

use unicorn_engine::{Arm64CpuModel, RegisterARM64, RegisterARM64CP, Unicorn, uc_error};
use winunwind_model::Register;

/// op1, CRn, CRm and op2 of a system register whose op0 is 3.
type SystemRegister = [u32; 4];

const SCR_EL3: SystemRegister = [6, 1, 1, 0];
const CPTR_EL3: SystemRegister = [6, 1, 1, 2];
const ZCR_EL3: SystemRegister = [6, 1, 2, 0];
const HCR_EL2: SystemRegister = [4, 1, 1, 0];
const CPTR_EL2: SystemRegister = [4, 1, 1, 2];
const ZCR_EL2: SystemRegister = [4, 1, 2, 0];
const SCTLR_EL1: SystemRegister = [0, 1, 0, 0];
const CPACR_EL1: SystemRegister = [0, 1, 0, 2];
const ZCR_EL1: SystemRegister = [0, 1, 2, 0];
const TCR_EL1: SystemRegister = [0, 2, 0, 2];
const APIAKEYLO_EL1: SystemRegister = [0, 2, 1, 0];
const APIBKEYLO_EL1: SystemRegister = [0, 2, 1, 2];

const SETTINGS: [(SystemRegister, u64); 11] = [
    // Non-secure, 64-bit below EL3, and no traps on pointer authentication.
    (SCR_EL3, 1 | 1 << 10 | 1 << 16 | 1 << 17),
    (HCR_EL2, 1 << 31 | 1 << 40 | 1 << 41),
    // Keys IA and IB sign, above 47 bits of address.
    (SCTLR_EL1, 1 << 31 | 1 << 30),
    (TCR_EL1, 17 | 17 << 16),
    (APIAKEYLO_EL1, 0x243F_6A88_85A3_08D3),
    (APIBKEYLO_EL1, 0x1319_8A2E_0370_7344),
    // No traps on floating point or SVE, and any vector length.
    (CPTR_EL3, 1 << 8),
    (CPTR_EL2, 0),
    (CPACR_EL1, 3 << 20 | 3 << 16),
    (ZCR_EL3, 15),
    (ZCR_EL2, 15),
];

pub(super) fn set_up<D>(engine: &mut Unicorn<'_, D>) -> Result<(), uc_error> {
    engine.ctl_set_cpu_model(Arm64CpuModel::MAX as i32)?;
    SETTINGS
        .into_iter()
        .try_for_each(|(register, value)| write(engine, register, value))
}

pub(super) fn set_vector_length<D>(
    engine: &mut Unicorn<'_, D>,
    bytes: u16,
) -> Result<(), uc_error> {
    write(engine, ZCR_EL1, u64::from(bytes / 16).clamp(1, 16) - 1)
}

fn write<D>(
    engine: &mut Unicorn<'_, D>,
    register: SystemRegister,
    val: u64,
) -> Result<(), uc_error> {
    let [op1, crn, crm, op2] = register;
    engine.reg_write_arm64_coproc(&RegisterARM64CP {
        op0: 3,
        op1,
        crn,
        crm,
        op2,
        val,
    })
}

pub(super) fn id(register: Register) -> i32 {
    use RegisterARM64 as R;
    match register {
        Register::Pc => R::PC as i32,
        Register::Sp => R::SP as i32,
        Register::Int(n @ 0..29) => R::X0 as i32 + i32::from(n),
        Register::Int(29) => R::X29 as i32,
        Register::Int(_) => R::X30 as i32,
        Register::Double(n) => R::D0 as i32 + i32::from(n % 32),
        Register::Quad(n) => R::Q0 as i32 + i32::from(n % 32),
        Register::Flags => R::NZCV as i32,
        Register::FpControl => R::FPCR as i32,
        Register::FpStatus => R::FPSR as i32,
    }
}
