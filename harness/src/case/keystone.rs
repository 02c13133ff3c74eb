//! Runs Keystone in a child process. It ends its process on some immediates that are out of range,
//! and a directive can make it loop or take all memory.

use std::time::Duration;

use winunwind_generators::Assembler;
use winunwind_model::{Arch, Subject};

use crate::child::{self, Budget, Ending, SECONDS};

/// The processor time that any text gets, and what each of its bytes adds. Keystone needs a tenth.
const LEAST_TIME: Duration = Duration::from_millis(60);
const TIME_PER_BYTE: Duration = Duration::from_micros(5);
/// These give any number of bytes from a short text, and so get all of [`SECONDS`].
const BULK_DIRECTIVES: [&str; 8] = [
    ".fill", ".space", ".skip", ".zero", ".org", ".rep", ".irp", "align",
];
const MEMORY_BUDGET: u64 = 1 << 30;

/// The first byte of the child's answer.
const ASSEMBLED: u8 = 1;
const REFUSED: u8 = 2;

pub(super) fn assemble(arch: Arch, text: &str, address: u64) -> Result<Vec<u8>, String> {
    // Made before the fork, so that the child never copies Keystone while another thread sets it up.
    let mut assembler = Assembler::new();
    let lower = text.to_ascii_lowercase();
    let time = match BULK_DIRECTIVES.iter().any(|name| lower.contains(name)) {
        true => Duration::from_secs(SECONDS.into()),
        false => LEAST_TIME + TIME_PER_BYTE * text.len() as u32,
    };
    let answer = child::run(
        Budget {
            time,
            memory: MEMORY_BUDGET,
        },
        || match assembler.assemble(arch, text, address) {
            Ok(bytes) if bytes.len() > 2 * Subject::MAX_IMAGE_SIZE as usize => {
                [&[REFUSED], &b"it gives more bytes than an image holds"[..]].concat()
            }
            Ok(bytes) => [&[ASSEMBLED], &bytes[..]].concat(),
            Err(error) => [&[REFUSED], error.reason.as_bytes()].concat(),
        },
    );
    let answer = answer.map_err(|error| format!("the assembler could not be started: {error}"))?;
    let answer = match &answer {
        Ending::Answered(bytes) => Some(&bytes[..]),
        Ending::Crashed | Ending::Stopped => None,
    };
    match answer {
        Some([ASSEMBLED, bytes @ ..]) => Ok(bytes.to_vec()),
        Some([REFUSED, reason @ ..]) if reason != b"Unknown error" => {
            Err(String::from_utf8_lossy(reason).into_owned())
        }
        _ => {
            Err("Keystone fails on it and does not say why; an operand may be out of range, or in a form that it lacks".into())
        }
    }
}
