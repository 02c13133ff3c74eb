//! The junk that fills registers and the stack. Stored cases depend on the exact sequence, so it
//! is written out here and not taken from a library that may change it.

use winunwind_model::{Arch, Register, RegisterSet, Registers};

const GOLDEN_GAMMA: u64 = 0x9E37_79B9_7F4A_7C15;

/// SplitMix64's finaliser: a bijection that spreads every bit of `value` over the result.
pub const fn mix(value: u64) -> u64 {
    let value = (value ^ (value >> 30)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
    let value = (value ^ (value >> 27)).wrapping_mul(0x94D0_49BB_1331_11EB);
    value ^ (value >> 31)
}

/// A SplitMix64 sequence.
#[derive(Clone, Debug)]
pub struct Random(u64);

impl Random {
    pub fn new(seed: u64) -> Self {
        Self(mix(seed.wrapping_add(GOLDEN_GAMMA)))
    }

    #[expect(clippy::should_implement_trait, reason = "the sequence never ends")]
    pub fn next(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(GOLDEN_GAMMA);
        mix(self.0)
    }

    pub fn below(&mut self, bound: u64) -> u64 {
        self.next() % bound
    }

    pub fn coin(&mut self) -> bool {
        self.next() & 1 == 1
    }

    /// Random condition flags, and the bits that user code always runs with.
    pub fn flags(&mut self, arch: Arch) -> u32 {
        let bits = self.next() as u32;
        match arch {
            Arch::X64 => bits & 0x8D5 | 0x202,
            Arch::Arm64 => bits & 0xF000_0000,
            Arch::Arm => bits & 0xF000_0000 | 0x30,
        }
    }

    /// Gives each register of `set` a new value.
    pub fn junk(&mut self, arch: Arch, registers: &mut Registers, set: RegisterSet) {
        for register in set.iter() {
            let value = match register {
                Register::Flags => self.flags(arch).into(),
                // Never all ones, which marks a trap frame's floating-point state as absent.
                Register::FpControl | Register::FpStatus => (self.next() >> 33).into(),
                Register::Double(_) => self.next().into(),
                Register::Quad(n) if set.contains(Register::Double(n)) => {
                    u128::from(self.next()) << 64 | u128::from(self.next())
                }
                // ARM64 keeps only the low halves of v8-v15 across a call.
                Register::Quad(n) => {
                    u128::from(self.next()) << 64 | registers.get(Register::Double(n))
                }
                Register::Pc | Register::Sp | Register::Int(_) => {
                    (self.next() & arch.pointer_mask()).into()
                }
            };
            registers.set(register, value);
        }
    }
}
