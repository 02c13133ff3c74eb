//! Says what a file is, from its first bytes.

use std::path::Path;

use object::{FileKind, pe};
use winunwind_model::Arch;

use super::{Reason, fields};

/// A kind of binary that can hold Windows code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Format {
    Image32,
    Image64,
    Object,
    BigObject,
    Library,
}

pub(super) const IMPORT_MEMBER: Reason = Reason::Foreign("an import stub");
pub(super) const UNKNOWN: Reason = Reason::Foreign("a file of another kind");

/// The format of `data`. The extension of `path` only tells a damaged binary from a stranger.
pub(super) fn identify(path: &Path, data: &[u8]) -> Result<Format, Reason> {
    let named_object = has_extension(path, &["obj", "o"]);
    match FileKind::parse(data) {
        Ok(FileKind::Pe32) => Ok(Format::Image32),
        Ok(FileKind::Pe64) => Ok(Format::Image64),
        // Two bytes make a weak signature, but an object also has no optional header.
        Ok(FileKind::Coff) if named_object || fields::get(data, 16) == Some([0, 0]) => {
            Ok(Format::Object)
        }
        Err(_) if is_arm64x_object(data) => Ok(Format::Object),
        Ok(FileKind::CoffBig) => Ok(Format::BigObject),
        Ok(FileKind::CoffImport) => Err(IMPORT_MEMBER),
        Ok(FileKind::Archive) => Ok(Format::Library),
        _ => Err(match stranger(data) {
            Some(kind) => Reason::Foreign(kind),
            None if has_extension(path, &["dll", "exe", "pyd"]) => {
                Reason::damaged("it has no whole PE header")
            }
            None if data.starts_with(b"MZ") && has_extension(path, &["sys", "efi"]) => {
                Reason::damaged("it has no whole PE header")
            }
            None if named_object && data.len() < pe::IMAGE_SIZEOF_FILE_HEADER => {
                Reason::damaged("it has no whole COFF header")
            }
            None if data == b"!<arch>\n" => Reason::Foreign("an empty library"),
            None => UNKNOWN,
        }),
    }
}

/// `object` does not know this machine in an object.
fn is_arm64x_object(data: &[u8]) -> bool {
    data.starts_with(&pe::IMAGE_FILE_MACHINE_ARM64X.0.to_le_bytes())
        && fields::get(data, 16) == Some([0, 0])
}

fn stranger(data: &[u8]) -> Option<&'static str> {
    Some(match data {
        [0x7F, b'E', b'L', b'F', ..] => "an ELF file",
        [0xCE | 0xCF, 0xFA, 0xED, 0xFE, ..] => "a Mach-O file",
        [0, b'a', b's', b'm', ..] => "a WebAssembly module",
        [b'B', b'C', 0xC0, 0xDE, ..] => "an LLVM bitcode file, which has no machine code yet",
        [0, 0, 0xFF, 0xFF, 1 | 2, 0, ..] => {
            "an object built with /GL, which has no machine code yet"
        }
        _ if data.starts_with(b"Microsoft C/C++ MSF") => "a PDB file",
        _ if is_dos_era(data) => "a 16-bit program",
        _ => return None,
    })
}

fn is_dos_era(data: &[u8]) -> bool {
    let signature = fields::word(data, 0x3C).and_then(|header| fields::get(data, header));
    data.starts_with(b"MZ") && matches!(signature, Some([b'N' | b'L', b'E']))
}

/// Whether `path` ends in one of `extensions`, in either case.
pub fn has_extension(path: &Path, extensions: &[&str]) -> bool {
    path.extension().is_some_and(|found| {
        extensions
            .iter()
            .any(|name| found.eq_ignore_ascii_case(name))
    })
}

/// The architecture of the code under a header that says `machine`.
pub(super) fn arch_of(machine: pe::Machine) -> Result<Arch, Reason> {
    match machine {
        pe::IMAGE_FILE_MACHINE_AMD64 => Ok(Arch::X64),
        pe::IMAGE_FILE_MACHINE_ARM64
        | pe::IMAGE_FILE_MACHINE_ARM64EC
        | pe::IMAGE_FILE_MACHINE_ARM64X => Ok(Arch::Arm64),
        pe::IMAGE_FILE_MACHINE_ARMNT => Ok(Arch::Arm),
        pe::IMAGE_FILE_MACHINE_I386 => Err(Reason::Foreign(
            "a 32-bit x86 file, which has no unwind tables",
        )),
        _ => Err(Reason::Foreign("a PE or COFF file for another machine")),
    }
}
