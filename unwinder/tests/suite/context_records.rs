//! The offsets here are those of `winnt.h`.

use winunwind::{ContextError, PcKind, arm, arm64, arm64ec, x64};

use crate::fixture::{put, words};

const UNWOUND_TO_CALL: u32 = 0x2000_0000;

/// A structure in which each 32-bit word holds its own offset.
fn record(size: u32, flags_at: u32, flags: u32) -> Vec<u8> {
    let mut bytes = words(&Vec::from_iter((0..size).step_by(4)));
    put(&mut bytes, flags_at, &words(&[flags]));
    bytes
}

fn quad(offset: u64) -> u64 {
    offset | (offset + 4) << 32
}

fn vector(offset: u64) -> u128 {
    u128::from(quad(offset)) | u128::from(quad(offset + 8)) << 64
}

#[test]
fn x64_registers() {
    let context = x64::Context::from_bytes(&record(0x4d0, 0x30, 0x10_005f)).unwrap();
    let [rax, .., r15] = context.gpr;
    assert_eq!(
        [rax, context.gpr[4], r15, context.rip],
        [0x78, 0x98, 0xf0, 0xf8].map(quad)
    );
    assert_eq!([0, 15].map(|n| context.xmm[n]), [0x1a0, 0x290].map(vector));
    assert_eq!(context.pc_kind, PcKind::Interrupted);
}

#[test]
fn arm64_registers() {
    let bytes = record(0x390, 0, 0x40_0007 | UNWOUND_TO_CALL);
    let context = arm64::Context::from_bytes(&bytes).unwrap();
    assert_eq!(
        [context.x[0], context.x[30], context.sp, context.pc],
        [8, 0xf8, 0x100, 0x108].map(quad)
    );
    assert_eq!([0, 31].map(|n| context.v[n]), [0x110, 0x300].map(vector));
    assert_eq!((context.cpsr, context.fpsr), (4, 0x314));
    assert_eq!(context.pc_kind, PcKind::ReturnAddress);
}

#[test]
fn arm_registers() {
    let context = arm::Context::from_bytes(&record(0x1a0, 0, 0x20_0007)).unwrap();
    assert_eq!([0, 13, 14, 15].map(|n| context.r[n]), [4, 0x38, 0x3c, 0x40]);
    assert_eq!([0, 31].map(|n| context.d[n]), [0x50, 0x148].map(quad));
    assert_eq!((context.cpsr, context.fpscr), (0x44, 0x48));
}

#[test]
fn an_arm64ec_record_is_an_x64_one_with_lr_in_mm0() {
    let bytes = record(0x4d0, 0x30, 0x10_000b | UNWOUND_TO_CALL);
    let native = arm64::Context::from_arm64ec_bytes(&bytes).unwrap();
    let emulated = x64::Context::from_bytes(&bytes).unwrap();
    assert_eq!(native.x[30], quad(0x120));
    assert_eq!(emulated.pc_kind, PcKind::ReturnAddress);
    assert_eq!(arm64ec::to_x64(&native), emulated);
    assert_eq!(arm64ec::to_x64(&arm64ec::from_x64(&emulated)), emulated);
}

#[test]
fn an_unusable_record_is_refused() {
    let error = |size, flags| x64::Context::from_bytes(&record(size, 0x30, flags)).unwrap_err();
    let truncated = |needed| ContextError::Truncated { needed };
    assert_eq!(error(0x4cc, 0x10_000b), truncated(0x4d0));
    assert_eq!(arm::Context::from_bytes(&[]), Err(truncated(0x1a0)));
    for flags in [0x40_0007, 0x1_0007, 0x30_0007] {
        assert_eq!(
            error(0x4d0, flags),
            ContextError::OtherArchitecture { flags }
        );
    }
    for flags in [0x10_0001, 0x10_000a] {
        assert_eq!(
            error(0x4d0, flags),
            ContextError::MissingRegisters { flags }
        );
    }
}
