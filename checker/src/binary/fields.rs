//! Little-endian fields in an image's bytes. Each access gives `None` past the end.

use winunwind_model::Arch;

pub(super) fn get<const N: usize>(bytes: &[u8], at: u32) -> Option<[u8; N]> {
    bytes.get(at as usize..)?.first_chunk().copied()
}

pub(super) fn put(bytes: &mut [u8], at: u32, value: &[u8]) -> Option<()> {
    let field = bytes.get_mut(at as usize..)?.get_mut(..value.len())?;
    field.copy_from_slice(value);
    Some(())
}

pub fn word(bytes: &[u8], at: u32) -> Option<u32> {
    get(bytes, at).map(u32::from_le_bytes)
}

pub(super) fn change_word(bytes: &mut [u8], at: u32, change: impl Fn(u32) -> u32) -> Option<()> {
    put(bytes, at, &change(word(bytes, at)?).to_le_bytes())
}

pub(super) fn add_to_word(bytes: &mut [u8], at: u32, amount: u64) -> Option<()> {
    change_word(bytes, at, |old| old.wrapping_add(amount as u32))
}

pub(super) fn add_to_double_word(bytes: &mut [u8], at: u32, amount: u64) -> Option<()> {
    let sum = u64::from_le_bytes(get(bytes, at)?).wrapping_add(amount);
    put(bytes, at, &sum.to_le_bytes())
}

pub(super) fn put_pointer(bytes: &mut [u8], at: u32, arch: Arch, address: u64) -> Option<()> {
    put(bytes, at, &address.to_le_bytes()[..arch.pointer_size()])
}

/// The sixteen bits that a Thumb `movw` or `movt` loads. They lie in imm4, i, imm3 and imm8.
fn thumb_half(bytes: &[u8], at: u32) -> Option<u32> {
    let w = word(bytes, at)?;
    Some((w & 0xF) << 12 | (w >> 10 & 1) << 11 | (w >> 28 & 7) << 8 | w >> 16 & 0xFF)
}

pub fn set_thumb_half(bytes: &mut [u8], at: u32, half: u16) -> Option<()> {
    let scatter =
        |n: u32| n >> 12 & 0xF | (n >> 11 & 1) << 10 | (n >> 8 & 7) << 28 | (n & 0xFF) << 16;
    change_word(bytes, at, |w| w & !scatter(0xFFFF) | scatter(half.into()))
}

/// The constant that a Thumb `movw` and the `movt` after it load.
pub(super) fn thumb_constant(bytes: &[u8], at: u32) -> Option<u32> {
    Some(thumb_half(bytes, at)? | thumb_half(bytes, at.checked_add(4)?)? << 16)
}

pub fn add_to_thumb_constant(bytes: &mut [u8], at: u32, amount: u64) -> Option<()> {
    let new = thumb_constant(bytes, at)?.wrapping_add(amount as u32);
    set_thumb_half(bytes, at, new as u16)?;
    set_thumb_half(bytes, at + 4, (new >> 16) as u16)
}

/// The same for ARM mode's `movw` and `movt`, whose sixteen bits lie in imm4 and imm12.
pub(super) fn add_to_arm_constant(bytes: &mut [u8], at: u32, amount: u64) -> Option<()> {
    let half = |at| word(bytes, at).map(|w| w >> 4 & 0xF000 | w & 0xFFF);
    let new = (half(at)? | half(at.checked_add(4)?)? << 16).wrapping_add(amount as u32);
    let with = |n: u32| move |w: u32| w & !0xF_0FFF | (n & 0xF000) << 4 | n & 0xFFF;
    change_word(bytes, at, with(new))?;
    change_word(bytes, at + 4, with(new >> 16))
}
