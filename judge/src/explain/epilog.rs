//! Why Windows does not take an epilog for one.

use std::collections::BTreeSet;

use winunwind_model::Arch;

use super::Disassembler;
use crate::{Image, unwinders::builtin::has_version_3};

/// No epilog has more bytes.
const LONGEST_EPILOG: u32 = 64;

/// The reason for the epilog that goes wrong at `rva`, in the function that starts at `function`.
pub fn why_unrecognised(arch: Arch, image: &Image, function: u32, rva: u32) -> Option<String> {
    if arch != Arch::X64 || has_version_3(image, rva) {
        return Some("no epilog of the unwind data covers this instruction".to_owned());
    }
    let offset = |rva: u32| format!("{:#x}", rva.wrapping_sub(function));
    let rest = rva..rva.saturating_add(LONGEST_EPILOG);
    let lines = Disassembler::new(arch).run(image, rest, &BTreeSet::new(), &offset);
    let mut lines = lines
        .into_iter()
        .map_while(|line| Some((line.rva, line.text?)));
    let (at, text) = lines.find(|(_, text)| !text.starts_with("pop "))?;
    let rule = match text.split(' ').next()? {
        // The bytes are in order, so it is a version 2 record that does not list this epilog.
        "ret" | "repz" | "bnd" => return None,
        "jmp" => "a tail call must leave the function, and one through a register needs REX.W",
        _ => "only pops may stand between the release of the stack and the last instruction",
    };
    Some(format!(
        "`{text}` at offset {} does not fit an epilog: {rule}",
        offset(at)
    ))
}
