//! A disassembler's lines, such as objdump's `4: 48 83 ec 20  sub rsp,0x20`. Their bytes count, and
//! not their text, since unwind data depends on the very encoding.

use winunwind_model::Arch;

/// The bytes at the start of `rest`, if the `label` before it is an address.
pub(super) fn bytes(arch: Arch, label: &str, rest: &str) -> Option<Vec<u8>> {
    let is_hex = |word: &str| word.chars().all(|c| c.is_ascii_hexdigit());
    // ARM64 is shown in words and Thumb in halfwords, but by some tools in bytes.
    let unit = 2 * arch.instruction_alignment() as usize;
    let is_group = |word: &&str| is_hex(word) && [2, unit].contains(&word.len());
    let mut bytes = Vec::new();
    for group in rest.split_whitespace().take_while(is_group) {
        let value = u32::from_str_radix(group, 16).ok()?;
        bytes.extend(&value.to_le_bytes()[..group.len() / 2]);
    }
    // `db 0x90` after a label such as `1:` is no byte 0xDB.
    let is_data = rest.starts_with("db ") && bytes.len() == 1;
    (is_hex(label) && !is_data && !bytes.is_empty()).then_some(bytes)
}
